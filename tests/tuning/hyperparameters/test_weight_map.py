import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.base import clone
from sklearn.linear_model import PoissonRegressor
from sklearn.metrics import mean_poisson_deviance

from skbilevel import BilevelSearchCV, SampleWeight
from skbilevel.tuning.hyperparameters.weight_map import (
    BorrowedWeights,
    GroupWeights,
    RecencyWeights,
    RowWeights,
)
from tests.samples import central_differences, held_out_loss, make


@pytest.mark.filterwarnings("ignore:The search fell short")
@pytest.mark.parametrize(
    "form", [np.asarray, pytest.param(sparse.csr_array, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize(
    ("backend", "rtol"),
    [("aid", 1e-5), ("f2ba", 1e-3), ("itd", 1e-5), ("stable", 1e-5), ("stocbio", 1e-5)],
)
@pytest.mark.parametrize("kind", ["targets", "binary", "multinomial", "poisson"])
def test_hypergradient_matches_differences_of_sklearns_fits(
    kind, backend, rtol, form, rng
):
    estimator, X, y = make("ridge" if kind == "poisson" else kind, n=45, d=3)
    if kind == "poisson":
        estimator, y = (
            PoissonRegressor(solver="newton-cholesky", tol=1e-12),
            abs(y).round(),
        )
    given, tune = rng.uniform(0.5, 2, 25), SampleWeight(shrinkage=0)
    search = BilevelSearchCV(estimator, tune, backend=backend, max_iter=0, tol=1e-9)
    search.fit(form(X[:25]), y[:25], given, X_val=form(X[25:]), y_val=y[25:])
    x, directions = search.result_.x, rng.normal(size=(3, 25))

    def loss(t):
        weights = given * np.exp(x + t @ directions)
        weights *= given.sum() / weights.sum()
        model = clone(estimator).fit(X[:25], y[:25], weights)
        if kind == "poisson":
            return mean_poisson_deviance(y[25:], model.predict(X[25:]))
        return held_out_loss(model, X[25:], y[25:])

    expected = central_differences(loss, np.zeros(3), 1e-3)
    error = directions @ search.result_.jac - expected
    assert np.linalg.norm(error) < rtol * np.linalg.norm(expected)


@pytest.mark.filterwarnings("ignore:The search fell short")
@pytest.mark.parametrize("by", ["class", "source"])
def test_hypergradient_of_groups_away_from_equal_weights(by, rng):
    estimator, X, y = make("multinomial", n=90, d=3)
    given, index = (
        rng.uniform(0.5, 2, 50),
        y[:50] if by == "class" else np.arange(50) % 3,
    )
    sources = {"sources": index} if by == "source" else {}
    search = BilevelSearchCV(
        estimator, SampleWeight(by, shrinkage=0), max_iter=1, tol=1e-9
    )
    search.fit(X[:50], y[:50], given, X_val=X[50:], y_val=y[50:], **sources)

    def loss(x):
        weights = given * np.exp(x)[index]
        weights *= given.sum() / weights.sum()
        return held_out_loss(
            clone(estimator).fit(X[:50], y[:50], weights), X[50:], y[50:]
        )

    assert np.ptp(search.result_.x) > 0.01
    expected = central_differences(loss, search.result_.x, 1e-3)
    assert np.linalg.norm(search.result_.jac - expected) < 1e-4 * np.linalg.norm(
        expected
    )


@pytest.mark.parametrize("by", ["row", "group", "trusted", "held out", "time"])
def test_chain_rule_of_the_weights(by, rng):
    given, strata = rng.uniform(0.5, 2, 12) * (np.arange(12) > 0), np.arange(12) % 3
    weights = RowWeights.like(given, rng.uniform(0.5, 2, 12), strata)
    x = rng.normal(size=12) - 8 * (strata == 1)
    if by == "group":
        weights, x = GroupWeights(given, np.arange(12) % 4, 4), rng.normal(size=4)
    elif by == "time":
        weights, x = RecencyWeights(given, rng.random(12)), np.ones(1)
    elif by != "row":
        n_rows, is_borrowed = 8 if by == "trusted" else 12, np.arange(12) < 8
        among = GroupWeights(given[:n_rows], np.arange(n_rows) // 2, n_rows // 2)
        weights = BorrowedWeights(given, among, is_borrowed)
        x = rng.normal(size=n_rows // 2 + 1)
    pulls = rng.normal(size=(2, 12))
    expected = central_differences(lambda x: pulls @ weights.at(x)[0], x, 1e-6)
    assert_allclose(weights.at(x)[1](pulls), expected.T, atol=1e-8)


def test_each_stratum_keeps_its_weight_and_one_without_any_stays_finite():
    given, strata = np.array([1.0, 3, 2, 2, 0]), np.array([0, 0, 1, 1, 2])
    weights = RowWeights.like(given, np.array([1, 1, 0.5, 0.5, 1]), strata)
    factors, _ = weights.at(np.log([5, 1, 3e-9, 1e-9, 1]))
    assert_allclose(factors, [2.5, 0.5, 0.75, 0.25, 1])


def test_the_factors_of_groups_have_a_weighted_mean_of_one():
    weights = GroupWeights(np.array([1.0, 1, 2]), np.array([0, 1, 1]), 2)
    assert_allclose(weights.at(np.log([50, 10]))[0], [2.5, 0.5, 0.5])

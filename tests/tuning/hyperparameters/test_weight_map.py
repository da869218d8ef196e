import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import expit
from sklearn.base import clone
from sklearn.linear_model import PoissonRegressor
from sklearn.metrics import mean_poisson_deviance

from skbilevel import BilevelSearchCV, SampleWeight
from skbilevel.tuning.hyperparameters.weight_map import (
    MIN_CLASS_SHARE,
    GroupWeights,
    RowWeights,
)
from tests.samples import central_differences, held_out_loss, make


@pytest.mark.filterwarnings("ignore:The search fell short")
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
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
        model = clone(estimator).fit(X[:25], y[:25], given * expit(x + t @ directions))
        if kind == "poisson":
            return mean_poisson_deviance(y[25:], model.predict(X[25:]))
        return held_out_loss(model, X[25:], y[25:])

    expected = central_differences(loss, np.zeros(3), 1e-3)
    error = directions @ search.result_.jac - expected
    assert np.linalg.norm(error) < rtol * np.linalg.norm(expected)


@pytest.mark.parametrize("by", ["row", "group"])
def test_chain_rule_of_the_weights(by, rng):
    given, codes = rng.uniform(0.5, 2, 12), np.arange(12) % 3
    weights, x = RowWeights(given, codes), rng.normal(size=12) - 8 * (codes == 1)
    if by == "group":
        weights, x = (
            GroupWeights(given, codes, np.arange(12) % 4),
            rng.normal(size=4) / 9,
        )
    pull = rng.normal(size=12)
    expected = central_differences(lambda x: pull @ weights.at(x)[0], x, 1e-6)
    assert_allclose(weights.at(x)[1](pull), expected, atol=1e-8)


def test_a_class_keeps_a_share_of_its_weight():
    codes = np.arange(6) % 2
    factors, _ = RowWeights(np.ones(6), codes).at(np.where(codes, -30.0, 0.0))
    assert_allclose(factors, np.where(codes, MIN_CLASS_SHARE, 0.5))

"""A search over a loss's own parameter."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats
from scipy.optimize import minimize
from sklearn.base import clone
from sklearn.linear_model import (
    HuberRegressor,
    QuantileRegressor,
    SGDClassifier,
    SGDRegressor,
)
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skbilevel import (
    BilevelSearchCV,
    HuberLoss,
    NegativeBinomialLoss,
    PenalizedRegressor,
    Penalty,
    sample_influence,
)
from tests.samples import central_differences

CV = KFold(3)
CONVERGED = HuberRegressor(max_iter=10_000, tol=1e-9)


def make(kind, rng, is_clean=False):
    X = rng.normal(size=(300, 12))
    margins = X[:, :6].sum(axis=1) / 4
    if kind == "huber":
        errors = 20 * rng.normal(size=300) * (np.arange(300) % 10 == 0)
        return X, rng.normal(margins) + (0 if is_clean else errors)
    means = np.exp(1 + margins)
    return X, rng.poisson(means if is_clean else rng.gamma(2, means / 2))


def held_out(search, X, y, x):
    """Return the criterion at x, from fits of their own."""
    (alpha, own), found = np.exp(x), []
    loss = type(search.best_params_["loss"])(own)
    model = clone(search.estimator).set_params(loss=loss, alpha=alpha, tol=1e-12)
    for train, test in CV.split(X):
        means = model.fit(X[train], y[train]).predict(X[test])
        if search.criterion == "squared_error":
            found.append(np.square(means - y[test]).mean())
        else:
            found.append(-stats.nbinom.logpmf(y[test], own, own / (own + means)).mean())
    return np.mean(found)


@pytest.mark.filterwarnings("ignore:The search fell short", "ignore:The best penalty")
@pytest.mark.parametrize(
    ("backend", "l1_ratio"),
    [("aid", 0), ("f2ba", 0), ("itd", 0), ("aid", 0.5), ("f2ba", 0.5)],
)
@pytest.mark.parametrize(
    ("kind", "criterion"), [("huber", "squared_error"), ("negative_binomial", "auto")]
)
def test_the_hypergradient_matches_differences(kind, criterion, backend, l1_ratio, rng):
    (X, y), model = make(kind, rng), PenalizedRegressor(kind, l1_ratio=l1_ratio)
    search = BilevelSearchCV(model, backend=backend, criterion=criterion, cv=CV)
    result = (
        search.set_params(tune=Penalty(bounds=(20, 20)), max_iter=0, tol=1e-8)
        .fit(X, y)
        .result_
    )
    expected = central_differences(lambda x: held_out(search, X, y, x), result.x)
    assert np.linalg.norm(result.jac - expected) < 0.01 * np.linalg.norm(expected)
    assert -search.best_score_ == pytest.approx(held_out(search, X, y, result.x))


@pytest.mark.parametrize("backend", ["aid", "f2ba", "stable", "stocbio", "itd"])
def test_theta_is_the_most_likely_on_held_out_rows(backend, rng):
    X, y = make("negative_binomial", rng)
    model = PenalizedRegressor("negative_binomial")
    search = BilevelSearchCV(model, backend=backend, cv=CV, random_state=0).fit(X, y)
    x = np.log([search.best_params_["alpha"], search.best_params_["loss"].theta])
    for step in 0.2 * np.array([[0, 1], [0, -1]]):
        assert held_out(search, X, y, x + step) > held_out(search, X, y, x)


@pytest.mark.parametrize("is_clean", [False, True])
@pytest.mark.parametrize("tune", ["penalty", Penalty()], ids=str)
@pytest.mark.parametrize("form", ["plain", "weighted", "sparse"])
def test_the_huber_regressor_is_scikit_learns_own(form, tune, is_clean, rng):
    X, y = make("huber", rng, is_clean)
    X = sparse.csr_array(X) if form == "sparse" else X
    weights = rng.integers(0, 3, 300) if form == "weighted" else None
    search = BilevelSearchCV(CONVERGED, tune).fit(X, y, weights)
    assert (
        sorted(search.best_params_) == ["alpha", "epsilon"][: 1 + (tune == "penalty")]
    )
    found, expected = search.best_estimator_, clone(CONVERGED)
    expected.set_params(**search.best_params_).fit(X, y, weights)
    assert type(found) is HuberRegressor
    assert_allclose(found.predict(X), expected.predict(X), atol=1e-3)
    assert found.scale_ == pytest.approx(expected.scale_, rel=1e-3)
    assert_array_equal(found.outliers_, expected.outliers_)


@pytest.mark.parametrize(
    "tune", ["penalty", "feature_penalty", Penalty([0] * 6 + [1] * 6)], ids=str
)
def test_gross_errors_cost_little_in_any_units(tune, rng):
    X, y = make("huber", rng)
    model = make_pipeline(StandardScaler(), HuberRegressor())
    small, large = (
        BilevelSearchCV(model, tune).fit(X, unit * y).predict(X) / unit
        for unit in (1e-6, 1e6)
    )
    assert_allclose(small, large, atol=0.01)
    assert np.std(small - X[:, :6].sum(axis=1) / 4) < 0.3


def test_errors_of_any_size_are_ignored(rng):
    X, y = make("huber", rng, is_clean=True)
    y[::10] = 1e7
    found = BilevelSearchCV(HuberRegressor()).fit(X, y).predict(X)
    assert np.std(found - X[:, :6].sum(axis=1) / 4) < 0.3


def test_clean_rows_take_the_parameter_to_its_limit(rng):
    search = BilevelSearchCV(HuberRegressor()).fit(*make("huber", rng, is_clean=True))
    assert search.best_params_["epsilon"] > 100
    search = BilevelSearchCV(PenalizedRegressor("negative_binomial"))
    assert (
        search.fit(*make("counts", rng, is_clean=True)).best_params_["loss"].theta > 1e3
    )


def test_a_plain_model_has_the_usual_threshold(rng):
    X = rng.normal(size=(20_000, 1))
    model = PenalizedRegressor("huber").fit(X, rng.normal(X[:, 0], 3))
    assert model.loss_.delta == pytest.approx(3 * 1.345, rel=0.03)
    assert model.loss == "huber"


def test_a_plain_model_has_the_most_likely_theta(rng):
    X, y = make("negative_binomial", rng)

    def misfit(v):
        theta, means = np.exp(v[0]), np.exp(v[1] + X @ v[2:])
        return -stats.nbinom.logpmf(y, theta, theta / (theta + means)).mean()

    best = minimize(misfit, np.zeros(14)).x
    model = PenalizedRegressor("negative_binomial", alpha=0).fit(X, y)
    assert_allclose(
        [np.log(model.loss_.theta), model.intercept_, *model.coef_], best, atol=1e-3
    )


@pytest.mark.parametrize("loss", [HuberLoss(2.0), NegativeBinomialLoss(2.0)], ids=str)
def test_a_parameter_that_is_given_holds(loss, rng):
    search = BilevelSearchCV(PenalizedRegressor(loss)).fit(*make("counts", rng))
    assert list(search.best_params_) == ["alpha"]
    assert search.best_estimator_.loss_ == loss


@pytest.mark.parametrize(
    "settings",
    [{"tune": "sample_weight"}, {"cv": "loo"}, {"criterion": "deviance"}],
    ids=str,
)
def test_what_needs_a_given_parameter_is_refused(settings, rng):
    with pytest.raises(ValueError, match=r"PenalizedRegressor\(HuberLoss"):
        BilevelSearchCV(HuberRegressor(), **settings).fit(*make("huber", rng))
    with pytest.raises(ValueError, match=r"PenalizedRegressor\(HuberLoss"):
        sample_influence(HuberRegressor(), *make("huber", rng))


@pytest.mark.parametrize(
    ("model", "nearest"),
    [
        (SGDClassifier(), "LogisticRegression"),
        (SGDRegressor(), "Ridge"),
        (QuantileRegressor(), "HuberRegressor"),
    ],
    ids=str,
)
def test_models_that_stay_refused_name_the_nearest(model, nearest, rng):
    with pytest.raises(ValueError, match=f"supported is {nearest}"):
        BilevelSearchCV(model).fit(*make("counts", rng))


@pytest.mark.filterwarnings("ignore:The best penalty")
def test_a_wide_fit_does_not_hide_the_dispersion(rng):
    X = rng.normal(size=(80, 200))
    y = rng.poisson(rng.gamma(1, 4 * np.exp(X[:, 0] / 3)))
    search = BilevelSearchCV(PenalizedRegressor("negative_binomial")).fit(X, y)
    assert 0.5 < search.best_params_["loss"].theta < 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The best penalty")
def test_a_search_on_a_few_rows_may_end_at_a_kink():
    for rng in map(np.random.default_rng, range(100)):
        X = rng.normal(size=(15, 4))
        search = BilevelSearchCV(HuberRegressor()).fit(
            X, X[:, 0] + rng.standard_t(1, 15)
        )
        assert search.result_.success

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression

from skbilevel import PenalizedClassifier, PenalizedRegressor
from skbilevel.linear import design
from tests.samples import KINDS, make, output, reference_fit


def penalized(kind, **params):
    is_regression = kind in {"ridge", "targets"}
    return (PenalizedRegressor if is_regression else PenalizedClassifier)(**params)


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize(
    "preconditioner", ["cholesky", "float32", "woodbury", "diagonal"]
)
@pytest.mark.parametrize("kind", KINDS)
def test_matches_sklearn(kind, preconditioner, form, fit_intercept, rng, monkeypatch):
    d = {"float32": 60, "woodbury": 300}.get(preconditioner, 6)
    if preconditioner == "diagonal":
        monkeypatch.setattr(design, "MAX_SIDE", 0)
    estimator, X, y = make(kind, d=d)
    estimator.set_params(fit_intercept=fit_intercept)
    alpha, weights = rng.uniform(0.2, 5, d), rng.integers(0, 3, len(y))
    model = penalized(kind, alpha=alpha, fit_intercept=fit_intercept)
    model.fit(form(X), y, weights)
    expected = reference_fit(estimator, X, y, alpha, weights)
    assert_allclose(model.coef_, expected.coef_, atol=1e-6)
    assert_allclose(model.intercept_, expected.intercept_, atol=1e-6)
    assert_allclose(output(model, X), output(expected, X), atol=1e-6)


@pytest.mark.parametrize("class_weight", ["balanced", {0: 3, 2: 0.5}])
def test_class_weight_matches_sklearn(class_weight, rng):
    estimator, X, y = make("multinomial")
    weights = rng.uniform(0.5, 2, len(y))
    model = PenalizedClassifier(class_weight=class_weight).fit(X, y, weights)
    expected = estimator.set_params(class_weight=class_weight).fit(X, y, weights)
    assert_allclose(model.coef_, expected.coef_, atol=1e-6)


def test_no_penalty_is_least_squares():
    _, X, y = make("ridge")
    model = PenalizedRegressor(alpha=0).fit(X, y)
    assert_allclose(model.coef_, LinearRegression().fit(X, y).coef_, atol=1e-9)


def test_warns_when_it_runs_out_of_steps():
    _, X, y = make("binary")
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        PenalizedClassifier(max_iter=1).fit(X, y)


@pytest.mark.parametrize(
    "params",
    [
        {"alpha": -1},
        {"alpha": [1, 2]},
        {"loss": "hinge"},
        {"tol": "a"},
        {"max_iter": 0},
    ],
)
def test_refuses_bad_parameters(params):
    _, X, y = make("binary")
    with pytest.raises(ValueError, match=next(iter(params))):
        PenalizedClassifier(**params).fit(X, y)

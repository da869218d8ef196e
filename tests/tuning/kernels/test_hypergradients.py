"""The criterion and its gradient are those of scikit-learn's own fits."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import minimize_scalar
from sklearn.base import clone
from sklearn.kernel_approximation import Nystroem
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import LogisticRegression, PoissonRegressor, Ridge
from sklearn.metrics import log_loss, mean_poisson_deviance, mean_squared_error
from sklearn.model_selection import KFold, LeaveOneOut, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC, SVR

from skbilevel import BilevelSearchCV, LengthScale
from tests.samples import central_differences
from tests.tuning.kernels.samples import make

pytestmark = pytest.mark.filterwarnings("ignore:The search fell short")
GROUPS = [0, 1, 1, 2]
TUNE = ["penalty", LengthScale(GROUPS, shrinkage=0)]


def first_point(estimator, X, y, weights=None, **settings):
    """Return the result where the groups' length scales start."""
    settings = {"cv": KFold(3), "max_iter": 0, "tol": 1e-9, "refit": False} | settings
    return BilevelSearchCV(estimator, TUNE, **settings).fit(X, y, weights).result_


def assert_matches(result, criterion, rtol=1e-5, step=1e-4):
    assert result.fun == pytest.approx(criterion(result.x), rel=rtol)
    expected = central_differences(criterion, result.x, step)
    assert np.abs(result.jac - expected).max() < 10 * rtol * result.fun


def at(model, x):
    """Return the model of the columns over their length scales."""
    gamma = 1.0 if getattr(model, "kernel", "") == "laplacian" else 0.5
    penalty = {"C": np.exp(-x[0])} if hasattr(model, "C") else {"alpha": np.exp(x[0])}
    epsilon = {"epsilon": np.exp(x[4])} if len(x) > 4 else {}
    return clone(model).set_params(gamma=gamma, **penalty, **epsilon)


def squared_error(model, X, y, weights, cv, is_scaled=False):
    def criterion(x):
        errors = []
        for train, test in cv.split(X):
            Z = StandardScaler().fit(X[train]).transform(X) if is_scaled else X
            Z = Z / np.exp(x[1:4])[GROUPS]
            fitted = at(model, x).fit(Z[train], y[train], weights[train])
            pair = y[test], fitted.predict(Z[test])
            errors.append(mean_squared_error(*pair, sample_weight=weights[test]))
        return np.mean(errors)

    return criterion


@pytest.mark.parametrize("cv", [KFold(3), TimeSeriesSplit(3)], ids=["rest", "past"])
@pytest.mark.parametrize("kernel", ["rbf", "laplacian", "poly"])
def test_kernel_ridge(kernel, cv, rng):
    (X, y), weights = make("targets"), rng.integers(0, 4, 120) / 2
    model = KernelRidge(kernel=kernel)
    result = first_point(model, X, y, weights, cv=cv)
    assert_matches(result, squared_error(model, X, y, weights, cv))


def test_kernel_ridge_in_a_pipeline():
    (X, y), model = make("ridge"), KernelRidge(kernel="rbf")
    result = first_point(make_pipeline(StandardScaler(), model), X, y)
    assert_matches(result, squared_error(model, X, y, np.ones(120), KFold(3), True))


def test_leave_one_out():
    (X, y), model = make("targets", n=30), KernelRidge(kernel="rbf")
    result = first_point(model, X, y, cv=LeaveOneOut())
    assert "closed form" in result.message
    assert_matches(result, squared_error(model, X, y, np.ones(30), LeaveOneOut()))


@pytest.mark.parametrize("backend", ["f2ba", "itd", "stable", "stocbio"])
def test_every_backend_differentiates_kernel_ridge(backend, rng):
    (X, y), weights = make("ridge"), rng.uniform(0.5, 2, 120)
    model = KernelRidge(kernel="rbf")
    result = first_point(model, X, y, weights, backend=backend)
    assert result.oracle_calls["lower_gradient"] > 0
    assert_matches(result, squared_error(model, X, y, weights, KFold(3)), rtol=1e-4)


@pytest.mark.parametrize("kernel", ["rbf", "poly"])
def test_sparse_rows(kernel, rng):
    X = sparse.random(120, 4, 0.04, random_state=0).toarray()
    y, model = X.sum(axis=1) + rng.normal(0, 0.1, 120), KernelRidge(kernel=kernel)
    result = first_point(model, sparse.csr_matrix(X), y)
    assert_matches(result, squared_error(model, X, y, np.ones(120), KFold(3)))


@pytest.fixture(params=["stored", "in strips"])
def storage(request, monkeypatch):
    """Also take the way of large tables, on which no matrix is formed."""
    # A start that ignores the pilot run is far enough from the minimum to have a slope.
    monkeypatch.setattr(
        "skbilevel.tuning.kernels.pilot._from_ridge",
        lambda plan, variable, *_: variable.start + 2 * np.eye(len(variable.start))[0],
    )
    if request.param == "in strips":
        for module in ("kernel.matrix", "kernel.support", "tuning.kernels.libsvm"):
            monkeypatch.setattr(f"skbilevel.{module}.MAX_STORED_ROWS", 5)
        monkeypatch.setattr("skbilevel.kernel.matrix._BLOCK", 1)
        monkeypatch.setattr("skbilevel.kernel.matrix._MIN_HEIGHT", 16)


def assert_matches_between_kinks(result, criterion):
    """libsvm's kernel is in float32, so the steps are long and may cross a kink."""
    assert result.fun == pytest.approx(criterion(result.x), rel=1e-4)
    for slope, step in zip(result.jac, 1e-3 * np.eye(len(result.x)), strict=True):
        sides = np.diff([criterion(result.x + k * step) for k in (-1, 0, 1)]) / 1e-3
        slack = 2e-3 * result.fun
        assert sides.min() - slack < slope < sides.max() + slack
    assert np.abs(result.jac).max() > 30 * slack


@pytest.mark.usefixtures("storage")
@pytest.mark.parametrize("kernel", ["rbf", "poly"])
def test_support_vector_regression(kernel, rng):
    (X, y), weights = make("svr"), rng.uniform(0.5, 2, 120)
    model = SVR(kernel=kernel, degree=2, coef0=1.0, tol=1e-8)
    result = first_point(model, X, y, weights)
    assert_matches_between_kinks(result, squared_error(model, X, y, weights, KFold(3)))


@pytest.mark.usefixtures("storage")
@pytest.mark.parametrize("kind", ["binary", "classes"])
def test_support_vector_classification(kind, rng):
    (X, y), weights = make(kind), rng.uniform(0.5, 2, 120)
    codes, model = (
        np.unique(y, return_inverse=True)[1],
        SVC(class_weight="balanced", tol=1e-8, decision_function_shape="ovo"),
    )
    k, doubts = codes.max() + 1, 1 / (np.bincount(codes, weights)[codes] + 2)
    first, second = np.triu_indices(k, 1)

    def criterion(x):
        Z, margins, shares = (
            X / np.exp(x[1:4])[GROUPS],
            np.full((120, k, k), np.inf),
            0 * weights,
        )
        for train, test in KFold(3).split(X):
            found = (
                at(model, x)
                .fit(Z[train], y[train], weights[train])
                .decision_function(Z[test])
            )
            found = -found[:, None] if k == 2 else found
            margins[test[:, None], first, second] = found
            margins[test[:, None], second, first] = -found
            shares[test] = weights[test] / weights[test].sum() / 3

        def brier(slope):
            own = 1 / (1 + np.exp(-slope * margins[np.arange(120), codes]).sum(axis=1))
            return shares @ ((1 - doubts) * (1 - own) ** 2 + doubts * own**2)

        return minimize_scalar(brier, bounds=(0.1, 20), options={"xatol": 1e-9}).fun

    assert_matches_between_kinks(first_point(model, X, y, weights), criterion)


@pytest.mark.parametrize(
    "backend", ["aid", pytest.param("f2ba", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("kind", ["targets", "classes", "counts"])
def test_a_linear_model_on_nystroem_features(kind, backend):
    X, y = make(kind)
    y = np.rint(np.exp(y)) if kind == "counts" else y
    exact = {"solver": "newton-cg", "tol": 1e-10}
    model = {
        "targets": Ridge(),
        "classes": LogisticRegression(**exact),
        "counts": PoissonRegressor(solver="newton-cholesky", tol=1e-10),
    }[kind]
    features = Nystroem(n_components=20, random_state=0)
    result = first_point(make_pipeline(features, model), X, y, backend=backend)

    def criterion(x):
        penalty = np.exp(x[0]) / (120 if kind == "counts" else 1)
        own = {"alpha": penalty} if hasattr(model, "alpha") else {"C": 1 / penalty}
        steps = make_pipeline(
            clone(features).set_params(gamma=0.5), clone(model).set_params(**own)
        )
        Z, losses = X / np.exp(x[1:4])[GROUPS], []
        for train, test in KFold(3).split(X):
            steps.fit(Z[train], y[train])
            if kind == "classes":
                losses.append(log_loss(y[test], steps.predict_proba(Z[test])))
            else:
                loss = mean_poisson_deviance if kind == "counts" else mean_squared_error
                losses.append(loss(y[test], steps.predict(Z[test])))
        return np.mean(losses)

    assert_matches(result, criterion, rtol=1e-4, step=1e-3)

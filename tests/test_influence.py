"""sample_influence against central differences of scikit-learn's own fits."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.base import clone, is_classifier
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import (
    GammaRegressor,
    Lasso,
    LogisticRegression,
    PoissonRegressor,
    Ridge,
)
from sklearn.metrics import log_loss, mean_squared_error, mean_tweedie_deviance
from sklearn.model_selection import GroupKFold, LeaveOneOut
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler
from sklearn.svm import SVC

from skbilevel import PenalizedRegressor, sample_influence

EXACT = {"solver": "newton-cholesky", "tol": 1e-12}
MODELS = {
    "ridge": Ridge(3.0),
    "targets": Ridge(np.array([1.0, 30.0])),
    "by feature": PenalizedRegressor(alpha=[0, 1, 10, 100], tol=1e-12),
    "binary": LogisticRegression(C=0.5, **EXACT),
    "classes": LogisticRegression(C=0.5, **EXACT),
    "balanced": LogisticRegression(class_weight="balanced", **EXACT),
    "class weights": LogisticRegression(class_weight={0: 3}, **EXACT),
    "poisson": PoissonRegressor(alpha=0.3, **EXACT),
    "gamma": GammaRegressor(alpha=0.3, **EXACT),
    "kernel": KernelRidge(0.5, kernel="rbf", gamma=0.2),
    "kernel targets": KernelRidge([0.5, 5.0], kernel="poly"),
    "pipeline": make_pipeline(MinMaxScaler(), Ridge(0.3)),
}
pytestmark = pytest.mark.filterwarnings("ignore:Line search of Newton")


def table(name, rng):
    X = rng.normal(size=(90, 4))
    y = X @ [1, -1, 0.5, 0] + rng.normal(size=90)
    if is_classifier(MODELS[name]):
        y = np.digitize(y, [-1, 1] if name == "classes" else [1])
    elif name in ("poisson", "gamma"):
        y = np.exp(y / 3)
    elif "targets" in name:
        y = np.column_stack([y, X[:, 3] + rng.normal(size=90)])
    return X, y, rng.uniform(0.5, 2, 90)


def held_out_loss(name, X, y, weights, train, test, test_weights):
    model, key = clone(MODELS[name]), "ridge__" * (name == "pipeline") + "sample_weight"
    model.fit(X[train], y[train], **{key: weights[train]})
    own = {"sample_weight": test_weights[test]}
    if is_classifier(model):
        return log_loss(y[test], model.predict_proba(X[test]), **own)
    if power := {"poisson": 1, "gamma": 2}.get(name):
        return mean_tweedie_deviance(
            y[test], model.predict(X[test]), power=power, **own
        )
    return mean_squared_error(y[test], model.predict(X[test]), **own)


def differences(name, X, y, weights, splits, rows, step=1e-2):
    def loss(own):
        return np.mean([held_out_loss(name, X, y, own, *s, weights) for s in splits])

    moves = step * np.eye(len(y))[rows]
    return [(loss(weights + m) - loss(weights - m)) / (2 * step) for m in moves]


@pytest.mark.parametrize("name", MODELS)
def test_on_a_held_out_set(name, rng):
    X, y, weights = table(name, rng)
    held_out = {"X_val": X[60:], "y_val": y[60:], "sample_weight_val": weights[60:]}
    found = sample_influence(
        MODELS[name], X[:60], y[:60], sample_weight=weights[:60], **held_out
    )
    expected = differences(
        name, X, y, weights, [np.split(np.arange(90), [60])], [0, 1, 2]
    )
    assert_allclose(found[:3], expected, atol=1e-4 * np.abs(found).max())


@pytest.mark.parametrize("name", ["balanced", "poisson", "kernel", "pipeline"])
def test_on_folds(name, rng):
    X, y, weights = table(name, rng)
    cv, groups = GroupKFold(3), np.arange(90) % 7
    found = sample_influence(
        MODELS[name], X, y, cv=cv, groups=groups, sample_weight=weights
    )
    expected = differences(name, X, y, weights, [*cv.split(X, y, groups)], [0, 1])
    assert_allclose(found[:2], expected, atol=1e-4 * np.abs(found).max())


def test_on_single_rows(rng):
    X, y, _ = (each[:12] for each in table("ridge", rng))
    found = sample_influence(Ridge(3.0), X, y, cv=LeaveOneOut())
    splits = [*LeaveOneOut().split(X)]
    expected = differences("ridge", X, y, np.ones(12), splits, [0], step=1e-3)
    assert found[0] == pytest.approx(expected[0], rel=1e-4)


@pytest.mark.parametrize("name", ["ridge", "kernel"])
def test_a_row_of_no_weight_has_a_slope(name, rng):
    X, y, weights = table(name, rng)
    zero, small = (np.append(first, weights[1:]) for first in (0, 1e-5))
    found, near = (
        sample_influence(MODELS[name], X, y, sample_weight=w) for w in (zero, small)
    )
    assert found[0] == pytest.approx(near[0], rel=1e-3)
    assert found[0]


@pytest.mark.parametrize("form", [sparse.csr_array, pd.DataFrame, np.float32])
@pytest.mark.parametrize("name", ["binary", "kernel"])
def test_the_form_of_the_input_does_not_matter(form, name, rng):
    X, y, _ = table(name, rng)
    labels = np.array(["no", "yes"])[y] if name == "binary" else list(y)
    expected = sample_influence(MODELS[name], X, y)
    found = sample_influence(MODELS[name], form(X), labels, n_jobs=2)
    assert_allclose(found, expected, atol=1e-4 * np.abs(expected).max())
    assert not hasattr(MODELS[name], "n_features_in_")


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (Lasso(), {}, "plain L2 penalty"),
        (SVC(), {}, "plain L2 penalty"),
        (Ridge(), {"cv": "loo"}, "use folds"),
        (Ridge(), {"criterion": "robust"}, "leave criterion out"),
        (Ridge(), {"X_val": [[0, 0, 0, 0]]}, "go together"),
        (Ridge(), {"sample_weight": [1, 2]}, "sample_weight"),
    ],
)
def test_refusals(model, options, message, rng):
    with pytest.raises(ValueError, match=message):
        sample_influence(model, *table("binary", rng)[:2], **options)


def test_dask_input_is_refused(rng):
    X, y, _ = table("ridge", rng)
    with pytest.raises(TypeError, match="compute"):
        sample_influence(Ridge(), da.from_array(X), y)

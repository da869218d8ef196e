"""Fills a scikit-learn estimator with coefficients that it did not fit itself."""

from __future__ import annotations

import warnings

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.linear_model import (
    GammaRegressor,
    LogisticRegression,
    PoissonRegressor,
    Ridge,
    RidgeClassifier,
    TweedieRegressor,
)
from sklearn.svm import LinearSVR

from skbilevel.optim.arrays import Array

# These predict through private state that only their own fit sets.
_STATEFUL = (RidgeClassifier, PoissonRegressor, GammaRegressor, TweedieRegressor)


def init_fitted_state(estimator: BaseEstimator, classes: Array | None) -> None:
    """Prepare an unfitted estimator for `set_fitted_attributes`."""
    if isinstance(estimator, _STATEFUL):
        y = np.ones(2) if classes is None else classes
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # nothing of this fit is kept
            estimator.fit(np.arange(float(len(y)))[:, None], y)


def set_fitted_attributes(
    estimator: BaseEstimator,
    slopes: Array,
    intercepts: Array,
    classes: Array | None,
    n_iter: int,
) -> None:
    """Give `estimator` the attributes that its own ``fit`` would."""
    estimator.n_features_in_ = slopes.shape[1]
    is_flat = len(slopes) == 1 and (
        classes is None or isinstance(estimator, RidgeClassifier)
    )
    estimator.coef_ = slopes[0] if is_flat else slopes
    is_scalar = is_flat and classes is None and not isinstance(estimator, LinearSVR)
    estimator.intercept_ = intercepts[0] if is_scalar else intercepts
    if classes is not None and not isinstance(estimator, RidgeClassifier):
        estimator.classes_ = classes
    is_listed = isinstance(estimator, LogisticRegression | Ridge | RidgeClassifier)
    estimator.n_iter_ = np.array([n_iter], dtype=np.int32) if is_listed else n_iter
    if hasattr(estimator, "solver"):
        estimator.solver_ = "agd"

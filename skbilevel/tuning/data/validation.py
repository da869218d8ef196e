"""Checks of X, y and the weights, which name the argument that is at fault."""

from __future__ import annotations

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import assert_all_finite, check_array, column_or_1d
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import validate_data

from skbilevel.optim.arrays import Array, Matrix
from skbilevel.tuning.model.adapter import ModelSpec
from skbilevel.tuning.protocols import Table

#: The options of `check_array` for what a linear model takes.
X_FORMAT = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}


def read_xy(
    owner: BaseEstimator, model: ModelSpec, X: Table, y: Table, *, reset: bool = True
) -> tuple[Matrix, Array]:
    """Validate X and y, and record or compare the columns on `owner`."""
    X, y = validate_data(
        owner, X, y, reset=reset, multi_output=model.is_multi_output, **X_FORMAT
    )
    if not model.is_classifier and type(y) is np.ndarray and y.dtype == np.float64:
        model.convex_loss().check_target(y)  # all else has been checked
        return X, y
    return X, read_target(model, y)


def read_target(model: ModelSpec, y: Table) -> Array:
    """Validate y for this model."""
    if not model.is_multi_output:
        y = column_or_1d(y, warn=True)
    if model.is_classifier:
        assert_all_finite(y, input_name="y")
        check_classification_targets(y)
    else:
        y = check_array(y, ensure_2d=False, dtype=np.float64, input_name="y")
        model.convex_loss().check_target(np.asarray(y))
    return np.asarray(y)


def read_classes(model: ModelSpec, y: Array, weights: Array) -> Array | None:
    """Return a classifier's labels."""
    if not model.is_classifier:
        return None
    classes: Array = np.unique(y)
    if len(classes) < 2 or (not weights.all() and len(np.unique(y[weights > 0])) < 2):
        raise ValueError(
            "y has only one class among the rows of positive weight; a classifier "
            "needs at least two classes."
        )
    if len(classes) > 2 and model.binary_only:
        raise ValueError(
            f"{model.binary_only} in estimator cannot be tuned on a multiclass y; "
            "remove it, or wrap the search in OneVsRestClassifier."
        )
    return classes


def read_weights(
    name: str, weights: Table | None, n_rows: int, *, allow_all_zero: bool = False
) -> Array:
    """Validate one non-negative weight per row."""
    if weights is None:
        return np.ones(n_rows)
    if np.isscalar(weights):
        weights = np.full(n_rows, weights)
    array: Array = check_array(
        weights, ensure_2d=False, allow_nd=True, dtype=np.float64, input_name=name
    )
    if array.shape != (n_rows,):
        raise ValueError(f"{name} must have shape ({n_rows},); got {array.shape}.")
    if array.min() < 0:
        raise ValueError(f"{name} holds negative values; weights must be 0 or more.")
    if not (allow_all_zero or array.any()):
        raise ValueError(f"{name} is all zero; at least one weight must be positive.")
    return array


def compare_targets(y: Array, y_val: Array, classes: Array | None) -> None:
    """Refuse held-out targets that no model of `y` can predict."""
    if classes is None:
        if y_val.size * len(y) != y.size * len(y_val):
            raise ValueError(f"y_val must have {y.size // len(y)} targets, as y has.")
    elif unseen := set(y_val.tolist()) - set(classes.tolist()):
        raise ValueError(
            f"y_val holds the labels {sorted(unseen)}, which y lacks; remove those "
            "rows, or move some of them to X."
        )

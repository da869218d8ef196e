"""Validated rows, in the form that the linear layer takes."""

from __future__ import annotations

import inspect
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_array
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import validate_data

from skbilevel.linear.design import Design, make_design
from skbilevel.linear.losses import ConvexLoss, SquaredLoss, log_loss_for
from skbilevel.linear.objective import Objective
from skbilevel.linear.terms import RowTerm
from skbilevel.optim.arrays import Array
from skbilevel.tuning.adapter import InnerModel, install

#: The options of `check_array` for X.
X_FORMAT: dict[str, Any] = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}

_WEIGHS_BALANCE = "sample_weight" in inspect.signature(compute_class_weight).parameters


def read_xy(
    owner: Any, model: InnerModel, X: Any, y: Any, *, reset: bool = True
) -> tuple[Any, Array]:
    """Validate X and y, and record or compare the columns on `owner`."""
    is_regression = not model.is_classifier
    X, y = validate_data(
        owner, X, y, reset=reset, multi_output=is_regression, **X_FORMAT
    )
    if is_regression:
        y = check_array(y, ensure_2d=False, dtype=np.float64, input_name="y")
    else:
        check_classification_targets(y)
    return X, y


def read_weights(name: str, weights: Any, n_rows: int) -> Array:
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
    if not array.any():
        raise ValueError(f"{name} is all zero; at least one weight must be positive.")
    return array


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows that share a design matrix."""

    design: Design
    target: Array
    weights: Array
    #: Each row's class number; None in regression.
    codes: Array | None
    #: Each row's number in the input, where X_val follows X.
    index: Array


class Task:
    """An inner model with the training data that fix its loss and its classes."""

    def __init__(self, model: InnerModel, X: Any, y: Array, weights: Array) -> None:
        self.model = model
        self.dtype = X.dtype
        self.classes: Array | None = None
        self.loss: ConvexLoss = SquaredLoss()
        if model.is_classifier:
            self.classes = _read_classes(model, y, weights)
            self.loss = log_loss_for(len(self.classes))
        design = make_design(X, model.fit_intercept)
        if not model.intercept_share:
            design = design.centred(weights)
        self.rows = self.encode(design, y, weights, np.arange(len(y)))

    def encode(self, design: Design, y: Array, weights: Array, index: Array) -> Rows:
        """Put a target in the form that the loss takes."""
        if self.classes is None:
            target = np.ascontiguousarray(y.reshape(len(y), -1).T)
            return Rows(design, target, weights, None, index)
        codes = np.searchsorted(self.classes, y)
        target = log_loss_for(len(self.classes)).encode(codes, len(self.classes))
        return Rows(design, target, weights, codes, index)

    def with_class_weight(self, codes: Array | None, weights: Array) -> Array:
        """Multiply `weights` by the model's class weights, as its ``fit`` does."""
        class_weight = self.model.class_weight
        if class_weight is None or self.classes is None or codes is None:
            return weights
        if isinstance(class_weight, str) and class_weight == "balanced":
            # scikit-learn 1.6 counts rows, and later versions sum their weights.
            totals = np.bincount(codes, weights if _WEIGHS_BALANCE else weights > 0)
            factors = totals.sum() / np.count_nonzero(totals) / (totals + (totals == 0))
        else:
            factors = compute_class_weight(
                class_weight, classes=self.classes, y=self.classes
            )
            if not (np.isfinite(factors) & (factors >= 0)).all() or not factors.any():
                raise ValueError(
                    "class_weight must be finite, non-negative and not all zero; "
                    f"got {class_weight!r}."
                )
        weighted: Array = weights * factors[codes]
        return weighted

    def term(self, weights: Array) -> RowTerm:
        """Return the training loss on all the rows."""
        rows = self.rows
        weights = self.with_class_weight(rows.codes, weights)
        return RowTerm(rows.design, self.loss, rows.target, weights[None])

    def fit(
        self,
        estimator: Any,
        penalty: Array,
        start: Array | None = None,
        *,
        tol: float = 1e-8,
        max_iter: int = 10_000,
    ) -> None:
        """Fit all the rows under each design column's `penalty`, into `estimator`."""
        term = self.term(self.rows.weights)
        start = term.baseline if start is None else start[None]
        solution = Objective(term, penalty).fit(start, tol, max_iter)
        if not solution.converged:
            warnings.warn(
                f"The fit of {type(estimator).__name__} had not converged after "
                f"{solution.n_iter} steps. Scale the columns of X, or raise the "
                "penalty or max_iter.",
                ConvergenceWarning,
                stacklevel=3,
            )
        self.export(estimator, self.rows.design, solution.point.y[0], solution.n_iter)

    def export(self, estimator: Any, design: Design, coef: Array, n_iter: int) -> None:
        """Make `estimator` the fitted model that `coef` stands for."""
        slopes, intercepts = (part.astype(self.dtype) for part in design.unpack(coef))
        install(estimator, slopes, intercepts, self.classes, max(n_iter, 1))


def _read_classes(model: InnerModel, y: Array, weights: Array) -> Array:
    classes: Array = np.unique(y)
    if len(classes) < 2 or (not weights.all() and len(np.unique(y[weights > 0])) < 2):
        raise ValueError(
            "y has only one class among the rows of positive weight; a classifier "
            "needs at least two classes."
        )
    if len(classes) > 2 and not model.is_multiclass:
        raise ValueError(
            f"estimator has solver='liblinear', which cannot fit {len(classes)} "
            "classes jointly; choose another solver."
        )
    return classes

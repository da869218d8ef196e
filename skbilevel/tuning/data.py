"""Validated rows, in the form that the linear layer takes."""

from __future__ import annotations

import inspect
import warnings
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import assert_all_finite, check_array, column_or_1d
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import validate_data

from skbilevel.linear.data_fit import RowDataFit
from skbilevel.linear.design import Design, make_design
from skbilevel.linear.losses import ConvexLoss
from skbilevel.linear.objective import Objective
from skbilevel.linear.reduction import merge_columns
from skbilevel.linear.regularizers import L2Regularizer
from skbilevel.linear.sharded.design import ShardedDesign, Shards
from skbilevel.optim.arrays import Array
from skbilevel.tuning.adapter import InnerModel, install
from skbilevel.tuning.fold_weights import FoldWeights, count_draws
from skbilevel.tuning.folds import Fold, Rows

#: The options of `check_array` for X.
X_FORMAT: dict[str, Any] = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}

_WEIGHS_BALANCE = "sample_weight" in inspect.signature(compute_class_weight).parameters


def read_xy(
    owner: Any, model: InnerModel, X: Any, y: Any, *, reset: bool = True
) -> tuple[Any, Array]:
    """Validate X and y, and record or compare the columns on `owner`."""
    X, y = validate_data(
        owner, X, y, reset=reset, multi_output=model.is_multi_output, **X_FORMAT
    )
    return X, read_target(model, y)


def read_target(model: InnerModel, y: Any) -> Array:
    """Validate y for this model."""
    if not model.is_multi_output:
        y = column_or_1d(y, warn=True)
    if model.is_classifier:
        assert_all_finite(y, input_name="y")
        check_classification_targets(y)
    else:
        y = check_array(y, ensure_2d=False, dtype=np.float64, input_name="y")
        model.convex_loss().check_target(y)
    return np.asarray(y)


def read_classes(model: InnerModel, y: Array, weights: Array) -> Array | None:
    """Return a classifier's labels."""
    if not model.is_classifier:
        return None
    classes: Array = np.unique(y)
    if len(classes) < 2 or (not weights.all() and len(np.unique(y[weights > 0])) < 2):
        raise ValueError(
            "y has only one class among the rows of positive weight; a classifier "
            "needs at least two classes."
        )
    if len(classes) > 2 and model.multiclass_fault:
        raise ValueError(
            f"{model.multiclass_fault} in estimator cannot be tuned on a multiclass y; "
            "remove it, or wrap the search in OneVsRestClassifier."
        )
    return classes


def read_weights(
    name: str, weights: Any, n_rows: int, *, may_vanish: bool = False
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
    if not (may_vanish or array.any()):
        raise ValueError(f"{name} is all zero; at least one weight must be positive.")
    return array


def encode_target(
    loss: ConvexLoss, classes: Array | None, y: Array
) -> tuple[Array, Array | None]:
    """Return the target that `loss` takes, and a classifier's class numbers."""
    if classes is None:
        return np.ascontiguousarray(y.reshape(len(y), -1).T), None
    codes = np.searchsorted(classes, y)
    return loss.encode(codes, len(classes)), codes


class Task:
    """An inner model with its training rows, whose numbers in the input are `index`."""

    def __init__(
        self,
        model: InnerModel,
        X: Any,
        y: Array,
        weights: Array,
        classes: Array | None,
        index: Array,
    ) -> None:
        self.model, self.classes, self.dtype = model, classes, X.dtype
        self.loss = model.convex_loss(0 if classes is None else len(classes))
        #: What an averaged loss is multiplied by, to be in the units of a summed one.
        self.total = float(weights.sum())
        make = ShardedDesign if isinstance(X, Shards) else make_design
        design = make(X, model.fit_intercept)
        if self.total and not model.intercept_share:
            design = design.centred(weights)
        self.rows = self._encode(design, y, weights, index)

    def _encode(self, design: Design, y: Array, weights: Array, index: Array) -> Rows:
        target, codes = encode_target(self.loss, self.classes, y)
        return Rows(design, target, weights, codes, index)

    def with_total(self, total: float) -> Task:
        """Return the task with another unit for an averaged loss."""
        task = copy(self)
        task.total = total
        return task

    def reweighted(self, factors: Array, total: float) -> Task:
        """Return the task with each input row's weight multiplied by its factor."""
        task, rows = self.with_total(total), self.rows
        task.rows = replace(rows, weights=rows.weights * factors[rows.index])
        return task

    def fold(self, number: int, train: Array, test: Array) -> Fold:
        """Return a split of these rows, in which a bootstrap may repeat some."""
        rows = self.rows
        fitting, judging = (
            FoldWeights(count_draws(side, len(rows.index))).times(rows.weights)
            for side in (train, test)
        )
        return Fold(number, rows, self._as_fitted(fitting), rows, judging)

    def holdout_fold(
        self, number: int, X: Any, y: Array, weights: Array, index: Array
    ) -> Fold:
        """Return the fold that trains on all these rows, and holds others out."""
        held_out = self._encode(self.rows.design.on(X), y, weights, index)
        fitting = self._as_fitted(FoldWeights(self.rows.weights))
        return Fold(number, self.rows, fitting, held_out, FoldWeights(weights))

    def _as_fitted(self, given: FoldWeights) -> FoldWeights:
        """Return the weights with which the estimator's own ``fit`` sums the loss."""
        class_weight, codes = self.model.class_weight, self.rows.codes
        is_plain = class_weight is None and not self.model.is_averaged
        if is_plain or not (weights := given.of()).any():
            return given
        if self.model.is_averaged:
            return given.scaled(self.total / weights.sum())
        if self.classes is None or codes is None:
            return given
        if isinstance(class_weight, str) and class_weight == "balanced":
            is_summed = _WEIGHS_BALANCE and self.model.balances_weights
            totals = np.bincount(
                codes, weights if is_summed else (weights > 0) * self.rows.design.counts
            )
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
        return given.times(factors, codes)

    def term(self) -> RowDataFit:
        """Return the training loss on all the rows."""
        weights = self._as_fitted(FoldWeights(self.rows.weights))
        return self.rows.term(self.loss, [weights.of()])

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
        term = self.term()
        if merged := merge_columns(term.design, penalty[:, 0]):
            term, penalty = replace(term, design=merged), merged.contract(penalty, 2)
            start = None if start is None else merged.contract(start)
        start = term.baseline if start is None else start[None]
        solution = Objective(term, L2Regularizer.of(penalty)).fit(start, tol, max_iter)
        if not solution.converged:
            warnings.warn(
                f"The fit of {type(estimator).__name__} had not converged after "
                f"{solution.n_iter} steps. Scale the columns of X, or raise the "
                "penalty or max_iter.",
                ConvergenceWarning,
                stacklevel=3,
            )
        self.export(estimator, term.design, solution.point.y[0], solution.n_iter)

    def export(self, estimator: Any, design: Design, coef: Array, n_iter: int) -> None:
        """Make `estimator` the fitted model that `coef` stands for."""
        slopes, intercepts = (part.astype(self.dtype) for part in design.unpack(coef))
        install(estimator, slopes, intercepts, self.classes, max(n_iter, 1))

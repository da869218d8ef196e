"""The rows that a model is fitted to, and the folds that are made of them."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
from sklearn.utils.class_weight import compute_class_weight

from skbilevel.linear.data_fit import RowDataFit
from skbilevel.linear.design import Design, make_design
from skbilevel.linear.losses import ConvexLoss
from skbilevel.optim.arrays import Array, Matrix
from skbilevel.tuning.data.fold_weights import FoldWeights, count_draws
from skbilevel.tuning.data.folds import Fold
from skbilevel.tuning.data.rows import Rows, encode_target
from skbilevel.tuning.hyperparameters.penalty_map import PenaltyMap
from skbilevel.tuning.model.adapter import ModelSpec
from skbilevel.tuning.model.scale import LossScale

# From scikit-learn 1.7, class_weight="balanced" takes the sample weights into account.
_BALANCES_WEIGHTS = (
    "sample_weight" in inspect.signature(compute_class_weight).parameters
)


@dataclass(frozen=True, eq=False)
class TrainingSet:
    """Rows, encoded for the loss of a model."""

    model: ModelSpec
    classes: Array | None
    loss: ConvexLoss
    rows: Rows
    scale: LossScale
    #: The type of X, which the exported coefficients get.
    dtype: np.dtype[np.floating]

    @classmethod
    def encode(
        cls,
        model: ModelSpec,
        classes: Array | None,
        X: Matrix,
        y: Array,
        weights: Array,
        index: Array | None = None,
    ) -> TrainingSet:
        """Encode valid rows, whose numbers in the input are `index`."""
        loss = model.convex_loss(0 if classes is None else len(classes))
        design, total = cls._design(X, model.fit_intercept), float(weights.sum())
        if total and not model.intercept_share:
            design = design.centred(weights)
        target, codes = encode_target(loss, classes, y)
        index = np.arange(len(y)) if index is None else index
        rows = cls._rows(design, target, weights, codes, index)
        return cls(model, classes, loss, rows, model.scale(total), X.dtype)

    # What a subclass replaces to keep the rows elsewhere.
    _design: ClassVar[Callable[..., Design]] = staticmethod(make_design)
    _rows: ClassVar[type[Rows]] = Rows

    def with_total_weight(self, total: float) -> TrainingSet:
        """Return these rows as a part of a training set of this total weight."""
        return replace(self, scale=self.model.scale(total))

    def reweighted(self, factors: Array) -> TrainingSet:
        """Multiply each weight by the factor of its input row, in the same scale."""
        weights = self.rows.weights * factors[self.rows.index]
        return replace(self, rows=replace(self.rows, weights=weights))

    def split(self, number: int, train: Array, test: Array) -> Fold:
        """Return a split of these rows, in which a bootstrap may repeat some."""
        rows = self.rows
        train_weights, test_weights = (
            FoldWeights(count_draws(side, len(rows.index))).times(rows.weights)
            for side in (train, test)
        )
        train_weights = self._as_fitted(train_weights)
        return Fold(number, rows, train_weights, rows, test_weights, self._one_penalty)

    def with_test_rows(
        self, number: int, X: Matrix, y: Array, weights: Array, index: Array
    ) -> Fold:
        """Return the fold that trains on all these rows, and holds others out."""
        target, codes = encode_target(self.loss, self.classes, y)
        test = self._rows(self.rows.design.on(X), target, weights, codes, index)
        train_weights = self._as_fitted(FoldWeights(self.rows.weights))
        return Fold(
            number,
            self.rows,
            train_weights,
            test,
            FoldWeights(weights),
            self._one_penalty,
        )

    def data_fit(self) -> RowDataFit:
        """Return the training loss on all the rows."""
        weights = self._as_fitted(FoldWeights(self.rows.weights))
        return self.rows.data_fit(self.loss, [weights.to_array()])

    @cached_property
    def _one_penalty(self) -> PenaltyMap:
        return PenaltyMap.uniform(self.rows.design.n_columns)

    def _as_fitted(self, given: FoldWeights) -> FoldWeights:
        """Return the weights with which the estimator's own ``fit`` sums the loss."""
        weights, codes = given.to_array(), self.rows.codes
        given = given.scaled(float(self.scale.weight_factor(weights.sum())))
        if codes is None or self.model.class_weight is None or not weights.any():
            return given
        return given.times(self._class_weights(codes, weights), codes)

    def _class_weights(self, codes: Array, weights: Array) -> Array:
        class_weight = self.model.class_weight
        if isinstance(class_weight, str) and class_weight == "balanced":
            if not (_BALANCES_WEIGHTS and self.model.balances_weights):
                weights = (weights > 0) * self.rows.design.counts
            totals = np.bincount(codes, weights)
            mean = totals.sum() / np.count_nonzero(totals)
            return np.asarray(mean / np.where(totals, totals, 1))
        factors: Array = compute_class_weight(
            class_weight, classes=self.classes, y=self.classes
        )
        if not (np.isfinite(factors) & (factors >= 0)).all() or not factors.any():
            raise ValueError(
                "class_weight must be finite, non-negative and not all zero; "
                f"got {class_weight!r}."
            )
        return factors

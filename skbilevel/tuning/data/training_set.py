"""The rows that a model is fitted to, and the folds that are made of them."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import sparse
from sklearn.utils.class_weight import compute_class_weight

from skbilevel.linear.data_fit import RowDataFit
from skbilevel.linear.design import Design, make_design
from skbilevel.linear.losses import ConvexLoss
from skbilevel.optim.arrays import Array, Matrix
from skbilevel.tuning.data.fold_weights import FoldWeights, Side, count_draws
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
        design, total = cls._centred_design(model, X, weights), float(weights.sum())
        target, codes = encode_target(loss, classes, y)
        index = np.arange(len(y)) if index is None else index
        rows = cls._rows(design, target, weights, codes, index)
        return cls(model, classes, loss, rows, model.scale(total), X.dtype)

    # What a subclass replaces to keep the rows elsewhere.
    _design: ClassVar[Callable[..., Design]] = staticmethod(make_design)
    _rows: ClassVar[type[Rows]] = Rows

    @staticmethod
    def _stack(upper: Matrix, lower: Matrix) -> Matrix:
        if sparse.issparse(upper) or sparse.issparse(lower):
            return sparse.vstack([upper, lower], format="csr")
        return np.vstack([upper, lower])

    @classmethod
    def _centred_design(cls, model: ModelSpec, X: Matrix, weights: Array) -> Design:
        design = cls._design(X, model.fit_intercept)
        # Centring would change what a penalty on the intercept means.
        is_free = weights.any() and not model.intercept_share
        return design.centred(weights) if is_free else design

    def with_total_weight(self, total: float) -> TrainingSet:
        """Return these rows as a part of a training set of this total weight."""
        return replace(self, scale=self.model.scale(total))

    def reweighted(self, factors: Array) -> TrainingSet:
        """Multiply each weight by the factor of its input row, in the same scale."""
        weights = self.rows.weights * factors[self.rows.index]
        return replace(self, rows=replace(self.rows, weights=weights))

    def with_rows(self, X: Matrix, rows: Rows) -> TrainingSet:
        """Return the training set with more rows, whose features are X, at its end."""
        own, model = self.rows, self.model
        weights = np.append(own.weights, rows.weights)
        both = self._rows(
            self._centred_design(model, self._stack(own.design.matrix, X), weights),
            np.hstack([own.target, rows.target]),
            weights,
            None if own.codes is None else np.append(own.codes, np.asarray(rows.codes)),
            np.arange(len(weights)),
        )
        return replace(self, rows=both, scale=model.scale(float(weights.sum())))

    def split(self, number: int, train: Side, test: Side, test_weights: Array) -> Fold:
        """Return a split of these rows, in which a bootstrap may repeat some."""
        rows, n_rows = self.rows, len(self.rows.index)
        train_weights = self._as_fitted(count_draws(train, n_rows))
        held_out = FoldWeights(count_draws(test, n_rows)).times(test_weights)
        return Fold(number, rows, train_weights, rows, held_out, self._one_penalty)

    def with_test_rows(
        self, number: int, X: Matrix, y: Array, weights: Array, index: Array
    ) -> Fold:
        """Return the fold that trains on all these rows, and holds others out."""
        target, codes = encode_target(self.loss, self.classes, y)
        test = self._rows(self.rows.design.on(X), target, weights, codes, index)
        train_weights = self._as_fitted(np.ones(len(self.rows.index), bool))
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
        weights = self._as_fitted(np.ones(len(self.rows.index), bool))
        return self.rows.data_fit(self.loss, [weights.to_array()])

    @property
    def class_factors(self) -> Array | None:
        """Each class's weight, if ``class_weight`` lists them."""
        if not isinstance(self.model.class_weight, Mapping):
            return None
        return _by_label(self.model.class_weight, np.asarray(self.classes))

    @property
    def balances_by_weight(self) -> bool:
        """Whether the classes are balanced, by their weights and not their sizes."""
        model = self.model
        return model.is_balanced and _BALANCES_WEIGHTS and model.balances_weights

    @cached_property
    def _one_penalty(self) -> PenaltyMap:
        return PenaltyMap.uniform(self.rows.design.n_columns)

    def _as_fitted(self, draws: Side) -> FoldWeights:
        """Return the weights with which the estimator's own ``fit`` sums the loss."""
        given, codes = FoldWeights(draws).times(self.rows.weights), self.rows.codes
        if codes is None:
            return given.scaled(float(self.scale.weight_factor(given.to_array().sum())))
        counts = np.bincount(codes, draws[:] * self.rows.design.counts)
        if self.loss.is_redundant and np.count_nonzero(counts) == 2:
            # Given two classes, scikit-learn fits one margin. Splitting it between
            # two would halve an L2 penalty, and leave an L1 penalty as it is.
            given = given.scaled((1 + (self.model.l1_ratio or 0)) / 2)
        if (class_weight := self.model.class_weight) is None:
            return given
        if (factors := self.class_factors) is not None:
            return given.times(factors, codes)
        if class_weight != "balanced":
            raise ValueError(
                f"class_weight must be a dict or 'balanced'; got {class_weight!r}."
            )
        if self.balances_by_weight:
            counts = np.bincount(codes, draws[:] * self.rows.weights)
        mean = counts.sum() / max(np.count_nonzero(counts), 1)
        return given.times(mean / np.where(counts, counts, 1), codes)


def _by_label(class_weight: Mapping[Hashable, float], classes: Array) -> Array:
    """Return each class's weight; scikit-learn also lets 1 stand for the label "1"."""
    keys = [
        int(label)
        if label not in class_weight and isinstance(label, str) and label.isdigit()
        else label
        for label in classes.tolist()
    ]
    unknown = [key for key in class_weight if key not in keys]
    if unknown and not all(key in class_weight for key in keys):
        raise ValueError(
            f"class_weight names the labels {unknown}, which y does not have; its "
            f"labels are {classes.tolist()}."
        )
    factors = np.array([class_weight.get(key, 1.0) for key in keys], dtype=np.float64)
    if not (np.isfinite(factors) & (factors >= 0)).all() or not factors.any():
        raise ValueError(
            "class_weight must be finite, non-negative and not all zero; "
            f"got {class_weight!r}."
        )
    return factors

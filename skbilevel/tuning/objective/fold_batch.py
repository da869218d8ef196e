"""Folds that are solved together, as one part of a bilevel problem."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from skbilevel.linear.data_fit import DataFit
from skbilevel.linear.design import Design
from skbilevel.linear.losses import ConvexLoss
from skbilevel.linear.objective import Objective
from skbilevel.linear.schur import SplitHessian
from skbilevel.optim.adaptive import Geometry
from skbilevel.optim.arrays import Array
from skbilevel.optim.point import Point
from skbilevel.optim.problem import Estimate, Part
from skbilevel.tuning.data.folds import Fold
from skbilevel.tuning.hyperparameters.penalty_map import PenaltyMap
from skbilevel.tuning.hyperparameters.upper_variable import InnerProblem, UpperVariable
from skbilevel.tuning.objective.base import HeldOutPart, Report
from skbilevel.tuning.objective.criteria import Criterion
from skbilevel.tuning.objective.fold_loss import FoldLoss
from skbilevel.tuning.parallel import Workers

# A Gram matrix of the test rows costs as much as many evaluations, and keeps fewer
# digits. It is made only beyond this many rows for each column, plus a fixed number.
_GRAM_ROWS_PER_COLUMN = 20
_GRAM_MIN_ROWS = 1000
_FIT_MAX_ITER = 10_000
# The preconditioners that all the folds keep at one point take at most this, or half
# the memory of X if that is more. Larger ones are built anew for each solve.
_MAX_KEPT_BYTES = 2**26
_KEPT_PER_VALUE = 4


@dataclass(frozen=True, eq=False)
class FoldBatch(HeldOutPart):
    """Folds on the same rows."""

    train: FoldLoss
    #: These folds' share of the mean criterion.
    test: FoldLoss
    baseline: Array
    floor: float
    penalties: PenaltyMap
    variable: UpperVariable
    #: These folds' share of all the folds.
    share: float
    hessian: SplitHessian | None

    @classmethod
    def of(
        cls,
        folds: list[Fold],
        n_folds: int,
        loss: ConvexLoss,
        criterion: Criterion,
        variable: UpperVariable,
        workers: Workers,
    ) -> FoldBatch:
        """Batch some of the `n_folds` folds that the mean criterion is taken over."""
        first, share = folds[0], criterion.factor / n_folds
        train_weights = [fold.train_weights for fold in folds]
        test_weights = [
            fold.test_weights.scaled(
                share / (fold.test_total or fold.test_weights.to_array().sum())
            )
            for fold in folds
        ]
        train = FoldLoss(first.train, loss, train_weights).cached(n_folds)
        test = FoldLoss(first.test, criterion.loss, test_weights).cached(n_folds)
        design = first.test.design
        if design.n_rows > _GRAM_ROWS_PER_COLUMN * design.n_columns + _GRAM_MIN_ROWS:
            test = test.with_gram(workers)
        return cls(
            train if variable.sets_data_fit else train.with_gram(workers),
            test,
            train.baseline,
            test.floor,
            first.penalties,
            variable,
            len(folds) / n_folds,
            first.hessian,
        )

    @property
    def n_samples(self) -> int:
        return max(side.rows.design.n_rows for side in (self.train, self.test))

    @property
    def first_batch(self) -> int:
        if all(block.suits_batches for block in self.variable.blocks):
            return super().first_batch
        return self.n_samples

    @property
    def max_kept_bytes(self) -> float:
        return self.share * max(
            _MAX_KEPT_BYTES, _KEPT_PER_VALUE * self.train.rows.design.size
        )

    def batch(self, rng: np.random.Generator, size: int) -> Part:
        train, test = (side.sample(rng, size) for side in (self.train, self.test))
        return replace(self, train=train, test=test, hessian=None)

    def block_size(self, y: Array) -> int:
        return int(y[0].size)

    def upper_at(self, x: Array, y: Array, calls: Counter[str]) -> Point:
        data_fit, derivatives = self.variable.criterion(x, self.test.data_fit)
        return Objective(data_fit, None, derivatives, "upper", calls).at(y)

    def lower_at(self, x: Array, y: Array, calls: Counter[str]) -> Point:
        inner = self.inner_at(x)
        regularizer = inner.penalties.regularizer(inner.log_penalties)
        derivatives = self.variable.derivatives(x, inner, regularizer)
        return Objective(
            inner.data_fit, regularizer, derivatives, calls=calls, hessian=self.hessian
        ).at(y)

    def inner_at(self, x: Array) -> InnerProblem:
        """Return what the folds minimise at x."""
        train = self.train
        return self.variable.apply(x, train.data_fit, train.rows.index, self.penalties)

    @property
    def has_kinks(self) -> bool:
        # The slope in a threshold jumps whenever a row crosses it.
        is_robust = cast(ConvexLoss, self.train.loss).family.is_robust
        return self.penalties.has_kinks or (is_robust and self.variable.sets_data_fit)

    def report(self, estimate: Estimate, x: Array) -> Report:
        if estimate.values is not None:
            return Report(estimate.values)
        data_fit, _ = self.variable.criterion(x, self.test.data_fit)
        return Report(data_fit.at(estimate.y).values)

    @property
    def data_fits(self) -> tuple[DataFit, DataFit]:
        return self.train.data_fit, self.test.data_fit

    @property
    def last_training(self) -> tuple[Design, Array]:
        return self.train.rows.design, self.train.weights[-1].to_array()

    def fit(
        self, x: Array, start: Array, tol: float, geometry: Geometry | None = None
    ) -> tuple[Array, Geometry]:
        """Return the folds' coefficients at x, and the geometry of the solve."""
        inner, limits = self.inner_at(x), (tol, _FIT_MAX_ITER)
        found = inner.penalties.fit(
            inner.data_fit, inner.log_penalties, start, *limits, geometry
        )
        return found.coef, found.geometry

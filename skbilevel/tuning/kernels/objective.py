"""The cross-validation of a kernel model, as an upper objective."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from skbilevel.linear.data_fit import clipped_sums
from skbilevel.optim.arrays import Array
from skbilevel.optim.backends.base import Backend
from skbilevel.tuning.data.folds import Fold, held_out_weights
from skbilevel.tuning.data.on_demand import Slots
from skbilevel.tuning.kernels.exact import ExactFolds
from skbilevel.tuning.kernels.features import FeatureFold
from skbilevel.tuning.kernels.model import KernelModel
from skbilevel.tuning.objective.base import Coefs, LossDecreases, NestedSplit
from skbilevel.tuning.objective.cross_validation import CrossValidation
from skbilevel.tuning.objective.direct import Direct


@dataclass(frozen=True, eq=False, kw_only=True)
class KernelCrossValidation(CrossValidation):
    """Its parts are one `ExactFolds`, or else a `FeatureFold` for each fold."""

    model: KernelModel
    kind: type[ExactFolds] | None

    def with_folds(self, folds: list[Fold]) -> KernelCrossValidation:
        parts: list[Any]
        if self.kind is None:
            settings = self.loss, self.criterion, 1 / len(folds), Slots[Any]()
            parts = [FeatureFold(self.model, fold, *settings) for fold in folds]
        else:
            parts = [self.kind(folds[0].penalties, self.model, folds, self.workers)]
        n_test = float(held_out_weights(folds).sum())
        return replace(self, folds=folds, batches=parts, n_test=n_test)

    @property
    def is_small(self) -> bool:
        return False

    def backend_for(self, backend: Backend) -> Backend:
        return backend if self.kind is None else Direct(backend.inner_solver)

    def fit(self, x: Array, start: Coefs, tol: float = 0.0) -> Coefs:
        return start  # the first evaluation at x has no use for a better one

    def nested_splits(self, coefs: Coefs) -> Iterator[NestedSplit]:
        for split in super().nested_splits(coefs):
            testing = _HeldOutLosses(cast(KernelCrossValidation, split.testing))
            yield split._replace(testing=testing, has_same_models=False)


@dataclass(frozen=True, eq=False)
class _HeldOutLosses:
    """A `Tester` that keeps the rows' losses in the place of the models.

    A kernel model's coefficients have no meaning without their x.
    """

    objective: KernelCrossValidation

    @property
    def n_test(self) -> float:
        return self.objective.n_test

    def fit(self, x: Array, start: Coefs) -> Coefs:
        parts: list[Any] = self.objective.batches
        return [losses for part in parts for losses in part.held_out_losses(x)]

    def loss_decreases(self, before: Coefs, after: Coefs) -> list[LossDecreases]:
        weights = (fold.test_weights.to_array() for fold in self.objective.folds)
        return [
            clipped_sums(old - new, own[np.flatnonzero(own)])
            for old, new, own in zip(before, after, weights, strict=True)
        ]

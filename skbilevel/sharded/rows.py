"""Rows and training sets whose design is sharded."""

from __future__ import annotations

import sys

import numpy as np
from numpy.typing import ArrayLike

from skbilevel.linear.data_fit import RowDataFit
from skbilevel.linear.losses import RowLoss
from skbilevel.sharded.data_fit import ShardedDataFit
from skbilevel.sharded.design import ShardedDesign, Shards
from skbilevel.tuning.data.rows import Rows
from skbilevel.tuning.data.training_set import TrainingSet


class ShardedRows(Rows):
    """Strata. Margins stay on the workers, and one round trip serves all the folds."""

    design: ShardedDesign

    def data_fit(self, loss: RowLoss, weights: ArrayLike) -> RowDataFit:
        return ShardedDataFit(
            self.design, loss, self.target, np.asarray(weights, float)
        )

    @property
    def max_margins(self) -> int:
        return sys.maxsize

    @property
    def models_per_pass(self) -> int:
        return sys.maxsize

    def blocks(self, n_tasks: int, n_models: int) -> list[list[slice]]:
        return [[slice(None)]]


class ShardedTrainingSet(TrainingSet):
    """A training set that is encoded from `Shards`."""

    _design = staticmethod(ShardedDesign)
    _rows = ShardedRows
    _stack = staticmethod(Shards.above)  # type: ignore[assignment]

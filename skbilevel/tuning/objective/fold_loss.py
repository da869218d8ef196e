"""The training or the test loss of a batch of folds, within a bound on memory.

A data fit holds a float for each row and fold. Where that would rival X, it is made
anew for each solve, so that the memory does not grow with the number of folds.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from skbilevel.linear.data_fit import DataFit, Expansion, RowDataFit
from skbilevel.linear.gram_fit import GramDataFit
from skbilevel.linear.losses import RowLoss
from skbilevel.optim.arrays import Array
from skbilevel.tuning.data.fold_weights import FoldWeights
from skbilevel.tuning.data.rows import Rows
from skbilevel.tuning.parallel import Workers

# The Gram matrices of large rows are summed in this many parts, whatever n_jobs is,
# so that their rounding does not depend on it.
_N_TASKS = 4


@dataclass(frozen=True, eq=False)
class FoldLoss:
    """A loss on some rows, with their weights in each fold."""

    rows: Rows
    loss: RowLoss
    weights: list[FoldWeights]
    cache: DataFit | None = None

    @property
    def data_fit(self) -> DataFit:
        """The weighted sum of the loss, in its cheapest form."""
        return self.cache or self.by_rows

    @property
    def by_rows(self) -> RowDataFit:
        """The weighted sum of the loss, with each row's share."""
        if isinstance(self.cache, RowDataFit):
            return self.cache
        return self.rows.data_fit(self.loss, [w.to_array() for w in self.weights])

    @property
    def baseline(self) -> Array:
        """The coefficients of the models that ignore the features."""
        return np.concatenate([each.baseline for each in self._by_fold()])

    @property
    def floor(self) -> float:
        """The floor of `data_fit`."""
        if self.cache is not None:
            return self.cache.floor
        return sum(each.floor for each in self._by_fold())

    def cached(self, n_folds: int) -> FoldLoss:
        """Keep the data fit, if there is room for those of all `n_folds`."""
        if n_folds * len(self.rows.index) > self.rows.max_margins:
            return self
        return replace(self, cache=self.by_rows)

    def with_gram(self, workers: Workers) -> FoldLoss:
        """Keep a quadratic loss as Gram matrices, which do not grow with the rows."""
        if not (self.loss.is_quadratic and self.rows.design.is_narrow):
            return self
        origin = self.baseline
        if self.cache is not None and self.rows.is_small:
            whole = self.by_rows.expansion(origin)
        else:
            shares = self.rows.blocks(_N_TASKS, len(self.weights))
            parts = workers.map(self._expansion, [(origin, share) for share in shares])
            whole = reduce(Expansion.plus, parts)
        return replace(self, cache=GramDataFit(origin, whole, self.floor))

    def sample(self, rng: np.random.Generator, size: int) -> FoldLoss:
        """Return an unbiased estimate from `size` of the rows."""
        n_rows = self.rows.design.n_rows
        if size >= n_rows:
            return self
        drawn = np.sort(rng.choice(n_rows, size, replace=False))
        weights = [
            FoldWeights(each.to_array(drawn)).scaled(n_rows / size)
            for each in self.weights
        ]
        return FoldLoss(self.rows.take(drawn), self.loss, weights)

    def _by_fold(self) -> Iterator[RowDataFit]:
        if isinstance(self.cache, RowDataFit):
            return iter([self.cache])
        return (self.rows.data_fit(self.loss, [w.to_array()]) for w in self.weights)

    def _expansion(self, origin: Array, blocks: list[slice]) -> Expansion:
        parts = (
            self.rows.take(block)
            .data_fit(self.loss, [each.to_array(block) for each in self.weights])
            .expansion(origin)
            for block in blocks
        )
        return reduce(Expansion.plus, parts)

"""The training or the held-out side of a stack of folds, as a term.

A term holds a float for each row and fold. Where that would rival X, the term is made
anew for each solve, so that the memory does not grow with the number of folds.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise

import numpy as np

from skbilevel.linear.data_fit import DataFit, Expansion, GramDataFit, RowDataFit
from skbilevel.linear.losses import ConvexLoss, RowLoss
from skbilevel.optim.arrays import Array
from skbilevel.tuning.fold_weights import FoldWeights
from skbilevel.tuning.folds import Rows, allowance, is_small
from skbilevel.tuning.workers import Workers

# The Gram matrices of large rows are summed in this many parts, whatever n_jobs is.
_N_TASKS = 4


@dataclass(frozen=True, eq=False)
class Side:
    """A loss on some rows, with their weights for each model."""

    rows: Rows
    loss: RowLoss
    weights: list[FoldWeights]
    kept: DataFit | None = None

    @property
    def term(self) -> DataFit:
        """The weighted sum of the loss."""
        return self.kept or self.by_rows

    @property
    def by_rows(self) -> RowDataFit:
        """The same, never compressed."""
        if isinstance(self.kept, RowDataFit):
            return self.kept
        return self.rows.term(self.loss, [each.of() for each in self.weights])

    @property
    def baseline(self) -> Array:
        """The coefficients of the models that ignore the features."""
        return np.concatenate([term.baseline for term in self._by_models()])

    @property
    def floor(self) -> float:
        """The floor of `term`."""
        if self.kept is not None:
            return self.kept.floor
        return sum(term.floor for term in self._by_models())

    def held(self, n_folds: int) -> Side:
        """Keep the term, if there is room for those of all `n_folds`."""
        n_values = n_folds * len(self.rows.index)
        if self.rows.design.is_local and n_values > allowance(self.rows):
            return self
        return replace(self, kept=self.by_rows)

    def compressed(self, workers: Workers) -> Side:
        """Keep an equal term whose cost does not grow with the rows, if any."""
        is_quadratic = isinstance(self.loss, ConvexLoss) and self.loss.is_quadratic
        if not (is_quadratic and self.rows.design.is_narrow):
            return self
        origin, is_local = self.baseline, self.rows.design.is_local
        if not is_local or (self.kept is not None and is_small(self.rows)):
            whole = self.by_rows.expansion(origin)
        else:
            cuts = np.linspace(0, len(self.rows.index), _N_TASKS + 1, dtype=int)
            tasks = [(origin, *span) for span in pairwise(np.unique(cuts))]
            whole = reduce(Expansion.plus, workers.map(self._expansion, tasks))
        return replace(self, kept=GramDataFit(origin, whole, self.floor))

    def batch(self, rng: np.random.Generator, size: int) -> Side:
        """Return an unbiased estimate from `size` of the rows."""
        n_rows = self.rows.design.n_rows
        if size >= n_rows:
            return self
        drawn = np.sort(rng.choice(n_rows, size, replace=False))
        weights = [FoldWeights(w.of(drawn)).scaled(n_rows / size) for w in self.weights]
        return Side(self.rows.take(drawn), self.loss, weights)

    def _by_models(self) -> Iterator[RowDataFit]:
        if isinstance(self.kept, RowDataFit):
            return iter([self.kept])
        return (self.rows.term(self.loss, [each.of()]) for each in self.weights)

    def _expansion(self, origin: Array, top: int, end: int) -> Expansion:
        width = len(self.weights) * len(self.rows.target)
        height = max(allowance(self.rows) // width, 1024)
        blocks = (slice(at, min(at + height, end)) for at in range(top, end, height))
        terms = (
            self.rows.take(block).term(self.loss, [w.of(block) for w in self.weights])
            for block in blocks
        )
        return reduce(Expansion.plus, (term.expansion(origin) for term in terms))

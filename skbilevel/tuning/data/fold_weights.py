"""The rows' weights on one side of a fold, in a byte a row or less."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from skbilevel.optim.arrays import Array

# A mask is stored by its exceptions if fewer than one row in this many is one.
_ROWS_PER_EXCEPTION = 32


@dataclass(frozen=True, eq=False)
class SparseMask:
    """A mask of rows that nearly all agree, as those of very many splits do."""

    n_rows: int
    usual: bool
    exceptions: Array

    def __getitem__(self, rows: Array | slice) -> Array:
        if not isinstance(rows, slice):
            return np.asarray(self[:][rows])
        start, stop, _ = rows.indices(self.n_rows)
        first, last = self.exceptions.searchsorted([start, stop])
        mask = np.full(stop - start, self.usual)
        mask[self.exceptions[first:last] - start] = not self.usual
        return mask


#: The rows on one side of a split: a mask, or their numbers. ``side[:]`` is an array.
Side: TypeAlias = Array | SparseMask


def compress(mask: Array) -> Side:
    """Return a mask in its smaller form."""
    usual = 2 * np.count_nonzero(mask) > len(mask)
    exceptions = np.flatnonzero(mask != usual)
    is_sparse = _ROWS_PER_EXCEPTION * len(exceptions) < len(mask)
    return SparseMask(len(mask), bool(usual), exceptions) if is_sparse else mask


@dataclass(frozen=True, eq=False)
class FoldWeights:
    """A product, which is formed on demand. Only `counts` is this fold's own."""

    #: How often each row was drawn.
    counts: Side
    #: Pairs of values and each row's key to them; without keys, one value a row.
    factors: tuple[tuple[Array, Array | None], ...] = ()
    scale: float = 1.0

    def times(self, values: Array, keys: Array | None = None) -> FoldWeights:
        """Multiply each row's weight by its entry of `values`, or its key's."""
        return FoldWeights(self.counts, (*self.factors, (values, keys)), self.scale)

    def scaled(self, factor: float) -> FoldWeights:
        """Multiply all the weights by one number."""
        return FoldWeights(self.counts, self.factors, self.scale * factor)

    def to_array(self, rows: Array | slice = slice(None)) -> Array:
        """Return the weights of some rows, or of all."""
        weights = np.multiply(self.counts[rows], self.scale, dtype=np.float64)
        for values, keys in self.factors:
            weights *= values[rows if keys is None else keys[rows]]
        return weights


def count_draws(drawn: Side, n_rows: int) -> Side:
    """Return how often each row is in a mask or a list of rows, in a small type."""
    if isinstance(drawn, SparseMask) or drawn.dtype == bool:
        return drawn
    counts = np.bincount(drawn, minlength=n_rows)
    if counts.max() <= 1:
        return compress(counts > 0)
    return counts.astype(np.min_scalar_type(counts.max()))

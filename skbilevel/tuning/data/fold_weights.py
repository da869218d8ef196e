"""The rows' weights on one side of a fold, stored in about a byte a row."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from skbilevel.optim.arrays import Array


@dataclass(frozen=True, eq=False)
class FoldWeights:
    """A product, which is formed on demand. Only `counts` is this fold's own."""

    #: How often each row was drawn.
    counts: Array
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


def count_draws(drawn: Array, n_rows: int) -> Array:
    """Return how often each row is in a mask or a list of rows, in a small type."""
    if drawn.dtype == bool:
        return drawn
    counts = np.bincount(drawn, minlength=n_rows)
    return counts.astype(np.min_scalar_type(counts.max()))

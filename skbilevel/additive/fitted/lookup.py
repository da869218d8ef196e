"""A fitted term as a look-up table, which is how an estimator stores it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from skbilevel.additive.binned.components import interpolate
from skbilevel.optim.arrays import Array


@dataclass(frozen=True, eq=False)
class LookupTerm:
    """One term. An estimator holds it as a plain dict, which any release can read.

    Its methods take `places`, with a column for each `Axis` of the model.
    """

    #: The numbers of its one or two axes.
    axes: list[int]
    #: For each of a pair's axes, the place of each bin among the table's knots.
    knots: list[Array]
    #: With an axis for each of `axes`, and a last one for the outputs.
    effect: Array
    std: Array
    #: The kinds of its parts, the names of its columns, and any cycle of a date.
    kinds: list[str]
    columns: list[str]
    cycle: list[float]
    #: The weight of the training rows in each bin, unless it is a pair.
    weights: Array
    #: That of the test that it has no effect.
    p_value: float

    def contributions(self, places: Array) -> Array:
        """Return its share of the margins, of shape (n_rows, n_outputs)."""
        return self._read(self.effect, places)

    def deviations(self, places: Array) -> Array:
        """Return the posterior standard deviations of `contributions`."""
        return self._read(self.std, places)

    def _read(self, table: Array, places: Array) -> Array:
        if not self.knots:
            return interpolate(table, places[:, self.axes[0]])
        first, second = (
            interpolate(knots, places[:, j])
            for knots, j in zip(self.knots, self.axes, strict=True)
        )
        below, (height, width, n_outputs) = first.astype(np.intp), table.shape
        flat, above = table.reshape(-1, n_outputs), np.minimum(below + 1, height - 1)
        low, high = (interpolate(flat, row * width + second) for row in (below, above))
        return np.asarray(low + (first - below)[:, None] * (high - low))

"""From the logarithms of the penalties to what an inner model sees, and back."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from skbilevel.optim.arrays import Array


@dataclass(frozen=True, eq=False)
class PenaltyMap:
    """Gives each coefficient the penalty ``shares * exp(x[index])``.

    Both arrays have a row for each column of the design, and either one column for
    all outputs or one for each.
    """

    index: Array
    shares: Array

    def tied(self, centre: Array | float) -> PenaltyMap:
        """Return the map in which one variable adds to each group's `centre`."""
        shares = self.penalty(centre) if isinstance(centre, np.ndarray) else self.shares
        return PenaltyMap(np.zeros_like(self.index), shares)

    def group_means(self, values: Array, size: int) -> Array:
        """Average one value per feature over each group, or else take the median."""
        index, is_held = self.index[: len(values), 0], self.shares[: len(values), 0] > 0
        counts = np.bincount(index, is_held, size)
        sums = np.bincount(index, values * is_held, size)
        return np.where(counts, sums / np.maximum(counts, 1), np.median(values))

    def penalty(self, x: Array) -> Array:
        """Return each coefficient's penalty."""
        penalty: Array = self.shares * np.exp(x)[self.index]
        return penalty

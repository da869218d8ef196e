"""From the logarithms of the penalties to each coefficient's penalty."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from skbilevel.linear.regularizers import L2Regularizer
from skbilevel.optim.arrays import Array


@dataclass(frozen=True, eq=False)
class PenaltyMap:
    """Gives each coefficient the penalty ``shares * exp(x[index])``.

    Both arrays have a row for each column of the design, and either one column for
    all outputs or one for each.
    """

    index: Array
    shares: Array

    @classmethod
    def uniform(cls, n_columns: int) -> PenaltyMap:
        """Return the map that gives all columns one penalty."""
        return cls(np.zeros((n_columns, 1), np.intp), np.ones((n_columns, 1)))

    def for_columns(self, columns: Array) -> PenaltyMap:
        """Return the map of some of the columns."""
        return PenaltyMap(self.index[columns], self.shares[columns])

    def for_one_output(self) -> PenaltyMap:
        """Return the map of a model that has only the first output."""
        return PenaltyMap(self.index[:, :1], self.shares[:, :1])

    def tied(self, centre: Array | float) -> PenaltyMap:
        """Return the map in which one variable adds to each group's `centre`."""
        shares = self.penalty(centre) if isinstance(centre, np.ndarray) else self.shares
        return PenaltyMap(np.zeros_like(self.index), shares)

    def group_means(self, values: Array, size: int) -> Array:
        """Average one value per feature over each group, or else take the median."""
        index, is_penalized = (
            self.index[: len(values), 0],
            self.shares[: len(values), 0] > 0,
        )
        counts = np.bincount(index, is_penalized, size)
        sums = np.bincount(index, values * is_penalized, size)
        return np.where(counts, sums / np.maximum(counts, 1), np.median(values))

    def penalty(self, x: Array) -> Array:
        """Return each coefficient's penalty."""
        penalty: Array = self.shares * np.exp(x)[self.index]
        return penalty

    def regularizer(self, x: Array) -> L2Regularizer:
        """Return the penalty term at x."""
        return L2Regularizer(self.penalty(x), self.index, len(x))

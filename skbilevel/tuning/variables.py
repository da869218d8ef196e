"""From the upper variable to what an inner model sees, and back."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skbilevel.optim.arrays import Array
from skbilevel.tuning.adapter import InnerModel
from skbilevel.tuning.groups import FREE, Groups


@dataclass(frozen=True, eq=False)
class PenaltyMap:
    """Column j has the penalty ``shares[j] * exp(x[index[j]])``."""

    index: Array
    shares: Array

    @classmethod
    def of(cls, groups: Groups, model: InnerModel) -> PenaltyMap:
        """Return the map for the features' groups, and for the intercept."""
        index = np.maximum(groups.index, 0)
        shares = (groups.index != FREE).astype(np.float64)
        if not model.fit_intercept:
            return cls(index, shares)
        # The estimators that take several penalties leave the intercept free.
        intercept = model.intercept_share if groups.is_uniform else 0.0
        return cls(np.append(index, 0), np.append(shares, intercept))

    @property
    def size(self) -> int:
        """The number of penalties."""
        return int(self.index.max()) + 1

    def tied(self, centre: Array | float) -> PenaltyMap:
        """Return the map in which one variable adds to each group's `centre`."""
        shares = self.penalty(np.broadcast_to(centre, self.size))
        return PenaltyMap(np.zeros_like(self.index), shares)

    def group_means(self, values: Array) -> Array:
        """Average one value per feature over each group."""
        index, is_held = self.index[: len(values)], self.shares[: len(values)] > 0
        return np.bincount(index, values * is_held) / np.bincount(index, is_held)

    def penalty(self, x: Array) -> Array:
        """Return each column's penalty."""
        penalty: Array = self.shares * np.exp(x)[self.index]
        return penalty


@dataclass(frozen=True, eq=False)
class Settings:
    """The inner model's settings at one x, with their chain rule."""

    penalties: PenaltyMap
    x: Array

    @cached_property
    def penalty(self) -> Array:
        """Each column's penalty."""
        return self.penalties.penalty(self.x)

    def from_penalty(self, gradient: Array) -> Array:
        """Turn a gradient in each column's penalty into one in x."""
        return np.bincount(self.penalties.index, gradient * self.penalty, len(self.x))

    def penalty_jacobian(self) -> Array:
        """Return the derivative of each column's penalty in each entry of x."""
        jacobian = np.zeros((len(self.penalty), len(self.x)))
        jacobian[np.arange(len(jacobian)), self.penalties.index] = self.penalty
        return jacobian

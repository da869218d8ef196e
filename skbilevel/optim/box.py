"""Bounds on the upper variable."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from skbilevel.optim.arrays import Array


class Box(NamedTuple):
    """A lower and an upper bound for each entry of x."""

    low: Array
    high: Array

    @classmethod
    def from_bounds(cls, bounds: Any, shape: tuple[int, ...]) -> Box:
        """Read a `Box`, `scipy.optimize.Bounds`, or (min, max) pairs with None."""
        try:
            low, high = (
                np.broadcast_to(side, shape) if side.size == 1 else side.reshape(shape)
                for side in _sides(bounds)
            )
        except (TypeError, ValueError) as error:
            raise ValueError(
                "bounds must be a scipy.optimize.Bounds, or one (min, max) pair for "
                f"each of the {np.prod(shape)} entries of x0."
            ) from error
        if not (low <= high).all():
            raise ValueError("bounds must have min <= max, and no NaN, in every pair.")
        return cls(low, high)

    def clip(self, x: Array) -> Array:
        """Return the nearest point inside."""
        clipped: Array = np.minimum(np.maximum(x, self.low), self.high)
        return clipped

    def is_blocked(self, x: Array, gradient: Array) -> Array:
        """Mark the entries that a descent would push out of the box."""
        return ((x <= self.low) & (gradient > 0)) | ((x >= self.high) & (gradient < 0))

    def side(self, x: Array) -> Array:
        """Return -1 on a lower bound, 1 on an upper one, and 0 between."""
        return (x >= self.high).astype(np.int8) - (x <= self.low)


def _sides(bounds: Any) -> tuple[Array, Array]:
    if bounds is None:
        low, high = -np.inf, np.inf
    elif isinstance(bounds, Box):
        return bounds
    elif hasattr(bounds, "lb"):
        low, high = bounds.lb, bounds.ub
    else:
        pairs = [
            (-np.inf if lo is None else lo, np.inf if hi is None else hi)
            for lo, hi in bounds
        ]
        low, high = np.transpose(pairs)
    return np.asarray(low, dtype=np.float64), np.asarray(high, dtype=np.float64)

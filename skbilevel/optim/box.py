"""Bounds on the upper variable."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple, Protocol, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from skbilevel.optim.arrays import Array


class SciPyBounds(Protocol):
    """What is read of a `scipy.optimize.Bounds`."""

    lb: ArrayLike
    ub: ArrayLike


class Box(NamedTuple):
    """A lower and an upper bound for each entry of x."""

    low: Array
    high: Array

    @classmethod
    def from_bounds(cls, bounds: Bounds | None, shape: tuple[int, ...]) -> Box:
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


#: The forms in which bounds may be given. In a (min, max) pair, None is no bound.
Bounds: TypeAlias = Box | SciPyBounds | Iterable[Iterable[float | None]]


def _sides(bounds: Bounds | None) -> tuple[Array, Array]:
    low: ArrayLike
    high: ArrayLike
    if bounds is None:
        low, high = -np.inf, np.inf
    elif isinstance(bounds, Box):
        return bounds
    elif hasattr(bounds, "lb"):
        scipy_bounds = cast(SciPyBounds, bounds)
        low, high = scipy_bounds.lb, scipy_bounds.ub
    else:
        pairs = [
            (-np.inf if lo is None else lo, np.inf if hi is None else hi)
            for lo, hi in bounds
        ]
        low, high = np.transpose(pairs)
    return np.asarray(low, dtype=np.float64), np.asarray(high, dtype=np.float64)

"""Intervals between evaluated points, for every search along one variable.

All entries are arrays, so one call serves all the intervals of one curve, or those of
thousands of curves.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from skbilevel.optim.arrays import Array

# Between knots closer than this, the values' noise would distort the cubic, so the
# slopes alone define a parabola.
_NARROW = 0.2
# A minimum within this share of an interval from a knot would only repeat that knot.
_KNOT_MARGIN = 1e-3
# A bracket is narrowed at most this often, and not below this width, by a point that
# keeps this share of it from its ends.
_MAX_STEPS = 30
_MIN_WIDTH = 1e-6
_EDGE = 1e-6


class Knots(NamedTuple):
    """Evaluated points, which are the knots of a cubic Hermite spline."""

    x: Array
    value: Array
    slope: Array

    def take(self, index: Array | slice) -> Knots:
        """Return some of the knots."""
        return Knots(self.x[index], self.value[index], self.slope[index])

    def between(self, left: Array | None = None) -> Bracket:
        """Return the intervals from the knots `left`, or from all, to the next ones."""
        if left is None:
            return Bracket(self.take(slice(-1)), self.take(slice(1, None)))
        return Bracket(self.take(left), self.take(left + 1))


class Bracket(NamedTuple):
    """Intervals, with a knot at each end."""

    left: Knots
    right: Knots

    @property
    def width(self) -> Array:
        """The length of each interval."""
        return np.asarray(self.right.x - self.left.x)

    @property
    def middle(self) -> Array:
        """The point that halves each interval."""
        return np.asarray((self.left.x + self.right.x) / 2)

    @property
    def greatest_change(self) -> Array:
        """How much the value changes over each interval at its steeper slope."""
        slopes = np.maximum(np.abs(self.left.slope), np.abs(self.right.slope))
        return np.asarray(slopes * self.width)

    def cubic(self, share: Array) -> Array:
        """Return the cubics' values at these shares of the intervals."""
        (left, right), rest = self, 1 - share
        rise = (right.value - left.value) * share**2 * (1 + 2 * rest)
        bend = self.width * share * rest * (left.slope * rest - right.slope * share)
        return np.asarray(left.value + rise + bend)

    def cubic_minimum(self) -> tuple[Array, Array]:
        """Return the value and the place of each cubic's minimum, or else infinity."""
        (left, right), width = self, self.width
        start, end = left.slope * width, right.slope * width
        rise = np.where(width < _NARROW, (start + end) / 2, right.value - left.value)
        share, change = _cubic_minimum(rise, start, end)
        value = np.minimum(left.value, right.value) - (np.minimum(rise, 0) - change)
        is_inside = (share > _KNOT_MARGIN) & (share < 1 - _KNOT_MARGIN)
        return np.where(is_inside, value, np.inf), left.x + share * width

    def narrow(
        self, evaluate: Callable[[Array, Array], Knots], centre: Array, tol: float
    ) -> list[tuple[Array, Knots]]:
        """Close in on the minimum of each interval, in which the slope must turn.

        `evaluate` takes the numbers of some intervals and a point in each, and those
        numbers and its knots are returned for each step. The cubics are in the logistic
        function of ``x - centre``, which suits a curve that levels off at both ends.
        """
        ends = np.stack(self)  # for each end: x, the value and the slope
        numbers, found = np.arange(len(centre)), []
        for _ in range(_MAX_STEPS):
            if not len(numbers):
                break
            x, values, slopes = ends.swapaxes(0, 1)
            odds = np.exp(x - centre)
            width = (odds[1] - odds[0]) / (1 + odds).prod(axis=0)
            start, end = width * slopes * (1 + odds) ** 2 / odds
            # A rise beyond the slopes is mostly the rounding of the values.
            rise = np.clip(values[1] - values[0], start, end)
            share = np.clip(_cubic_minimum(rise, start, end)[0], _EDGE, 1 - _EDGE)
            weights = np.stack([1 - share, share]) / (1 + odds)
            new = (weights * odds).sum(axis=0) / weights.sum(axis=0)
            knots = evaluate(numbers, centre + np.log(new))
            found.append((numbers, knots))
            side = (knots.slope > 0).astype(int)
            ends[side, :, np.arange(len(numbers))] = np.transpose(knots)
            is_open = np.abs(knots.slope) > tol * knots.value
            is_open &= ends[1, 0] - ends[0, 0] > _MIN_WIDTH
            numbers, centre, ends = (
                numbers[is_open],
                centre[is_open],
                ends[..., is_open],
            )
        return found


def _cubic_minimum(rise: Array, start: Array, end: Array) -> tuple[Array, Array]:
    """Return where a cubic on [0, 1] has its local minimum, and its change up to there.

    It has the slopes `start` and `end`. If it has no minimum, the place is 1.
    """
    square, cube = 3 * rise - 2 * start - end, start + end - 2 * rise
    discriminant = square**2 - 3 * cube * start
    below = square + np.sqrt(np.abs(discriminant))
    is_inside = (discriminant > 0) & (np.abs(start) < np.abs(below))
    share = np.divide(-start, below, out=np.ones(len(rise)), where=is_inside)
    return share, share * (start + share * (square + share * cube))

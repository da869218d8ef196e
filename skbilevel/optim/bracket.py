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
        self,
        evaluate: Callable[[Array, Array], Knots],
        centre: Array,
        least_gain: float,
    ) -> list[tuple[Array, Knots]]:
        """Close in on the minimum of each interval, in which the slope must turn.

        `evaluate` takes the numbers of some intervals and a point in each, and those
        numbers and its knots are returned for each step. The last knot is the cubic's
        own minimum, once that is lower by less than the share `least_gain`. The cubics
        are in the logistic function of ``x - centre``, which suits a curve that levels
        off at both ends.
        """
        ends = np.stack(self)  # for each end: x, the value and the slope
        numbers, found = np.arange(len(centre)), []
        for step in range(_MAX_STEPS):
            x, values, slopes = ends.swapaxes(0, 1)
            odds = np.exp(x - centre)
            width = (odds[1] - odds[0]) / (1 + odds).prod(axis=0)
            start, end = width * slopes * (1 + odds) ** 2 / odds
            # A rise beyond the slopes is mostly the rounding of the values.
            rise = np.clip(values[1] - values[0], start, end)
            share, change = _cubic_minimum(rise, start, end)
            share = np.clip(share, _EDGE, 1 - _EDGE)
            weights = np.stack([1 - share, share]) / (1 + odds)
            new = centre + np.log((weights * odds).sum(axis=0) / weights.sum(axis=0))
            least, gain = values.min(axis=0), np.minimum(rise, 0) - change
            # A step that would gain next to nothing is taken on trust.
            is_open = (gain > least_gain * least) & (x[1] - x[0] > _MIN_WIDTH)
            is_open |= step == 0
            guess = Knots(new, least - np.maximum(gain, 0), np.zeros(len(new)))
            if not is_open.all():
                found.append((numbers[~is_open], guess.take(~is_open)))
            numbers, centre = numbers[is_open], centre[is_open]
            ends = ends[..., is_open]
            if not len(numbers):
                break
            found.append((numbers, knots := evaluate(numbers, new[is_open])))
            side = (knots.slope > 0).astype(int)
            ends[side, :, np.arange(len(numbers))] = np.transpose(knots)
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

"""The line search of the inner solver."""

from __future__ import annotations

import math
from typing import NamedTuple

from skbilevel.optim.arrays import norm
from skbilevel.optim.point import Direction, NotConvexError, NotFiniteError, Point

#: Below this relative error, the value is within a quarter percent of its minimum.
QUADRATIC = 0.05
#: Enough trials to extrapolate or to backtrack over many orders of magnitude.
MAX_TRIALS = 60
# On a convex function the slope cannot steepen along a descent. A ratio above this one
# proves that it does, unless the error or the step is within this factor of rounding.
_STEEPER = 1.001
_RELIABLE_SLOPES = 100
# Each failed trial adds this to the share of the slope that may be left, for this many
# trials. Far from quadratic, an exact line search costs more than it gains.
_LOOSENING = 0.1
_MAX_LOOSENINGS = 5
# A secant through nearly equal slopes points too far, so a trial is at most the inverse
# of this times as long as the last.
_MIN_SLOPE_CHANGE = 0.05
# Inside a bracket, trials keep a share of its width away from the ends, or the secant
# method could shrink it from one side only. The share grows with each failed trial.
_MARGIN_GROWTH = 0.1
_MIN_MARGIN = 1e-3
_MAX_MARGIN = 0.3
# Near the minimum, a bracket that this many trials have not resolved is all rounding.
_NOISY_TRIALS = 8
# From outside the domain, it comes back to this share of the bracket.
_RETREAT = 0.3


class Line(NamedTuple):
    """The steps from `start` against `ascent`, along which it has this `slope`."""

    start: Point
    ascent: Direction
    slope: float
    #: The relative error at the start, and the one that rounding may explain.
    error: float
    rounding: float
    #: Whether the secant method should find the minimum in a few more trials.
    is_quadratic: bool = False

    def at(self, length: float) -> tuple[Point, float]:
        """Return a point, and the share of the slope left there; -inf if undefined."""
        trial = self.start.moved(self.ascent, -length)
        try:
            left = trial.slope(self.ascent) / self.slope
        except NotFiniteError:
            return trial, -math.inf
        if left > _STEEPER and self.error > _RELIABLE_SLOPES * self.rounding:
            # A first step knows no error, and may start at the minimum.
            scale, moved = self.start.scale, length * norm(self.ascent.vector)
            if scale is None or moved > _RELIABLE_SLOPES * scale.resolution:
                raise NotConvexError
        return trial, left if math.isfinite(left) else -math.inf

    def has_decreased(self, trial: Point, left: float) -> bool:
        """Tell whether a step that overshoots little has lowered the value."""
        # Close to the minimum the function is quadratic, so the slope is proof enough.
        return left >= 0 or self.error < QUADRATIC or trial.value <= self.start.value

    def search(self, length: float) -> tuple[Point, float] | None:
        """Return a point near where the slope vanishes, and the step that leads there.

        Slopes decide, because they stay exact long after values have been lost to
        rounding. Two of them give the curvature along the direction, and so the
        next length to try.
        """
        # Each end of the bracket is a length, and the share of the slope left there.
        short, long = (0.0, 1.0), (math.inf, -math.inf)
        for attempt in range(MAX_TRIALS):
            is_bracketed = math.isfinite(long[0]) and short[0] > 0
            if is_bracketed and attempt > _NOISY_TRIALS and self.error < self.rounding:
                return None
            trial, left = self.at(length)
            loosened = _LOOSENING * min(attempt, _MAX_LOOSENINGS)
            if self.is_quadratic and attempt <= _NOISY_TRIALS:
                loosened = 0.0
            is_near = abs(left) <= max(trial.line_tolerance, loosened)
            if is_near and self.has_decreased(trial, left):
                return trial, length / (1 - left)
            if left > 0:
                short = (length, left)
            else:
                long = (length, left)
            length = _next_length(short, long, attempt)
        if math.isinf(long[0]) and self.error > self.rounding:
            raise NotConvexError
        return None


def _next_length(
    short: tuple[float, float], long: tuple[float, float], attempt: int
) -> float:
    """Return the next length, from the slopes at one too short and one too long."""
    if math.isinf(long[0]):
        return short[0] / max(1 - short[1], _MIN_SLOPE_CHANGE)
    share = _RETREAT if math.isinf(long[1]) else short[1] / (short[1] - long[1])
    margin = min(_MARGIN_GROWTH * attempt, _MAX_MARGIN)
    share = min(max(share, margin, _MIN_MARGIN), 1 - margin)
    return short[0] + share * (long[0] - short[0])

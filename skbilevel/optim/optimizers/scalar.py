"""A search along one bounded variable, by cubic interpolation."""

from __future__ import annotations

import bisect
import math
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from skbilevel.optim.optimizers.base import Optimizer, Outcome, Steps
from skbilevel.optim.run import Run, Trial


class _Knot(NamedTuple):
    x: float
    value: float
    slope: float


@dataclass(frozen=True, kw_only=True, repr=False)
class ScalarSearch(Optimizer):
    """Minimises the cubic spline through all values and slopes seen so far.

    It walks downhill until the slope turns or a bound is met, however flat the
    way: a plateau is no minimum. Then it looks for other valleys within `span`.

    Parameters
    ----------
    span : (float, float), optional
        The range that may hold further valleys.
    barrier : float
        No lower valley is expected behind a value above the best one by this share.
    """

    span: tuple[float, float] = (math.inf, -math.inf)
    barrier: float = math.inf

    compares_values = True

    def descend(self, run: Run, here: Trial) -> Steps:
        knots, best, ends = [_knot(here)], here, [here, here]
        while (x := self._propose(run, knots, best)) is not None:
            near = _start_for(x, [best, here, *ends])
            # Between two knots a minimum is expected, and beyond them a slope.
            slope = 0.0 if knots[0].x < x < knots[-1].x else run.slope_at(near)
            here = run.evaluate(np.full_like(here.x, x), near, slope)
            bisect.insort(knots, _knot(here))
            ends = [min(ends[0], here, key=_knot), max(ends[1], here, key=_knot)]
            # On a tail so flat that values tie, the slope says which point is lower.
            new, old = _knot(here), _knot(best)
            rise = new.value - old.value
            noise = run.noise(best) if new.slope * old.slope > 0 else run.problem.floor
            if abs(rise) <= noise:
                rise = (new.x - old.x) * (new.slope + old.slope)
            best = here if rise < 0 else best
            yield here
        return Outcome(best)

    def _propose(self, run: Run, knots: list[_Knot], best: Trial) -> float | None:
        low, high = run.box.low.item(), run.box.high.item()
        tolerance = run.tol * run.problem.scale(best.value)
        sides = [(knots, -1, low, self.span[0]), (knots[::-1], 1, high, self.span[1])]
        for inwards, sign, bound, _ in sides:
            end = inwards[0]
            is_best = end.value <= best.value + run.noise(best)
            if is_best and end.x != bound and sign * end.slope < 0:
                return end.x + sign * _stride(run, inwards, tolerance)
        valleys = [_valley(left, right, tolerance) for left, right in pairwise(knots)]
        value, x = min(valleys, default=(math.inf, 0.0))
        # A slope of `tol` leaves about this much to gain, at a typical curvature.
        if value < best.value - tolerance * min(1000 * run.tol, 1) - run.problem.floor:
            return x
        for inwards, sign, bound, edge in sides:
            end = inwards[0]
            is_open = sign * (edge - end.x) > 1 or sign * end.slope < -tolerance
            is_low = end.value - best.value < self.barrier * abs(best.value)
            if is_open and is_low and end.x != bound:
                return end.x + sign * run.problem.max_step
        return None


def _knot(trial: Trial) -> _Knot:
    return _Knot(trial.x.item(), trial.value, trial.gradient.item())


def _start_for(x: float, trials: list[Trial]) -> Trial:
    """Return the nearest trial; if x lies between two, with y interpolated."""
    near = min(trials, key=lambda trial: abs(trial.x.item() - x))
    gap = x - near.x.item()
    beyond = [trial for trial in trials if (trial.x.item() - x) * gap > 0]
    if not beyond:
        return near
    far = min(beyond, key=lambda trial: abs(trial.x.item() - x))
    share = gap / (far.x - near.x).item()
    pairs = zip(near.estimates, far.estimates, strict=True)
    moved = [a._replace(y=a.y + share * (b.y - a.y)) for a, b in pairs]
    return near._replace(estimates=moved)


def _stride(run: Run, inwards: list[_Knot], tolerance: float) -> float:
    """Return how far to walk beyond the outermost knot."""
    end, longest = inwards[0], run.problem.max_step
    if len(inwards) == 1:
        return 0.75 * longest
    last = abs(end.x - inwards[1].x)
    if abs(end.slope) <= min(10 * tolerance, abs(inwards[1].slope)):
        return min(2 * last, 3 * longest)
    if 0 < end.slope / (inwards[1].slope or math.inf) < 1:
        # Overshoot the zero of the slope a little, to have it bracketed.
        zero = last * end.slope / (inwards[1].slope - end.slope)
        return min(max(1.5 * zero, 0.5 * longest), longest)
    return longest


def _valley(left: _Knot, right: _Knot, tolerance: float) -> tuple[float, float]:
    """Return the value and place of the cubic's minimum between two knots."""
    width = right.x - left.x
    start, end = left.slope * width, right.slope * width
    rise = right.value - left.value
    if width < 0.2:  # so close, the values' noise would bend the cubic
        rise = (start + end) / 2
    square, cube = 3 * rise - 2 * start - end, start + end - 2 * rise
    discriminant = square**2 - 3 * cube * start
    is_flat = max(abs(start), abs(end)) <= 1e-2 * tolerance
    if is_flat or discriminant <= 0 or square + math.sqrt(discriminant) == 0:
        return math.inf, 0.0
    t = -start / (square + math.sqrt(discriminant))
    if not 1e-3 < t < 1 - 1e-3:
        return math.inf, 0.0
    depth = min(rise, 0) - t * (start + t * (square + t * cube))
    return min(left.value, right.value) - depth, left.x + t * width

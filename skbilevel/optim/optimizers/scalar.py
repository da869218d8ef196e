"""A search along one bounded variable, by cubic interpolation."""

from __future__ import annotations

import bisect
import math
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from skbilevel.optim.bracket import Knots
from skbilevel.optim.optimizers.base import Optimizer, Outcome, Steps
from skbilevel.optim.run import Run
from skbilevel.optim.trial import Trial

# A relative slope of tol leaves tol**2 / (2 * curvature) to gain. This factor on tol**2
# stands for a relative curvature of 5e-4: a smaller factor spends steps on smaller
# gains.
_GAIN_FACTOR = 1000
# Steps beyond the knots, as multiples of the problem's max_step. The first is short of
# it, as the start is a guess at the minimum. None is so short as to waste an
# evaluation, and on a plateau they double up to a limit that is unlikely to jump over a
# minimum.
_FIRST_STEP = 0.75
_MIN_STEP = 0.5
_MAX_PLATEAU_STEP = 3
# A flattening slope within this factor of the tolerance is taken for a plateau.
_PLATEAU_SLOPE = 10
# On separable classes the criterion falls as a power of the penalty, with an exponent
# that rises towards 1, and the models grow in proportion to the log penalty. From this
# exponent on, each step is so many times the last, and the models are extrapolated.
_POWER_LAW = 0.7
_POWER_LAW_GROWTH = 3
# Other models grow ever more slowly, so a start goes this share of the way.
_EXTRAPOLATED = 0.7
# A step passes the secant's zero of the slope by this factor, so as to bracket it.
_OVERSHOOT = 1.5
# An interval over which the slopes change the value by this share of the tolerance has
# nothing to gain.
_FLAT = 1e-2


class Knot(NamedTuple):
    """One of the `Knots`."""

    x: float
    value: float
    slope: float


@dataclass(frozen=True, kw_only=True, repr=False)
class ScalarSearch(Optimizer):
    """Minimises the cubic spline through all values and slopes seen so far.

    It walks downhill until the slope turns or a bound is met, however flat the
    way: a plateau is no minimum.
    """

    compares_values = True
    gain_factor = float(_GAIN_FACTOR)

    def descend(self, run: Run, here: Trial) -> Steps:
        return self.resume(run, here, [])

    def resume(self, run: Run, here: Trial, others: list[Trial]) -> Steps:
        """Go on from the best of some trials."""
        known = [here, *others]
        knots, best, before = sorted(map(_knot, known)), here, here
        ends = [min(known, key=_knot), max(known, key=_knot)]
        del known, others  # their models can be large
        while (x := self._propose(run, knots, best)) is not None:
            near = _start_for(x, [best, here, *ends])
            if x < knots[0].x and not run.problem.has_kinks:
                share = 1.0 if _is_power_law(run, knots) else _EXTRAPOLATED
                near = along(knots[0].x + share * (x - knots[0].x), ends[0], before)
            # Between two knots or at a bound the end is expected, and else a slope.
            is_last = knots[0].x < x < knots[-1].x or x <= run.box.low.item()
            slope = 0.0 if is_last else run.slope_at(near)
            here = run.evaluate(np.full_like(here.x, x), near, slope)
            bisect.insort(knots, _knot(here))
            # The second lowest trial is kept only while the walk goes down.
            before = ends[0] if x < ends[0].x.item() else min(ends[0], here, key=_knot)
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

    def _propose(self, run: Run, knots: list[Knot], best: Trial) -> float | None:
        low, high = run.box.low.item(), run.box.high.item()
        tolerance = run.tol * run.problem.scale(best.value)
        sides = [(knots, -1, low), (knots[::-1], 1, high)]
        for inwards, sign, bound in sides:
            end = inwards[0]
            is_best = end.value <= best.value + run.noise(best)
            if is_best and end.x != bound and sign * end.slope < 0:
                return end.x + sign * _extrapolation(run, inwards, tolerance)
        brackets = Knots(*np.transpose(knots)).between()
        values, places = brackets.cubic_minimum()
        values[brackets.greatest_change <= _FLAT * tolerance] = math.inf
        # A cubic would dip below a power law.
        values[[_is_power_law(run, [*pair]) for pair in pairwise(knots)]] = math.inf
        value, x = min(zip(values, places, strict=True), default=(math.inf, 0.0))
        least_gain = tolerance * min(self.gain_factor * run.tol, 1)
        return x if value < best.value - least_gain - run.problem.floor else None


def _knot(trial: Trial) -> Knot:
    return Knot(trial.x.item(), trial.value, trial.gradient.item())


def _start_for(x: float, trials: list[Trial]) -> Trial:
    """Return the nearest trial; if x lies between two, with y interpolated."""
    near = min(trials, key=lambda trial: abs(trial.x.item() - x))
    gap = x - near.x.item()
    beyond = [trial for trial in trials if (trial.x.item() - x) * gap > 0]
    if not beyond:
        return near
    return along(x, near, min(beyond, key=lambda trial: abs(trial.x.item() - x)))


def along(x: float, near: Trial, far: Trial) -> Trial:
    """Return `near`, with y moved to x on the line through both trials."""
    share = (x - near.x[0]) / ((far.x - near.x)[0] or math.inf)
    pairs = zip(near.estimates, far.estimates, strict=True)
    moved = [a._replace(y=a.y + share * (b.y - a.y), values=None) for a, b in pairs]
    return near._replace(estimates=moved)


def _is_power_law(run: Run, inwards: list[Knot]) -> bool:
    """Tell whether the value falls to zero beyond the outermost knots."""
    if len(inwards) < 2 or run.problem.has_kinks or inwards[0].value <= 0:
        return False
    outer, inner = (knot.slope / (knot.value or math.inf) for knot in inwards[:2])
    # A squared error or hinge has an exponent of up to 2, and models that do not grow.
    return 1 >= outer >= inner >= _POWER_LAW


def _extrapolation(run: Run, inwards: list[Knot], tolerance: float) -> float:
    """Return how far to walk beyond the outermost knot."""
    end, max_step = inwards[0], run.problem.max_step
    if len(inwards) == 1:
        return _FIRST_STEP * max_step
    last = abs(end.x - inwards[1].x)
    if _is_power_law(run, inwards):
        return _POWER_LAW_GROWTH * last
    if abs(end.slope) <= min(_PLATEAU_SLOPE * tolerance, abs(inwards[1].slope)):
        return min(2 * last, _MAX_PLATEAU_STEP * max_step)
    if 0 < end.slope / (inwards[1].slope or math.inf) < 1:
        zero = last * end.slope / (inwards[1].slope - end.slope)
        return min(max(_OVERSHOOT * zero, _MIN_STEP * max_step), max_step)
    return max_step

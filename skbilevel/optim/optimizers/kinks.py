"""Searches for objectives with kinks and shallow local minima, as under an L1 penalty."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np

from skbilevel.optim.arrays import Array
from skbilevel.optim.optimizers.base import Optimizer, Outcome, Steps
from skbilevel.optim.optimizers.scalar import Knot, ScalarSearch
from skbilevel.optim.run import Run, Trial

# Knots this close are not looked between, since a dip there would be slight.
_RESOLUTION = 0.6
# Another minimum is worth looking for if it may be lower by this many times tol.
_DIP_GAIN = 10
# A ratio that goes from 0 to 1 changes about as much as this change of a log penalty.
_RATIO_LENGTH = 3.0
_FIRST_RADIUS = 1.2
# A step that gains this share of what was predicted lets the trust region grow.
_GOOD_STEP = 0.5
# Powell's damping: one update lowers the curvature to no less than this share.
_LEAST_CURVATURE = 0.2


@dataclass(frozen=True, kw_only=True, repr=False)
class KinkedSearch(ScalarSearch):
    """A `ScalarSearch` that also looks between knots, for dips that a cubic misses."""

    gain_factor = math.inf

    def _propose(self, run: Run, knots: list[Knot], best: Trial) -> float | None:
        if (x := super()._propose(run, knots, best)) is not None:
            return x
        dips = [_deepest_dip(left, right) for left, right in pairwise(knots)]
        value, x = min(dips, default=(math.inf, 0.0))
        least_gain = _DIP_GAIN * run.tol * run.problem.scale(best.value)
        return x if value < best.value - least_gain else None


def _deepest_dip(left: Knot, right: Knot) -> tuple[float, float]:
    """Return how low it may be between two knots, at their steeper slope, and where."""
    width, slope = right.x - left.x, max(abs(left.slope), abs(right.slope))
    if width < _RESOLUTION:
        return math.inf, 0.0
    return (left.value + right.value - slope * width) / 2, left.x + width / 2


@dataclass(frozen=True, kw_only=True, repr=False)
class RatioSearch(Optimizer):
    """A quasi-Newton trust-region search over a log penalty and an l1_ratio."""

    along: KinkedSearch

    compares_values = True

    def descend(self, run: Run, here: Trial) -> Steps:
        units, radius = np.array([1.0, 1 / _RATIO_LENGTH]), _FIRST_RADIUS
        hessian = np.eye(2) * (np.abs(here.gradient * units).max() or 1.0) / radius
        while True:
            slope, scale = here.gradient * units, run.problem.scale(here.value)
            low = np.maximum((run.box.low - here.x) / units, -radius)
            high = np.minimum((run.box.high - here.x) / units, radius)
            gain, step = _best_step(slope, hessian, low, high)
            if gain <= run.tol * scale + run.problem.floor:
                return Outcome(here)
            trial = run.evaluate(here.x + step * units, here, run.slope_at(here))
            yield trial
            change = (trial.free_gradient - here.free_gradient) * units
            hessian, length = _updated(hessian, step, change), np.abs(step).max()
            if trial.value >= here.value:
                radius = length / 2
                continue
            if here.value - trial.value > _GOOD_STEP * gain:
                radius = min(max(radius, 2 * length), run.problem.max_step)
            here = trial


def _best_step(slope: Array, hessian: Array, low: Array, high: Array) -> tuple[float, Array]:
    """Minimise a convex quadratic of two variables in a box, and return its gain too."""
    steps = [np.clip(np.linalg.lstsq(hessian, -slope, rcond=None)[0], low, high)]
    for held, side in product((0, 1), (low, high)):
        step, other = side.copy(), 1 - held
        step[other] = -(slope[other] + hessian[0, 1] * side[held]) / hessian[other, other]
        steps.append(np.clip(step, low, high))
    gains = [-(slope + hessian @ step / 2) @ step for step in steps]
    return float(max(gains)), steps[np.argmax(gains)]


def _updated(hessian: Array, step: Array, change: Array) -> Array:
    """Return the damped BFGS update."""
    expected = hessian @ step
    old, new = expected @ step, change @ step
    if new < _LEAST_CURVATURE * old:
        share = (1 - _LEAST_CURVATURE) * old / (old - new)
        change = share * change + (1 - share) * expected
    added = np.outer(change, change) / (change @ step)
    return np.asarray(hessian - np.outer(expected, expected) / old + added)

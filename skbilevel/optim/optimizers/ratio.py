"""The search over the penalty and the ratio of an elastic net."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np

from skbilevel.optim.arrays import Array
from skbilevel.optim.optimizers.base import Optimizer, Outcome, Steps
from skbilevel.optim.run import Run
from skbilevel.optim.trial import Trial

# Between kinks, a step over two variables must promise this many times tol.
_STEP_GAIN = 3
# Along the ridge's edge there are no kinks, and this share of that is worth a step.
_SMOOTH_SHARE = 0.2
# A ratio that goes from 0 to 1 changes about as much as a change of 3 in a log penalty.
_UNITS = np.array([1.0, 1 / 3])
# The trust region's first radius reaches either edge, and a failed step divides it.
_FIRST_RADIUS = 1.5
_SHRINK = 3
# A step that gains this share of what was predicted lets the trust region grow.
_GOOD_STEP = 0.5
# A descent is given up if this many times the next step's gain would not make it best.
_OPTIMISM = 3
# Powell's damping: one update lowers the curvature to no less than this share.
_LEAST_CURVATURE = 0.2


@dataclass(frozen=True, kw_only=True, repr=False)
class RatioSearch(Optimizer):
    """A quasi-Newton trust-region search over a log penalty and an l1_ratio.

    It starts from the best lasso, on the edge where the ratio is greatest. A rise may
    lie between that edge and a lower minimum, so it descends from `probe` first.
    """

    probe: tuple[float, float]
    #: That of the objective in the log penalty, along the edge.
    curvature: float

    compares_values = True

    def descend(self, run: Run, here: Trial) -> Steps:
        edge = best = here
        here = run.evaluate(np.array(self.probe), edge)
        yield here
        least_gain = _STEP_GAIN * run.tol * run.problem.scale(edge.value)
        least_gain += run.problem.floor
        gap = (edge.x - here.x) / _UNITS
        bend = edge.value - here.value - here.gradient @ (edge.x - here.x)
        curvatures = [self.curvature, 2 * bend / (gap @ gap or 1.0)]
        hessian, radius = np.diag(np.maximum(curvatures, least_gain)), _FIRST_RADIUS
        may_return = True
        while True:
            best = here if here.value < best.value else best
            low = np.maximum((run.box.low - here.x) / _UNITS, -radius)
            room = (run.box.high - here.x) / _UNITS
            high = np.minimum(room, radius)
            gain, step = _best_step(here.gradient * _UNITS, hessian, low, high)
            is_smooth = step[1] <= 0 and np.isclose(here.x[1], run.box.low[1])
            enough = least_gain * (_SMOOTH_SHARE if is_smooth else 1)
            is_over = gain <= enough or here.value - _OPTIMISM * gain > best.value
            is_back = step[1] >= min(room[1], _FIRST_RADIUS) and here.value > edge.value
            if may_return and best is edge and (is_over or is_back):
                radius = min(max(room[1], radius) / _SHRINK, radius)
                here, may_return = edge, False
                continue
            if is_over:
                return Outcome(best)
            trial = run.evaluate(here.x + step * _UNITS, here)
            yield trial
            change = (trial.gradient - here.gradient) * _UNITS
            if step[1] == 0 or step[1] >= room[1]:  # its slope on an edge tells little
                change[1] = hessian[1] @ step
            hessian, length = damped_update(hessian, step, change), np.abs(step).max()
            if trial.value >= here.value:
                radius = length / _SHRINK
                continue
            is_good = here.value - trial.value > _GOOD_STEP * gain
            radius = min(2 * length, run.problem.max_step if is_good else radius)
            here = trial


def _best_step(
    slope: Array, hessian: Array, low: Array, high: Array
) -> tuple[float, Array]:
    """Minimise a convex quadratic of two variables in a box; the gain comes first."""
    steps = [np.clip(np.linalg.lstsq(hessian, -slope, rcond=None)[0], low, high)]
    for held, side in product((0, 1), (low, high)):
        step, other = side.copy(), 1 - held
        step[other] = (
            -(slope[other] + hessian[0, 1] * side[held]) / hessian[other, other]
        )
        steps.append(np.clip(step, low, high))
    gains = [-(slope + hessian @ step / 2) @ step for step in steps]
    return float(max(gains)), steps[np.argmax(gains)]


def damped_update(hessian: Array, step: Array, change: Array) -> Array:
    """Return the damped BFGS update."""
    expected = hessian @ step
    old, new = expected @ step, change @ step
    if new < _LEAST_CURVATURE * old:
        share = (1 - _LEAST_CURVATURE) * old / (old - new)
        change = share * change + (1 - share) * expected
    added = np.outer(change, change) / (change @ step)
    return np.asarray(hessian - np.outer(expected, expected) / old + added)

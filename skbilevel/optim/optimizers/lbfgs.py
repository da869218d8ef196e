"""Limited-memory BFGS, projected on the bounds."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from skbilevel.optim.arrays import Array, dot, norm
from skbilevel.optim.optimizers.base import Optimizer, Outcome, Steps
from skbilevel.optim.run import Run
from skbilevel.optim.settings import check_count
from skbilevel.optim.trial import Trial

# The step to try after the inner solves were tightened. The minimum is probably near.
_RETRY_LENGTH = 0.1
# With no curvature pairs a step is this many times the last, so that it crosses a flat
# or concave stretch quickly. The line search shortens one that overshoots.
_LENGTH_GROWTH = 4
# A pair is kept if the cosine of its step and its change of gradient exceeds this. That
# keeps the inverse Hessian positive definite in spite of rounding.
_MIN_COSINE = 1e-8
# Progress is averaged over this many steps, so that one short step does not end a run.
_STALL_WINDOW = 3

# The constants of the Wolfe conditions: Nocedal and Wright's c1 and c2.
_ARMIJO = 1e-4
_WOLFE = 0.9
# Each trial costs a hypergradient. The last is at most 1/2048 of the first step.
_MAX_TRIALS = 12
# In unknown units, the first step may be too long by many orders of magnitude.
_MAX_TRIALS_IN_UNKNOWN_UNITS = 24
# The values' noise is taken for this many times the greatest that has been seen.
_NOISE_MARGIN = 3
# The usual safeguards on an interpolated step, as shares of the last one.
_MIN_BACKTRACK = 0.1
_MAX_BACKTRACK = 0.5
# A step that the bounds spoil shrinks by this factor. A short enough one meets none.
_PROJECTION_SHRINK = 4
# A trial is solved exactly enough for a gradient this many times below the present one.
_EXPECTED_REDUCTION = 3
# A predicted decrease of this many times the values' noise cannot be hidden by it.
_CLEAR_DESCENT = 100


@dataclass(frozen=True, kw_only=True, repr=False)
class LBFGS(Optimizer):
    """Quasi-Newton outer steps with a line search, under bounds.

    Parameters
    ----------
    memory : int, default=20
        How many past steps shape the next one.
    """

    memory: int = 20

    compares_values = True

    def __post_init__(self) -> None:
        check_count("memory", self.memory, optional=False)

    def descend(self, run: Run, here: Trial) -> Steps:
        pairs: deque[tuple[Array, Array]] = deque(maxlen=self.memory)
        values = [here.value]
        precondition = partial(run.problem.precondition, here.value)
        curvature = run.problem.known_curvature(here.value)
        # The length of a step for which there are no curvature pairs.
        length = max(1.0, math.sqrt(run.problem.epsilon) * norm(here.x))
        if curvature:
            length = norm(precondition(here.free_gradient)) / curvature
        while not run.is_stationary(here):
            free = ~run.box.is_blocked(here.x, here.gradient)
            step = _direction(here.free_gradient, free, pairs, length, precondition)
            step = run.limit(step)
            noise = run.value_noise
            found, should_descend = _line_search(run, here, step)
            if found is None and run.value_noise > noise:
                continue
            if found is None and pairs:
                pairs.clear()
                continue
            if found is None and run.problem.has_kinks:
                break
            if found is None:
                # Rounding or a kink may end the descent a little short of tol.
                is_short = should_descend or not run.is_near(here)
                if is_short and run.tighten():
                    here, length = run.evaluate(here.x, here), _RETRY_LENGTH
                    yield here
                    continue
                return Outcome(here, "stalled" if is_short else "converged")
            moved, change = found.x - here.x, found.gradient - here.gradient
            length = _LENGTH_GROWTH * norm(moved)
            if dot(moved, change) > _MIN_COSINE * norm(moved) * norm(change):
                pairs.append((moved, change))
            else:
                pairs.clear()
            here = found
            yield here
            if (outcome := _end_in_unknown_units(run, here)) is not None:
                return outcome
            values.append(here.value)
            gain = math.inf
            if len(values) > _STALL_WINDOW:
                gain = (values[-1 - _STALL_WINDOW] - here.value) / _STALL_WINDOW
            may_stop = run.n_steps >= run.min_steps
            if may_stop and run.problem.has_stalled(here.value, gain, run.tol):
                break
        return Outcome(here)


def _end_in_unknown_units(run: Run, here: Trial) -> Outcome | None:
    """Return the outcome if the steps go on, but no longer gain anything."""
    if run.problem.has_known_units or run.n_steps < run.min_steps:
        return None
    if run.is_scale_free and run.stationarity.is_on_tail(here):
        return Outcome(here)
    if run.stationarity.has_stalled:
        is_near = run.meets_tol(here) or run.is_near(here)
        return Outcome(here, "converged" if is_near else "stalled")
    return None


def _direction(
    gradient: Array,
    free: Array,
    pairs: deque[tuple[Array, Array]],
    length: float,
    precondition: Callable[[Array], Array],
) -> Array:
    """Run the two-loop recursion on the entries that are not blocked by a bound."""
    usable = list(pairs) if free.all() else [(s * free, c * free) for s, c in pairs]
    usable = [(moved, change) for moved, change in usable if dot(moved, change) > 0]
    if not usable:
        step = free * precondition(gradient)
        return np.asarray(-length / (norm(step) or 1.0) * step)
    step, alphas = -gradient, []
    for moved, change in reversed(usable):
        alphas.append(dot(moved, step) / dot(moved, change))
        step = step - alphas[-1] * change
    moved, change = usable[-1]
    scaling = dot(moved, change) / dot(change, precondition(change))
    step = free * precondition(step) * scaling
    for (moved, change), alpha in zip(usable, reversed(alphas), strict=True):
        step = step + (alpha - dot(change, step) / dot(moved, change)) * moved
    return np.asarray(step)


def _line_search(run: Run, here: Trial, step: Array) -> tuple[Trial | None, bool]:
    """Backtrack to a lower point, or tell whether one should have been found."""
    noise, should_descend = run.noise(here), False
    is_known = run.problem.has_known_units
    # By how much each trial's value departs from what the slopes predict.
    misfits: list[float] = []
    for _ in range(_MAX_TRIALS if is_known else _MAX_TRIALS_IN_UNKNOWN_UNITS):
        x = run.box.clip(here.x + step)
        slope = dot(here.gradient, x - here.x)
        if slope >= 0:
            if np.array_equal(x, here.x):
                break
            step = step / _PROJECTION_SHRINK  # its projection is no descent direction
            continue
        if run.problem.has_kinks and -slope <= run.tol * run.problem.scale(here.value):
            break
        trial = run.attempt(x, here, run.slope_at(here) / _EXPECTED_REDUCTION)
        if trial is None:
            step = step * _MIN_BACKTRACK
            continue
        rise, end_slope = trial.value - here.value, dot(trial.gradient, x - here.x)
        # Where values are within their noise, slopes decide (Hager and Zhang).
        is_flatter = abs(end_slope) <= -_WOLFE * slope
        if rise <= _ARMIJO * slope or (rise <= noise and is_flatter):
            return trial, True
        if not is_known and max(rise, -slope) <= noise and end_slope <= 0:
            return trial, True  # the step may be far too short, and the next is longer
        misfits.append(abs(rise - (slope + end_slope) / 2))
        if -slope <= noise and end_slope <= 0:
            break
        # The slopes promised a clear descent all the way, and the values deny it.
        should_descend = (
            should_descend or max(slope, end_slope) < -_CLEAR_DESCENT * noise
        )
        to_minimum = slope / (2 * (slope - rise))  # of the interpolating parabola
        step = step * min(max(to_minimum, _MIN_BACKTRACK), _MAX_BACKTRACK)
    # Unlike an error of the slopes, noise in the values does not shrink with the step.
    measured = _NOISE_MARGIN * max(misfits[len(misfits) // 2 :], default=0.0)
    if not is_known and measured > 2 * noise:
        run.value_noise = measured
    return None, should_descend

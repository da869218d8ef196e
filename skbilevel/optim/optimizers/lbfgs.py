"""Limited-memory BFGS, projected on the bounds."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from skbilevel.optim.arrays import Array, dot, norm
from skbilevel.optim.optimizers.base import Optimizer, Outcome, Steps
from skbilevel.optim.run import Run, Trial
from skbilevel.optim.settings import check_count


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
        first, values = norm(here.free_gradient), [here.value]
        stretch = partial(run.problem.stretched, here.value)
        curvature = run.problem.known_curvature(here.value)
        # The length of a step that no earlier one informs.
        reach = norm(stretch(here.free_gradient)) / curvature if curvature else 1.0
        while not run.is_stationary(here):
            free = ~run.box.is_blocked(here.x, here.gradient)
            step = _direction(here.free_gradient, free, pairs, reach, stretch)
            step = run.limit(step)
            found, could_gain = _search(run, here, step)
            if found is None and pairs:
                pairs.clear()
                continue
            if found is None:
                # Rounding or a kink may end the descent a little short of tol.
                near = max(100 * run.tol * run.problem.scale(here.value), 1e-4 * first)
                is_short = could_gain or norm(here.free_gradient) > near
                if is_short and run.tighten():
                    here, reach = run.evaluate(here.x, here), 0.1
                    yield here
                    continue
                return Outcome(here, "stalled" if is_short else "converged")
            moved, change = found.x - here.x, found.gradient - here.gradient
            reach = 4 * norm(moved)
            if dot(moved, change) > 1e-8 * norm(moved) * norm(change):
                pairs.append((moved, change))
            else:
                pairs.clear()
            here = found
            yield here
            values.append(here.value)
            gain = (values[-4] - here.value) / 3 if len(values) > 3 else math.inf
            if run.n_steps >= run.hold and run.problem.is_creeping(
                here.value, gain, run.tol
            ):
                break
        return Outcome(here)


def _direction(
    gradient: Array,
    free: Array,
    pairs: deque[tuple[Array, Array]],
    reach: float,
    stretch: Callable[[Array], Array],
) -> Array:
    """Run the two-loop recursion on the entries that no bound holds."""
    usable = list(pairs) if free.all() else [(s * free, c * free) for s, c in pairs]
    usable = [(moved, change) for moved, change in usable if dot(moved, change) > 0]
    if not usable:
        step = free * stretch(gradient)
        return np.asarray(-reach / (norm(step) or 1.0) * step)
    step, shares = -gradient, []
    for moved, change in reversed(usable):
        shares.append(dot(moved, step) / dot(moved, change))
        step = step - shares[-1] * change
    moved, change = usable[-1]
    step = free * stretch(step) * (dot(moved, change) / dot(change, stretch(change)))
    for (moved, change), share in zip(usable, reversed(shares), strict=True):
        step = step + (share - dot(change, step) / dot(moved, change)) * moved
    return np.asarray(step)


def _search(run: Run, here: Trial, step: Array) -> tuple[Trial | None, bool]:
    """Backtrack to a lower point, or tell whether one should have been found."""
    noise, could_gain = run.noise(here), False
    for _ in range(12):
        x = run.box.clip(here.x + step)
        slope = dot(here.gradient, x - here.x)
        if slope >= 0:
            if np.array_equal(x, here.x):
                break
            step = step / 4  # the projection has bent it uphill
            continue
        trial = run.evaluate(x, here, run.slope_at(here) / 3)
        rise, end_slope = trial.value - here.value, dot(trial.gradient, x - here.x)
        # Where values are within their noise, slopes decide (Hager and Zhang).
        if rise <= 1e-4 * slope or (rise <= noise and abs(end_slope) <= -0.9 * slope):
            return trial, True
        if -slope <= noise and end_slope <= 0:
            break
        # The slopes promised a clear descent all the way, and the values deny it.
        could_gain = could_gain or max(slope, end_slope) < -100 * noise
        step = step * min(max(slope / (2 * (slope - rise)), 0.1), 0.5)
    return None, could_gain

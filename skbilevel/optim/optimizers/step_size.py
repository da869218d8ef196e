"""A step size for gradient steps that nobody has to choose."""

import math
from collections import deque

from skbilevel.optim.arrays import dot, magnitude, norm
from skbilevel.optim.run import Run
from skbilevel.optim.trial import Trial

# The first step serves to measure the curvature, so it covers only this share of the
# expected distance. The second may be this many times as long, to make up for that.
_FIRST_MOVE = 0.05
_FIRST_GROWTH = 10.0
# The share of the inverse local curvature that a step takes, about 1 / sqrt(2). That
# curvature was measured along the last step, and may be greater along the next.
_SAFETY = 0.7
# The rule assumes convexity. Without it, a step may not lead above the greatest of this
# many last values, and is shortened by this factor up to so many times.
_N_VALUES = 10
_BACKTRACK = 0.2
_MAX_BACKTRACKS = 20


class AdaptiveStepSize:
    """Follows the curvature between successive gradients, and needs no values.

    The rule is Malitsky and Mishchenko's (2020). Between mini-batches a change of
    gradient is mostly noise, so there the step is AdaGrad's, on the gradient's norm.
    """

    def __init__(self, run: Run, start: Trial) -> None:
        # AdaGrad's first step, which stands for the distance to the minimum.
        self._distance = min(run.problem.max_step / 2, 0.5 * magnitude(start.x))
        self._last: Trial | None = None
        self._step = self._squares = 0.0
        self._growth = _FIRST_GROWTH
        self._run, self._values = run, deque[float](maxlen=_N_VALUES)

    def advance(self, here: Trial) -> Trial:
        """Take a gradient step, shortened if it would lead far uphill."""
        run, step = self._run, self.step(here)
        if not here.is_sampled:
            self._values.append(here.value)
        for _ in range(_MAX_BACKTRACKS):
            trial = run.step(here.x - run.limit(step * here.free_gradient), here)
            if here.is_sampled or run.problem.has_known_units:
                break
            # A rise along a falling slope is due to rounding, or to a lagging y.
            is_uphill = dot(trial.gradient, trial.x - here.x) > 0
            if not is_uphill or trial.value <= max(self._values) + run.noise(here):
                break
            step = self._step = _BACKTRACK * step
        return trial

    def step(self, here: Trial) -> float:
        """Return the step size to use at the next point of the sequence."""
        last, self._last = self._last, here
        size = norm(here.free_gradient)
        if here.is_sampled:
            self._squares += size**2
            self._step = self._distance / (math.sqrt(self._squares) or 1.0)
        elif last is None or last.is_sampled or not self._step:
            self._step = _FIRST_MOVE * self._distance / size if size else 0.0
        elif moved := norm(here.x - last.x):
            change = norm(here.gradient - last.gradient)
            stable = _SAFETY * moved / change if change else math.inf
            step = min(self._growth * self._step, stable)
            self._growth, self._step = math.sqrt(1 + step / self._step), step
        return self._step

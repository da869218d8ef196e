"""A step size for gradient steps that nobody has to choose."""

import math

from skbilevel.optim.arrays import magnitude, norm
from skbilevel.optim.run import Run, Trial

# The first step serves to measure the curvature, so it covers only this share of the
# expected distance. The second may be this many times as long, to make up for that.
_FIRST_MOVE = 0.05
_FIRST_GROWTH = 10.0
# The share of the inverse local curvature that a step takes, about 1 / sqrt(2). That
# curvature was measured along the last step, and may be greater along the next.
_SAFETY = 0.7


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

"""What every escape provides."""

from abc import ABC, abstractmethod

import numpy as np

from skbilevel.optim.arrays import Array, norm
from skbilevel.optim.optimizers.base import Optimizer
from skbilevel.optim.run import Run
from skbilevel.optim.settings import Settings
from skbilevel.optim.trial import Trial

# With no tol, a descent along this many times the last gradient is still no escape.
_SLOPE_MARGIN = 10


class Escape(Settings, ABC):
    """Immutable settings of a way to leave a stationary point that is no minimum."""

    def prepare(self, run: Run) -> None:
        """Set up a run, before its first step."""

    @abstractmethod
    def leave(self, run: Run, optimizer: Optimizer, here: Trial) -> Trial | None:
        """Return a point to descend from, or None if `here` is a minimum."""

    def has_escaped(self, run: Run, before: Trial, after: Trial) -> bool:
        """Tell whether the descent ended lower than a slope of ``tol`` explains."""
        slope = run.tol * run.problem.scale(before.value)
        if run.is_scale_free and before.is_settled:
            slope = _SLOPE_MARGIN * norm(before.free_gradient)
        slack = slope * norm(after.x - before.x)
        return after.value < before.value - slack - run.noise(before)


def draw_from_ball(rng: np.random.Generator, like: Array, radius: float) -> Array:
    """Return a uniform draw from the ball around 0."""
    direction = rng.standard_normal(like.shape)
    length: float = radius * rng.random() ** (1 / like.size)
    return length / norm(direction) * direction

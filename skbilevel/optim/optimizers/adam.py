"""Adam, projected on the bounds."""

from dataclasses import dataclass

import numpy as np

from skbilevel.optim.arrays import dot
from skbilevel.optim.optimizers.base import Optimizer, Outcome, Steps
from skbilevel.optim.run import Run
from skbilevel.optim.settings import check_number
from skbilevel.optim.trial import Trial

# The bias correction divides by one minus a power of each decay, so those stay below 1.
_MAX_DECAY = 0.999999
# A step moves each entry by about the rate. By default it takes this many to cover the
# problem's longest step, or the scale of x: a greater rate overshoots, a smaller is
# slow.
_STEPS_PER_LIMIT = 4
_STEPS_PER_SCALE = 10
# The rate shrinks by this factor after an overshoot. On mini-batches it shrinks less,
# because noise alone often turns the gradient against the momentum.
_SHRINK = 0.7
_SAMPLED_SHRINK = 0.9
# It recovers more slowly than it shrinks, so that an oscillation dies out.
_RECOVERY = 1.05


@dataclass(frozen=True, kw_only=True, repr=False)
class Adam(Optimizer):
    """Steps scaled for each entry of x by its past gradients (Kingma and Ba, 2015).

    Parameters
    ----------
    step : float, optional
        The learning rate. By default it starts from the scale of x, shrinks when
        the momentum points uphill, and recovers while it does not.
    momentum : float, default=0.9
        The decay of the mean gradient (beta 1).
    memory : float, default=0.999
        The decay of the mean squared gradient (beta 2).
    epsilon : float, default=0
        Added to the root of the latter. At 0 the objective's scale has no effect.
    """

    step: float | None = None
    momentum: float = 0.9
    memory: float = 0.999
    epsilon: float = 0.0

    def __post_init__(self) -> None:
        check_number("step", self.step)
        check_number("epsilon", self.epsilon, zero=True, optional=False)
        for name in ("momentum", "memory"):
            value = getattr(self, name)
            check_number(name, value, zero=True, at_most=_MAX_DECAY, optional=False)

    def descend(self, run: Run, here: Trial) -> Steps:
        scale = max(1.0, float(np.abs(here.x).max()))
        default = min(run.problem.max_step / _STEPS_PER_LIMIT, scale / _STEPS_PER_SCALE)
        rate = first_rate = self.step or default
        mean, square, count = np.zeros_like(here.x), np.zeros_like(here.x), 0
        while not run.is_stationary(here):
            gradient, count = here.gradient, count + 1
            if self.step is None and dot(mean, here.free_gradient) < 0:
                rate *= _SAMPLED_SHRINK if here.is_sampled else _SHRINK
                mean = mean if here.is_sampled else np.zeros_like(mean)
            elif self.step is None:
                rate = min(_RECOVERY * rate, first_rate)
            mean = self.momentum * mean + (1 - self.momentum) * gradient
            square = self.memory * square + (1 - self.memory) * gradient**2
            root = np.sqrt(square / (1 - self.memory**count)) + self.epsilon
            change = rate / (1 - self.momentum**count) * mean / np.where(root, root, 1)
            here = (run.evaluate if self.step else run.step)(here.x - change, here)
            yield here
        return Outcome(here)

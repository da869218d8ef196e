"""Projected gradient descent."""

from dataclasses import dataclass

from skbilevel.optim.arrays import Array
from skbilevel.optim.optimizers.base import Optimizer, Outcome, Steps
from skbilevel.optim.optimizers.step_size import AdaptiveStepSize
from skbilevel.optim.run import Run
from skbilevel.optim.settings import Schedule, at_step, check_schedule
from skbilevel.optim.trial import Trial


@dataclass(frozen=True, kw_only=True, repr=False)
class GradientDescent(Optimizer):
    """The outer step of AID, F2BA, STABLE and stocBiO, projected on the bounds.

    Parameters
    ----------
    step : float or callable, optional
        The step size, or a function of the step's number that returns it. By
        default it follows the curvature between successive gradients.
    """

    step: Schedule | None = None

    def __post_init__(self) -> None:
        check_schedule("step", self.step)

    def descend(self, run: Run, here: Trial) -> Steps:
        step_size = AdaptiveStepSize(run, here)
        while not run.is_stationary(here):
            if self.step is None:
                here = step_size.advance(here)
            else:
                change = at_step(self.step, run.n_steps) * here.gradient
                here = run.evaluate(here.x - change, here)
            yield here
        return Outcome(here)

    def perturbed(self, run: Run, here: Trial, noise: Array) -> Array:
        if self.step is None:
            return super().perturbed(run, here, noise)
        x: Array = here.x - at_step(self.step, run.n_steps) * (noise + here.gradient)
        return x

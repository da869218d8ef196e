"""What every outer optimizer provides."""

from abc import ABC, abstractmethod
from collections.abc import Generator
from typing import NamedTuple, TypeAlias

from skbilevel.optim.arrays import Array
from skbilevel.optim.run import Run
from skbilevel.optim.settings import Settings
from skbilevel.optim.trial import Trial


class Outcome(NamedTuple):
    """The point to report, and why the run ended: a `Result.status`."""

    trial: Trial
    status: str = "converged"


#: The iterates of one descent, and then its outcome.
Steps: TypeAlias = Generator[Trial, None, Outcome]


class Optimizer(Settings, ABC):
    """The immutable settings of a method that minimises over the upper variable.

    A subclass implements `descend`, and keeps the state of a run in that generator.
    """

    #: Whether it compares values of the objective, which mini-batches do not allow.
    compares_values = False

    @abstractmethod
    def descend(self, run: Run, here: Trial) -> Steps:
        """Yield each iterate after `here`, and return the outcome when it terminates.

        `minimize` counts the steps, and may stop iterating after any of them.
        """

    def incumbent(self, best: Trial, latest: Trial) -> Trial:
        """Return the iterate to report if the run is stopped early."""
        return best if self.compares_values and best.value < latest.value else latest

    def perturbed(self, run: Run, here: Trial, noise: Array) -> Array:
        """Return the x that an escape's perturbation by `noise` leads to."""
        x: Array = here.x + noise
        return x

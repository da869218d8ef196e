"""What every outer optimizer provides."""

from abc import ABC, abstractmethod
from collections.abc import Generator
from typing import NamedTuple, TypeAlias

from skbilevel.optim.arrays import Array
from skbilevel.optim.run import Run, Trial
from skbilevel.optim.settings import Settings


class Outcome(NamedTuple):
    """The point to report, and why the run ended: a `Result.status`."""

    trial: Trial
    status: str = "converged"


Steps: TypeAlias = Generator[Trial, None, Outcome]


class Optimizer(Settings, ABC):
    """Immutable settings of an outer step."""

    #: Whether it needs values of the objective that can be compared.
    compares_values = False

    @abstractmethod
    def descend(self, run: Run, here: Trial) -> Steps:
        """Yield each iterate after `here`, and return once there is no more to gain.

        The loop that consumes it counts the steps, and may drop it at any of them.
        """

    def incumbent(self, best: Trial, latest: Trial) -> Trial:
        """Choose what to report if the run is cut short."""
        return best if self.compares_values and best.value < latest.value else latest

    def perturbed(self, run: Run, here: Trial, noise: Array) -> Array:
        """Return where a perturbation by `noise` leads."""
        x: Array = here.x + noise
        return x

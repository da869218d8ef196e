"""One evaluation of the outer objective."""

from typing import NamedTuple

from skbilevel.optim.arrays import Array
from skbilevel.optim.problem import Accuracy, Estimate


class Trial(NamedTuple):
    """The objective at one x, with the warm starts that were left there."""

    x: Array
    value: float
    gradient: Array
    #: The gradient, with zeros where a bound blocks the descent.
    free_gradient: Array
    estimates: list[Estimate]
    accuracy: Accuracy

    @property
    def is_sampled(self) -> bool:
        """Whether it comes from mini-batches."""
        return any(part.is_sampled for part in self.estimates)

    @property
    def is_settled(self) -> bool:
        """Whether its value and gradient are exact enough to rely on."""
        return not (self.is_sampled or any(part.is_lagging for part in self.estimates))

    @property
    def is_converged(self) -> bool:
        """Whether every solve behind it met its tolerance."""
        return all(part.converged for part in self.estimates)

"""What every preconditioner of a linear model provides."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod

import numpy as np

from skbilevel.optim.arrays import Array
from skbilevel.optim.point import Preconditioner


class LinearPreconditioner(Preconditioner, ABC):
    """A preconditioner whose penalty can change without new row weights."""

    natural_step = 1.0
    penalty: Array
    #: Some of the rows' weighted curvatures that it was built from, if at hand.
    sample: Array
    #: Whether it was built in float32, which has turned out to be too imprecise.
    is_coarse = False

    def with_penalty(self, penalty: Array, slack: float) -> LinearPreconditioner:
        """Return one whose penalty is within a factor `slack` of `penalty`."""
        old = self.penalty
        if (
            old is penalty
            or ((old <= slack * penalty) & (penalty <= slack * old)).all()
        ):
            return self
        preconditioner = copy.copy(self)
        preconditioner.factorize(penalty)
        return preconditioner

    @abstractmethod
    def factorize(self, penalty: Array) -> None:
        """Set the penalty, and prepare `solve`."""


def pooled_penalty(penalty: Array) -> Array:
    """Return one penalty per column, for a preconditioner that all outputs share."""
    return penalty[:, 0] if penalty.shape[1] == 1 else np.median(penalty, axis=1)

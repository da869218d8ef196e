"""What every preconditioner of a linear model provides."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod

import numpy as np

from skbilevel.optim.arrays import Array
from skbilevel.optim.point import Preconditioner

#: A preconditioner that is asked to be fresh keeps its factors only if each penalty is
#: within this factor of the new one, and so changes no step by more than a percent.
FRESH_PENALTY_SLACK = 1.01
# Products with X lose the root of the inflation, which leaves float32 four digits.
_MAX_PRODUCT_INFLATION = 1e6


class LinearPreconditioner(Preconditioner, ABC):
    """A preconditioner whose penalty can change without new row weights."""

    natural_step = 1.0
    penalty: Array
    #: Some of the rows' weighted curvatures that it was built from, if at hand.
    sample: Array = np.zeros(())
    #: The weights of those rows.
    row_weights: Array = np.zeros(())
    #: Whether it was built in float32, which has turned out to be too imprecise.
    is_coarse = False
    #: Whether the rows have too little curvature left for float32 to resolve.
    is_saturated = False
    #: Whether it stands in for a large factor, which is built if it proves slow.
    is_provisional = False
    #: The most by which a pivot of its factorisation has shrunk, if it has one.
    inflation = float("inf")

    @property
    def nbytes(self) -> int:
        return int(self.sample.nbytes + self.row_weights.nbytes)

    @property
    def allows_float32(self) -> bool:
        return self.inflation < _MAX_PRODUCT_INFLATION and not self.is_saturated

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

"""The scale of an estimator's loss: summed over the rows, or averaged.

The solvers always minimise a summed loss plus a penalty. The GLMs divide their loss by
the total weight instead. That is the same as multiplying their penalty by the total
weight of the whole training set, and scaling each fold's weights up to that total.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from skbilevel.optim.arrays import Array


@dataclass(frozen=True)
class LossScale:
    """The scale of a loss that is summed, which needs no conversion."""

    #: The total weight of the whole training set.
    total_weight: float

    @property
    def penalty_unit(self) -> float:
        """What the estimator's own penalty is multiplied by, for the solvers."""
        return 1.0

    def weight_factor(self, totals: Array | float) -> Array | float:
        """Return what to multiply weights by, given their sum in each model."""
        return 1.0

    def before_rescaling(self, gradient: Array, weights: Array) -> Array:
        """Take a gradient in the rescaled `weights` back through `weight_factor`."""
        return gradient


class AveragedLossScale(LossScale):
    """The scale of a loss that is divided by the total weight."""

    @property
    def penalty_unit(self) -> float:
        return self.total_weight

    def weight_factor(self, totals: Array | float) -> Array | float:
        return self.total_weight / np.where(totals, totals, 1.0)

    def before_rescaling(self, gradient: Array, weights: Array) -> Array:
        # Raising one weight lowers all the others, since their sum is fixed.
        shift = (gradient * weights).sum(-1, keepdims=True) / self.total_weight
        return np.asarray(gradient - shift)

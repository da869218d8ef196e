"""The held-out criterion of labels that may be wrong."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from skbilevel.linear.losses import ConvexLoss, RowLoss
from skbilevel.optim.arrays import Array
from skbilevel.tuning.objective.criteria import (
    class_logits,
    class_numbers,
)
from skbilevel.tuning.weights.noise.labels import NoiseModel

# Keeps the logarithm finite where the label's probability underflows.
_TINY = 1e-300


@dataclass(frozen=True)
class NoisyLabelLoss(RowLoss):
    """The log loss of the given labels, under a model of their noise.

    This is the forward correction of Patrini et al. (2017). The true probabilities
    minimise it, whereas the plain log loss rewards a model that predicts the noise.
    """

    model_loss: ConvexLoss
    noise: NoiseModel

    def _probabilities(self, margins: Array, target: Array) -> tuple[Array, Array]:
        """Return those of each true class, and of that class and the label."""
        prior = self.noise.true_probabilities(class_logits(self.model_loss, margins))
        return prior, (prior + _TINY) * self.noise.transition[:, class_numbers(target)]

    def value(self, margins: Array, target: Array) -> Array:
        return np.asarray(-np.log(self._probabilities(margins, target)[1].sum(axis=1)))

    def gradient(self, margins: Array, target: Array) -> Array:
        prior, joint = self._probabilities(margins, target)
        errors = prior - joint / joint.sum(axis=1, keepdims=True)
        # Where a probability is nearly 1, rounding is all that is left of its error.
        # The errors must still add up to zero, since no model can change their sum.
        errors -= errors.mean(axis=1, keepdims=True)
        unit = self.model_loss.family.logit_scale
        return np.asarray(self.noise.slope * unit * errors[:, -len(target) :])

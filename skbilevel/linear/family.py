"""What a loss says of its target, in the terms of generalised linear models."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from skbilevel.optim.arrays import Array

# Margins that aim at -1 and 1 are read as logits after multiplying them by this.
_MARGIN_TO_LOGIT = 3.0


class Link(Enum):
    """The function that turns a prediction into a margin."""

    IDENTITY = auto()
    LOG = auto()
    #: That of two classes' probabilities, or of a softmax.
    LOGIT = auto()
    OTHER = auto()


@dataclass(frozen=True)
class Family:
    """The facts about a loss that its value and its derivatives do not give."""

    link: Link = Link.IDENTITY
    #: The variance is in proportion to this power of the mean, if the loss has the
    #: derivatives of a Tweedie deviance. That of a squared error is 0.
    power: float | None = None
    #: The figure that is reported, such as a deviance, is this multiple of the loss.
    factor: float = 1.0
    #: Whether the mean fixes the variance, so that no residual need tell its size.
    has_known_dispersion: bool = False
    #: Whether every prediction is above zero.
    is_positive: bool = False
    #: Whether the second derivative may be discontinuous.
    has_curvature_jumps: bool = False
    #: Whether an additive model takes several targets under it.
    is_multi_output: bool = True
    #: Whether it is a squared error near the fit, and curves less away from that.
    is_robust: bool = False
    #: The variance also has the squared mean over this.
    theta: float = np.inf

    @property
    def logit_scale(self) -> float:
        """The factor that turns a classifier's margins into logits."""
        return 1.0 if self.link is Link.LOGIT else _MARGIN_TO_LOGIT

    def variance(self, means: Array) -> Array:
        """Return how a regressor's target varies about its means, up to a factor."""
        variance = means ** (self.power or 0)
        if self.theta < np.inf:
            variance = variance + np.square(means) / self.theta
        # Where zeros separate from the other rows, the power of a mean may underflow.
        return np.asarray(np.maximum(variance, np.finfo(float).tiny))

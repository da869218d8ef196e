"""The public interface for a loss, and the losses that are written against it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.special import xlogy

from skbilevel.linear.losses import ConvexLoss, weighted_mean
from skbilevel.optim.arrays import Array
from skbilevel.optim.settings import check_number

# A mean of exp(200) is far beyond any target, and its powers are still finite.
_MAX_LOG_MEAN = 200.0
# The mean that stands in for a target of all zeros, whose logarithm is not finite.
_MIN_MEAN = 1e-30


class Loss(ABC):
    """A convex, differentiable, non-negative loss of a margin and a target.

    Subclass it and pass an instance as the ``loss`` of a `PenalizedRegressor` or a
    `PenalizedClassifier`; that estimator then works with every backend. The methods
    act on each entry of `margins`, against which `target` broadcasts. A classifier's
    targets are -1 and 1, with one model per class if there are more than two.

    Examples
    --------
    >>> import numpy as np
    >>> from skbilevel import Loss, PenalizedRegressor
    >>> class PseudoHuber(Loss):
    ...     def value(self, margins, target):
    ...         return np.hypot(1, margins - target) - 1
    ...
    ...     def gradient(self, margins, target):
    ...         return (margins - target) / np.hypot(1, margins - target)
    ...
    ...     def curvature(self, margins, target):
    ...         return np.hypot(1, margins - target) ** -3
    >>> model = PenalizedRegressor(PseudoHuber(), alpha=0)
    >>> model.fit([[0], [1], [2]], [1, 3, 5]).coef_.round(3)
    array([2.])
    """

    @abstractmethod
    def value(self, margins: Array, target: Array) -> Array:
        """Return the loss."""

    @abstractmethod
    def gradient(self, margins: Array, target: Array) -> Array:
        """Return its derivative in the margin."""

    @abstractmethod
    def curvature(self, margins: Array, target: Array) -> Array:
        """Return its second derivative in the margin."""

    def predict(self, margins: Array) -> Array:
        """Return a regressor's predictions; by default, the margins."""
        return margins

    def link(self, prediction: Array) -> Array:
        """Invert `predict`. A fit starts from the link of the mean target."""
        return prediction

    def check_target(self, target: Array) -> None:  # noqa: B027
        """Raise a ValueError for a target outside the loss's domain."""


@dataclass(frozen=True)
class TweedieLoss(Loss):
    """Half the Tweedie deviance, with a log link.

    Parameters
    ----------
    power : float
        From 1 (Poisson) to 2 (gamma); outside that range the loss is not convex.
    """

    power: float

    def __post_init__(self) -> None:
        check_number("power", self.power, at_most=2, optional=False)
        if self.power < 1:
            raise ValueError(f"power must be from 1 to 2; got {self.power!r}.")

    def _terms(self, margins: Array, target: Array) -> tuple[Array, Array]:
        clipped = np.clip(margins, -_MAX_LOG_MEAN, _MAX_LOG_MEAN)
        rising = np.exp((2 - self.power) * clipped)
        return rising, target * np.exp((1 - self.power) * clipped)

    def value(self, margins: Array, target: Array) -> Array:
        (rising, falling), p = self._terms(margins, target), self.power
        if p == 1:
            return np.asarray(rising - target * (margins + 1) + xlogy(target, target))
        if p == 2:
            return np.asarray(falling + margins - np.log(target) - 1)
        perfect = target ** (2 - p) / ((1 - p) * (2 - p))
        return np.asarray(rising / (2 - p) - falling / (1 - p) + perfect)

    def gradient(self, margins: Array, target: Array) -> Array:
        return np.asarray(np.subtract(*self._terms(margins, target)))

    def curvature(self, margins: Array, target: Array) -> Array:
        rising, falling = self._terms(margins, target)
        return (2 - self.power) * rising + (self.power - 1) * falling

    def predict(self, margins: Array) -> Array:
        return np.asarray(np.exp(np.minimum(margins, _MAX_LOG_MEAN)))

    def link(self, prediction: Array) -> Array:
        return np.asarray(np.log(np.maximum(prediction, _MIN_MEAN)))

    def check_target(self, target: Array) -> None:
        if target.min() < 0 or (self.power == 2 and target.min() == 0):
            wanted = "positive" if self.power == 2 else "non-negative"
            raise ValueError(
                f"y must be {wanted} for a Tweedie power of {self.power:g}; its least "
                f"value is {target.min():g}."
            )


@dataclass(frozen=True)
class SquaredEpsilonLoss(Loss):
    """The square of the error beyond `epsilon`, as in ``LinearSVR``.

    Parameters
    ----------
    epsilon : float, default=0
        Errors up to this size cost nothing.
    """

    epsilon: float = 0.0

    def __post_init__(self) -> None:
        check_number("epsilon", self.epsilon, zero=True, optional=False)

    def value(self, margins: Array, target: Array) -> Array:
        return np.asarray(np.square(self.gradient(margins, target) / 2))

    def gradient(self, margins: Array, target: Array) -> Array:
        error = margins - target
        return np.asarray(2 * (error - np.clip(error, -self.epsilon, self.epsilon)))

    def curvature(self, margins: Array, target: Array) -> Array:
        return np.asarray(2.0 * (np.abs(margins - target) >= self.epsilon))


class SquaredHingeLoss(Loss):
    """The loss of ``LinearSVC``."""

    def value(self, margins: Array, target: Array) -> Array:
        return np.asarray(np.square(np.maximum(1 - margins * target, 0)))

    def gradient(self, margins: Array, target: Array) -> Array:
        return np.asarray(-2 * target * np.maximum(1 - margins * target, 0))

    def curvature(self, margins: Array, target: Array) -> Array:
        return np.asarray(2.0 * (margins * target <= 1))


@dataclass(frozen=True)
class SummedLoss(ConvexLoss):
    """A `Loss`, summed over the outputs."""

    loss: Loss

    @property
    def is_halved(self) -> bool:
        return isinstance(self.loss, TweedieLoss)

    @property
    def has_curvature_jumps(self) -> bool:
        return not isinstance(self.loss, TweedieLoss)

    def _call(self, method: str, margins: Array, target: Array) -> Array:
        values = getattr(self.loss, method)(margins, target)
        try:
            return np.array(np.broadcast_to(values, margins.shape), dtype=np.float64)
        except ValueError as error:
            raise ValueError(
                f"{type(self.loss).__name__}.{method} must return one value for each "
                f"margin, of shape {margins.shape}; got {np.shape(values)}."
            ) from error

    def value(self, margins: Array, target: Array) -> Array:
        return np.asarray(self._call("value", margins, target).sum(axis=1))

    def gradient(self, margins: Array, target: Array) -> Array:
        return self._call("gradient", margins, target)

    def curvature(self, margins: Array, target: Array) -> Array:
        curvature = self._call("curvature", margins, target)
        if not curvature.min() >= 0:
            raise ValueError(
                f"{type(self.loss).__name__}.curvature is negative or NaN; the loss "
                "must be convex."
            )
        return curvature

    def baseline(self, target: Array, weights: Array) -> Array:
        return self.loss.link(weighted_mean(target, weights))

    def predict(self, margins: Array) -> Array:
        return self.loss.predict(margins)

    def variance(self, predictions: Array) -> Array:
        power = self.loss.power if isinstance(self.loss, TweedieLoss) else 0
        return np.asarray(predictions**power)

    def check_target(self, target: Array) -> None:
        self.loss.check_target(target)

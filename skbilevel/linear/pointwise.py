"""The public interface for a loss, and the losses that are written against it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import xlogy

from skbilevel.linear.family import Family, Link
from skbilevel.linear.losses import ConvexLoss, SquaredLoss, weighted_mean
from skbilevel.optim.arrays import Array
from skbilevel.optim.settings import check_number

# A mean of exp(200) is far beyond any target, and its powers are still finite.
_MAX_LOG_MEAN = 200.0
# The mean that stands in for a target of all zeros, whose logarithm is not finite.
_MIN_MEAN = 1e-30
# A loss is compared with the known ones on these margins and targets. They span so many
# decades that no threshold of its own, such as Huber's, can lie beyond them.
_MARGINS = np.linspace(-30, 30, 13)
_TARGETS = np.geomspace(2e-12, 2e14, 14)
_SAME = 1e-6


class Loss(ABC):
    """A convex, differentiable, non-negative loss of a margin and a target.

    Subclass it and pass an instance as the ``loss`` of a `PenalizedRegressor` or a
    `PenalizedClassifier`; that estimator then works with every backend. The methods
    act on each entry of `margins`, against which `target` broadcasts. A classifier's
    targets are -1 and 1, with one model per class if there are more than two.

    A loss that is a squared error, or a Poisson, gamma or Tweedie deviance with a log
    link, is recognised by its values and treated as the built-in one is.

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

    def _describe_family(self) -> Family:
        """Return its link and variance function; by default, as its methods show."""
        family = Family(Link.OTHER, has_curvature_jumps=True)
        # These are not the user's rows, so a loss that refuses them is not at fault.
        with np.errstate(all="ignore"), suppress(Exception):
            family = _with_link(family, self)
            family = _with_variance(family, self)
        return family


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

    def _describe_family(self) -> Family:
        # As TweedieRegressor does, it takes one target.
        return Family(
            Link.LOG, self.power, 2.0, is_positive=True, is_multi_output=False
        )


def _with_link(family: Family, loss: Loss) -> Family:
    """Find the link from a loss's predictions."""
    means = loss.predict(_MARGINS.copy())
    links = {Link.IDENTITY: _MARGINS, Link.LOG: np.exp(_MARGINS)}
    found = (link for link, own in links.items() if np.allclose(means, own, 1e-12, 0))
    is_positive = bool(loss.predict(np.array([-1.0]))[0] > 0)
    return replace(family, link=next(found, Link.OTHER), is_positive=is_positive)


def _with_variance(family: Family, loss: Loss) -> Family:
    """Find whether a loss has the gradient, and the value, of half a deviance."""

    def at(method: Callable[[Array, Array], Array], *pairs: Array) -> Array:
        margins, target = (np.array(each, float).ravel() for each in pairs)
        return np.ravel(method(margins[None, None], target[None]))

    known: Loss | SquaredLoss
    if family.link is Link.IDENTITY:
        known, power = SquaredLoss(), 0.0
        pairs = np.meshgrid(_MARGINS, np.append(_TARGETS, -_TARGETS))
    elif family.link is Link.LOG:
        # The gradient's slope in the target is in proportion to mean ** (1 - power).
        corners = at(loss.gradient, *np.meshgrid([0, 1], [1, 2])).reshape(2, 2)
        first, second = corners[0] - corners[1]
        power = round(1 - float(np.log(second / first)), 12)
        if not 1 <= power <= 2:
            return family
        known, pairs = TweedieLoss(power), np.meshgrid(_MARGINS, _TARGETS)
    else:
        return family
    ratios = at(loss.gradient, *pairs) / at(known.gradient, *pairs)
    if not np.allclose(ratios, ratios[0], _SAME, 0):
        return family
    is_half = np.allclose(at(loss.value, *pairs), at(known.value, *pairs), _SAME, 0)
    factor = 2.0 if is_half else 1.0
    return replace(family, power=power, factor=factor, has_curvature_jumps=False)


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

    @cached_property
    def family(self) -> Family:
        return self.loss._describe_family()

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

    def check_target(self, target: Array) -> None:
        self.loss.check_target(target)

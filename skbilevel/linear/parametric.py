"""Losses with a parameter of their own, and what a fit's residuals say of it."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.special import betaln, xlogy

from skbilevel.linear.data_fit import RowDataFit
from skbilevel.linear.family import Family, Link
from skbilevel.linear.losses import ConvexLoss, RowLoss, RowScore, SquaredLoss
from skbilevel.linear.pointwise import Loss, SummedLoss, TweedieLoss
from skbilevel.optim.arrays import Array
from skbilevel.optim.settings import check_number

#: Returns the mean over some rows of a function of their fitted margins and targets.
Mean: TypeAlias = Callable[[Callable[[Array, Array], Array]], float]

#: Under normal errors, this ``epsilon`` of ``HuberRegressor`` puts the threshold at the
#: usual 1.345 deviations, where the fit keeps 95% of a squared error's efficiency.
USUAL_EPSILON = 1.6
# The multiples of that threshold that are compared. The last is beyond normal errors.
_MULTIPLES = 0.75 * (4 / 3) ** np.arange(8)
# A parameter leaves its limit only for a gain of so many standard errors.
_N_ERRORS = 2.0
# A threshold of so many deviations, or a theta of so many times the mean, is the limit.
_LIMIT = 1e4
# Below so many deviations, a threshold gives the median and only slows the fit.
_LEAST_THRESHOLD = 0.2
_LEAST_THETA = 1e-3
# The absolute error that judges a threshold is smooth within this share of the usual.
_SMOOTH_SHARE = 0.4
# A threshold is looked for down to this share of the residuals' root mean square.
_RESOLUTION = 1e-10
_TINY = 1e-150
_POISSON = TweedieLoss(1)


class Estimate(NamedTuple):
    """A loss whose parameter suits some residuals."""

    loss: ParametricLoss
    #: Whether those show no need for it, so that the loss is as good as its limit.
    is_limit: bool
    #: The values between which a search may move it.
    bounds: tuple[float, float]
    #: A held-out loss that can judge it.
    criterion: HeldOutLoss
    #: A value at which the criterion has a slope, as it has none near the limit.
    middle: float

    @property
    def convex_loss(self) -> ConvexLoss:
        """The loss in its quickest form."""
        return self.loss._limit() if self.is_limit else SummedLoss(self.loss)


class HeldOutLoss(RowLoss):
    """A criterion whose values can be compared across those of a loss's parameter."""

    #: As in `Criterion`: it is the negative log-likelihood itself if this is 0.
    n_gaussian = 0

    def at(self, parameter: float) -> HeldOutLoss:
        """Return the criterion for a value of the parameter."""
        return self


class ParametricLoss(Loss):
    """A loss that is made from one positive number."""

    def __init__(self, parameter: float) -> None:
        raise NotImplementedError

    @property
    @abstractmethod
    def _parameter(self) -> float:
        """That number."""

    @staticmethod
    @abstractmethod
    def _limit() -> ConvexLoss:
        """Return the loss that it becomes as the number grows."""

    @classmethod
    @abstractmethod
    def _usual(cls, mean: Mean) -> ParametricLoss:
        """Return the loss that a fit takes if nothing tunes it."""

    @classmethod
    @abstractmethod
    def _estimate(cls, mean: Mean, n_rows: float, slack: float = 0.0) -> Estimate:
        """Return the best loss, or the limit unless that is clearly worse.

        A share `slack` of efficiency is worth giving up for a fit that is nearer to
        the mean of y.
        """


@dataclass(frozen=True)
class HuberLoss(ParametricLoss):
    """Half the squared error up to a threshold, and a straight line beyond it.

    Parameters
    ----------
    delta : float
        The threshold, in the units of y. To have it tuned, pass ``loss="huber"``.

    Examples
    --------
    >>> from skbilevel import HuberLoss, PenalizedRegressor
    >>> X, y = [[0], [1], [2], [3], [4]], [0, 1, 900, 3, 4]
    >>> PenalizedRegressor(HuberLoss(0.4), alpha=0).fit(X, y).predict([[2]]).round(3)
    array([2.1])
    """

    delta: float

    def __post_init__(self) -> None:
        check_number("delta", self.delta, optional=False)

    def value(self, margins: Array, target: Array) -> Array:
        errors = margins - target
        slopes = np.clip(errors, -self.delta, self.delta)
        return np.asarray(slopes * (errors - slopes / 2))

    def gradient(self, margins: Array, target: Array) -> Array:
        return np.asarray(np.clip(margins - target, -self.delta, self.delta))

    def curvature(self, margins: Array, target: Array) -> Array:
        return np.asarray(1.0 * (np.abs(margins - target) <= self.delta))

    def _describe_family(self) -> Family:
        return Family(
            factor=2.0, has_curvature_jumps=True, is_robust=True, is_multi_output=False
        )

    @property
    def _parameter(self) -> float:
        return self.delta

    @staticmethod
    def _limit() -> ConvexLoss:
        return SquaredLoss()

    @classmethod
    def _usual(cls, mean: Mean) -> HuberLoss:
        return cls(huber_threshold(mean, USUAL_EPSILON))

    @classmethod
    def _estimate(cls, mean: Mean, n_rows: float, slack: float = 0.0) -> Estimate:
        usual = huber_threshold(mean, USUAL_EPSILON)
        deltas = [*(usual * _MULTIPLES).tolist(), math.inf]
        # The variance of the coefficients is in proportion to these (Huber, 1964).
        variances = np.array(
            [
                (
                    huber_scale(mean, delta)
                    / max(mean(partial(_is_inside, delta)), _TINY)
                )
                ** 2
                for delta in deltas
            ]
        )
        most = variances.min() * (1 + max(slack, _N_ERRORS / math.sqrt(n_rows)))
        delta = deltas[np.flatnonzero(variances <= most)[-1]]
        bounds = _LEAST_THRESHOLD * usual, _LIMIT * usual
        criterion = AbsoluteError(_SMOOTH_SHARE * usual)
        return Estimate(
            cls(min(delta, bounds[1])), delta == math.inf, bounds, criterion, usual
        )


def _is_inside(delta: float, margins: Array, target: Array) -> Array:
    return np.asarray(np.abs(margins - target) <= delta)


def _clipped_squares(delta: float, margins: Array, target: Array) -> Array:
    return np.asarray(np.square(np.minimum(np.abs(margins - target), delta)))


def huber_scale(mean: Mean, delta: float) -> float:
    """Return the ``scale_`` of the ``HuberRegressor`` that has this threshold."""
    return max(math.sqrt(mean(partial(_clipped_squares, delta))), _TINY)


def huber_threshold(mean: Mean, epsilon: float) -> float:
    """Return the threshold that is `epsilon` times its own `huber_scale`."""
    most = epsilon * huber_scale(mean, math.inf)

    def excess(log_share: float) -> float:
        delta = most * math.exp(log_share)
        return math.log(delta / (epsilon * huber_scale(mean, delta)))

    if excess(0.0) <= 0:
        return most
    if excess(low := math.log(_RESOLUTION)) >= 0:  # most of the rows are fitted exactly
        return _RESOLUTION * most
    return most * math.exp(brentq(excess, low, 0.0, xtol=_RESOLUTION))


@dataclass(frozen=True)
class AbsoluteError(HeldOutLoss):
    """The absolute error, with a parabola in place of its kink."""

    width: float

    n_gaussian = 2  # under Laplace's distribution, a row tells twice as much of its log

    def value(self, margins: Array, target: Array) -> Array:
        values = HuberLoss(self.width).value(margins, target).mean(axis=1)
        return np.asarray(values / self.width + self.width / 2)

    def gradient(self, margins: Array, target: Array) -> Array:
        slopes = HuberLoss(self.width).gradient(margins, target)
        return np.asarray(slopes / (self.width * len(target)))


@dataclass(frozen=True)
class NegativeBinomialLoss(ParametricLoss):
    """Half the negative binomial deviance, with a log link.

    Parameters
    ----------
    theta : float
        A count has the variance ``mean + mean**2 / theta``. To have it tuned, pass
        ``loss="negative_binomial"``.

    Examples
    --------
    >>> from skbilevel import NegativeBinomialLoss, PenalizedRegressor
    >>> model = PenalizedRegressor(NegativeBinomialLoss(2.0), alpha=0)
    >>> model.fit([[0], [0], [1], [1]], [0, 4, 2, 10]).predict([[0], [1]]).round(3)
    array([2., 6.])
    """

    theta: float

    def __post_init__(self) -> None:
        check_number("theta", self.theta, optional=False)

    def value(self, margins: Array, target: Array) -> Array:
        means, theta = self.predict(margins), self.theta
        # The log of the greater over the lesser keeps its digits, however great theta.
        gaps = np.abs(target - means) / (np.minimum(target, means) + theta)
        pooled = np.sign(target - means) * (target + theta) * np.log1p(gaps)
        logs = np.minimum(margins, np.log(means + _TINY))  # `predict` has a ceiling
        return np.asarray(xlogy(target, target) - target * logs - pooled)

    def gradient(self, margins: Array, target: Array) -> Array:
        means = self.predict(margins)
        return np.asarray((means - target) / (1 + means / self.theta))

    def curvature(self, margins: Array, target: Array) -> Array:
        means = self.predict(margins)
        shares = 1 / (1 + means / self.theta)
        return np.asarray(means * shares * shares * (1 + target / self.theta))

    def predict(self, margins: Array) -> Array:
        return _POISSON.predict(margins)

    def link(self, prediction: Array) -> Array:
        return _POISSON.link(prediction)

    def check_target(self, target: Array) -> None:
        if target.min() < 0:
            raise ValueError(
                "y must be non-negative for a negative binomial loss; its least value "
                f"is {target.min():g}."
            )

    def _describe_family(self) -> Family:
        return Family(
            Link.LOG,
            1.0,
            2.0,
            is_positive=True,
            is_multi_output=False,
            theta=self.theta,
        )

    @property
    def _parameter(self) -> float:
        return self.theta

    @staticmethod
    def _limit() -> ConvexLoss:
        return SummedLoss(_POISSON)

    @classmethod
    def _usual(cls, mean: Mean) -> ParametricLoss:
        return cls._estimate(mean, math.inf).loss

    @classmethod
    def _estimate(cls, mean: Mean, n_rows: float, slack: float = 0.0) -> Estimate:
        bounds = _LEAST_THETA, _LIMIT * max(mean(_target), 1.0)

        def misfit(log_theta: float) -> float:
            return mean(CountLikelihood(math.exp(log_theta)).of_each)

        found = minimize_scalar(misfit, bounds=np.log(bounds), method="bounded")
        gain = misfit(math.log(bounds[1])) - found.fun
        is_limit = bool(2 * gain <= _N_ERRORS**2 / n_rows)
        theta = bounds[1] if is_limit else math.exp(found.x)
        return Estimate(
            cls(theta), is_limit, bounds, CountLikelihood(theta), bounds[1] / _LIMIT
        )


def _target(margins: Array, target: Array) -> Array:
    return np.asarray(np.broadcast_to(target, margins.shape))


@dataclass(frozen=True)
class CountLikelihood(HeldOutLoss):
    """The negative log-likelihood of negative binomial counts."""

    theta: float

    def at(self, parameter: float) -> HeldOutLoss:
        return CountLikelihood(parameter)

    def of_each(self, margins: Array, target: Array) -> Array:
        """Return that of each output."""
        theta = self.theta
        # What is left of it where the mean is the target.
        saturated = betaln(target + 1, theta) + np.log(target + theta)
        saturated += theta * np.log1p(target / theta)
        saturated -= xlogy(target, target / (target + theta))
        return np.asarray(
            NegativeBinomialLoss(theta).value(margins, target) + saturated
        )

    def value(self, margins: Array, target: Array) -> Array:
        return np.asarray(self.of_each(margins, target).sum(axis=1))

    def gradient(self, margins: Array, target: Array) -> Array:
        return NegativeBinomialLoss(self.theta).gradient(margins, target)


#: The losses whose names leave their parameter open.
OPEN_LOSSES: dict[str, type[ParametricLoss]] = {
    "huber": HuberLoss,
    "negative_binomial": NegativeBinomialLoss,
}


@dataclass(frozen=True)
class _Statistic(RowScore):
    """Any function of the margins and the target, in the form that a data fit sums."""

    function: Callable[[Array, Array], Array]

    def value(self, margins: Array, target: Array) -> Array:
        return np.asarray(self.function(margins, target).mean(axis=1))


def mean_at(data_fit: RowDataFit, coef: Array, margins: Array | None = None) -> Mean:
    """Return the means over a single model's rows, wherever those are kept."""
    image = data_fit.at(coef).image if margins is None else margins
    total = float(data_fit.weights.sum())
    return lambda function: (
        float(replace(data_fit, loss=_Statistic(function)).at(coef, image).values[0])
        / total
    )

"""Pointwise losses of a linear model's margins.

Margins have shape (n_models, n_outputs, n_rows), and a target (n_outputs, n_rows).
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from skbilevel.linear.family import Family, Link
from skbilevel.optim.arrays import Array

# exp overflows a little above this.
_MAX_EXPONENT = 700.0
# The share that stands in for a class with no rows, whose intercept has no minimum.
_ABSENT = 1e-30
# Near the cube root of the machine precision, central differences err least.
_DIFFERENCE_STEP = 1e-5
# In float32, exponents stay within this of zero. That loses nothing to rounding, and
# keeps products clear of the subnormal numbers, on which processors are slow.
_MAX_FLOAT32_EXPONENT = 30.0


class RowLoss(ABC):
    """A smooth, non-negative loss of each row's margins."""

    #: Whether it is half the squared error.
    is_quadratic = False

    @abstractmethod
    def value(self, margins: Array, target: Array) -> Array:
        """Return each row's loss, of shape (n_models, n_rows)."""

    @abstractmethod
    def gradient(self, margins: Array, target: Array) -> Array:
        """Return the derivative in each margin."""

    def on(self, target: Array) -> Callable[[Array], LossState]:
        """Return a function that evaluates the loss of `target` at given margins."""
        return partial(LossState, self, target)


class RowScore(RowLoss):
    """A value for each row, which nothing differentiates."""

    def gradient(self, margins: Array, target: Array) -> Array:
        return np.zeros_like(margins)


class LossState:
    """A loss at given margins. A subclass shares the work between its derivatives."""

    def __init__(self, loss: RowLoss, target: Array, margins: Array) -> None:
        self._loss, self._target, self._margins = loss, target, margins

    def value(self) -> Array:
        """Return each row's loss."""
        return self._loss.value(self._margins, self._target)

    def gradient(self, weights: Array) -> Array:
        """Return the derivatives, times `weights` of shape (n_models, n_rows)."""
        gradient = self._loss.gradient(self._margins, self._target)
        gradient *= weights[:, None]
        return gradient

    def curvature(self) -> Array:
        """Return what `ConvexLoss.curvature` does."""
        assert isinstance(self._loss, ConvexLoss), "the data fit has checked it"
        return self._loss.curvature(self._margins, self._target)


class ConvexLoss(RowLoss):
    """A loss that a model can be fitted to."""

    #: Whether adding one number to all of a row's margins changes nothing.
    is_redundant = False
    #: Whether its `LossState` works in float32 if the margins have that type.
    has_float32 = False

    @property
    @abstractmethod
    def family(self) -> Family:
        """Its link, its variance function and their like."""

    @abstractmethod
    def curvature(self, margins: Array, target: Array) -> Array:
        """Return the second derivative in each margin, or one for all outputs."""

    @abstractmethod
    def baseline(self, target: Array, weights: Array) -> Array:
        """Return the best constant margins, of shape (n_models, n_outputs)."""

    def encode(self, codes: Array, n_classes: int) -> Array:
        """Turn class numbers into targets of -1 and 1: one output, or one per class."""
        outputs = np.arange(n_classes)[int(n_classes == 2) :, None]
        return np.where(codes == outputs, 1.0, -1.0)

    def predict(self, margins: Array) -> Array:
        """Return a regressor's predictions."""
        return margins

    def check_target(self, target: Array) -> None:
        """Refuse a regression target outside the loss's domain."""

    def apply_curvature(self, curvature: Array, change: Array) -> Array:
        """Return how `gradient` responds to a `change` of the margins."""
        response: Array = curvature * change
        return response

    def diagonal(self, curvature: Array) -> Array:
        """Return the diagonal of each row's Hessian, for a preconditioner."""
        return curvature

    def curvature_slopes(
        self, margins: Array, target: Array, curvature: Array, in_hessians: Array
    ) -> Array:
        """Take a gradient in the rows' whole Hessians back to one model's margins.

        Differences spare a loss from supplying a third derivative. The harmonic mean of
        those to either side is as exact as a central one, and 0 where curvature jumps.
        """
        step = _DIFFERENCE_STEP * (1 + np.abs(margins))
        above, below = self.curvature(
            np.stack([margins + step, margins - step]), target
        )
        rise, fall = above - curvature, curvature - below
        is_smooth = np.sign(rise) * np.sign(fall) > 0
        slopes = (
            2 * is_smooth * (rise / np.where(is_smooth, rise + fall, 1)) * fall / step
        )
        return np.asarray(slopes * np.einsum("kkn->kn", in_hessians))


def weighted_mean(target: Array, weights: Array) -> Array:
    """Return each model's mean target, of shape (n_models, n_outputs)."""
    mean: Array = weights @ target.T / weights.sum(axis=1, keepdims=True)
    return mean


class SquaredLoss(ConvexLoss):
    """Half the squared error, summed over the outputs."""

    is_quadratic = True
    family = Family(power=0.0, factor=2.0)

    def value(self, margins: Array, target: Array) -> Array:
        value: Array = 0.5 * np.square(margins - target).sum(axis=1)
        return value

    def gradient(self, margins: Array, target: Array) -> Array:
        residual: Array = margins - target
        return residual

    def curvature(self, margins: Array, target: Array) -> Array:
        return np.ones_like(margins[:, :1])

    def baseline(self, target: Array, weights: Array) -> Array:
        return weighted_mean(target, weights)


class ClassLoss(ConvexLoss):
    """A loss that comes with class probabilities."""

    has_float32 = True
    family = Family(Link.LOGIT, has_known_dispersion=True)

    @abstractmethod
    def log_probabilities(self, margins: Array) -> Array:
        """Return shape (n_models, n_classes, n_rows)."""


class BinomialLoss(ClassLoss):
    """The log loss of two classes, with one margin and targets of -1 and 1."""

    def on(self, target: Array) -> Callable[[Array], LossState]:
        return partial(_BinomialState, self, target)

    def log_probabilities(self, margins: Array) -> Array:
        logs: Array = -np.logaddexp(0, np.concatenate([margins, -margins], axis=1))
        return logs

    def value(self, margins: Array, target: Array) -> Array:
        agreement = margins[:, 0] * target
        value: Array = np.log1p(np.exp(-np.abs(agreement))) - np.minimum(agreement, 0)
        return value

    def gradient(self, margins: Array, target: Array) -> Array:
        odds: Array = margins * target
        np.exp(np.minimum(odds, _MAX_EXPONENT, out=odds), out=odds)
        np.subtract(-1.0, odds, out=odds)
        np.divide(target, odds, out=odds)
        return odds

    def curvature(self, margins: Array, target: Array) -> Array:
        odds = np.exp(-np.abs(margins))
        curvature: Array = odds / np.square(1 + odds)
        return curvature

    def baseline(self, target: Array, weights: Array) -> Array:
        no, yes = (weighted_mean(side, weights) for side in (target < 0, target > 0))
        logit: Array = np.log(np.maximum(yes, _ABSENT) / np.maximum(no, _ABSENT))
        return logit


class MultinomialLoss(ClassLoss):
    """The log loss of the softmax, with one margin per class and one-hot targets."""

    is_redundant = True

    def on(self, target: Array) -> Callable[[Array], LossState]:
        n_classes, n_rows = target.shape
        codes = (np.arange(n_classes, dtype=target.dtype) @ target).astype(np.intp)
        return partial(_MultinomialState, codes * n_rows + np.arange(n_rows))

    def encode(self, codes: Array, n_classes: int) -> Array:
        return np.asarray(codes == np.arange(n_classes)[:, None], dtype=np.float64)

    def log_probabilities(self, margins: Array) -> Array:
        shifted = margins - margins.max(axis=1, keepdims=True)
        logs: Array = shifted - np.log(np.exp(shifted).sum(axis=1, keepdims=True))
        return logs

    def value(self, margins: Array, target: Array) -> Array:
        logs = self.log_probabilities(margins)
        value: Array = -np.einsum("mkn,kn->mn", logs, target)
        return value

    def gradient(self, margins: Array, target: Array) -> Array:
        residual = softmax(margins)
        # Where p is nearly 1, the other classes' sum has the digits that p - 1 lacks.
        residual *= 1 - target
        residual -= target * residual.sum(axis=1, keepdims=True)
        return residual

    def curvature(self, margins: Array, target: Array) -> Array:
        """Return the probabilities, which determine ``diag(p) - p p'``."""
        return softmax(margins)

    def apply_curvature(self, curvature: Array, change: Array) -> Array:
        mean = np.einsum("...kn,...kn->...n", curvature, change)
        response: Array = change - mean[..., None, :]
        response *= curvature
        return response

    def diagonal(self, curvature: Array) -> Array:
        diagonal: Array = curvature * (1 - curvature)
        return diagonal

    def curvature_slopes(
        self, margins: Array, target: Array, curvature: Array, in_hessians: Array
    ) -> Array:
        joint = np.einsum("kln,ln->kn", in_hessians, curvature)
        change = np.einsum("kkn->kn", in_hessians) - 2 * joint
        return self.apply_curvature(curvature, change)

    def baseline(self, target: Array, weights: Array) -> Array:
        logs = np.log(np.maximum(weighted_mean(target, weights), _ABSENT))
        centred: Array = logs - logs.mean(axis=1, keepdims=True)
        return centred


class _BinomialState(LossState):
    @cached_property
    def _odds(self) -> Array:
        """The odds of each row's label."""
        odds: Array = self._margins * self._target
        limit = _MAX_FLOAT32_EXPONENT if odds.dtype == np.float32 else _MAX_EXPONENT
        return np.asarray(np.exp(odds.clip(-limit, limit, out=odds), out=odds))

    def value(self) -> Array:
        if self._odds.min() < np.exp(1 - _MAX_FLOAT32_EXPONENT):  # it may be clipped
            return super().value()
        # This is log1p, which NumPy does not vectorise: a log, and its rounding undone.
        against = 1 / self._odds[:, 0]
        total = 1 + against
        against -= total - 1
        against /= total
        against += np.log(total)
        return np.asarray(against)

    def gradient(self, weights: Array) -> Array:
        gradient: Array = np.subtract(-1.0, self._odds)
        np.divide(self._target, gradient, out=gradient)
        gradient *= weights[:, None]
        return gradient

    def curvature(self) -> Array:
        total = 1 + self._odds
        curvature: Array = self._odds / total
        curvature /= total
        return curvature


class _MultinomialState(LossState):
    """Keeps the label's odds apart from the other classes'.

    Where its probability is nearly 1, their sum has the digits that ``p - 1`` lacks.
    """

    def __init__(self, labels: Array, margins: Array) -> None:
        #: The place of each row's label among one model's flattened margins.
        self._labels = labels
        odds = np.subtract(margins, margins.max(axis=1, keepdims=True), order="C")
        flat = odds.reshape(len(odds), -1)
        self._log_own = flat.take(labels, axis=1)
        if odds.dtype == np.float32:
            odds.clip(-_MAX_FLOAT32_EXPONENT, 0, out=odds)
        self._odds = np.exp(odds, out=odds)
        self._own = flat.take(labels, axis=1)
        self._at_labels(odds, np.zeros_like(self._own))
        self._others = odds.sum(axis=1)

    def _at_labels(self, array: Array, values: Array) -> Array:
        for model, own in zip(array, values, strict=True):
            model.reshape(-1)[self._labels] = own
        return array

    def value(self) -> Array:
        return np.asarray(np.log1p(self._others + (self._own - 1)) - self._log_own)

    def gradient(self, weights: Array) -> Array:
        factors = weights / (self._own + self._others)
        return self._at_labels(self._odds * factors[:, None], -factors * self._others)

    def curvature(self) -> Array:
        factors = 1 / (self._own + self._others)
        return self._at_labels(self._odds * factors[:, None], factors * self._own)


def softmax(margins: Array) -> Array:
    """Return the class probabilities of multinomial margins."""
    odds: Array = margins - margins.max(axis=1, keepdims=True)
    np.exp(odds, out=odds)
    odds *= 1 / odds.sum(axis=1, keepdims=True)
    return odds


def log_loss_for(n_classes: int) -> ClassLoss:
    """Return the log loss in the form that scikit-learn fits."""
    return BinomialLoss() if n_classes == 2 else MultinomialLoss()

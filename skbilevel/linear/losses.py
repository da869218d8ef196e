"""Pointwise losses of a linear model's margins.

Margins have shape (n_models, n_outputs, n_rows), and a target (n_outputs, n_rows).
"""

from abc import ABC, abstractmethod

import numpy as np

from skbilevel.optim.arrays import Array

# exp overflows a little above this.
_MAX_EXPONENT = 700.0
# The share that stands in for a class with no rows, whose intercept has no minimum.
_ABSENT = 1e-30


class RowLoss(ABC):
    """A smooth, non-negative loss of each row's margins."""

    @abstractmethod
    def value(self, margins: Array, target: Array) -> Array:
        """Return each row's loss, of shape (n_models, n_rows)."""

    @abstractmethod
    def gradient(self, margins: Array, target: Array) -> Array:
        """Return the derivative in each margin."""


class ConvexLoss(RowLoss):
    """A loss that a model can be fitted to."""

    is_quadratic = False
    #: Whether adding one number to all of a row's margins changes nothing.
    is_redundant = False

    @abstractmethod
    def curvature(self, margins: Array, target: Array) -> Array:
        """Return the second derivative in each margin, or one for all outputs."""

    @abstractmethod
    def baseline(self, target: Array, weights: Array) -> Array:
        """Return the best constant margins, of shape (n_models, n_outputs)."""

    @property
    def is_halved(self) -> bool:
        """Whether it is half of the figure that is usually reported."""
        return self.is_quadratic

    def encode(self, codes: Array, n_classes: int) -> Array:
        """Turn class numbers into targets of -1 and 1: one output, or one per class."""
        outputs = np.arange(n_classes)[int(n_classes == 2) :, None]
        return np.where(codes == outputs, 1.0, -1.0)

    def predict(self, margins: Array) -> Array:
        """Return a regressor's predictions."""
        return margins

    def variance(self, predictions: Array) -> Array:
        """Return how a regressor's target varies about them, up to a factor."""
        return np.ones_like(predictions)

    def check_target(self, target: Array) -> None:
        """Refuse a regression target outside the loss's domain."""

    def apply_curvature(self, curvature: Array, change: Array) -> Array:
        """Return how `gradient` responds to a `change` of the margins."""
        response: Array = curvature * change
        return response

    def diagonal(self, curvature: Array) -> Array:
        """Return the diagonal of each row's Hessian, for a preconditioner."""
        return curvature


def weighted_mean(target: Array, weights: Array) -> Array:
    """Return each model's mean target, of shape (n_models, n_outputs)."""
    mean: Array = weights @ target.T / weights.sum(axis=1, keepdims=True)
    return mean


class SquaredLoss(ConvexLoss):
    """Half the squared error, summed over the outputs."""

    is_quadratic = True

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

    @abstractmethod
    def log_probabilities(self, margins: Array) -> Array:
        """Return shape (n_models, n_classes, n_rows)."""


class BinomialLoss(ClassLoss):
    """The log loss of two classes, with one margin and targets of -1 and 1."""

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
        response: Array = curvature * change
        response -= curvature * response.sum(axis=1, keepdims=True)
        return response

    def diagonal(self, curvature: Array) -> Array:
        diagonal: Array = curvature * (1 - curvature)
        return diagonal

    def baseline(self, target: Array, weights: Array) -> Array:
        logs = np.log(np.maximum(weighted_mean(target, weights), _ABSENT))
        centred: Array = logs - logs.mean(axis=1, keepdims=True)
        return centred


def softmax(margins: Array) -> Array:
    """Return the class probabilities of multinomial margins."""
    odds: Array = margins - margins.max(axis=1, keepdims=True)
    np.exp(odds, out=odds)
    odds *= 1 / odds.sum(axis=1, keepdims=True)
    return odds


def log_loss_for(n_classes: int) -> ClassLoss:
    """Return the log loss in the form that scikit-learn fits."""
    return BinomialLoss() if n_classes == 2 else MultinomialLoss()

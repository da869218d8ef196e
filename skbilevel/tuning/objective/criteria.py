"""The held-out losses that a search minimises."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from skbilevel.linear.family import Link
from skbilevel.linear.losses import ClassLoss, ConvexLoss, RowLoss, log_loss_for
from skbilevel.optim.arrays import Array
from skbilevel.optim.settings import choose
from skbilevel.tuning.data.training_set import TrainingSet

# exp(200) outweighs any criterion, and is still far from overflowing.
_MAX_EXPONENT = 200.0
# Near the cube root of the machine precision, central differences err least.
_DIFFERENCE_STEP = 1e-6
# No probability is told apart from zero below this logit, relative to the greatest.
# A class that a fold lacks would otherwise dwarf the spread of all the others.
_MIN_LOGIT = -40.0


@dataclass(frozen=True)
class Criterion:
    """A loss, and how its mean relates to a negative log-likelihood."""

    loss: RowLoss
    #: The criterion of a row is this times `loss`.
    factor: float = 1.0
    #: For a squared error of unknown variance, the number of terms in a row.
    n_gaussian: int = 0

    def with_scale(self, scale: Callable[[], float]) -> Criterion:
        """Return the criterion with its scale, which is computed if it needs one."""
        if not isinstance(self.loss, BoundedLoss):
            return self
        return replace(self, loss=replace(self.loss, scale=scale()))

    def as_likelihood(self) -> Criterion:
        """Read a bounded loss as a squared error, whose gains count by their share."""
        is_bounded = isinstance(self.loss, BoundedLoss | ExpectedErrorLoss)
        return replace(self, n_gaussian=1) if is_bounded else self

    def with_prior(self, mean: float, prior: float) -> tuple[float, float, float]:
        """Join the mean criterion and a negative log-prior per row.

        Returns a value that is `mean` when `prior` is 0, and its derivatives in
        both. For squared errors it orders points as ``log(mean) / 2 + prior`` does.
        """
        if not self.n_gaussian:
            return mean + self.factor * prior, 1.0, self.factor
        growth = math.exp(min(2 * prior / self.n_gaussian, _MAX_EXPONENT))
        return mean * growth, growth, 2 * mean * growth / self.n_gaussian


@dataclass(frozen=True)
class BrierLoss(RowLoss):
    """The squared error of the probabilities, scaled as scikit-learn scales it.

    The log loss's gradient is ``p - y``, and its Hessian is the Jacobian of p.
    """

    link: ConvexLoss

    def value(self, margins: Array, target: Array) -> Array:
        value: Array = np.square(self.link.gradient(margins, target)).sum(axis=1)
        return value

    def gradient(self, margins: Array, target: Array) -> Array:
        errors = self.link.gradient(margins, target)
        curvature = self.link.curvature(margins, target)
        return self.link.apply_curvature(curvature, 2 * errors)


def _log_loss(
    loss: ConvexLoss, margins: Array, target: Array
) -> tuple[ClassLoss, Array, Array, float]:
    """Return a log loss for any classifier, its arguments, and the margins' scale."""
    link, scale = log_loss_for(max(len(target), 2)), loss.family.logit_scale
    if loss.family.link is not Link.LOGIT:
        margins = scale * margins
        target = np.maximum(target, 0) if link.is_redundant else target
    return link, margins, target, scale


def label_probability(loss: ConvexLoss, margins: Array, target: Array) -> Array:
    """Return the probability that a classifier's margins give to each row's label."""
    link, logits, target, _ = _log_loss(loss, margins, target)
    return np.asarray(np.exp(-link.value(logits, target)))


def class_numbers(margins: Array) -> Array:
    """Return the class that margins, or a target, of shape (..., k, n_rows) mark."""
    if margins.shape[-2] == 1:
        return np.asarray(margins[..., 0, :] > 0, dtype=np.intp)
    return np.asarray(margins.argmax(axis=-2))


def class_logits(loss: ConvexLoss, margins: Array) -> Array:
    """Return a logit for each class, on the last axis but one, with a mean of zero."""
    logits = loss.family.logit_scale * margins
    if margins.shape[-2] == 1:
        return np.concatenate([-logits, logits], axis=-2) / 2
    logits = np.maximum(logits - logits.max(axis=-2, keepdims=True), _MIN_LOGIT)
    return np.asarray(logits - logits.mean(axis=-2, keepdims=True))


@dataclass(frozen=True)
class ExpectedErrorLoss(RowLoss):
    """One minus the probability of the label: bounded, so no row can dominate."""

    model_loss: ConvexLoss

    def value(self, margins: Array, target: Array) -> Array:
        link, logits, target, _ = _log_loss(self.model_loss, margins, target)
        return np.asarray(-np.expm1(-link.value(logits, target)))

    def gradient(self, margins: Array, target: Array) -> Array:
        link, logits, target, scale = _log_loss(self.model_loss, margins, target)
        factor = scale * np.exp(-link.value(logits, target))
        return np.asarray(factor[:, None] * link.gradient(logits, target))


@dataclass(frozen=True)
class BoundedLoss(RowLoss):
    """A regressor's loss, as ``loss / (scale + loss)``, which is below 1."""

    model_loss: ConvexLoss
    scale: float

    def value(self, margins: Array, target: Array) -> Array:
        losses = self.model_loss.value(margins, target)
        return np.asarray(losses / (self.scale + losses))

    def gradient(self, margins: Array, target: Array) -> Array:
        share = self.scale / (self.scale + self.model_loss.value(margins, target))
        gradient = self.model_loss.gradient(margins, target)
        return np.asarray((share**2 / self.scale)[:, None] * gradient)


@dataclass(frozen=True)
class PredictionError(RowLoss):
    """The squared error of a regressor that has another loss, or a link."""

    model_loss: ConvexLoss

    def value(self, margins: Array, target: Array) -> Array:
        return np.asarray(
            np.square(self.model_loss.predict(margins) - target).sum(axis=1)
        )

    def gradient(self, margins: Array, target: Array) -> Array:
        # A difference spares a user's loss from supplying the link's derivative.
        predict, step = (
            self.model_loss.predict,
            _DIFFERENCE_STEP * (1 + np.abs(margins)),
        )
        slope = (predict(margins + step) - predict(margins - step)) / (2 * step)
        return np.asarray(2 * (predict(margins) - target) * slope)


def read_criterion(
    name: str, loss: ConvexLoss, n_outputs: int, is_classifier: bool
) -> Criterion:
    """Return the criterion that `name` stands for with this model.

    A regressor's robust criterion has yet to be given its scale.
    """
    if loss.family.link is Link.LOGIT:
        options = {
            "auto": Criterion(loss),
            "log_loss": Criterion(loss),
            "deviance": Criterion(loss, 2.0),
            "brier": Criterion(BrierLoss(loss), n_gaussian=1),
        }
    else:
        # These losses leave the noise's size open, as a squared error does.
        own = Criterion(loss, loss.family.factor / n_outputs, n_outputs)
        options = {"auto": own, "deviance": own}
        if loss.is_quadratic:
            options["squared_error"] = own
        elif not is_classifier:
            options["squared_error"] = Criterion(
                PredictionError(loss), 1 / n_outputs, n_outputs
            )
    options["robust"] = Criterion(
        ExpectedErrorLoss(loss) if is_classifier else BoundedLoss(loss, 1.0)
    )
    return choose(
        "For this estimator, criterion",
        name,
        {k: partial(replace, v) for k, v in options.items()},
    )


def criterion_of(training: TrainingSet, name: str) -> Criterion:
    """Return the criterion that `name` stands for with a training set's model."""
    n_outputs, estimate = len(training.rows.target), training.model.estimate
    if estimate is not None and name == "auto":
        return Criterion(estimate.criterion, 1.0, estimate.criterion.n_gaussian)
    return read_criterion(name, training.loss, n_outputs, training.model.is_classifier)

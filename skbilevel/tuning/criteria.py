"""The held-out losses that a search minimises."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from skbilevel.linear.losses import ClassLoss, Loss
from skbilevel.optim.arrays import Array
from skbilevel.optim.settings import choose
from skbilevel.tuning.data import Task


@dataclass(frozen=True)
class Criterion:
    """A loss, and how its mean relates to a negative log-likelihood."""

    loss: Loss
    #: The criterion of a row is this times `loss`.
    factor: float = 1.0
    #: For a squared error of unknown variance, the number of terms in a row.
    n_gaussian: int = 0

    def with_prior(self, mean: float, prior: float) -> tuple[float, float, float]:
        """Join the mean criterion and a negative log-prior per row.

        Returns a value that is `mean` when `prior` is 0, and its derivatives in
        both. For squared errors it orders points as ``log(mean) / 2 + prior`` does.
        """
        if not self.n_gaussian:
            return mean + self.factor * prior, 1.0, self.factor
        growth = math.exp(min(2 * prior / self.n_gaussian, 200.0))
        return mean * growth, growth, 2 * mean * growth / self.n_gaussian


@dataclass(frozen=True)
class BrierLoss(Loss):
    """The squared error of the probabilities, scaled as scikit-learn scales it.

    The log loss's gradient is ``p - y``, and its Hessian is the Jacobian of p.
    """

    link: ClassLoss

    def value(self, margins: Array, target: Array) -> Array:
        value: Array = np.square(self.link.gradient(margins, target)).sum(axis=1)
        return value

    def gradient(self, margins: Array, target: Array) -> Array:
        errors = self.link.gradient(margins, target)
        curvature = self.link.curvature(margins, target)
        return self.link.apply_curvature(curvature, 2 * errors)


@dataclass(frozen=True)
class MissLoss(Loss):
    """One minus the probability of the label: bounded, so no row can dominate."""

    link: ClassLoss

    def value(self, margins: Array, target: Array) -> Array:
        value: Array = -np.expm1(-self.link.value(margins, target))
        return value

    def gradient(self, margins: Array, target: Array) -> Array:
        hit = np.exp(-self.link.value(margins, target))
        gradient: Array = hit[:, None] * self.link.gradient(margins, target)
        return gradient


def read_criterion(name: str, task: Task) -> Criterion:
    """Return the criterion that `name` stands for with this model."""
    loss = task.loss
    if isinstance(loss, ClassLoss):
        return choose(
            "For a classifier, criterion",
            name,
            {
                "auto": lambda: Criterion(loss),
                "log_loss": lambda: Criterion(loss),
                "deviance": lambda: Criterion(loss, 2.0),
                "brier": lambda: Criterion(BrierLoss(loss), n_gaussian=1),
                "robust": lambda: Criterion(MissLoss(loss)),
            },
        )
    n_targets = len(task.rows.target)
    squared = Criterion(loss, 2 / n_targets, n_gaussian=n_targets)
    names = ("auto", "squared_error", "deviance")
    return choose(
        "For a regressor, criterion", name, dict.fromkeys(names, lambda: squared)
    )

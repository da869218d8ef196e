"""Settles a loss's parameter on the training rows, by turns with the coefficients."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

from skbilevel.linear.parametric import (
    HuberLoss,
    Mean,
    ParametricLoss,
    huber_threshold,
    mean_at,
)
from skbilevel.linear.pointwise import SummedLoss
from skbilevel.optim.arrays import Array
from skbilevel.tuning.data.refit import fit_coefficients
from skbilevel.tuning.data.training_set import TrainingSet

#: The log of a parameter that is only a start may be off by this.
ROUGH = 0.2
#: An answer is settled once it moves by less than this.
EXACT = 1e-5
# Each turn takes a like share of what is left, so these are enough for any gross error.
_MAX_TURNS = 100
# The fits between the turns are this much more exact than those.
_FIT_SHARE = 1e-3


def with_loss(training: TrainingSet, loss: ParametricLoss) -> TrainingSet:
    """Return the training set under a loss whose parameter holds."""
    model = replace(training.model, loss=loss, estimate=None)
    return replace(training, model=model, loss=SummedLoss(loss))


def settle(
    training: TrainingSet,
    penalty: Array,
    choose: Callable[[Mean], ParametricLoss],
    tol: float,
) -> tuple[ParametricLoss, Array]:
    """Return a loss that `choose` finds again in its own fit, and that fit."""
    coef, last = None, math.inf
    for _ in range(_MAX_TURNS):
        coef = fit_coefficients(training, penalty, coef, _FIT_SHARE * tol)
        loss = choose(mean_at(training.data_fit(), coef[None]))
        if abs(last - (last := math.log(loss._parameter))) < tol:
            break
        training = with_loss(training, loss)
    assert coef is not None, "there was a turn"
    return loss, coef


def at_epsilon(epsilon: float) -> Callable[[Mean], ParametricLoss]:
    """Return the choice of a ``HuberRegressor``."""
    return lambda mean: HuberLoss(huber_threshold(mean, epsilon))

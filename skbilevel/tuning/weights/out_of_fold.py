"""Predicts each training row by models that did not train on it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from skbilevel.optim.arrays import Array
from skbilevel.tuning.data.dealing import deal_folds
from skbilevel.tuning.data.folds import held_out_weights
from skbilevel.tuning.hyperparameters.blocks import Weights
from skbilevel.tuning.hyperparameters.upper_variable import UpperVariable
from skbilevel.tuning.hyperparameters.weight_map import MIN_LOG_FACTOR, RowWeights
from skbilevel.tuning.objective.base import Coefs
from skbilevel.tuning.objective.criteria import criterion_of
from skbilevel.tuning.objective.cross_validation import CrossValidation
from skbilevel.tuning.setup import Setup

# The margins then have about two digits, which is all that ranking rows needs.
_FIT_TOL = 3e-3


@dataclass(frozen=True, eq=False)
class OutOfFold:
    """The folds of the training rows, under fixed penalties."""

    setup: Setup
    objective: CrossValidation
    #: Which rows a fold holds out, and which a fold uses on either side.
    is_held_out: Array
    is_used: Array

    @classmethod
    def of(cls, setup: Setup, log_penalties: Array) -> OutOfFold:
        """Prepare the search's own folds, or new ones if it trains one model."""
        training, given = setup.training, setup.dataset.weights
        folds = setup.folds
        if setup.dataset.has_validation or setup.dataset.is_leave_one_out:
            folds = deal_folds(training, folds[0].train, folds[0].penalties)
        rows = Weights(
            np.zeros(len(given)),
            weight_map=RowWeights.with_total_of(given),
            scale=training.scale,
            given=given,
        )
        objective = CrossValidation.of(
            folds,
            training.loss,
            criterion_of(training, "auto"),
            setup.workers,
            UpperVariable((rows,), log_penalties),
        )
        is_held_out = np.zeros(len(given), dtype=bool)
        is_held_out[np.flatnonzero(held_out_weights(folds))] = True
        is_used = is_held_out.copy()
        for fold in folds:
            is_used[fold.train_index] = True
        return cls(setup, objective, is_held_out & (given > 0), is_used)

    def fit(
        self, factors: Array, start: Coefs | None = None, tol: float = _FIT_TOL
    ) -> tuple[Array, Coefs]:
        """Return each row's margins, of shape (n_outputs, n_rows), and the models."""
        objective = self.objective
        coefs = objective.fit(log_factors(factors), start or objective.baseline, tol)
        return objective.out_of_fold(coefs, len(factors))[0], coefs


def log_factors(factors: Array) -> Array:
    """Return the upper variable that gives the rows these factors."""
    return np.asarray(np.log(np.maximum(factors, np.exp(MIN_LOG_FACTOR))))

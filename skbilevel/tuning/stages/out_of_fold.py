"""Predicts each training row by models that did not train on it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from skbilevel.optim.arrays import Array
from skbilevel.tuning.data.folds import Fold, held_out_weights
from skbilevel.tuning.hyperparameters.weight_map import RowWeights
from skbilevel.tuning.noise.evidence import distinct_ranks
from skbilevel.tuning.objective.base import Coefs
from skbilevel.tuning.objective.criteria import criterion_of
from skbilevel.tuning.objective.cross_validation import CrossValidation
from skbilevel.tuning.objective.fold_batch import WeightTuning
from skbilevel.tuning.stages.setup import Setup

#: A row's weight is at least exp(-40), which cancels even a target that is 1e8 off.
MIN_LOG_FACTOR = -40.0
# The folds that are made beside a held-out set, or beside leave-one-out.
_N_FOLDS = 5
# With fewer distinct rows than this, each must train the models that predict its like.
_MIN_DISTINCT_ROWS = 25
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
        is_whole = setup.dataset.has_validation or setup.dataset.is_leave_one_out
        folds = deal_folds(setup) if is_whole else setup.folds
        rows = RowWeights.like(given, np.ones(len(given)), np.zeros(len(given), int))
        objective = CrossValidation.of(
            folds,
            training.loss,
            criterion_of(training, "auto"),
            setup.workers,
            WeightTuning(rows, log_penalties, training.scale),
        )
        is_held_out = np.zeros(len(given), dtype=bool)
        is_held_out[np.flatnonzero(held_out_weights(folds))] = True
        is_used = is_held_out.copy()
        for fold in folds:
            is_used[fold.train.index[fold.train_weights.to_array() > 0]] = True
        return cls(setup, objective, is_held_out & (given > 0), is_used)

    def fit(self, factors: Array, start: Coefs | None = None) -> tuple[Array, Coefs]:
        """Return each row's margins, of shape (n_outputs, n_rows), and the models."""
        objective = self.objective
        coefs = objective.fit(
            log_factors(factors), start or objective.baseline, _FIT_TOL
        )
        return objective.out_of_fold(coefs, len(factors))[0], coefs


def log_factors(factors: Array) -> Array:
    """Return the upper variable that gives the rows these factors."""
    return np.asarray(np.log(np.maximum(factors, np.exp(MIN_LOG_FACTOR))))


def deal_folds(setup: Setup) -> list[Fold]:
    """Deal each class's rows out in the order of a fixed projection of their values.

    So the folds do not depend on the order of the rows, and copies stay together.
    """
    training, (whole,) = setup.training, setup.folds
    rows, rng = training.rows, np.random.default_rng(0)
    keys = rows.design.margins(rng.random((1, rows.design.n_columns, 1)))[0, 0]
    if rows.codes is None:
        keys = keys + rows.target[0]
    codes, turns = setup.codes, np.zeros(len(keys), np.intp)
    for code in np.unique(codes):
        (members,) = np.nonzero((codes == code) & (rows.weights > 0))
        ranks = distinct_ranks(keys[members])
        if ranks.max(initial=0) < _MIN_DISTINCT_ROWS:
            ranks = np.argsort(np.argsort(ranks, kind="stable"))
        turns[members] = ranks % _N_FOLDS
    folds = [
        training.split(k, turns != k, turns == k, rows.weights).if_usable()
        for k in range(_N_FOLDS)
    ]
    # The columns of `whole` may have been reduced.
    kept = [
        replace(fold, train=whole.train, test=whole.train, penalties=whole.penalties)
        for fold in folds
        if fold
    ]
    # With a row or so to each class, the one model trains on all and holds none out.
    return kept or [replace(whole, test=rows, test_weights=whole.train_weights)]

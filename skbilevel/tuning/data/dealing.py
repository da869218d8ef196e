"""Folds that a search makes itself, where `cv` gives it only one model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from skbilevel.optim.arrays import Array
from skbilevel.tuning.data.folds import Fold
from skbilevel.tuning.data.training_set import TrainingSet

# The folds that are made beside a held-out set, or beside leave-one-out.
_N_FOLDS = 5
# With fewer distinct rows than this, each must train the models that predict its like.
_MIN_DISTINCT_ROWS = 25
# Values that differ by less than this share of their spread differ only by rounding.
_ROUNDING = 1e-10


def distinct_ranks(values: Array) -> Array:
    """Return each value's rank among the distinct ones, which starts at 0."""
    order = np.argsort(values, kind="stable")
    ordered = values[order]
    limit = _ROUNDING * np.median(np.abs(ordered)) if len(values) else 0.0
    ranks = np.zeros(len(values), np.intp)
    ranks[order[1:]] = np.cumsum(np.diff(ordered) > limit)
    return ranks


def deal_folds(training: TrainingSet, whole: Fold) -> list[Fold]:
    """Deal each class's rows out in the order of a fixed projection of their values.

    So the folds do not depend on the order of the rows, and copies stay together.
    """
    rows, rng = training.rows, np.random.default_rng(0)
    keys = rows.design.margins(rng.random((1, rows.design.n_columns, 1)))[0, 0]
    if rows.codes is None:
        keys = keys + rows.target[0]
    turns = np.zeros(len(keys), np.intp)
    codes = np.zeros_like(turns) if rows.codes is None else rows.codes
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

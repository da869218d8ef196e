"""Tells a real regime from gross errors, which strike anywhere in X."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import expit

from skbilevel.linear.losses import log_loss_for
from skbilevel.optim.arrays import Array
from skbilevel.tuning.data.dealing import N_FOLDS, deal_folds
from skbilevel.tuning.data.rows import Rows
from skbilevel.tuning.objective.criteria import Criterion
from skbilevel.tuning.objective.cross_validation import CrossValidation
from skbilevel.tuning.outer.options import OuterOptions
from skbilevel.tuning.outer.search_space import find_search_space
from skbilevel.tuning.outer.solver import PenaltySolver
from skbilevel.tuning.setup import Setup

# A regime has a row for each fold. A rare category may explain fewer outliers.
_MIN_ROWS = N_FOLDS


def lie_together(setup: Setup, is_outlier: Array, options: OuterOptions) -> Array:
    """Mark the outliers that the model's own columns foretell, from the other rows.

    A logistic regression learns where the outliers lie. There is a regime if it puts
    some rows' chances nearer to 1 than to their overall share, without having seen
    those rows. The rows at its edge then need to get that far only on a log scale.
    """
    own, loss = setup.training.rows, log_loss_for(2)
    codes = is_outlier[own.index].astype(np.intp)
    counts = np.bincount(codes, own.weights > 0, 2)
    if counts.min() < _MIN_ROWS:
        return np.zeros_like(is_outlier)
    rows = Rows(own.design, loss.encode(codes, 2), own.weights, codes, own.index)
    training = replace(setup.training, rows=rows, loss=loss)
    penalties = setup.penalties.for_one_output().tied(0.0)
    folds = deal_folds(training, rows, penalties)
    objective = CrossValidation.of(folds, loss, Criterion(loss), setup.workers)
    space = find_search_space(training.data_fit(), penalties.shares[:, 0] > 0, None)
    solver = PenaltySolver(replace(options.pilot(), callback=None), space)
    coefs = solver.minimize(objective, np.array([space.start]), objective.baseline).y
    chances = expit(objective.out_of_fold(coefs, len(is_outlier))[0, 0])
    share = np.average(codes, weights=own.weights)
    has_regime = np.count_nonzero(chances[is_outlier] > (1 + share) / 2) >= _MIN_ROWS
    return np.asarray(has_regime & is_outlier & (chances > np.sqrt(share)))

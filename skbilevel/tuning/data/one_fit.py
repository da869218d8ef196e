"""When one fit can stand for all the splits of leave-one-out."""

from __future__ import annotations

import numpy as np
from sklearn.model_selection import LeaveOneOut

from skbilevel.linear.direct.spectrum import MAX_DIRECT_SIDE
from skbilevel.optim.arrays import Array, Matrix
from skbilevel.tuning.data.dataset import FitArguments
from skbilevel.tuning.data.folds import Fold
from skbilevel.tuning.data.training_set import TrainingSet
from skbilevel.tuning.model.scale import LossScale
from skbilevel.tuning.model.scorers import read_scorers, uses_only_predictions


def leaves_one_out(
    arguments: FitArguments, X: Matrix | None, y: Array, weights: Array
) -> bool:
    """Tell whether to use one fit. X is None if a pipeline has yet to make it."""
    cv = arguments.search.cv
    if isinstance(cv, str):
        return True
    return (
        type(cv) is LeaveOneOut
        and X is not None
        and _is_exact(arguments, X, y, weights)
    )


def _is_exact(arguments: FitArguments, X: Matrix, y: Array, weights: Array) -> bool:
    """Tell whether the closed form gives just what a model for each row would."""
    search, model, used = arguments.search, arguments.model, weights[weights > 0]
    if not model.has_exact_leave_one_out or arguments.spec.weight:
        return False
    # In these cases the row that is left out changes the weights of the others.
    if model.is_balanced or (model.scale is not LossScale and np.ptp(used)):
        return False
    if (
        model.is_classifier
        and np.unique(y[weights > 0], return_counts=True)[1].min() < 2
    ):
        return False
    scorers = read_scorers(search.estimator, search.scoring).values()
    is_small = min(X.shape[0], X.shape[1] + 1) <= MAX_DIRECT_SIDE or bool(model.kernel)
    return len(used) > 2 and is_small and all(map(uses_only_predictions, scorers))


def whole_fold(training: TrainingSet, test_weights: Array) -> Fold:
    """Return the fold that trains on all the rows, and tests those that it can."""
    everything = np.ones(len(test_weights), dtype=bool)
    if len(training.rows.index) != len(everything):
        raise ValueError(
            "cv='loo' needs steps that keep the rows; use folds, as in cv=5."
        )
    fold = training.split(0, everything, everything, test_weights)
    # A model cannot predict a row if no other one, or none of its class, trains it.
    is_fitted, codes = fold.train_weights.to_array() > 0, training.rows.codes
    others = is_fitted.sum() if codes is None else np.bincount(codes, is_fitted)[codes]
    fold = fold.reweight_test(others > is_fitted)
    if not fold.test_weights.to_array().any():
        raise ValueError(
            "cv='loo' needs two rows of positive weight, of one class if y has "
            f"classes; got n_samples={len(everything)}."
        )
    return fold

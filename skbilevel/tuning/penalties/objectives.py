"""The upper objectives over penalties, of which the plan names one."""

from __future__ import annotations

from dataclasses import replace

from skbilevel.linear.proximal.solver import penalize_constants
from skbilevel.tuning.data.dealing import deal_folds
from skbilevel.tuning.objective.criteria import Criterion
from skbilevel.tuning.objective.cross_validation import CrossValidation
from skbilevel.tuning.objective.direct import DirectObjective
from skbilevel.tuning.objective.leave_one_out import leaving_one_out
from skbilevel.tuning.objective.targets import targets_on_folds
from skbilevel.tuning.setup import Setup


def on_folds(setup: Setup, criterion: Criterion) -> CrossValidation:
    """Return the objective that fits a model to each fold.

    A column with no penalty stays at zero in a fold where it is constant.
    """
    folds = []
    for fold in setup.folds:
        own, design = fold.penalties, fold.train.design
        if not own.shares[: design.n_features].all():
            shares = penalize_constants(
                own.shares, design, fold.train_weights.to_array()
            )
            own = replace(own, shares=shares)
        folds.append(replace(fold, penalties=own))
    return CrossValidation.of(folds, setup.training.loss, criterion, setup.workers)


def on_one_fit(setup: Setup, criterion: Criterion) -> DirectObjective:
    """Return leave-one-out, from one model of all the rows."""
    training, (whole,) = setup.training, setup.folds

    def make_folds() -> CrossValidation:
        folds = deal_folds(training, whole.train, whole.penalties)
        return on_folds(setup.with_folds(folds), criterion)

    return leaving_one_out(whole, training, criterion, make_folds)


def by_target(setup: Setup, criterion: Criterion) -> DirectObjective:
    """Return the closed form of `on_folds`, for a ridge penalty for each target."""
    return targets_on_folds(setup.folds, setup.training.loss, criterion, setup.workers)

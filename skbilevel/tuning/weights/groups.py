"""Learns a weight for each class or each source, under fixed penalties.

The weights stay equal unless the folds or the trusted rows speak against that, beyond
chance. A shrinkage of 0 asks for the criterion's minimum regardless.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from skbilevel.optim.arrays import Array
from skbilevel.optim.box import Box
from skbilevel.tuning.data.folds import Fold
from skbilevel.tuning.hyperparameters.feature_groups import Groups
from skbilevel.tuning.hyperparameters.prior import Prior
from skbilevel.tuning.hyperparameters.spec import WeightSpec
from skbilevel.tuning.hyperparameters.weight_map import GroupWeights
from skbilevel.tuning.objective.criteria import criterion_of
from skbilevel.tuning.outer.options import OuterOptions, Start
from skbilevel.tuning.setup import Setup
from skbilevel.tuning.weights.bad_sources import examine_sources
from skbilevel.tuning.weights.out_of_fold import OutOfFold
from skbilevel.tuning.weights.problem import (
    DEFAULT_SHRINKAGE,
    LOG_WEIGHT_BOUNDS,
    NO_LEVERAGE,
    WeightProblem,
    over_weights,
    variances_of,
    weight_variable,
    weighted_folds,
)

# Once the folds have shown that the sources differ, a log weight may move far.
_BAD_SOURCE_SHRINKAGE = 0.1
# A column with this many times its usual variance may be in other units.
_OTHER_UNITS = 25


@dataclass(frozen=True, eq=False)
class _GroupTuning:
    """What the problems of one search have in common."""

    setup: Setup
    groups: Groups
    log_penalties: Array
    options: OuterOptions
    #: The scale of a regression's bounded criterion.
    scale: float = 1.0

    def problem(
        self,
        folds: list[Fold],
        criterion: str,
        shrinkage: float | None,
        centre: Array | None = None,
    ) -> WeightProblem:
        """Return the problem on these folds, by default from equal weights."""
        setup, n_groups = self.setup, len(self.groups.names)
        prior = Prior(
            DEFAULT_SHRINKAGE if shrinkage is None else shrinkage,
            np.zeros(n_groups) if centre is None else centre,
            np.ones(n_groups),
        )
        by_group = GroupWeights(setup.dataset.weights, self.groups.index, n_groups)
        variable = weight_variable(setup, by_group, prior, self.log_penalties)
        objective = over_weights(
            setup,
            weighted_folds(setup, folds, criterion),
            criterion_of(setup.training, criterion).with_scale(lambda: self.scale),
            variable,
        )
        start = Start(prior, objective.baseline, self.options)
        return WeightProblem(setup, objective, start, variable.bounds, self.groups)

    def best_of(
        self,
        problem: WeightProblem,
        folds: list[Fold],
        shrinkage: float | None,
        centres: list[Array],
    ) -> WeightProblem:
        """Return a problem, or its like about another centre if that is better."""
        others = [
            self.problem(
                folds, self.setup.criterion, shrinkage, x.clip(*LOG_WEIGHT_BOUNDS)
            )
            for x in centres
        ]
        return (
            min(problem, *others, key=lambda p: p.evaluate().fun) if others else problem
        )


def whole_problem(
    setup: Setup, spec: WeightSpec, log_penalties: Array, options: OuterOptions
) -> WeightProblem:
    """Return the problem in which all the rows of X are one group."""
    groups = Groups(["all"], np.zeros(len(setup.dataset.y), np.intp))
    tuning = _GroupTuning(setup, groups, log_penalties, options)
    return replace(tuning.problem(setup.folds, setup.criterion, 0.0), groups=None)


def class_problem(
    setup: Setup, spec: WeightSpec, log_penalties: Array, options: OuterOptions
) -> WeightProblem:
    """Return the problem of one weight for each class."""
    groups = Groups(np.asarray(setup.training.classes).tolist(), setup.codes)
    tuning = _GroupTuning(setup, groups, log_penalties, options)
    return tuning.problem(setup.folds, setup.criterion, spec.shrinkage)


def source_problem(
    setup: Setup,
    spec: WeightSpec,
    log_penalties: Array,
    options: OuterOptions,
    is_borrowed: Array | None = None,
) -> WeightProblem:
    """Return the problem of one weight for each source.

    `is_borrowed` marks the sources that no fold holds out, if there are any.
    """
    out_of_fold = OutOfFold.of(setup, log_penalties)
    found, folds = (
        examine_sources(out_of_fold, setup.sources),
        out_of_fold.objective.folds,
    )
    tuning = _GroupTuning(setup, setup.sources, log_penalties, options, found.scale)
    if setup.dataset.has_validation:
        problem = tuning.problem(setup.folds, setup.criterion, spec.shrinkage)
        centres = [x - x.min() / 2 for x in _in_like_units(setup)]
        if found.has_bad_source:
            # A source that is hard to predict may be the one like the trusted rows.
            centres.append(_without_bad_sources(tuning, folds, "auto", None).pilot().x)
        problem = tuning.best_of(problem, setup.folds, spec.shrinkage, centres)
        return replace(problem, typical_loss=found.typical_loss)
    if found.has_bad_source:
        return _without_bad_sources(tuning, folds, setup.criterion, spec.shrinkage)
    problem = tuning.problem(folds, setup.criterion, spec.shrinkage)
    if spec.shrinkage == 0:
        return problem
    if is_borrowed is None:
        return problem.without_steps()
    centres = [centre * is_borrowed for centre in _in_like_units(setup)]
    problem = tuning.best_of(problem, folds, spec.shrinkage, centres)
    return replace(problem, bounds=Box(*np.outer(LOG_WEIGHT_BOUNDS, is_borrowed)))


def _in_like_units(setup: Setup) -> list[Array]:
    """Return any log weights that take the leverage from sources of large columns.

    Such a source rules the fit, and so looks as good as any. The criterion has no slope
    until its weight has fallen by the square of its unit. The second centre drops it.
    """
    rows, sources = setup.training.rows, setup.sources
    own = sources.index[rows.index]
    variances = np.array(
        [variances_of(rows, own == k) for k in range(len(sources.names))]
    )
    usual = np.quantile(variances, 0.5, axis=0, method="lower")
    is_known = rows.design.varies(usual)
    ratios = (variances[:, is_known] / usual[is_known]).max(axis=1, initial=1.0)
    if not (is_large := ratios > _OTHER_UNITS).any():
        return []
    return [np.log(share / ratios) * is_large for share in (1.0, NO_LEVERAGE)]


def roles_of_sources(setup: Setup) -> tuple[Array, Array]:
    """Mark the sources that some fold trains on, and those that some fold holds out."""
    index = setup.sources.index
    trains, is_held_out = np.zeros((2, len(setup.sources.names)), bool)
    for fold in setup.folds:
        trains[index[fold.train_index]] = True
        is_held_out[index[fold.test_index]] = True
    return trains, is_held_out


def _without_bad_sources(
    tuning: _GroupTuning, folds: list[Fold], criterion: str, shrinkage: float | None
) -> WeightProblem:
    """Score without a bad source, whose own held-out rows would speak for it."""
    shrinkage = _BAD_SOURCE_SHRINKAGE if shrinkage is None else shrinkage
    first = tuning.problem(folds, "robust", shrinkage)
    factors = np.minimum(first.factors(first.pilot().x), 1)
    folds = [fold.reweight_test(factors) for fold in folds]
    # A classifier's bounded criterion would go on to favour the easiest good source.
    if criterion == "auto" and not tuning.setup.training.model.is_classifier:
        criterion = "robust"
    return tuning.problem(folds, criterion, shrinkage)

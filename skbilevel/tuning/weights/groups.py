"""Learns a weight for each class or each source, under fixed penalties.

The weights stay equal unless the folds or the trusted rows speak against that, beyond
chance. A shrinkage of 0 asks for the criterion's minimum regardless.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

from skbilevel.optim.arrays import Array
from skbilevel.optim.result import Result
from skbilevel.tuning.data.folds import Fold, held_out_weights
from skbilevel.tuning.hyperparameters.feature_groups import Groups, group_by_label
from skbilevel.tuning.hyperparameters.weight_map import GroupWeights
from skbilevel.tuning.objective.criteria import criterion_of
from skbilevel.tuning.objective.prior import Prior
from skbilevel.tuning.outer.options import OuterOptions, Start
from skbilevel.tuning.setup import Setup
from skbilevel.tuning.weights.bad_sources import SIGNIFICANCE, examine_sources
from skbilevel.tuning.weights.out_of_fold import OutOfFold
from skbilevel.tuning.weights.problem import WeightProblem, over_weights, weighted_folds

# The default priors on a log weight: it may move by about 1, and far once the folds
# have shown that the sources differ.
_SHRINKAGE = 1.0
_BAD_SOURCE_SHRINKAGE = 0.1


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
        shrinkage: float,
        centre: Array | None = None,
    ) -> WeightProblem:
        """Return the problem on these folds, by default from equal weights."""
        setup, n_groups = self.setup, len(self.groups.names)
        weight_map = GroupWeights(setup.dataset.weights, self.groups.index, n_groups)
        objective = over_weights(
            setup,
            weighted_folds(setup, folds, criterion),
            criterion_of(setup.training, criterion).with_scale(lambda: self.scale),
            weight_map,
            self.log_penalties,
        )
        prior = Prior(shrinkage, np.zeros(n_groups) if centre is None else centre)
        start = Start(prior, objective.baseline, self.options)
        return WeightProblem(objective, weight_map, start, groups=self.groups)


def class_problem(
    setup: Setup, shrinkage: float | None, log_penalties: Array, options: OuterOptions
) -> WeightProblem:
    """Return the problem of one weight for each class."""
    groups = Groups(np.asarray(setup.training.classes).tolist(), setup.codes)
    tuning = _GroupTuning(setup, groups, log_penalties, options)
    return _on_held_out_rows(tuning, shrinkage)


def source_problem(
    setup: Setup, shrinkage: float | None, log_penalties: Array, options: OuterOptions
) -> WeightProblem:
    """Return the problem of one weight for each source."""
    sources, n_rows = setup.dataset.sources, len(setup.dataset.y)
    assert sources is not None, "the plan has asked for them"
    groups = group_by_label("sources", sources, n_rows, "row")
    tuning = _GroupTuning(setup, groups, log_penalties, options)
    out_of_fold = OutOfFold.of(setup, log_penalties)
    found = examine_sources(out_of_fold, groups)
    tuning, folds = replace(tuning, scale=found.scale), out_of_fold.objective.folds
    if setup.dataset.has_validation:
        centre = None
        if found.has_bad_source:
            problem = _without_bad_sources(tuning, folds, "auto", None)
            centre = _pilot(problem).x
        return _on_held_out_rows(tuning, shrinkage, centre, found.typical_loss)
    if found.has_bad_source:
        return _without_bad_sources(tuning, folds, setup.criterion, shrinkage)
    strength = _SHRINKAGE if shrinkage is None else shrinkage
    problem = tuning.problem(folds, setup.criterion, strength)
    return problem if shrinkage == 0 else _at_its_start(problem)


def _pilot(problem: WeightProblem) -> Result:
    return problem.with_options(problem.start.options.pilot()).solve()


def _at_its_start(problem: WeightProblem) -> WeightProblem:
    return problem.with_options(problem.start.options.without_steps())


def _without_bad_sources(
    tuning: _GroupTuning, folds: list[Fold], criterion: str, shrinkage: float | None
) -> WeightProblem:
    """Score without a bad source, whose own held-out rows would speak for it."""
    shrinkage = _BAD_SOURCE_SHRINKAGE if shrinkage is None else shrinkage
    first = tuning.problem(folds, "robust", shrinkage)
    factors = np.minimum(first.weight_map.at(_pilot(first).x)[0], 1)
    folds = [fold.reweight_test(factors) for fold in folds]
    # A classifier's bounded criterion would go on to favour the easiest good source.
    if criterion == "auto" and not tuning.setup.training.model.is_classifier:
        criterion = "robust"
    return tuning.problem(folds, criterion, shrinkage)


def _on_held_out_rows(
    tuning: _GroupTuning,
    shrinkage: float | None,
    centre: Array | None = None,
    typical_loss: float = 0.0,
) -> WeightProblem:
    """Take the held-out rows at their word, if there are enough of them."""
    setup, strength = tuning.setup, _SHRINKAGE if shrinkage is None else shrinkage
    problem = tuning.problem(setup.folds, setup.criterion, strength, centre)
    if shrinkage == 0:
        return problem
    likelihood = tuning.problem(setup.folds, "auto", _SHRINKAGE, centre)
    is_needed = _gains_beyond_chance(likelihood, setup, typical_loss)
    return problem if is_needed else _at_its_start(problem)


def _gains_beyond_chance(
    problem: WeightProblem, setup: Setup, typical_loss: float
) -> bool:
    """Test the start against the best weights, by the held-out likelihood ratio.

    A few rows can all be easy by chance. So where the loss leaves the size of the
    noise open, that is at least the training rows' `typical_loss`.
    """
    criterion, result = criterion_of(setup.training, "auto"), _pilot(problem)
    before = float(result.history["fun"][0])
    dispersion = 0.5
    if criterion.n_gaussian:
        dispersion = max(before, criterion.factor * typical_loss) / criterion.n_gaussian
    weights = held_out_weights(problem.objective.folds)
    n_rows = weights.sum() ** 2 / (weights @ weights)  # Kish's effective sample size
    n_free = min(len(problem.start.x) - 1, problem.start.coefs[0].size)
    needed = dispersion * chdtri(max(n_free, 1), SIGNIFICANCE)
    return bool(n_rows * (before - result.fun) > needed)

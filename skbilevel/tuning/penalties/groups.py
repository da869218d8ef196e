"""Ties the penalties of several groups of columns to the best single penalty."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from skbilevel.optim.arrays import Array, dot
from skbilevel.tuning.hyperparameters.prior import Prior
from skbilevel.tuning.objective.base import (
    FoldObjective,
    Precision,
)
from skbilevel.tuning.outer.options import Start
from skbilevel.tuning.outer.shrinkage import PathRule, choose_shrinkage, z_score
from skbilevel.tuning.outer.solver import PenaltySolver, TiedOptimum
from skbilevel.tuning.penalties.problem import PenaltyProblem

# Variances within this factor of each other are too alike to centre a prior on.
_MIN_VARIANCE_RATIO = 4
# With the power 1, tied penalties act as one penalty on standardised columns.
_VARIANCE_POWERS = (0.5, 1.0)
# Another centre adds no free variable, so a gain of one standard error is enough.
_MIN_Z = 1
# Outer iterations for each shrinkage. Each starts from the last, so few are needed.
_SMALL_DATA_ITERATIONS = 6
_LARGE_DATA_ITERATIONS = 4


def start_tied(problem: PenaltyProblem) -> Start:
    """Find the best single penalty, and any centre and shrinkage that are better."""
    objective, solver, shrinkage = problem.objective, problem.solver, problem.shrinkage
    x = np.full(problem.n_groups, solver.space.start)
    # The user's backend refuses now, and not after the pilot runs with another.
    whole = objective.problem(Precision())
    for part, y in zip(whole.parts, whole.split(objective.baseline), strict=True):
        objective.backend_for(solver.options.backend).check(part, x, y)
    pilot = solver.with_options(solver.options.pilot())
    folds = objective if shrinkage is not None else objective.on_folds()
    tied = pilot.minimize_tied(folds, x, folds.start(x), is_global=True)
    centre = folds.prior
    if shrinkage is None:
        log_variances = problem.setup.groups.means(solver.space.log_variances, len(x))
        centred, tied = _choose_centre(folds.on_folds(), tied, log_variances, pilot)
        first = Start(Prior(centre=tied.x), tied.coefs, pilot.options)
        shrinkage = _choose_shrinkage(centred, first, solver.space.bounds)
        centre = centred.prior
    if folds is not objective:  # its models train on more rows than those folds' do
        tied = pilot.minimize_tied(
            objective.with_prior(centre), tied.x, objective.baseline
        )
    return Start(Prior(shrinkage, tied.x), tied.coefs, solver.options)


def start_from_level_prior(problem: PenaltyProblem) -> Start:
    """Find the best single penalty under its prior, and hold any groups near that."""
    objective, solver, prior = problem.objective, problem.solver, problem.level_prior
    assert prior is not None, "the weights have come first"
    if problem.n_groups == 1:
        prior = replace(prior, shrinkage=0.0) if problem.shrinkage == 0 else prior
        return Start(prior, objective.baseline, solver.options_for(objective, 1))
    pilot, bounds = solver.options.pilot(), solver.space.bounds
    tied = Start(prior, objective.baseline, pilot).minimize(objective.tied(), bounds)
    prior = Prior(0.0, np.repeat(tied.x, problem.n_groups), np.ones(problem.n_groups))
    if (shrinkage := problem.shrinkage) is None:
        first = Start(prior, tied.y, pilot)
        shrinkage = _choose_shrinkage(objective.on_folds(), first, bounds)
    return Start(replace(prior, shrinkage=shrinkage), tied.y, solver.options)


def _choose_shrinkage(
    objective: FoldObjective, start: Start, bounds: tuple[float, float]
) -> float:
    n_iter = _SMALL_DATA_ITERATIONS if objective.is_small else _LARGE_DATA_ITERATIONS
    rule = PathRule.for_groups(len(start.x), n_iter)
    return choose_shrinkage(objective, start, bounds, rule)[0]


def _choose_centre(
    objective: FoldObjective,
    tied: TiedOptimum,
    log_variances: Array,
    solver: PenaltySolver,
) -> tuple[FoldObjective, TiedOptimum]:
    """Centre the prior on a power of the groups' variances, if that is better."""
    direction = log_variances - log_variances.mean()
    if np.ptp(direction) < math.log(_MIN_VARIANCE_RATIO):
        return objective, tied
    for power in _VARIANCE_POWERS:
        if dot(solver.evaluate(objective, tied.x, tied.coefs).jac, direction) >= 0:
            break
        other = objective.with_prior(Prior(centre=power * direction))
        found = solver.minimize_tied(other, tied.x, tied.coefs)
        if found.value >= tied.value:
            break
        if z_score(objective.loss_decreases(tied.coefs, found.coefs)) < _MIN_Z:
            break
        objective, tied = other, found
    return objective, tied

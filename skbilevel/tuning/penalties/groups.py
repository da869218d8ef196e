"""Ties the penalties of several groups of columns to the best single penalty."""

from __future__ import annotations

import math

import numpy as np

from skbilevel.optim.arrays import Array, dot
from skbilevel.tuning.objective.base import (
    FoldObjective,
    Precision,
)
from skbilevel.tuning.objective.prior import Prior
from skbilevel.tuning.outer.options import Start
from skbilevel.tuning.outer.solver import PenaltySolver, TiedOptimum
from skbilevel.tuning.penalties.problem import PenaltyProblem
from skbilevel.tuning.penalties.shrinkage import choose_shrinkage, z_score

# Variances within this factor of each other are too alike to centre a prior on.
_MIN_VARIANCE_RATIO = 4
# With the power 1, tied penalties act as one penalty on standardised columns.
_VARIANCE_POWERS = (0.5, 1.0)
# Another centre adds no free variable, so a gain of one standard error is enough.
_MIN_Z = 1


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
        penalties = problem.setup.penalties
        log_variances = penalties.group_means(solver.space.log_variances, len(x))
        centred, tied = _choose_centre(folds.on_folds(), tied, log_variances, pilot)
        shrinkage, centre = choose_shrinkage(centred, tied, pilot), centred.prior
    if folds is not objective:  # its models train on more rows than those folds' do
        tied = pilot.minimize_tied(
            objective.with_prior(centre), tied.x, objective.baseline
        )
    return Start(Prior(shrinkage, tied.x), tied.coefs, solver.options)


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

"""Tunes penalties: first one, then the prior that ties several, then those."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from skbilevel.optim.arrays import Array, dot
from skbilevel.optim.result import Result
from skbilevel.tuning.hyperparameters.penalty_map import PenaltyMap
from skbilevel.tuning.objective.base import Observer, Precision, UpperObjective
from skbilevel.tuning.objective.prior import Prior
from skbilevel.tuning.stages.outer import PenaltySolver, TiedOptimum
from skbilevel.tuning.stages.shrinkage import choose_shrinkage, z_score

# Variances within this factor of each other are too alike to centre a prior on.
_MIN_VARIANCE_RATIO = 4
# With the power 1, tied penalties act as one penalty on standardised columns.
_VARIANCE_POWERS = (0.5, 1.0)
# Another centre adds no free variable, so a gain of one standard error is enough.
_MIN_Z = 1


def tune_penalties(
    objective: UpperObjective,
    penalties: PenaltyMap,
    n_groups: int,
    shrinkage: float | None,
    solver: PenaltySolver,
    observer: Observer,
) -> tuple[Result, float]:
    """Return the result of the last stage, and the shrinkage that it used."""
    x, coefs = np.full(n_groups, solver.space.start), objective.baseline
    _check_backend(objective, x, solver)
    if n_groups == 1:
        return solver.minimize(objective, x, coefs, observer), 0.0
    pilot = solver.with_options(solver.options.pilot())
    is_by_target = penalties.index.shape[1] > 1
    if is_by_target and not shrinkage:
        options = replace(pilot.options, tol=solver.options.tol, precision=Precision())
        x = _tune_each_target(objective, n_groups, solver.with_options(options))
        return solver.minimize(objective, x, coefs, observer), 0.0
    tied = pilot.minimize_tied(objective, x, coefs, is_global=True)
    if shrinkage is None:
        log_variances = penalties.group_means(solver.space.log_variances, n_groups)
        objective, tied = _choose_centre(objective, tied, log_variances, pilot)
        shrinkage = choose_shrinkage(objective, tied, pilot)
    objective = objective.with_prior(Prior(shrinkage, tied.x))
    return solver.minimize(objective, tied.x, tied.coefs, observer), shrinkage


def _check_backend(objective: UpperObjective, x: Array, solver: PenaltySolver) -> None:
    """Refuse the user's backend now, and not after the pilot runs with another."""
    problem = objective.problem(Precision())
    for part, y in zip(problem.parts, problem.split(objective.baseline), strict=True):
        solver.options.backend.check(part, x, y)


def _tune_each_target(
    objective: UpperObjective, n_targets: int, solver: PenaltySolver
) -> Array:
    """Tune each target alone: in a mean over targets, one in small units is lost."""
    start = np.array([solver.space.start])
    alone = (objective.for_target(target) for target in range(n_targets))
    return np.concatenate([solver.minimize(o, start, o.baseline).x for o in alone])


def _choose_centre(
    objective: UpperObjective,
    tied: TiedOptimum,
    log_variances: Array,
    solver: PenaltySolver,
) -> tuple[UpperObjective, TiedOptimum]:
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

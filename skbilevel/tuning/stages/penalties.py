"""Tunes penalties: first one, then the prior that ties several, then those."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from skbilevel.optim.arrays import Array, dot
from skbilevel.optim.optimizers.lbfgs import LBFGS
from skbilevel.optim.result import Result
from skbilevel.tuning.hyperparameters.penalty_map import PenaltyMap
from skbilevel.tuning.objective.base import (
    FoldObjective,
    Observer,
    Precision,
    UpperObjective,
)
from skbilevel.tuning.objective.prior import Prior
from skbilevel.tuning.stages.outer import PenaltySolver, TiedOptimum
from skbilevel.tuning.stages.ridge_start import ridge_minimum
from skbilevel.tuning.stages.shrinkage import choose_shrinkage, z_score
from skbilevel.tuning.stages.targets import tune_each_target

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
    *,
    may_jump: bool = False,
) -> tuple[Result, float]:
    """Return the result of the last stage, and the shrinkage that it used.

    With `may_jump`, the observer need not see any point but the best.
    """
    x, backend = np.full(n_groups, solver.space.start), solver.options.backend
    if n_groups == 1:
        is_default = (
            solver.options.optimizer is None and solver.options.max_iter is None
        )
        if (
            may_jump
            and is_default
            and (best := ridge_minimum(objective, solver.space)) is not None
        ):
            x[0], solver = (
                best,
                solver.with_options(replace(solver.options, optimizer=LBFGS())),
            )
        coefs = objective.start(x) if backend == backend.pilot() else objective.baseline
        return solver.minimize(objective, x, coefs, observer), 0.0
    _check_backend(objective, x, solver)
    if penalties.index.shape[1] > 1 and not shrinkage:
        x, coefs = tune_each_target(objective, n_groups, solver)
        return solver.minimize(objective, x, coefs, observer), 0.0
    pilot = solver.with_options(solver.options.pilot())
    folds = objective if shrinkage is not None else objective.on_folds()
    tied, centre = (
        pilot.minimize_tied(folds, x, folds.start(x), is_global=True),
        folds.prior,
    )
    if shrinkage is None:
        log_variances = penalties.group_means(solver.space.log_variances, n_groups)
        centred, tied = _choose_centre(folds.on_folds(), tied, log_variances, pilot)
        shrinkage, centre = choose_shrinkage(centred, tied, pilot), centred.prior
    if folds is not objective:  # its models train on more rows than those folds' do
        tied = pilot.minimize_tied(
            objective.with_prior(centre), tied.x, objective.baseline
        )
    objective = objective.with_prior(Prior(shrinkage, tied.x))
    return solver.minimize(objective, tied.x, tied.coefs, observer), shrinkage


def _check_backend(objective: UpperObjective, x: Array, solver: PenaltySolver) -> None:
    """Refuse the user's backend now, and not after the pilot runs with another."""
    problem = objective.problem(Precision())
    for part, y in zip(problem.parts, problem.split(objective.baseline), strict=True):
        objective.backend_for(solver.options.backend).check(part, x, y)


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

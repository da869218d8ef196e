"""The stages of a search: one penalty, then the prior that ties several, then those."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from skbilevel.optim.arrays import Array, dot
from skbilevel.optim.result import Result
from skbilevel.tuning.problem import FoldProblem, Observer
from skbilevel.tuning.shrinkage import choose_shrinkage, evidence
from skbilevel.tuning.solver import Solver, Tied
from skbilevel.tuning.variables import PenaltyMap


def tune_penalties(
    problem: FoldProblem,
    penalties: PenaltyMap,
    size: int,
    shrinkage: float | None,
    solver: Solver,
    observer: Observer,
) -> tuple[Result, float]:
    """Return the result of the last stage, and the shrinkage that it used."""
    x, y = np.full(size, solver.landscape.start), problem.baseline
    for stack in problem.stacks:  # before the earlier stages, which use another backend
        solver.method.backend.check(stack, x, stack.baseline)
    if len(x) == 1:
        return solver.run(replace(problem, observer=observer), x, y), 0.0
    pilot = solver.pilot()
    if penalties.index.shape[1] > 1 and not shrinkage:
        pilot = replace(pilot, method=pilot.method._replace(tol=solver.method.tol))
        x = np.concatenate([_tune_target(problem, t, pilot) for t in range(size)])
        return solver.run(replace(problem, observer=observer), x, y), 0.0
    tied = pilot.tied(problem, x, y, widely=True)
    if shrinkage is None:
        scales = penalties.group_means(solver.landscape.log_scales, size)
        problem, tied = _choose_centre(problem, tied, scales - scales.mean(), pilot)
        shrinkage = choose_shrinkage(problem, tied.x, tied.y, pilot)
    problem = replace(problem.held(tied.x, shrinkage), observer=observer)
    return solver.run(problem, tied.x, tied.y), shrinkage


def _tune_target(problem: FoldProblem, target: int, solver: Solver) -> Array:
    """Tune one target alone: in a mean over targets, one in small units is lost."""
    rows = {r for fold in problem.folds for r in (fold.train, fold.held_out)}
    alone = {r: r.for_output(target) for r in rows}
    folds = [
        replace(
            fold,
            train=alone[fold.train],
            held_out=alone[fold.held_out],
            penalties=fold.penalties
            and PenaltyMap(fold.penalties.index[:, :1], fold.penalties.shares[:, :1]),
        )
        for fold in problem.folds
    ]
    single = problem.on(folds)
    return solver.run(single, np.array([solver.landscape.start]), single.baseline).x


def _choose_centre(
    problem: FoldProblem, tied: Tied, scales: Array, solver: Solver
) -> tuple[FoldProblem, Tied]:
    """Centre the prior on a power of the columns' variances, if that is better.

    With the power 1, tied penalties act as one penalty on standardised columns.
    """
    if np.ptp(scales) < math.log(4):
        return problem, tied
    for power in (0.5, 1.0):
        if dot(solver.run(problem, tied.x, tied.y, max_iter=0).jac, scales) >= 0:
            break
        other = replace(problem, centre=power * scales)
        found = solver.tied(other, tied.x, tied.y)
        if (
            found.value >= tied.value
            or evidence(problem.loss_decreases(tied.y, found.y)) < 1
        ):
            break
        problem, tied = other, found
    return problem, tied

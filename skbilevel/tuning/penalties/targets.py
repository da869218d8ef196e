"""Tunes each target's penalty alone, since in a mean one in small units is lost."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from skbilevel.optim.arrays import Array
from skbilevel.optim.bracket import Knots
from skbilevel.tuning.hyperparameters.prior import Prior
from skbilevel.tuning.objective.base import (
    Coefs,
    FoldObjective,
    Precision,
)
from skbilevel.tuning.objective.direct import RidgePart, ridge_parts
from skbilevel.tuning.outer.options import Start
from skbilevel.tuning.outer.solver import PenaltySolver
from skbilevel.tuning.penalties.problem import PenaltyProblem

# A coordinate shrinks over about four units of the log penalty, so a grid of about this
# step sees every minimum. It covers the eigenvalues, and this much to either side.
_GRID_STEP = 2.0
_GRID_MARGIN = 1.0
# Beyond it there is one minimum at most. This step comes before the one to the bound,
# which may need a factorisation of its own.
_TAIL_STEP = 8.0


def start_each_target(problem: PenaltyProblem) -> Start:
    """Start at each target's own best penalty."""
    objective, solver = problem.objective, problem.solver
    if parts := ridge_parts(objective):
        x, coefs = _all_at_once(parts, problem.n_groups, solver), objective.baseline
    else:
        folds = objective.on_folds()
        x, coefs = _one_by_one(folds, problem.n_groups, solver)
        coefs = coefs if folds is objective else objective.baseline
    return Start(Prior(centre=x), coefs, solver.options)


def _one_by_one(
    objective: FoldObjective, n_targets: int, solver: PenaltySolver
) -> tuple[Array, Coefs]:
    options = replace(
        solver.options.pilot(), tol=solver.options.tol, precision=Precision()
    )
    start, solver = np.array([solver.space.start]), solver.with_options(options)
    alone = (objective.for_target(target) for target in range(n_targets))
    found = [solver.minimize(each, start, each.baseline) for each in alone]
    coefs = [np.hstack(fold) for fold in zip(*(each.y for each in found), strict=True)]
    return np.concatenate([each.x for each in found]), coefs


def _all_at_once(
    parts: Sequence[RidgePart], n_targets: int, solver: PenaltySolver
) -> Array:
    """Bracket every local minimum of every target, narrow them, and take the least."""
    space = solver.space
    spans = np.array([part.path.span(space.start) for part in parts])
    low, high = np.clip(
        [spans.min() - _GRID_MARGIN, spans.max() + _GRID_MARGIN], *space.bounds
    )
    grid = np.linspace(low, high, max(round((high - low) / _GRID_STEP), 1) + 1)

    def evaluate(targets: Array, x: Array) -> Knots:
        return Knots(x, *np.sum([part.curves(x, targets) for part in parts], axis=0))

    everyone = np.arange(n_targets)
    found = [(everyone, evaluate(everyone, np.full(n_targets, x))) for x in grid]
    for (targets, end), sign, bound in zip(
        (found[0], found[-1]), (-1, 1), space.bounds, strict=True
    ):
        for x in (sign * min(sign * end.x[0] + _TAIL_STEP, sign * bound), bound):
            falling = targets[(sign * end.slope < 0) & (end.x != x)]
            if len(falling):
                targets, end = falling, evaluate(falling, np.full(len(falling), x))
                found.append((targets, end))
    targets, knots = _by_target(found, "x")
    (left,) = np.nonzero(
        (np.diff(targets) == 0) & (knots.slope[:-1] < 0) & (knots.slope[1:] > 0)
    )
    brackets, owners = knots.between(left), targets[left]
    # About an eigenvalue, the logistic function of x is the share by which a coordinate
    # shrinks. The criterion is nearly quadratic in that, and on the tails exactly so.
    steps = brackets.narrow(
        lambda numbers, x: evaluate(owners[numbers], x),
        np.clip(brackets.middle, low, high),
        solver.options.tol,
    )
    minima = [(owners[numbers], each) for numbers, each in steps]
    targets, knots = _by_target([(targets, knots), *minima], "value")
    return np.asarray(knots.x[np.searchsorted(targets, everyone)])


def _by_target(found: list[tuple[Array, Knots]], key: str) -> tuple[Array, Knots]:
    """Join the knots of some targets, in the order of the target and then of `key`."""
    targets = np.concatenate([targets for targets, _ in found])
    knots = Knots(*np.hstack([each for _, each in found]))
    order = np.lexsort((getattr(knots, key), targets))
    return targets[order], knots.take(order)

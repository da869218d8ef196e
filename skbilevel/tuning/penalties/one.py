"""Where the search for one penalty starts."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from skbilevel.optim.bracket import Knots
from skbilevel.optim.optimizers.lbfgs import LBFGS
from skbilevel.tuning.hyperparameters.prior import Prior
from skbilevel.tuning.objective.direct import ridge_parts
from skbilevel.tuning.outer.options import Start
from skbilevel.tuning.penalties.problem import PenaltyProblem

# Cubics between points of this distance place a minimum to within the default tol.
_STEP = 0.5
# The points cover the eigenvalues, and this much to either side.
_MARGINS = (6.0, 4.0)
# A slope at an end of more than this share of the value may lead to a lower minimum.
_FLAT = 1e-4
# With more errors than this to compute, the usual search is quicker.
_MAX_ERRORS = 2**17


def start_from_scale(problem: PenaltyProblem) -> Start:
    """Start at the penalty that the scale of the data suggests."""
    objective, solver = problem.objective, problem.solver
    x, backend = np.array([solver.space.start]), solver.options.backend
    coefs = objective.start(x) if backend == backend.pilot() else objective.baseline
    return Start(Prior(centre=x), coefs, solver.options_for(objective, 1))


def start_at_ridge_minimum(problem: PenaltyProblem) -> Start:
    """Start at the least leave-one-out error, if that is cheap and not on a tail.

    On a small table the whole curve costs no more than one step of the outer loop,
    whose time is all Python's.
    """
    usual, space = start_from_scale(problem), problem.solver.space
    (part,) = ridge_parts(problem.objective)
    span, reach = part.path.span(space.start), part.path.reach(space.start)
    low = max(span[0] - _MARGINS[0], reach[0], space.bounds[0])
    grid = np.arange(low, min(span[1] + _MARGINS[1], reach[1], space.bounds[1]), _STEP)
    if not 0 < len(grid) * part.train.target.size <= _MAX_ERRORS:
        return usual
    targets = np.arange(len(part.train.target))
    curves = part.curves(np.tile(grid, len(targets)), targets.repeat(len(grid)))
    values, slopes = curves.reshape(2, len(targets), -1).sum(axis=1)
    best = int(values.argmin())
    left = best - int(slopes[best] > 0)
    falls_on = max(slopes[0], -slopes[-1]) > _FLAT * values[best]
    if falls_on or not 0 <= left < len(grid) - 1:
        return usual
    value, x = Knots(grid, values, slopes).between(np.array([left])).cubic_minimum()
    prior = Prior(centre=np.where(value < np.inf, x, grid[best]))
    # The search along one variable would go on to look for other minima.
    return Start(prior, usual.coefs, replace(usual.options, optimizer=LBFGS()))

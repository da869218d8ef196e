"""Moves the classes' weights to the best value of the user's score, which has no slope.

A likelihood asks for equal weights, but a balanced accuracy or an F1 score does not. So
this is a compass search, from the better of the criterion's weights and balanced ones.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from skbilevel.optim.arrays import Array
from skbilevel.optim.result import Result
from skbilevel.tuning.objective.base import Coefs
from skbilevel.tuning.outer.path import Visitor
from skbilevel.tuning.weights.problem import WeightProblem

# The steps in a log weight. A score is a step function, so shorter ones fit its noise.
_STEPS = (1.0, 0.5, 0.25)
# The search ends after this many points for each class, or after the second number.
_POINTS_PER_CLASS, _MAX_POINTS = 10, 60


def seek_best_score(
    problem: WeightProblem,
    found: Result,
    visitor: Visitor,
    last_scores: Callable[[], Array | None],
) -> None:
    """Show the scorers more weights. It is the visitor's observer that picks."""
    if last_scores() is None:
        return
    totals = np.bincount(problem.setup.codes, problem.setup.dataset.weights)
    balanced = -np.log(np.where(totals, totals, totals.max()))
    balanced -= balanced.mean()
    budget = min(_POINTS_PER_CLASS * len(totals), _MAX_POINTS)
    seen: set[bytes] = set()
    best: tuple[float, Array, Coefs] = -math.inf, found.x, found.y

    def improves(x: Array) -> bool:
        nonlocal best
        x = problem.bounds.clip(x - x.mean())
        if (key := (x.round(6) + 0.0).tobytes()) in seen or len(seen) >= budget:
            return False
        seen.add(key)
        coefs = visitor.visit(x, best[2])
        if is_better := (score := float(np.asarray(last_scores()).mean())) > best[0]:
            best = score, x, coefs
        return is_better

    for x in (found.x, balanced / 2, balanced):
        improves(x)
    # The rare classes come first, since their weights matter most.
    directions = list(np.eye(len(totals))[np.argsort(totals)])
    for step in _STEPS:
        for move in (sign * step * each for each in directions for sign in (1, -1)):
            while improves(best[1] + move):
                pass

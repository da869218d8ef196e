"""Chooses how firmly to tie penalties together, by nested cross-validation.

Rows that helped to fit the penalties cannot tell: by those rows, less shrinkage is
always better. So each nested split tunes the penalties without some of the rows, along
a path of decreasing shrinkage, and the path goes on while those rows improve.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skbilevel.optim.arrays import Array, dot
from skbilevel.tuning.objective.base import (
    Coefs,
    FoldObjective,
    LossDecreases,
    NestedSplit,
    Precision,
)
from skbilevel.tuning.objective.prior import Prior
from skbilevel.tuning.outer.solver import PenaltySolver, TiedOptimum

# A log penalty moves by about its gradient divided by the shrinkage. In multiples of a
# typical gradient, the path starts where the penalties move by a fifth,
_FIRST_SHRINKAGE = 5
# and with no sign of a gain they are tied so firmly that they hardly move at all.
_MAX_SHRINKAGE = 300
# Each step of the path divides the shrinkage by this,
_PATH_RATIO = math.sqrt(10)
# so this many cover four decades, after which the penalties are as good as free.
_MAX_PATH_STEPS = 8
# Outer iterations for each step. Each starts from the last, so few are needed.
_SMALL_DATA_ITERATIONS = 6
_LARGE_DATA_ITERATIONS = 4
# Only the direction of the change matters, so the inner solves can be this much looser.
_INNER_SLACK = 20
# On large data, this many rows set aside give a z-score that more would hardly change.
_ENOUGH_TEST_ROWS = 1500

# The z-score that a step needs grows with the log of the number of penalties, since
# more of them can overfit more, up to the usual two standard errors.
_Z_PER_LOG_SIZE = 0.6
_MAX_NEEDED_Z = 2.0
# A z-score that fewer rows than this make up counts for less, in proportion.
_MIN_EFFECTIVE_ROWS = 40
# With r the squared ratio of the needed z-score to the one found, a step earns the
# shrinkage ``_STEPS_PER_RATIO * r - _STEPS_BEYOND`` steps above its own. So a narrow
# pass, which may be luck, earns no more than the step before. A clear one earns half a
# step more, since the whole search has more rows than a nested split.
_STEPS_PER_RATIO = 1.5
_STEPS_BEYOND = 0.5
# At this ratio a step earns nothing.
_MAX_RATIO = 10.0

# Decreases are clipped at this many times their root mean square, or one row far out
# in X would decide. The limit depends on itself, and settles within a few rounds.
_CLIP_FACTOR = 5
_CLIP_ROUNDS = 3


class _PathPoint(NamedTuple):
    """Where the path of one nested split has got to."""

    split: NestedSplit
    #: The split's own best tied penalties.
    centre: Array
    x: Array
    tuning_coefs: Coefs
    testing_coefs: Coefs


def choose_shrinkage(
    objective: FoldObjective, tied: TiedOptimum, solver: PenaltySolver
) -> float:
    """Lower the shrinkage step by step, while unseen rows show that it helps."""
    gradient = _typical_gradient(objective, tied, solver)
    if not gradient:
        return 1.0  # no penalty would move under any shrinkage
    chosen, shrinkage = _MAX_SHRINKAGE * gradient, _FIRST_SHRINKAGE * gradient
    options = replace(solver.options, precision=Precision(_INNER_SLACK))
    points = _start_paths(objective, tied, solver.with_options(options))
    if not points:
        return chosen
    n_iter = _SMALL_DATA_ITERATIONS if objective.is_small else _LARGE_DATA_ITERATIONS
    solver = solver.with_options(replace(options, max_iter=n_iter))
    needed = min(max(_Z_PER_LOG_SIZE * math.log(len(tied.x) / 2), 0), _MAX_NEEDED_Z)
    least_ratio = _MAX_RATIO
    for _ in range(_MAX_PATH_STEPS):
        before, points = points, [_step(point, shrinkage, solver) for point in points]
        decreases = [
            fold
            for old, new in zip(before, points, strict=True)
            for fold in new.split.testing.loss_decreases(
                old.testing_coefs, new.testing_coefs
            )
        ]
        found = z_score(decreases, _MIN_EFFECTIVE_ROWS)
        ratio = min((needed / found) ** 2, _MAX_RATIO) if found > 0 else _MAX_RATIO
        has_passed, least_ratio = ratio < 1, min(least_ratio, ratio)
        # Once a step has passed clearly, a later pass need not be as clear.
        steps = (
            _STEPS_PER_RATIO * (least_ratio if has_passed else ratio) - _STEPS_BEYOND
        )
        chosen = min(chosen, shrinkage * _PATH_RATIO**steps)
        if not has_passed:
            break
        shrinkage /= _PATH_RATIO
    return chosen


def z_score(decreases: list[LossDecreases], min_rows: float = 1.0) -> float:
    """Return the mean decrease of the rows' losses, in standard errors.

    A standard error means little if a handful of rows make it up, as with nearly
    separable classes, so fewer than `min_rows` of them count for less.
    """
    limit = math.inf
    for _ in range(_CLIP_ROUNDS):
        sums = sum((fold(limit) for fold in decreases), np.zeros(4))
        weight, total, total_size, total_square = sums
        limit = min(limit, _CLIP_FACTOR * math.sqrt(total_square / weight))
    mean = total / weight
    error = math.sqrt(max(total_square / weight - mean**2, 0) / weight)
    if not error:
        return 0.0
    n_effective = total_size**2 / total_square
    return float(mean / error * min(n_effective / min_rows, 1.0))


def _typical_gradient(
    objective: FoldObjective, tied: TiedOptimum, solver: PenaltySolver
) -> float:
    """Return the size of the larger gradients of the summed log-likelihood."""
    start = solver.evaluate(objective, tied.x, tied.coefs)
    unit = objective.with_prior(Prior(1.0)).problem(Precision())
    sizes = np.abs(start.jac) / unit.known_curvature(start.fun)
    return dot(sizes, sizes) / float(sizes.sum()) if sizes.any() else 0.0


def _start_paths(
    objective: FoldObjective, tied: TiedOptimum, solver: PenaltySolver
) -> list[_PathPoint]:
    points, n_test = [], 0.0
    for split in objective.nested_splits(tied.coefs):
        # The one penalty is tuned again too, or it alone would have seen the rows.
        x, coefs, _ = solver.minimize_tied(split.tuning, tied.x, split.tuning_coefs)
        start = _PathPoint(split, x, x, coefs, split.testing_coefs)
        points.append(_move(start, x, coefs))
        n_test += split.testing.n_test
        if n_test >= _ENOUGH_TEST_ROWS and not objective.is_small:
            break
    return points


def _step(point: _PathPoint, shrinkage: float, solver: PenaltySolver) -> _PathPoint:
    objective = point.split.tuning.with_prior(Prior(shrinkage, point.centre))
    result = solver.minimize(objective, point.x, point.tuning_coefs)
    return _move(point, result.x, result.y)


def _move(point: _PathPoint, x: Array, coefs: Coefs) -> _PathPoint:
    """Return the point at x, with the models that the rows set aside will test."""
    split = point.split
    testing = (
        coefs if split.has_same_models else split.testing.fit(x, point.testing_coefs)
    )
    return _PathPoint(split, point.centre, x, coefs, testing)

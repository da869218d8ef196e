"""Chooses how firmly a prior holds penalties or weights, by nested cross-validation.

Rows that helped to fit the variables cannot tell: by those rows, less shrinkage is
always better. So each nested split tunes the variables without some of the rows, along
a path of decreasing shrinkage, and the path goes on while those rows improve.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skbilevel.optim.arrays import Array, dot
from skbilevel.optim.box import Box
from skbilevel.optim.optimizers.scalar import ScalarSearch
from skbilevel.tuning.hyperparameters.prior import Prior
from skbilevel.tuning.objective.base import (
    Coefs,
    FoldObjective,
    LossDecreases,
    NestedSplit,
    Precision,
)
from skbilevel.tuning.outer.options import OuterOptions, Start, minimize_objective
from skbilevel.tuning.outer.solver import minimize_tied

# A variable moves by about its gradient divided by the shrinkage. In multiples of a
# typical gradient, the path starts where they move by a fifth,
_FIRST_SHRINKAGE = 5
# and with no sign of a gain they are tied so firmly that they hardly move at all.
_MAX_SHRINKAGE = 300
# Each step of the path divides the shrinkage by this,
_PATH_RATIO = math.sqrt(10)
# so this many cover four decades, after which the variables are as good as free.
_MAX_PATH_STEPS = 8
# Only the direction of the change matters, so the inner solves can be this much looser.
_INNER_SLACK = 20
# On large data, this many rows set aside give a z-score that more would hardly change.
_ENOUGH_TEST_ROWS = 1500

# The z-score that less shrinkage needs grows with the log of the number of penalties,
# since more of them can overfit more, up to the usual two standard errors.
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
    #: The prior, about the split's own centre.
    prior: Prior
    x: Array
    tuning_coefs: Coefs
    testing_coefs: Coefs


class PathRule(NamedTuple):
    """When a step of the path counts as a gain, and how far each is solved."""

    #: The z-score that it needs, which fewer rows than `min_rows` make up only in part.
    needed: float
    min_rows: float
    max_iter: int
    #: The greatest shrinkage and the path's first, if the variables' scale is known.
    limits: tuple[float, float] | None = None
    max_steps: int = _MAX_PATH_STEPS

    @classmethod
    def for_groups(cls, n_groups: int, max_iter: int) -> PathRule:
        """Return the rule for so many variables of groups of columns."""
        needed = min(max(_Z_PER_LOG_SIZE * math.log(n_groups / 2), 0), _MAX_NEEDED_Z)
        return cls(needed, _MIN_EFFECTIVE_ROWS, max_iter)

    def in_unit(self, unit: float) -> PathRule:
        """Return the rule for rows of this mean weight, which pass for counts."""
        limits = self.limits and (unit * self.limits[0], unit * self.limits[1])
        needed, min_rows = self.needed * math.sqrt(unit), self.min_rows * unit
        return self._replace(needed=needed, min_rows=min_rows, limits=limits)


def choose_shrinkage(
    objective: FoldObjective,
    start: Start,
    bounds: tuple[float, float] | Box,
    rule: PathRule,
) -> tuple[float, float, Array]:
    """Lower the shrinkage step by step, while unseen rows show that it helps.

    Returns it, by how much the mean loss of those rows fell on the way, and the splits'
    mean x at the last step that helped.
    """
    if rule.limits is not None:
        chosen, shrinkage = rule.limits
    elif gradient := _typical_gradient(objective, start, bounds):
        chosen, shrinkage = _MAX_SHRINKAGE * gradient, _FIRST_SHRINKAGE * gradient
    else:
        return 1.0, 0.0, start.x  # nothing would move under any shrinkage
    options = replace(start.options, precision=Precision(_INNER_SLACK))
    points = _start_paths(objective, start._replace(options=options), bounds)
    if not points:
        return chosen, 0.0, start.x
    options, (needed, min_rows, *_) = replace(options, max_iter=rule.max_iter), rule
    least_ratio, gain, x = _MAX_RATIO, 0.0, start.x
    for _ in range(rule.max_steps):
        before = points
        points = [_step(point, shrinkage, bounds, options) for point in before]
        decreases = [
            fold
            for old, new in zip(before, points, strict=True)
            for fold in new.split.testing.loss_decreases(
                old.testing_coefs, new.testing_coefs
            )
        ]
        found = z_score(decreases, min_rows)
        ratio = min((needed / found) ** 2, _MAX_RATIO) if found > 0 else _MAX_RATIO
        has_passed, least_ratio = ratio < 1, min(least_ratio, ratio)
        # Once a step has passed clearly, a later pass need not be as clear.
        steps = (
            _STEPS_PER_RATIO * (least_ratio if has_passed else ratio) - _STEPS_BEYOND
        )
        chosen = min(chosen, shrinkage * _PATH_RATIO**steps)
        if not has_passed:
            break
        weight, total, *_ = sum((part(math.inf) for part in decreases), np.zeros(4))
        shrinkage, gain = shrinkage / _PATH_RATIO, gain + total / weight
        x = np.mean([point.x for point in points], axis=0)
    return chosen, gain, x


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
    objective: FoldObjective, start: Start, bounds: tuple[float, float] | Box
) -> float:
    """Return the size of the larger gradients of the summed log-likelihood."""
    options, weights = replace(start.options, max_iter=0), start.prior.weights
    found = minimize_objective(objective, start.x, start.coefs, bounds, options)
    unit = objective.with_prior(Prior(1.0)).problem(Precision())
    sizes = np.abs(found.jac) / unit.known_curvature(found.fun)
    moves = sizes if weights is None else sizes / np.where(weights, weights, 1)
    return dot(sizes, moves) / float(sizes.sum()) if sizes.any() else 0.0


def _start_paths(
    objective: FoldObjective, start: Start, bounds: tuple[float, float] | Box
) -> list[_PathPoint]:
    points, n_test = [], 0.0
    along_level = replace(start.options, optimizer=ScalarSearch())
    for split in objective.nested_splits(start.coefs):
        x, coefs = start.x, split.tuning_coefs
        if start.prior.weights is None:  # or the level alone would have seen the rows
            x, coefs, _ = minimize_tied(split.tuning, x, coefs, bounds, along_level)
        else:
            coefs = split.tuning.fit(x, coefs)
        prior = replace(start.prior, centre=x)
        first = _PathPoint(split, prior, x, coefs, split.testing_coefs)
        points.append(_move(first, x, coefs))
        n_test += split.testing.n_test
        if n_test >= _ENOUGH_TEST_ROWS and not objective.is_small:
            break
    return points


def _step(
    point: _PathPoint,
    shrinkage: float,
    bounds: tuple[float, float] | Box,
    options: OuterOptions,
) -> _PathPoint:
    objective = point.split.tuning.with_prior(replace(point.prior, shrinkage=shrinkage))
    result = minimize_objective(objective, point.x, point.tuning_coefs, bounds, options)
    return _move(point, result.x, result.y)


def _move(point: _PathPoint, x: Array, coefs: Coefs) -> _PathPoint:
    """Return the point at x, with the models that the rows set aside will test."""
    split = point.split
    testing = (
        coefs if split.has_same_models else split.testing.fit(x, point.testing_coefs)
    )
    return _PathPoint(split, point.prior, x, coefs, testing)

"""Tunes each target's penalty alone, since in a mean one in small units is lost."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skbilevel.optim.arrays import Array
from skbilevel.tuning.objective.base import (
    Coefs,
    FoldObjective,
    Precision,
    UpperObjective,
)
from skbilevel.tuning.objective.direct import RidgePart, ridge_parts
from skbilevel.tuning.stages.outer import PenaltySolver

# A coordinate shrinks over about four units of the log penalty, so a grid of this step
# sees every minimum. It covers the eigenvalues, and this much to either side.
_GRID_STEP = 2.0
_GRID_MARGIN = 1.0
# Beyond it there is one minimum at most. This step comes before the one to the bound,
# which may need a factorisation of its own.
_TAIL_STEP = 8.0
# A bracket is narrowed at most this often, and not below this width, by a point that
# keeps this share of it from its ends.
_MAX_STEPS = 30
_MIN_WIDTH = 1e-6
_EDGE = 1e-6


class _Knots(NamedTuple):
    """Evaluated points, each on the curve of one target."""

    target: Array
    x: Array
    value: Array
    slope: Array

    def take(self, index: Array) -> _Knots:
        return _Knots(*(each[index] for each in self))


def tune_each_target(
    objective: UpperObjective, n_targets: int, solver: PenaltySolver
) -> tuple[Array, Coefs]:
    """Return the best log penalties, and models to start from."""
    if parts := ridge_parts(objective):
        return _all_at_once(parts, n_targets, solver), objective.baseline
    folds = objective.on_folds()
    x, coefs = _one_by_one(folds, n_targets, solver)
    return x, coefs if folds is objective else objective.baseline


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
    grid = np.linspace(low, high, math.ceil((high - low) / _GRID_STEP) + 1)
    found = [
        _evaluate(parts, np.arange(n_targets), np.full(n_targets, x)) for x in grid
    ]
    for end, sign, bound in zip(
        (found[0], found[-1]), (-1, 1), space.bounds, strict=True
    ):
        for x in (sign * min(sign * end.x[0] + _TAIL_STEP, sign * bound), bound):
            targets = end.target[(sign * end.slope < 0) & (end.x != x)]
            if len(targets):
                found.append(end := _evaluate(parts, targets, np.full(len(targets), x)))
    knots = _sorted(found, "x")
    (left,) = np.nonzero(
        (np.diff(knots.target) == 0) & (knots.slope[:-1] < 0) & (knots.slope[1:] > 0)
    )
    minima = _narrow(
        parts, knots.take(left), knots.take(left + 1), (low, high), solver.options.tol
    )
    knots = _sorted([knots, *minima], "value")
    return np.asarray(knots.x[np.searchsorted(knots.target, np.arange(n_targets))])


def _evaluate(parts: Sequence[RidgePart], targets: Array, x: Array) -> _Knots:
    return _Knots(
        targets, x, *np.sum([part.curves(x, targets) for part in parts], axis=0)
    )


def _sorted(found: list[_Knots], key: str) -> _Knots:
    knots = _Knots(*map(np.concatenate, zip(*found, strict=True)))
    return knots.take(np.lexsort((getattr(knots, key), knots.target)))


def _narrow(
    parts: Sequence[RidgePart],
    left: _Knots,
    right: _Knots,
    span: tuple[float, float],
    tol: float,
) -> list[_Knots]:
    """Find the minima in their brackets, by cubic interpolation.

    Its variable is the share by which a coordinate shrinks. The criterion is nearly
    quadratic in that, and on the tails exactly so.
    """
    centre, targets = np.clip((left.x + right.x) / 2, *span), left.target
    ends = np.stack([left[1:], right[1:]])  # for each end: x, the value and the slope
    found: list[_Knots] = []
    while len(targets) and len(found) < _MAX_STEPS:
        x, values, slopes = ends.swapaxes(0, 1)
        odds = np.exp(x - centre)
        width = (odds[1] - odds[0]) / (1 + odds).prod(axis=0)
        share = _cubic_minimum(
            values[1] - values[0], *(width * slopes * (1 + odds) ** 2 / odds)
        )
        weights = np.stack([1 - share, share]) / (1 + odds)
        new = (weights * odds).sum(axis=0) / weights.sum(axis=0)
        found.append(knots := _evaluate(parts, targets, centre + np.log(new)))
        ends[(knots.slope > 0).astype(int), :, np.arange(len(targets))] = np.transpose(
            knots[1:]
        )
        is_open = np.abs(knots.slope) > tol * knots.value
        is_open &= ends[1, 0] - ends[0, 0] > _MIN_WIDTH
        targets, centre, ends = targets[is_open], centre[is_open], ends[..., is_open]
    return found


def _cubic_minimum(rise: Array, start: Array, end: Array) -> Array:
    """Return its place in [0, 1], given the slopes at both ends, which bracket it."""
    # A rise beyond these is mostly the rounding of the values.
    rise = np.clip(rise, start, end)
    square, cube = 3 * rise - 2 * start - end, start + end - 2 * rise
    root = np.sqrt(np.maximum(square**2 - 3 * cube * start, 0))
    return np.asarray(
        np.clip(-start / np.maximum(square + root, -start), _EDGE, 1 - _EDGE)
    )

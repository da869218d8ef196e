"""Preconditioned conjugate gradients on the Hessian of the lower function."""

import math
from typing import NamedTuple

import numpy as np

from skbilevel.optim.arrays import Array, dot, norm
from skbilevel.optim.point import NotConvexError, Point, Preconditioner

# A solve gets a new preconditioner after this multiple of its cost, plus these steps.
# Renewing sooner wastes the work on solves that were about to end, and a restart also
# loses the conjugate directions; renewing later prolongs the slow ones.
_PATIENCE_FACTOR = 2
_PATIENCE_STEPS = 4
# A start is far worse than zero if its product is this many times the target.
_STALE_START = 10


class LinearSolution(NamedTuple):
    """The end of a linear solve, with the preconditioner that it ended on."""

    vector: Array
    preconditioner: Preconditioner
    converged: bool


def conjugate_gradients(
    point: Point,
    target: Array,
    start: Array | None,
    preconditioner: Preconditioner,
    tol: float,
    max_iter: int,
    *,
    keeps_start: bool = False,
) -> LinearSolution:
    """Solve ``point.hvp(vector) = target`` to a relative residual of `tol`.

    A solve that outlasts the cost of a new preconditioner gets one, once. A `start`
    that is far worse than zero is dropped, unless `keeps_start` is set.
    """
    if start is not None and not keeps_start and point.scale is not None:
        # Its residual would be a difference of terms far greater than the target.
        is_worse = norm(point.hvp(start)) > _STALE_START * norm(target)
        start = None if is_worse else start
    patience = int(
        min(_PATIENCE_FACTOR * preconditioner.cost + _PATIENCE_STEPS, max_iter)
    )
    first = None if start is None else _first(point, target, start, keeps_start)
    solution = _iterate(point, target, first, preconditioner, tol, max_iter, patience)
    if solution.converged or solution.preconditioner is preconditioner:
        return solution
    return _iterate(
        point,
        target,
        _first(point, target, solution.vector, True),
        solution.preconditioner,
        tol,
        max_iter - patience,
        None,
    )


def _first(
    point: Point, target: Array, start: Array, is_kept: bool
) -> tuple[Array, Array]:
    """Return `start` or else its best multiple, and the residual there."""
    product = point.hvp(start)
    curvature = dot(start, product)
    factor = 1.0 if is_kept or not curvature > 0 else dot(start, target) / curvature
    return factor * start, target - factor * product


def _iterate(
    point: Point,
    target: Array,
    first: tuple[Array, Array] | None,
    preconditioner: Preconditioner,
    tol: float,
    max_iter: int,
    renew_at: int | None,
) -> LinearSolution:
    """Run until done, or until step `renew_at` if it brings a new preconditioner."""
    vector, residual = np.zeros_like(target), target
    direction = preconditioner.solve(target)
    squared_norm = dot(target, direction)
    if squared_norm <= 0:
        return LinearSolution(vector, preconditioner, True)
    goal = tol**2 * squared_norm
    if first is not None:
        vector, residual = first
        direction = preconditioner.solve(residual)
        squared_norm = dot(residual, direction)
    for count in range(max_iter):
        if squared_norm <= goal:
            break
        if count == renew_at:
            renewed = point.preconditioner(preconditioner, fresh=True)
            if renewed is not preconditioner:
                return LinearSolution(vector, renewed, False)
        product = point.hvp(direction)
        curvature = dot(direction, product)
        if curvature <= 0 or math.isinf(squared_norm / curvature):
            raise NotConvexError
        vector = vector + squared_norm / curvature * direction
        residual = residual - squared_norm / curvature * product
        scaled = preconditioner.solve(residual)
        previous, squared_norm = squared_norm, dot(residual, scaled)
        direction = scaled + squared_norm / previous * direction
    return LinearSolution(vector, preconditioner, squared_norm <= goal)

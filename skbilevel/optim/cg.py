"""Preconditioned conjugate gradients on the Hessian of the lower function."""

import math
from typing import NamedTuple

import numpy as np

from skbilevel.optim.arrays import Array, dot
from skbilevel.optim.point import NotConvexError, Point, Preconditioner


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
) -> LinearSolution:
    """Solve ``point.hvp(vector) = target`` to a relative residual of `tol`.

    A solve that outlasts the cost of a new preconditioner gets one, once.
    """
    patience = int(min(2 * preconditioner.cost + 4, max_iter))
    solution = _iterate(point, target, start, preconditioner, tol, max_iter, patience)
    if solution.converged or solution.preconditioner is preconditioner:
        return solution
    return _iterate(
        point,
        target,
        solution.vector,
        solution.preconditioner,
        tol,
        max_iter - patience,
        None,
    )


def _iterate(
    point: Point,
    target: Array,
    start: Array | None,
    preconditioner: Preconditioner,
    tol: float,
    max_iter: int,
    renew_at: int | None,
) -> LinearSolution:
    """Run until done, or until the point offers a new preconditioner at step `renew_at`."""
    vector, residual = np.zeros_like(target), target
    direction = preconditioner.solve(target)
    size = dot(target, direction)
    if size <= 0:
        return LinearSolution(vector, preconditioner, True)
    goal = tol**2 * size
    if start is not None:
        vector, residual = start, target - point.hvp(start)
        direction = preconditioner.solve(residual)
        size = dot(residual, direction)
    for count in range(max_iter):
        if size <= goal:
            break
        if count == renew_at:
            renewed = point.preconditioner(preconditioner, fresh=True)
            if renewed is not preconditioner:
                return LinearSolution(vector, renewed, False)
        product = point.hvp(direction)
        curvature = dot(direction, product)
        if curvature <= 0 or math.isinf(size / curvature):
            raise NotConvexError
        vector = vector + size / curvature * direction
        residual = residual - size / curvature * product
        scaled = preconditioner.solve(residual)
        previous, size = size, dot(residual, scaled)
        direction = scaled + size / previous * direction
    return LinearSolution(vector, preconditioner, size <= goal)

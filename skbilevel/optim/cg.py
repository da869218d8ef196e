"""Preconditioned conjugate gradients on the Hessian of the lower function."""

import math
from typing import NamedTuple

import numpy as np

from skbilevel.optim.arrays import Array, dot
from skbilevel.optim.point import Metric, NotConvexError, Point


class LinearSolution(NamedTuple):
    """The end of a linear solve, with the metric that it ended on."""

    vector: Array
    metric: Metric
    converged: bool


def conjugate_gradients(
    point: Point,
    target: Array,
    start: Array | None,
    metric: Metric,
    tol: float,
    max_iter: int,
) -> LinearSolution:
    """Solve ``point.hvp(vector) = target`` to a relative residual of `tol`.

    A solve that outlasts the cost of a new metric gets one, once.
    """
    patience = int(min(2 * metric.cost + 4, max_iter))
    solution = _iterate(point, target, start, metric, tol, max_iter, patience)
    if solution.converged or solution.metric is metric:
        return solution
    return _iterate(
        point, target, solution.vector, solution.metric, tol, max_iter - patience, None
    )


def _iterate(
    point: Point,
    target: Array,
    start: Array | None,
    metric: Metric,
    tol: float,
    max_iter: int,
    renew_at: int | None,
) -> LinearSolution:
    """Run until done, or until the point offers a new metric at step `renew_at`."""
    vector, residual = np.zeros_like(target), target
    direction = metric.solve(target)
    size = dot(target, direction)
    if size <= 0:
        return LinearSolution(vector, metric, True)
    goal = tol**2 * size
    if start is not None:
        vector, residual = start, target - point.hvp(start)
        direction = metric.solve(residual)
        size = dot(residual, direction)
    for count in range(max_iter):
        if size <= goal:
            break
        if count == renew_at:
            renewed = point.metric(metric, fresh=True)
            if renewed is not metric:
                return LinearSolution(vector, renewed, False)
        product = point.hvp(direction)
        curvature = dot(direction, product)
        if curvature <= 0 or math.isinf(size / curvature):
            raise NotConvexError
        vector = vector + size / curvature * direction
        residual = residual - size / curvature * product
        scaled = metric.solve(residual)
        previous, size = size, dot(residual, scaled)
        direction = scaled + size / previous * direction
    return LinearSolution(vector, metric, size <= goal)

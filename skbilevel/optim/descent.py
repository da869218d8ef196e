"""Plain descent steps in a preconditioner, for the backends that do not solve by AGD."""

import math

import numpy as np

from skbilevel.optim.arrays import Array, dot
from skbilevel.optim.point import NotConvexError, Point, Preconditioner


def stable_step(point: Point, preconditioner: Preconditioner) -> float:
    """Return about the inverse of the greatest curvature, by power iteration."""
    # A fixed start keeps deterministic backends so.
    pull = np.random.default_rng(0).standard_normal(point.y.shape)
    vector, top = preconditioner.solve(pull), 0.0
    for _ in range(20):
        pull = point.hvp(vector)
        energy, vector = dot(vector, pull), preconditioner.solve(pull)
        if energy <= 0:
            raise NotConvexError
        size = dot(vector, pull)
        previous, top = top, size / energy
        vector = vector / math.sqrt(size)
        if top < 1.02 * previous:
            break
    return 1 / top


def step_downhill(point: Point, uphill: Array, step: float) -> tuple[Point, float]:
    """Step against `uphill`, halving until the value falls; also return the step."""
    direction = point.direction(uphill)
    slope = point.slope(direction)
    for _ in range(50):
        trial = point.moved(direction, -step)
        left = trial.slope(direction)
        # A small overshoot within the values' rounding is as good as a fall.
        slack = 1e-12 * abs(point.value) if left < 0 else math.inf
        if (
            left >= 0
            or slope <= 0
            or (-left < slope and trial.value <= point.value + slack)
        ):
            return trial, step
        step /= 2
    return point, 0.0


def relative_error(point: Point, uphill: Array, step: float) -> float:
    """Return the Newton decrement as AGD measures it, for a step of this size."""
    return math.sqrt(abs(dot(uphill, point.gradient)) * step / point.unit(step))

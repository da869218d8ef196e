"""Preconditioned gradient steps, for the backends that do not solve by AGD."""

import math

import numpy as np

from skbilevel.optim.arrays import Array, dot
from skbilevel.optim.point import NotConvexError, NotFiniteError, Point, Preconditioner

# Power iteration ends after this many steps, or once its estimate grows by less than
# this factor. A rough one will do: descent is stable up to twice the inverse curvature.
_POWER_STEPS = 20
_POWER_GROWTH = 1.02
# After this many halvings a step is about the machine precision of the first one.
_MAX_HALVINGS = 50
# The relative rounding error that a value summed over many rows may have.
_VALUE_ROUNDING = 1e-12


def stable_step(point: Point, preconditioner: Preconditioner) -> float:
    """Return about the inverse of the greatest curvature, by power iteration."""
    # A fixed start keeps deterministic backends so.
    product = np.random.default_rng(0).standard_normal(point.y.shape)
    vector, greatest = preconditioner.solve(product), 0.0
    for _ in range(_POWER_STEPS):
        product = point.hvp(vector)
        curvature, vector = dot(vector, product), preconditioner.solve(product)
        if curvature <= 0:
            raise NotConvexError
        size = dot(vector, product)
        previous, greatest = greatest, size / curvature
        vector = vector / math.sqrt(size)
        if greatest < _POWER_GROWTH * previous:
            break
    return 1 / greatest


def backtracking_step(point: Point, ascent: Array, step: float) -> tuple[Point, float]:
    """Step against `ascent`, halving until the value decreases; return the step too."""
    direction = point.direction(ascent)
    slope = point.slope(direction)
    for _ in range(_MAX_HALVINGS):
        trial = point.moved(direction, -step)
        try:
            left = trial.slope(direction)
        except NotFiniteError:
            left = -math.inf
        # A small overshoot within the values' rounding is as good as a decrease.
        slack = _VALUE_ROUNDING * abs(point.value) if left < 0 else math.inf
        if (
            left >= 0
            or slope <= 0
            or (-left < slope and trial.value <= point.value + slack)
        ):
            return trial, step
        step /= 2
    return point, 0.0

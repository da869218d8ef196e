"""Measures the units of y, of which a user's functions say nothing.

The size of y is no guide: y may be tiny, or may vary little about a large offset.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache

import numpy as np

from skbilevel.optim.arrays import EPS, Array, norm
from skbilevel.optim.point import NotFiniteError, Scale

FLOAT32_EPS = float(np.finfo(np.float32).eps)
# A y that nears zero is still measured against this share of its greatest size.
_LEAST_SIZE = 1e-4
# A measurement holds within this share of its length from where it was made.
_REACH = 1e-3
# Two differences are compared at steps of this ratio. It is no whole number, so that
# their roundings do not agree by chance.
_RATIO = 7.3
# They stand for the derivative if they agree to this share.
_AGREEMENT = 0.03
# The factors on the first step that are tried in turn until they do. The short ones
# suit an offset, and the long ones a gradient whose terms cancel.
_FACTORS = (1.0, 1e-2, 1e-4, *(100.0**power for power in range(1, 9)))
# A step is at least this many times the rounding of y.
_LEAST_STEP = 30
# The length is read off a difference that departs from the derivative by less than the
# first share, from a step of at most the second share of the size.
_LINEAR = 0.03
_LONGEST_STEP = 1e-2
# A step across a boundary of float32's rounding is this share of its spacing. If the
# gradient then changes this many times as much as elsewhere, y is being rounded.
_CROSSING = 1e-3
_JUMP = 30
# Lengths below this share of the size may be the steps of that rounding.
_SUSPECT_LENGTH = 1e-4

Gradient = Callable[[Array], Array]


@dataclass(eq=False)
class Units:
    """What one run has learned of a problem's precision and of its scale in y."""

    #: The machine precision of the least precise function.
    precision: float = EPS
    scale: Scale | None = None
    _place: tuple[Array, Array] | None = None
    _greatest: float = 0.0

    def at(self, x: Array, y: Array, gradient: Gradient) -> Scale:
        """Return the scale at (x, y), where `gradient` maps y to the lower gradient."""
        if self.scale is not None and self._place is not None:
            is_near = norm(y - self._place[1]) <= _REACH * self.scale.length
            if is_near and np.array_equal(x, self._place[0]):
                return self.scale
        self._greatest = max(self._greatest, norm(y))
        size = max(norm(y), _LEAST_SIZE * self._greatest) or 1.0
        centre = gradient(y)  # which may reveal the precision
        scale = _measure(gradient, centre, y, size, self.precision)
        is_suspect = scale.length < _SUSPECT_LENGTH * size or scale.rounding > EPS**0.75
        if self.precision == EPS and is_suspect and _rounds_to_float32(gradient, y):
            self.precision = FLOAT32_EPS
            scale = _measure(gradient, centre, y, size, self.precision)
        self.scale, self._place = scale, (x, y)
        return scale


def _measure(
    gradient: Gradient, centre: Array, y: Array, size: float, precision: float
) -> Scale:
    """Compare forward differences of the gradient, over steps of several lengths."""
    direction = np.random.default_rng(0).standard_normal(y.shape)
    direction /= norm(direction)

    @cache
    def difference(step: float) -> Array:
        with suppress(NotFiniteError):
            return np.asarray((gradient(y + step * direction) - centre) / step)
        return np.zeros_like(y)

    def gap(step: float, other: float) -> float:
        reference = norm(difference(step))
        change = norm(difference(other) - difference(step))
        return change / reference if reference else math.inf

    first, resolution = math.sqrt(precision) * size, precision * norm(y)
    steps = (first * f for f in _FACTORS if first * f >= _LEAST_STEP * resolution)
    short = next((h for h in steps if gap(h, _RATIO * h) <= _AGREEMENT), None)
    if short is None:  # the function is flat or rough, which the solvers will report
        return Scale(size, precision * size)
    noise, least = gap(short, _RATIO * short), _RATIO * short
    size = max(size, short / math.sqrt(precision))
    long = max(_LONGEST_STEP * size, least)
    while long > least and (change := gap(short, long)) > _LINEAR:
        long = max(long * min(_LINEAR / change, 1) / _RATIO, long / 100, least)
    length = min(long / (gap(short, long) or EPS), size)
    if noise > _RATIO * least / length:  # more than the curvature explains
        resolution = max(resolution, noise * short)
    return Scale(length, max(resolution, precision * length))


def _rounds_to_float32(gradient: Gradient, y: Array) -> bool:
    """Tell whether the gradient jumps just where y's nearest float32 changes."""
    if np.abs(y).max() > 1 / FLOAT32_EPS**5:  # near the end of its range
        return False
    below = y.astype(np.float32)
    spacing = np.spacing(below).astype(np.float64)
    with suppress(NotFiniteError):
        within, across = (
            norm(
                gradient(at + _CROSSING * spacing) - gradient(at - _CROSSING * spacing)
            )
            for at in (below + 0 * spacing, below + spacing / 2)
        )
        return across > _JUMP * within
    return False

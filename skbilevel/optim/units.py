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
# The factors on the first step that are tried in turn until they do. The short one
# suits an offset, and the long ones a gradient whose terms cancel.
_FACTORS = (1.0, 1e-2, *(100.0**power for power in range(1, 9)))
# Far beyond its length a function may seem quadratic again. So a step of this many
# times the rounding of y is tried too, and preferred if it differs by this share.
_LEAST_STEP = 1e3
_DISAGREEMENT = 0.1
# The length is read off a difference that departs from the derivative by less than the
# first share, from a step of at most the second share of the size.
_LINEAR = 0.03
_LONGEST_STEP = 1e-2
# A step that departs by more is shortened by this factor.
_SHORTENING = 20
# A step across a boundary of float32's rounding is this share of its spacing. If the
# gradient then changes this many times as much as elsewhere, y is being rounded.
_CROSSING = 1e-3
_JUMP = 30
# Lengths below this share of the size may be the steps of that rounding.
_SUSPECT_LENGTH = 1e-4
# Where y's rounding is a greater share of its length, derivatives lose too many digits.
_MAX_ROUNDING = 1e-6
# A move of x by this share of its size is expected to move y by as much of its length.
_FAR_MOVE = 0.1

Gradient = Callable[[Array], Array]


@dataclass(eq=False)
class Units:
    """What one run has learned of a problem's precision and of its scale in y."""

    #: The machine precision of the least precise function.
    precision: float = EPS
    scale: Scale | None = None
    _place: tuple[Array, Array] | None = None
    _greatest: float = 0.0
    _is_measured: bool = True
    #: The first x, with the y that was solved there.
    _first: tuple[Array, Array] | None = None

    @property
    def is_resolved(self) -> bool:
        """Whether rounding leaves enough digits of y, where it was last measured."""
        if self.scale is None or self._place is None:
            return True
        length, (x, y) = self.scale.length, self._place
        if self._first and norm(x - self._first[0]) > _FAR_MOVE * norm(x):
            # A quadratic has no length of its own, but for the way that y has come.
            length = min(length, norm(y - self._first[1]) / _FAR_MOVE or length)
        limit = max(_MAX_ROUNDING, math.sqrt(self.precision))
        return self._is_measured and self.scale.resolution <= limit * length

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
        is_suspect = scale is None or scale.length < _SUSPECT_LENGTH * size
        is_suspect = is_suspect or (scale is not None and scale.rounding > EPS**0.75)
        if self.precision == EPS and is_suspect and _rounds_to_float32(gradient, y):
            self.precision = FLOAT32_EPS
            scale = _measure(gradient, centre, y, size, self.precision)
        # A function that is flat or rough has no scale, and the solvers will say so.
        self._is_measured = scale is not None
        self.scale = scale = scale or Scale(size, self.precision * size)
        if self._place is not None and not np.array_equal(x, self._place[0]):
            self._first = self._first or (self._place[0], y)
        self._place = x, y
        return scale


def _measure(
    gradient: Gradient, centre: Array, y: Array, size: float, precision: float
) -> Scale | None:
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
    tiny = _LEAST_STEP * resolution
    steps = [first * factor for factor in _FACTORS]
    if 0 < tiny < first and gap(first, tiny) > _DISAGREEMENT:
        steps.insert(0, tiny)
    short = next((h for h in steps if gap(h, _RATIO * h) <= _AGREEMENT), None)
    if short is None:
        return None
    noise, least = gap(short, _RATIO * short), _RATIO * short
    size = max(size, short / math.sqrt(precision))
    length, long = size, max(_LONGEST_STEP * size, least)
    while True:
        change = max(gap(short, long), gap(short, -long))
        length = min(length, long / min(change or EPS, _LINEAR))
        if change > _LINEAR and long > least:
            long = max(long / _SHORTENING, least)
            continue
        # A slight bend may have ended long before, so the step in use is checked too.
        step = Scale(length, max(resolution, precision * length)).central_step
        expected = _RATIO * max(step / length, noise)
        if not least < step < long / _RATIO or gap(short, step) <= expected:
            break
        long = step
    if noise > _RATIO * least / length:  # more than the curvature explains
        resolution = max(resolution, noise * short)
    return Scale(length, max(resolution, precision * length))


def _rounds_to_float32(gradient: Gradient, y: Array) -> bool:
    """Tell whether the gradient jumps just where y's nearest float32 changes."""
    if np.abs(y).max() > 1 / FLOAT32_EPS**5:  # near the end of its range
        return False
    below = y.astype(np.float32)
    spacing = np.spacing(below).astype(np.float64)
    boundary = below + spacing / 2
    with suppress(NotFiniteError):
        within, across = (
            norm(
                gradient(at + _CROSSING * spacing) - gradient(at - _CROSSING * spacing)
            )
            for at in (boundary - 3 * _CROSSING * spacing, boundary)
        )
        return across > _JUMP * within
    return False

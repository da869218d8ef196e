"""The inner solves that find their own step sizes and momentum."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from contextlib import suppress
from typing import NamedTuple

from skbilevel.optim.arrays import EPS, Array, dot, norm
from skbilevel.optim.line_search import MAX_TRIALS, QUADRATIC, Line
from skbilevel.optim.point import (
    Direction,
    NotConvexError,
    NotFiniteError,
    Point,
    Preconditioner,
    Scale,
)

# Below this relative error, a lack of progress is put down to rounding. Where that has
# been measured, a condition number of up to this much may amplify it, within a limit.
_ROUNDING = 1e-7
_AMPLIFICATION = 1e4
_MAX_ROUNDING = 1e-2
# A decrement that has grown by this factor means that the function is unbounded below.
# It is far beyond what bad scaling explains, and still far from overflow.
_DIVERGENCE = 1e40
# A solve has stalled once it has run this multiple of the iterations that its least
# error took, plus this many. The error of a momentum method does not fall at each step.
_STALL_FACTOR = 1.5
_STALL_STEPS = 10
# Far above the measured rounding and with no preconditioner, it may rest for this many.
_LONG_STALL_STEPS = 200
# It has stalled too after this many steps in a row of under so many times the rounding
# of y, which spoils their momentum, or as many that a Hessian's factor did not help.
_ROUNDED_STEPS = 3
_TINY_STEP = 10
# The least curvature that earlier solves met counts for at most this factor below the
# least that this one met, since they may have been in a flatter region.
_MEMORY = 1e4
# The iterations that are still expected after a new preconditioner has been built.
_STEPS_AFTER_RENEWAL = 2
# The momentum restarts if it leaves less than this share of the gradient step's slope.
_SUFFICIENT_DESCENT = 0.1

# In float32, a gradient resolves a relative error of the first size. One of the second
# is so far above its rounding that float64 need not confirm it.
_LEAST_ROUGH_TOL = 1e-5
_UNCONFIRMED_TOL = 3e-4
# A solve that has taken this many steps in float32 may be held up by its rounding.
_MAX_ROUGH_STEPS = 100
# So is one whose steps have shrunk to this share of the natural one. They must not be
# handed on, since a line search could not grow them back.
_LEAST_ROUGH_STEP = 1e-6

# With no known curvature, the line search first moves y by this share of its length:
# too little to overshoot, and enough for two slopes to differ by more than rounding.
_FIRST_MOVE = 1e-4

#: Nesterov's momentum is k / (k + 3), k steps after a restart. This is the least such
#: constant that keeps the accelerated rate on convex functions.
NESTEROV = 3
# His step may overshoot the minimum on its line by this share; 1/3 would be unstable.
_OVERSHOOT = 0.1
# A backtrack keeps between these shares of the step.
_BACKTRACK = (0.1, 0.7)
# The step grows by this factor until it overshoots, and again after a restart or once
# the decrement has fallen to this share. If it kept growing, it would force restarts.
_GROWTH = 1.5
_REDUCTION = 1e-6
# Among many curvatures the momentum may never point uphill, and the error would fall
# only as a power. So it stops at the value that suits the least curvature, which is
# taken to be this many times below the least that has been met.
_CURVATURE_MARGIN = 3


class Geometry(NamedTuple):
    """What one solve learned about the curvature, for the next to start from."""

    preconditioner: Preconditioner | None = None
    step: float | None = None
    #: The inverse of the least curvature met, relative to the preconditioner.
    inverse_curvature: float | None = None

    def within(self, max_bytes: float) -> Geometry:
        """Return the geometry, or none if its preconditioner is too large to keep."""
        is_small = (
            self.preconditioner is None or self.preconditioner.nbytes <= max_bytes
        )
        return self if is_small else Geometry()


class Descent(ABC):
    """The state of one solve. A subclass says how a step uses the earlier ones."""

    def __init__(self, start: Point, geometry: Geometry) -> None:
        self.point = start
        self.preconditioner = start.preconditioner(geometry.preconditioner)
        self.step = geometry.step or self.preconditioner.natural_step
        self.inverse_curvature = (
            self.preconditioner.natural_step or geometry.inverse_curvature
        )
        self.n_iter = self._n_tiny_steps = 0
        self._errors: list[float] = []  # since the preconditioner was last built
        self._wait = 1
        self._scale = self._longest = 0.0
        self._is_by_y = start.scale is not None
        self._restart()

    @property
    def geometry(self) -> Geometry:
        """What the next solve should start from."""
        return Geometry(self.preconditioner, self.step, self.inverse_curvature)

    @property
    def rounding(self) -> float:
        """The greatest relative error that may be due to rounding."""
        if (scale := self.point.scale) is None:
            return _ROUNDING
        return min(max(_ROUNDING, _AMPLIFICATION * scale.rounding), _MAX_ROUNDING)

    def refine(self, tol: float, max_iter: int) -> float:
        """Go as far as a rough point allows, and finish on the exact function."""
        error, limit = math.inf, min(max_iter, _MAX_ROUGH_STEPS)
        with suppress(NotConvexError):  # rounding can make it seem so
            error = self.run(max(tol, _LEAST_ROUGH_TOL), limit, is_rough=True)
        is_enough = error <= tol and tol >= _UNCONFIRMED_TOL
        self.point = self.point.exact(keeps_gradient=is_enough)
        if is_enough:
            return error
        self._errors = []
        return self.run(tol, max_iter, scale=self._scale if error < QUADRATIC else 0)

    def run(
        self, tol: float, max_iter: int, *, is_rough: bool = False, scale: float = 0.0
    ) -> float:
        """Iterate, and return the relative error at the end, in any given `scale`."""
        first, least, least_at = 0.0, math.inf, self.n_iter
        self._scale, measured, rounding = scale, self.point, self.rounding
        goal = _goal(tol, measured)
        while True:
            if is_rough and not self.preconditioner.allows_float32:
                return math.inf
            natural = self.preconditioner.natural_step or 0.0
            if is_rough and (self.step or natural) < _LEAST_ROUGH_STEP * natural:
                self.step = natural
                return math.inf
            ascent = self.preconditioner.solve(self.point.gradient)
            decrement = dot(ascent, self.point.gradient)
            if decrement <= 0:
                return 0.0
            first = first or decrement
            if decrement > _DIVERGENCE * max(first, 1.0):
                raise NotConvexError
            error = self._error(decrement)
            # The scale can cost evaluations, so it is renewed only to confirm, and
            # where it was measured, as y moves away.
            is_due = measured.scale is not None and (
                norm(self.point.y - measured.y) > measured.length
                or self.n_iter == least_at + _STALL_STEPS
            )
            is_due |= error <= goal or not self._scale
            if is_due and not scale and self.inverse_curvature is not None:
                measured, rounding = self.point, self.rounding
                self._scale = self.point.decrement_scale(self.preconditioner)
                goal, error = _goal(tol, measured), self._error(decrement)
            if error < least:
                least, least_at = error, self.n_iter
            is_stalled = error < rounding and self._has_stalled(
                error, least_at, measured.scale
            )
            if error <= goal or is_stalled or self.n_iter >= max_iter:
                return error
            if self._is_slow(error, goal) and self._renew_preconditioner():
                least = math.inf
                self._scale = self._scale if measured.scale is None else 0.0
                continue
            before = self.point.y
            if not self._advance(ascent, decrement, error, rounding):
                return error
            if measured.scale is not None:
                moved = norm(self.point.y - before) / measured.scale.resolution
                self._n_tiny_steps = (self._n_tiny_steps + 1) * (moved < _TINY_STEP)

    def _error(self, decrement: float) -> float:
        """Return the relative error: of the value's root, or of y if it has a scale."""
        if self.inverse_curvature is None or not self._scale:
            return math.inf
        squared = decrement * self.inverse_curvature / self._scale
        return math.sqrt(squared * (self.inverse_curvature if self._is_by_y else 1))

    def _has_stalled(self, error: float, least_at: int, scale: Scale | None) -> bool:
        """Tell whether the error has stopped falling, since it was least."""
        n_steps = _STALL_STEPS
        if scale is not None:
            if self._n_tiny_steps >= _ROUNDED_STEPS:
                return True
            if self.preconditioner.natural_step:
                return self.n_iter > least_at + _ROUNDED_STEPS
            if error > _AMPLIFICATION * scale.rounding:
                n_steps = _LONG_STALL_STEPS
        return self.n_iter > _STALL_FACTOR * least_at + n_steps

    def _is_slow(self, error: float, tol: float) -> bool:
        """Tell whether a new preconditioner would pay for itself at the recent rate."""
        self._errors.append(error)
        if len(self._errors) <= self._wait or math.isinf(self.preconditioner.cost):
            return False
        rate = math.log(self._errors[-1 - self._wait] / error) / self._wait
        cost = self.preconditioner.cost + _STEPS_AFTER_RENEWAL
        return math.log(error / max(tol, EPS)) > rate * cost

    def _renew_preconditioner(self) -> bool:
        stale = self.preconditioner
        self.preconditioner = self.point.preconditioner(stale, fresh=True)
        # Backing off bounds the waste where the preconditioner is not what holds it up.
        self._errors, self._wait = [], self._wait + 1 + self._wait // 2
        if self.preconditioner is stale:
            return False
        self.step = self.inverse_curvature = self.preconditioner.natural_step
        self._restart()
        return True

    def _first_length(self, ascent: Array) -> float:
        return self.step or _FIRST_MOVE * self.point.length / norm(ascent)

    def _note_curvature(self, inverse: float) -> None:
        self._longest = max(self._longest, inverse)
        known = self.inverse_curvature or 0.0
        if self.preconditioner.natural_step is None:
            known = min(known, _MEMORY * self._longest)
        self.inverse_curvature = max(known, inverse)

    @abstractmethod
    def _restart(self) -> None:
        """Forget the momentum."""

    @abstractmethod
    def _advance(
        self, ascent: Array, decrement: float, error: float, rounding: float
    ) -> bool:
        """Take a step, if one can be found."""


def _goal(tol: float, point: Point) -> float:
    return tol if point.scale is None else max(tol, point.scale.rounding)


class _LastStep(NamedTuple):
    """The last direction, with the gradient and the decrement that led to it."""

    direction: Direction
    gradient: Array
    decrement: float


class ConjugateDescent(Descent):
    """Nonlinear conjugate gradients, by Polak and Ribiere's rule."""

    _restart_at = 0

    def _restart(self) -> None:
        self._last_step: _LastStep | None = None

    def _advance(
        self, ascent: Array, decrement: float, error: float, rounding: float
    ) -> bool:
        gradient, slope = self.point.gradient, decrement
        # Directions that have lost their conjugacy do not regain it. The waits double,
        # because an ill-conditioned problem needs many more steps than variables.
        if self.n_iter >= self._restart_at:
            self._restart_at = max(2 * self.n_iter, 2 * ascent.size)
            self._restart()
        vector, last = None, self._last_step
        if last is not None:
            momentum = (decrement - dot(ascent, last.gradient)) / last.decrement
            if momentum > 0:
                vector = momentum * last.direction.vector
                vector += ascent
                slope = dot(gradient, vector)
        if vector is None or slope < _SUFFICIENT_DESCENT * decrement:  # restart
            vector, slope = ascent, decrement
        direction = self.point.direction(vector)
        is_quadratic = self._is_by_y and error < QUADRATIC
        line = Line(self.point, direction, slope, error, rounding, is_quadratic)
        if (found := line.search(self._first_length(vector))) is None:
            return False
        self._last_step = _LastStep(direction, gradient, decrement)
        self.point, self.step = found
        self._note_curvature(found[1])
        self.n_iter += 1
        return True


class NesterovDescent(Descent):
    """Nesterov's method, with backtracking and O'Donoghue and Candes's restart.

    `point` is the extrapolated one, where the gradients are taken.
    """

    def _restart(self) -> None:
        #: The move from the last iterate to `point`, and the steps since the restart.
        self._lead: Direction | None = None
        self._count = 0
        self._growth = _GROWTH
        self._mark = 0.0  # the decrement at which the step last began to grow

    def _advance(
        self, ascent: Array, decrement: float, error: float, rounding: float
    ) -> bool:
        start, direction = self.point, self.point.direction(ascent)
        found = self._backtrack(Line(start, direction, decrement, error, rounding))
        if found is None:
            return False
        self.point, length = found
        self.n_iter += 1
        lead = self._lead or direction
        velocity = lead.combined(float(self._lead is not None), direction, -length)
        if not self._mark or decrement < _REDUCTION * self._mark:
            self._mark, self._growth = decrement, _GROWTH
        if dot(start.gradient, velocity.vector) > 0:
            self._restart()
            return True
        root = math.sqrt(min(length / (_CURVATURE_MARGIN * self._longest), 1))
        momentum = min(self._count / (self._count + NESTEROV), (1 - root) / (1 + root))
        self._count, self._lead = self._count + 1, None
        if momentum:
            ahead = self.point.moved(velocity, momentum)
            try:
                _ = ahead.gradient
            except NotFiniteError:
                self._restart()
            else:
                self.point = ahead
                self._lead = velocity.combined(momentum, velocity, 0.0)
        return True

    def _backtrack(self, line: Line) -> tuple[Point, float] | None:
        """Return the end of a gradient step that is short enough, and its size."""
        length = self._first_length(line.ascent.vector)
        if not self.n_iter:  # nothing may be known of the curvature here
            if (found := line.search(length)) is None:
                return None
            length = found[1]
        for _ in range(MAX_TRIALS):
            trial, left = line.at(length)
            if left >= -_OVERSHOOT and line.has_decreased(trial, left):
                exact = length / max(1 - left, 1 / _MEMORY)
                self.step = min(self._growth * length, max(exact, length))
                self._note_curvature(exact)
                return trial, length
            length *= min(max(1 / (1 - left), _BACKTRACK[0]), _BACKTRACK[1])
            self._growth = 1.0
        return None

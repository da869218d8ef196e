"""Accelerated gradient descent, the inner solver."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skbilevel.optim.arrays import EPS, Array, dot, magnitude, norm
from skbilevel.optim.point import Direction, NotConvexError, Point, Preconditioner
from skbilevel.optim.settings import Settings, check_count, check_number

# Below this relative error, a lack of progress is put down to rounding.
_ROUNDING = 1e-7
# What a fixed number of steps must reach for the result to count as converged.
_FIXED_STEPS_TOL = 1e-5
# Below this relative error, the value is within a quarter percent of its minimum.
_QUADRATIC = 0.05
# A decrement that has grown by this factor means that the function is unbounded below.
# It is far beyond what bad scaling explains, and still far from overflow.
_DIVERGENCE = 1e40
# A solve has stalled once it has run this multiple of the iterations that its least
# error took, plus this many. The error of a momentum method does not fall at each step.
_STALL_FACTOR = 1.5
_STALL_STEPS = 10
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

# With no known curvature, the line search first moves y by this share of its length:
# too little to overshoot, and enough for two slopes to differ by more than rounding.
_FIRST_MOVE = 1e-4
# Enough trials to extrapolate or to backtrack over many orders of magnitude.
_MAX_TRIALS = 60
# On a convex function the slope cannot steepen along a descent. A ratio above this one
# proves that it does, unless the relative error is so small that slopes are inexact.
_STEEPER = 1.001
_RELIABLE_SLOPES = 100 * _ROUNDING
# Each failed trial adds this to the share of the slope that may be left, for this many
# trials. Far from quadratic, an exact line search costs more than it gains.
_LOOSENING = 0.1
_MAX_LOOSENINGS = 5
# A secant through nearly equal slopes points too far, so a trial is at most the inverse
# of this times as long as the last.
_MIN_SLOPE_CHANGE = 0.05
# Inside a bracket, trials keep a share of its width away from the ends, or the secant
# method could shrink it from one side only. The share grows with each failed trial.
_MARGIN_GROWTH = 0.1
_MIN_MARGIN = 1e-3
_MAX_MARGIN = 0.3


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


class Solution(NamedTuple):
    """The end of an inner solve."""

    point: Point
    geometry: Geometry
    n_iter: int
    converged: bool


@dataclass(frozen=True, kw_only=True, repr=False)
class AGD(Settings):
    """Accelerated gradient descent on the inner variable.

    By default it uses the problem's preconditioner, takes each step size from the
    curvature along the direction, backtracks, and stops on the Newton decrement. It
    takes the momentum from successive gradients (Polak and Ribiere's rule), which needs
    about half the passes of Nesterov's schedule, and restarts it when it points uphill.

    Given `step` and `n_steps`, it is Nesterov's method (algorithm 1 of Li, 2024),
    and with ``momentum=0`` the plain inner descent of the other papers.

    Parameters
    ----------
    step : float, optional
        A fixed step size (alpha). Needs `n_steps`.
    momentum : float, default=0
        A fixed momentum (beta). Needs `step`.
    n_steps : int, optional
        Take this many steps per solve, converged or not.
    max_iter : int, default=10000
        Without `n_steps`, give up after this many, and report it.
    """

    step: float | None = None
    momentum: float = 0.0
    n_steps: int | None = None
    max_iter: int = 10_000

    def __post_init__(self) -> None:
        check_number("step", self.step)
        check_number("momentum", self.momentum, zero=True, at_most=1, optional=False)
        check_count("n_steps", self.n_steps)
        check_count("max_iter", self.max_iter, optional=False)
        if self.step is not None and self.n_steps is None:
            raise ValueError("AGD with a fixed step needs n_steps too.")
        if self.momentum and self.step is None:
            raise ValueError("AGD with a fixed momentum needs step too.")

    def solve(self, start: Point, geometry: Geometry, tol: float) -> Solution:
        """Minimise from `start`, down to a relative error of `tol`."""
        if not self.is_fixed:
            rough = None if self.n_steps else start.rough()
            descent = _Descent(rough or start, geometry)
            limit = self.n_steps or self.max_iter
            error = (
                descent.run(tol, limit) if rough is None else descent.refine(tol, limit)
            )
            return Solution(
                descent.point,
                Geometry(
                    descent.preconditioner, descent.step, descent.inverse_curvature
                ),
                descent.n_iter,
                error <= max(tol, _FIXED_STEPS_TOL if self.n_steps else _ROUNDING),
            )
        return solve_in_lockstep([(self, start)])[0]

    @property
    def is_fixed(self) -> bool:
        """Whether it takes a set number of steps of a set size."""
        return self.step is not None


def solve_in_lockstep(solves: Sequence[tuple[AGD, Point]]) -> list[Solution]:
    """Run fixed solvers side by side, so that each step's gradients come together."""
    runs = [_Nesterov(solver, start) for solver, start in solves]
    while active := [run for run in runs if run.n_left]:
        for run in active:
            run.extrapolated.prefetch()
        for run in active:
            run.advance()
    return [run.solution() for run in runs]


class _Nesterov:
    """The state of one solve with fixed constants."""

    def __init__(self, solver: AGD, start: Point) -> None:
        assert solver.step is not None, "the solver is fixed"
        self._step, self._momentum = solver.step, solver.momentum
        self._n_steps = self.n_left = solver.n_steps or 0
        self._point = self.extrapolated = start
        self._velocity = start.direction(np.zeros_like(start.y))

    def advance(self) -> None:
        ascent = self.extrapolated.direction(self.extrapolated.gradient)
        self._point = self.extrapolated = self.extrapolated.moved(ascent, -self._step)
        self._velocity = self._velocity.combined(self._momentum, ascent, -self._step)
        if self._momentum:
            self.extrapolated = self._point.moved(self._velocity, self._momentum)
        self.n_left -= 1

    def solution(self) -> Solution:
        converged = norm(self._velocity.vector) <= _FIXED_STEPS_TOL * magnitude(
            self._point.y
        )
        return Solution(self._point, Geometry(), self._n_steps, converged)


class _LastStep(NamedTuple):
    """The last direction, with the gradient and the decrement that led to it."""

    direction: Direction
    gradient: Array
    decrement: float


class _Descent:
    """The state of one adaptive solve."""

    def __init__(self, start: Point, geometry: Geometry) -> None:
        self.point = start
        self.preconditioner = start.preconditioner(geometry.preconditioner)
        self.step = geometry.step or self.preconditioner.natural_step
        self.inverse_curvature = (
            self.preconditioner.natural_step or geometry.inverse_curvature
        )
        self.n_iter = 0
        self._last_step: _LastStep | None = None
        self._errors: list[float] = []  # since the preconditioner was last built
        self._wait = 1
        self._scale = 0.0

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
        return self.run(tol, max_iter, scale=self._scale if error < _QUADRATIC else 0)

    def run(
        self, tol: float, max_iter: int, *, is_rough: bool = False, scale: float = 0.0
    ) -> float:
        """Iterate, and return the relative error at the end, in any given `scale`."""
        first, least, least_at = 0.0, math.inf, self.n_iter
        self._scale = scale
        while True:
            if is_rough and not self.preconditioner.allows_float32:
                return math.inf
            ascent = self.preconditioner.solve(self.point.gradient)
            decrement = dot(ascent, self.point.gradient)
            if decrement <= 0:
                return 0.0
            first = first or decrement
            if decrement > _DIVERGENCE * max(first, 1.0):
                raise NotConvexError
            error = math.inf
            if self.inverse_curvature is not None:
                # The scale can cost an evaluation, so it is renewed only to confirm.
                is_met = decrement * self.inverse_curvature <= tol**2 * self._scale
                if not scale and (is_met or not self._scale):
                    self._scale = self.point.decrement_scale(self.inverse_curvature)
                error = math.sqrt(decrement * self.inverse_curvature / self._scale)
            if error < least:
                least, least_at = error, self.n_iter
            patience = _STALL_FACTOR * least_at + _STALL_STEPS
            is_stalled = self.n_iter > patience and error < _ROUNDING
            if error <= tol or is_stalled or self.n_iter >= max_iter:
                return error
            if self._is_slow(error, tol) and self._renew_preconditioner():
                least = math.inf
            elif not self._advance(ascent, decrement, error):
                return error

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
        self._last_step = None
        return True

    def _advance(self, ascent: Array, decrement: float, error: float) -> bool:
        gradient, slope = self.point.gradient, decrement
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
        accepted = self._line_search(direction, slope, error)
        if accepted is None:
            return False
        self.point, self._last_step = (
            accepted,
            _LastStep(direction, gradient, decrement),
        )
        self.n_iter += 1
        return True

    def _line_search(
        self, ascent: Direction, slope: float, error: float
    ) -> Point | None:
        """Step against `ascent`, to near where the slope vanishes.

        Slopes decide, because they stay exact long after values have been lost to
        rounding. Two of them give the curvature along the direction, and so the
        next length to try.
        """
        length = self.step or _FIRST_MOVE * magnitude(self.point.y) / norm(
            ascent.vector
        )
        # Each end of the bracket is a length, and the share of the slope left there.
        short, long = (0.0, 1.0), (math.inf, -math.inf)
        for attempt in range(_MAX_TRIALS):
            trial = self.point.moved(ascent, -length)
            left = trial.slope(ascent) / slope
            if left > _STEEPER and error > _RELIABLE_SLOPES:
                raise NotConvexError
            loosened = _LOOSENING * min(attempt, _MAX_LOOSENINGS)
            is_near = abs(left) <= max(trial.line_tolerance, loosened)
            if is_near and (left >= 0 or self._has_decreased(trial, error)):
                self.step = length / (1 - left)
                self.inverse_curvature = max(self.inverse_curvature or 0.0, self.step)
                return trial
            if left > 0:
                short = (length, left)
            else:
                long = (length, left)
            length = _next_length(short, long, attempt)
        if math.isinf(long[0]) and error > _ROUNDING:
            raise NotConvexError
        return None

    def _has_decreased(self, trial: Point, error: float) -> bool:
        # Close to the minimum the function is quadratic, so the slope is proof enough.
        return error < _QUADRATIC or trial.value <= self.point.value


def _next_length(
    short: tuple[float, float], long: tuple[float, float], attempt: int
) -> float:
    """Return the next length, from the slopes at one too short and one too long."""
    if math.isinf(long[0]):
        return short[0] / max(1 - short[1], _MIN_SLOPE_CHANGE)
    share = short[1] / (short[1] - long[1])
    margin = min(_MARGIN_GROWTH * attempt, _MAX_MARGIN)
    share = min(max(share, margin, _MIN_MARGIN), 1 - margin)
    return short[0] + share * (long[0] - short[0])

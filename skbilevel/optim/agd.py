"""Accelerated gradient descent, the inner solver."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skbilevel.optim.arrays import EPS, Array, dot, magnitude, norm
from skbilevel.optim.point import Direction, NotConvexError, Point, Preconditioner
from skbilevel.optim.settings import Settings, check_count, check_number

# Below this relative error, a lack of progress is put down to rounding.
_ROUNDING = 1e-7
# What a fixed number of steps must reach for the result to count as converged.
_SETTLED = 1e-5
# Below this relative error, the value is within a quarter percent of its minimum.
_QUADRATIC = 0.05


class Geometry(NamedTuple):
    """What one solve learned about the curvature, for the next to start from."""

    preconditioner: Preconditioner | None = None
    step: float | None = None
    #: The inverse of the flattest curvature met, in the preconditioner.
    longest: float | None = None


class Solution(NamedTuple):
    """The end of an inner solve."""

    point: Point
    geometry: Geometry
    n_iter: int
    converged: bool


@dataclass(frozen=True, kw_only=True, repr=False)
class AGD(Settings):
    """Accelerated gradient descent on the inner variable.

    By default it works in the problem's preconditioner, takes each step from the curvature
    along the direction, backtracks, and stops on the Newton decrement. It takes the
    momentum from successive gradients (Polak and Ribiere's rule), which needs about
    half the passes of Nesterov's schedule, and restarts it when it points uphill.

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
            descent = _Descent(start, geometry)
            error = descent.run(tol, self.n_steps or self.max_iter)
            return Solution(
                descent.point,
                Geometry(descent.preconditioner, descent.step, descent.longest),
                descent.n_iter,
                error <= max(tol, _SETTLED if self.n_steps else _ROUNDING),
            )
        return solve_in_step([(self, start)])[0]

    @property
    def is_fixed(self) -> bool:
        """Whether it takes a set number of steps of a set size."""
        return self.step is not None


def solve_in_step(solves: Sequence[tuple[AGD, Point]]) -> list[Solution]:
    """Run fixed solvers side by side, so that each step's gradients come together."""
    runs = [_Nesterov(solver, start) for solver, start in solves]
    while active := [run for run in runs if run.n_left]:
        for run in active:
            run.ahead.prefetch()
        for run in active:
            run.advance()
    return [run.solution() for run in runs]


class _Nesterov:
    """The state of one solve with fixed constants."""

    def __init__(self, solver: AGD, start: Point) -> None:
        assert solver.step is not None, "the solver is fixed"
        self._step, self._momentum = solver.step, solver.momentum
        self._n_steps = self.n_left = solver.n_steps or 0
        self._point = self.ahead = start
        self._velocity = start.direction(np.zeros_like(start.y))

    def advance(self) -> None:
        uphill = self.ahead.direction(self.ahead.gradient)
        self._point = self.ahead = self.ahead.moved(uphill, -self._step)
        self._velocity = self._velocity.combined(self._momentum, uphill, -self._step)
        if self._momentum:
            self.ahead = self._point.moved(self._velocity, self._momentum)
        self.n_left -= 1

    def solution(self) -> Solution:
        converged = norm(self._velocity.vector) <= _SETTLED * magnitude(self._point.y)
        return Solution(self._point, Geometry(), self._n_steps, converged)


class _Heading(NamedTuple):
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
        self.longest = self.preconditioner.natural_step or geometry.longest
        self.n_iter = 0
        self._heading: _Heading | None = None
        self._errors: list[float] = []  # since the preconditioner was last built
        self._wait = 1

    def run(self, tol: float, max_iter: int) -> float:
        """Iterate, and return the relative error at the end."""
        unit, first, least, least_at = 0.0, 0.0, math.inf, 0
        while True:
            uphill = self.preconditioner.solve(self.point.gradient)
            decrement = dot(uphill, self.point.gradient)
            if decrement <= 0:
                return 0.0
            first = first or decrement
            if decrement > 1e40 * max(first, 1.0):  # it is falling without end
                raise NotConvexError
            error = math.inf
            if self.longest is not None:
                # The unit can cost an evaluation, so it is renewed only to confirm.
                if decrement * self.longest <= tol**2 * unit or not unit:
                    unit = self.point.unit(self.longest)
                error = math.sqrt(decrement * self.longest / unit)
            if error < least:
                least, least_at = error, self.n_iter
            is_stalled = self.n_iter > 1.5 * least_at + 10 and error < _ROUNDING
            if error <= tol or is_stalled or self.n_iter >= max_iter:
                return error
            if self._is_slow(error, tol) and self._renew_preconditioner():
                least = math.inf
            elif not self._advance(uphill, decrement, error):
                return error

    def _is_slow(self, error: float, tol: float) -> bool:
        """Tell whether, at the recent rate, a new preconditioner would pay for itself."""
        self._errors.append(error)
        if len(self._errors) <= self._wait or math.isinf(self.preconditioner.cost):
            return False
        rate = math.log(self._errors[-1 - self._wait] / error) / self._wait
        return math.log(error / max(tol, EPS)) > rate * (self.preconditioner.cost + 2)

    def _renew_preconditioner(self) -> bool:
        stale, self.preconditioner = (
            self.preconditioner,
            self.point.preconditioner(self.preconditioner, fresh=True),
        )
        # Backing off bounds the waste where the preconditioner is not what holds it up.
        self._errors, self._wait = [], self._wait + 1 + self._wait // 2
        if self.preconditioner is stale:
            return False
        self.step = self.longest = self.preconditioner.natural_step
        self._heading = None
        return True

    def _advance(self, uphill: Array, decrement: float, error: float) -> bool:
        gradient, slope = self.point.gradient, decrement
        heading, last = None, self._heading
        if last is not None:
            momentum = (decrement - dot(uphill, last.gradient)) / last.decrement
            if momentum > 0:
                heading = momentum * last.direction.vector
                heading += uphill
                slope = dot(gradient, heading)
        if heading is None or slope < 0.1 * decrement:  # restart
            heading, slope = uphill, decrement
        direction = self.point.direction(heading)
        landed = self._search(direction, slope, error)
        if landed is None:
            return False
        self.point, self._heading = landed, _Heading(direction, gradient, decrement)
        self.n_iter += 1
        return True

    def _search(self, uphill: Direction, slope: float, error: float) -> Point | None:
        """Step against `uphill`, to near where the slope vanishes.

        Slopes decide, because they stay exact long after values have been lost to
        rounding. Two of them give the curvature along the direction, and so the
        next length to try.
        """
        length = self.step or 1e-4 * magnitude(self.point.y) / norm(uphill.vector)
        short, long = (0.0, 1.0), (math.inf, -math.inf)  # a length, the slope's share
        for attempt in range(60):
            trial = self.point.moved(uphill, -length)
            left = trial.slope(uphill) / slope
            if left > 1.001 and error > 100 * _ROUNDING:
                raise NotConvexError
            is_near = abs(left) <= max(trial.line_tolerance, 0.1 * min(attempt, 5))
            if is_near and (left >= 0 or self._fell(trial, error)):
                self.step = length / (1 - left)
                self.longest = max(self.longest or 0.0, self.step)
                return trial
            if left > 0:
                short = (length, left)
            else:
                long = (length, left)
            length = _between(short, long, attempt)
        if math.isinf(long[0]) and error > _ROUNDING:
            raise NotConvexError
        return None

    def _fell(self, trial: Point, error: float) -> bool:
        # Close to the minimum the function is quadratic, and the slope has told.
        return error < _QUADRATIC or trial.value <= self.point.value


def _between(
    short: tuple[float, float], long: tuple[float, float], attempt: int
) -> float:
    """Return the next length, from the slopes at one too short and one too long."""
    if math.isinf(long[0]):
        return short[0] / max(1 - short[1], 0.05)
    share = short[1] / (short[1] - long[1])
    margin = min(0.1 * attempt, 0.3)
    return short[0] + min(max(share, margin, 1e-3), 1 - margin) * (long[0] - short[0])

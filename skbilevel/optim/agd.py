"""Accelerated gradient descent, the inner solver."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from skbilevel.optim.adaptive import ConjugateDescent, Geometry, NesterovDescent
from skbilevel.optim.arrays import magnitude, norm
from skbilevel.optim.point import Point
from skbilevel.optim.settings import (
    Settings,
    check_count,
    check_count_schedule,
    check_number,
    count_at,
)

# What a fixed number of steps must reach for the result to count as converged.
_FIXED_STEPS_TOL = 1e-5


class Solution(NamedTuple):
    """The end of an inner solve."""

    point: Point
    geometry: Geometry
    n_iter: int
    converged: bool


@dataclass(frozen=True, kw_only=True, repr=False)
class AGD(Settings):
    """Accelerated gradient descent on the inner variable.

    The default is **nonlinear conjugate gradients** (Polak and Ribiere's rule), not
    Nesterov's method. It uses the problem's preconditioner, searches each line, and
    stops on the Newton decrement.

    ``momentum="nesterov"`` is Nesterov's method with the same preconditioner and the
    same end. It finds its step size by backtracking, and restarts when the momentum
    points uphill. Given `step` and `n_steps`, it is that method with fixed constants
    (algorithm 1 of Li, 2024), and with ``momentum=0`` plain gradient descent.

    Parameters
    ----------
    step : float, optional
        A fixed step size (alpha). Needs `n_steps`.
    momentum : float or "nesterov", default=0
        A fixed momentum (beta), which needs `step`, or Nesterov's schedule.
    n_steps : int or callable, optional
        Take this many steps per solve, converged or not. A function gets the number
        of the outer iterate, which is 0 at the start.
    max_iter : int, default=10000
        Without `n_steps`, give up after this many, and report it.
    """

    step: float | None = None
    momentum: float | Literal["nesterov"] = 0.0
    n_steps: int | Callable[[int], int] | None = None
    max_iter: int = 10_000

    def __post_init__(self) -> None:
        check_number("step", self.step)
        check_count_schedule("n_steps", self.n_steps)
        check_count("max_iter", self.max_iter, optional=False)
        if self.step is not None and self.n_steps is None:
            raise ValueError("AGD with a fixed step needs n_steps too.")
        if isinstance(self.momentum, str):
            if self.momentum != "nesterov" or self.step is not None:
                raise ValueError(
                    "momentum must be a number from 0 to 1, or 'nesterov' with no "
                    f"step; got {self.momentum!r} and step={self.step!r}."
                )
            return
        check_number("momentum", self.momentum, zero=True, at_most=1, optional=False)
        if self.momentum and self.step is None:
            raise ValueError("AGD with a fixed momentum needs step too.")

    def at_iterate(self, iterate: int) -> AGD:
        """Return the solver with the number of steps of one outer iterate."""
        if not callable(self.n_steps):
            return self
        return replace(self, n_steps=count_at("n_steps", self.n_steps, iterate))

    def solve(self, start: Point, geometry: Geometry, tol: float) -> Solution:
        """Minimise from `start`, down to a relative error of `tol`."""
        if self.is_fixed:
            return solve_in_lockstep([(self, start)])[0]
        n_steps = count_at("n_steps", self.n_steps, 0)
        rough, limit = None if n_steps else start.rough(), n_steps or self.max_iter
        kind = NesterovDescent if self.momentum == "nesterov" else ConjugateDescent
        descent = kind(rough or start, geometry)
        error = descent.run(tol, limit) if rough is None else descent.refine(tol, limit)
        converged = error <= max(tol, _FIXED_STEPS_TOL if n_steps else descent.rounding)
        return Solution(descent.point, descent.geometry, descent.n_iter, converged)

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
        self._step, self._momentum = solver.step, float(solver.momentum)
        self._n_steps = self.n_left = count_at("n_steps", solver.n_steps, 0)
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

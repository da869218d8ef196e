"""Iterative differentiation: back-propagation through the inner steps."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from skbilevel.optim.arrays import Array, dot
from skbilevel.optim.backends.aid import AID
from skbilevel.optim.backends.base import Backend
from skbilevel.optim.descent import backtracking_step, stable_step
from skbilevel.optim.point import NotConvexError, Preconditioner
from skbilevel.optim.problem import Estimate, Oracle
from skbilevel.optim.settings import check_count_schedule, check_number, count_at

# The path starts short, since a good preconditioner needs few steps, and doubles up to
# a length at which the time of a solve is better spent on another backend.
_FIRST_STEPS = 4
_MAX_STEPS = 8192
# The most values of y that the path may hold: 512 MiB.
_MAX_PATH = 2**26
# Room for the 11 doublings, and for the rounds that renew the preconditioner or damp.
_MAX_ROUNDS = 50
# What a fixed number of steps must reach for the result to count as converged.
_FIXED_STEPS_TOL = 1e-6
# No Newton step corrects the value, as one does in AID, so y is solved this many times
# more exactly.
_EXTRA_ACCURACY = 10
# Rounding adds up along a path, so no smaller error is asked of y or of the adjoint.
_LEAST_INNER_TOL = 1e-11
_LEAST_ADJOINT_TOL = 1e-9
# Below this relative error, about the root of the machine precision, changes of the
# value are lost to rounding.
_ROUNDING = 1e-7
# A negative curvature within this share of the first adjoint's may be an error of the
# Hessian products, which can come from differences.
_NEGLIGIBLE_CURVATURE = 1e-6


class _State(NamedTuple):
    n_steps: int
    preconditioner: Preconditioner


@dataclass(frozen=True, kw_only=True, repr=False)
class ITD(Backend):
    """Hypergradients by differentiating through gradient descent on y.

    This is the baseline of the papers. Its memory grows with the number of steps.
    By default they use the problem's preconditioner, and their number doubles until
    y has converged and no longer depends on where it started.

    Parameters
    ----------
    inner_step : float, optional
        A fixed step size, with no preconditioner. Needs `inner_steps`.
    inner_steps : int or callable, optional
        A fixed number of steps, or a function of the outer iterate's number.
    """

    inner_step: float | None = None
    inner_steps: int | Callable[[int], int] | None = None

    def __post_init__(self) -> None:
        check_number("inner_step", self.inner_step)
        check_count_schedule("inner_steps", self.inner_steps)
        if self.inner_step and not self.inner_steps:
            raise ValueError("ITD with a fixed inner_step needs inner_steps too.")

    def pilot(self) -> Backend:
        return AID()

    def estimate(
        self, oracle: Oracle, x: Array, y: Array, state: _State | None
    ) -> Estimate:
        n_steps, preconditioner = state or _State(_FIRST_STEPS, Preconditioner())
        if fixed := count_at("inner_steps", self.inner_steps, 0):
            if not self.inner_step:
                preconditioner = oracle.lower(x, y).preconditioner(
                    preconditioner, fresh=True
                )
            path = self._unroll(oracle, x, y, preconditioner, fixed)
            estimate, _ = _reverse(oracle, x, path, preconditioner)
            return estimate._replace(
                converged=path.error <= _FIXED_STEPS_TOL,
                state=_State(n_steps, preconditioner),
            )
        max_steps = max(min(_MAX_STEPS, _MAX_PATH // y.size), _FIRST_STEPS)
        damping, least = 1.0, math.inf
        inner_tol = oracle.accuracy.inner / _EXTRA_ACCURACY
        adjoint_tol = max(oracle.accuracy.adjoint, _LEAST_ADJOINT_TOL)
        for _ in range(_MAX_ROUNDS):
            preconditioner = oracle.lower(x, y).preconditioner(
                preconditioner, fresh=True
            )
            path = self._unroll(oracle, x, y, preconditioner, n_steps, damping)
            is_solved = path.error <= max(inner_tol, path.least_error)
            y, is_last = path.end, n_steps == max_steps
            if (
                not is_solved
                and preconditioner.natural_step
                and path.error < 0.5 * path.first_error
            ):
                continue  # a new preconditioner helps more than a longer path
            estimate, remainder = _reverse(oracle, x, path, preconditioner)
            if remainder > least:  # a greater curvature than the measured one
                damping, least = damping / 2, math.inf
                continue
            least = remainder if is_solved else math.inf
            is_exact = is_solved and remainder <= adjoint_tol
            if is_exact or is_last:
                return estimate._replace(
                    converged=is_exact, state=_State(n_steps, preconditioner)
                )
            n_steps = min(2 * n_steps, max_steps)
        return _reverse(oracle, x, path, preconditioner)[0]

    def _unroll(
        self,
        oracle: Oracle,
        x: Array,
        y: Array,
        preconditioner: Preconditioner,
        n_steps: int,
        damping: float = 1.0,
    ) -> _Path:
        point = oracle.lower(x, y)
        step = self.inner_step or damping * stable_step(point, preconditioner)
        rounding = max(_ROUNDING, point.least_error(preconditioner, 0.0))
        steps, errors = [], []
        for count in range(n_steps):
            y, ascent = point.y, preconditioner.solve(point.gradient)
            if count in {0, n_steps - 1}:
                errors.append(point.displacement(point.gradient, ascent, step))
            if self.inner_step:
                point, taken = point.moved(point.direction(ascent), -step), step
            else:
                point, taken = backtracking_step(point, ascent, step)
            # A step that rounding shortened would drop its share of the derivative.
            steps.append((y, step if errors[-1] < rounding else taken))
        least = point.least_error(preconditioner, _LEAST_INNER_TOL)
        return _Path(steps, point.y, errors[0], errors[-1], least)


class _Path(NamedTuple):
    #: Each y that a step started from, with that step's size.
    steps: list[tuple[Array, float]]
    end: Array
    first_error: float
    error: float
    #: The error that rounding leaves.
    least_error: float


def _reverse(
    oracle: Oracle, x: Array, path: _Path, preconditioner: Preconditioner
) -> tuple[Estimate, float]:
    """Back-propagate, and also return the share of the adjoint left at the start."""
    upper = oracle.upper(x, path.end)
    gradient, adjoint = upper.grad_x, upper.gradient
    first = dot(adjoint, preconditioner.solve(adjoint))
    for y, step in reversed(path.steps):
        lower, scaled = oracle.lower(x, y), step * preconditioner.solve(adjoint)
        product = lower.hvp(scaled)
        if dot(scaled, product) < -_NEGLIGIBLE_CURVATURE * step * first:
            raise NotConvexError
        gradient, adjoint = gradient - lower.cross(scaled), adjoint - product
    left = abs(dot(adjoint, preconditioner.solve(adjoint)) / first) if first else 0.0
    return Estimate(upper.value, gradient, path.end, False, None), left**0.5

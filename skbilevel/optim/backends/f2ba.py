"""The fully first-order bilevel approximation."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skbilevel.optim.agd import AGD, Geometry, Solution, solve_in_step
from skbilevel.optim.arrays import Array, dot
from skbilevel.optim.backends.base import (
    Adjoint,
    Backend,
    Estimate,
    check_solver,
    polished,
)
from skbilevel.optim.point import Direction, NotConvexError, Point, Preconditioner
from skbilevel.optim.problem import Oracle
from skbilevel.optim.settings import check_number

# The default multiplier keeps the two inner solutions this close, relatively. The
# bias is of this order, and rounding adds the machine precision divided by it.
_SEPARATION = 1e-6


class _State(NamedTuple):
    geometry: Geometry
    #: The multiplier times the difference of the two solutions.
    shift: Array


class _Pair(NamedTuple):
    """The two inner solutions, and the upper function at the first."""

    inner: Solution
    second: Solution
    upper: Point
    multiplier: float


@dataclass(frozen=True, kw_only=True, repr=False)
class F2BA(Backend):
    """Hypergradients from gradients alone: algorithm 1 of Chen, Ma and Zhang.

    It minimises ``lower`` and ``upper + multiplier * lower`` over y, and takes the
    difference of the gradients in x at the two solutions.

    Parameters
    ----------
    multiplier : float, optional
        The paper's lambda; the bias falls as its inverse. By default it is chosen
        at each step, so that the bias is about one part in a million.
    inner : AGD, default=AGD()
        The solver of ``lower``. ``AGD(step=alpha, n_steps=K)`` is the paper's, and
        needs `multiplier`.
    penalized : AGD, optional
        The solver of ``upper + multiplier * lower``; the paper's is
        ``AGD(step=tau, n_steps=K)``. By default it is `inner`, with any fixed step
        divided by the multiplier.
    """

    multiplier: float | None = None
    inner: AGD = field(default_factory=AGD)
    penalized: AGD | None = None

    def __post_init__(self) -> None:
        check_number("multiplier", self.multiplier)
        check_solver("inner", self.inner)
        check_solver("penalized", self.penalized or self.inner)
        if self.multiplier is None and self._has_fixed_step:
            raise ValueError("F2BA with a fixed inner step needs multiplier too.")

    @property
    def _has_fixed_step(self) -> bool:
        return any(solver and solver.step for solver in (self.inner, self.penalized))

    def pilot(self) -> Backend:
        return F2BA()

    def estimate(
        self, oracle: Oracle, x: Array, y: Array, state: _State | None
    ) -> Estimate:
        return polished(self._once, oracle, x, y, state)

    def _once(
        self, oracle: Oracle, x: Array, y: Array, state: _State | None
    ) -> tuple[Estimate, Adjoint | None]:
        state = state or _State(Geometry(), np.zeros_like(y))
        solve = self._solve_as_printed if self._has_fixed_step else self._solve_tilted
        inner, second, upper, multiplier = solve(oracle, x, y, state)
        lower = inner.point
        shift = multiplier * (second.point.y - lower.y)
        estimate = Estimate(
            value=upper.value,
            gradient=multiplier * (second.point.grad_x - lower.grad_x),
            y=lower.y,
            converged=inner.converged and second.converged,
            state=_State(second.geometry, shift),
        )
        is_fixed = self.inner.n_steps or self.multiplier
        return estimate, None if is_fixed else Adjoint(-shift, lower, upper)

    def _solve_as_printed(
        self, oracle: Oracle, x: Array, y: Array, state: _State
    ) -> _Pair:
        """Solve both problems from where they ended, side by side as in algorithm 3."""
        assert self.multiplier is not None, "checked with the settings"
        resumed, tol = y + state.shift / self.multiplier, oracle.accuracy.inner
        start = _Penalized(
            oracle.lower(x, resumed), oracle.upper(x, resumed), self.multiplier, None
        )
        solver = self.penalized or self.inner
        if self.penalized and self.penalized.step:
            solver = replace(solver, step=self.penalized.step * self.multiplier)
        if self.inner.is_fixed and solver.is_fixed:
            inner, second = solve_in_step(
                [(self.inner, oracle.lower(x, y)), (solver, start)]
            )
        else:
            inner = self.inner.solve(oracle.lower(x, y), state.geometry, tol)
            second = _solve_penalized(solver, start, inner.geometry, tol)
        return _Pair(inner, second, oracle.upper(x, inner.point.y), self.multiplier)

    def _solve_tilted(self, oracle: Oracle, x: Array, y: Array, state: _State) -> _Pair:
        """Solve one problem after the other.

        Tilting makes the inexact first solution the exact minimum of `lower`, so that
        its error is not multiplied by the multiplier.
        """
        inner = self.inner.solve(
            oracle.lower(x, y), state.geometry, oracle.accuracy.inner
        )
        lower, upper = inner.point, oracle.upper(x, inner.point.y)
        pull, stiffness = _measure_upper(inner, upper)
        multiplier = self.multiplier or max(pull, stiffness) / _SEPARATION or 1.0
        tol = max(oracle.accuracy.adjoint * pull / multiplier, 1e-15)
        tilted = _Penalized(lower, upper, multiplier, lower.gradient)
        start = tilted.moved(tilted.direction(state.shift), 1 / multiplier)
        solver = self.penalized or self.inner
        return _Pair(
            inner,
            _solve_penalized(solver, start, inner.geometry, tol),
            upper,
            multiplier,
        )


def _solve_penalized(
    solver: AGD, start: _Penalized, geometry: Geometry, tol: float
) -> Solution:
    try:
        return solver.solve(start, geometry, tol)
    except NotConvexError as error:
        raise NotConvexError(
            f"upper + multiplier * lower is not convex in y at multiplier="
            f"{start.multiplier:.3g}. Raise it, and check that the lower problem "
            "is strongly convex."
        ) from error


def _measure_upper(inner: Solution, upper: Point) -> tuple[float, float]:
    """Return how far `upper` pulls y, and how much it curves, relative to `lower`."""
    lower, preconditioner = (
        inner.point,
        inner.geometry.preconditioner or Preconditioner(),
    )
    step = inner.geometry.longest or 1.0
    vector = preconditioner.solve(upper.gradient)
    size = dot(vector, upper.gradient)
    if size <= 0:
        return 0.0, 0.0
    pull = math.sqrt(size * step / lower.unit(step))
    length = 1e-4 * step / (pull or 1.0)

    directions = [point.direction(vector) for point in (lower, upper)]
    moved = lower.moved(directions[0], length), upper.moved(directions[1], length)
    for point in moved:
        point.prefetch()
    lower_bend = moved[0].slope(directions[0]) - lower.slope(directions[0])
    upper_bend = moved[1].slope(directions[1]) - upper.slope(directions[1])
    if lower_bend <= 0:
        raise NotConvexError
    return pull, abs(upper_bend) / lower_bend


class _Penalized(Point):
    """``lower + upper / multiplier - tilt . y``, in the scale and preconditioner of lower."""

    def __init__(
        self, lower: Point, upper: Point, multiplier: float, tilt: Array | None
    ) -> None:
        self._lower, self._upper = lower, upper
        self.multiplier = multiplier
        self._tilt = np.zeros_like(lower.y) if tilt is None else tilt
        self.y, self.line_tolerance = lower.y, lower.line_tolerance

    def prefetch(self) -> None:
        self._lower.prefetch()
        self._upper.prefetch()

    @property
    def value(self) -> float:
        value = self._lower.value + self._upper.value / self.multiplier
        return value - dot(self._tilt, self.y)

    @cached_property
    def gradient(self) -> Array:
        self.prefetch()
        level: Array = self._lower.gradient - self._tilt
        return level + self._upper.gradient / self.multiplier

    @property
    def grad_x(self) -> Array:
        return self._lower.grad_x + self._upper.grad_x / self.multiplier

    def direction(self, vector: Array) -> Direction:
        images = self._lower.direction(vector).images
        return Direction(vector, images + self._upper.direction(vector).images)

    def moved(self, direction: Direction, length: float) -> _Penalized:
        below, above = _halves(direction)
        return _Penalized(
            self._lower.moved(below, length),
            self._upper.moved(above, length),
            self.multiplier,
            self._tilt,
        )

    def slope(self, direction: Direction) -> float:
        self.prefetch()
        below, above = _halves(direction)
        level = self._lower.slope(below) - dot(self._tilt, direction.vector)
        return level + self._upper.slope(above) / self.multiplier

    def preconditioner(
        self, previous: Preconditioner | None = None, *, fresh: bool = False
    ) -> Preconditioner:
        return self._lower.preconditioner(previous, fresh=fresh)

    def unit(self, step: float) -> float:
        return self._lower.unit(step)


def _halves(direction: Direction) -> tuple[Direction, Direction]:
    """Split the images between the levels, which carry equally many."""
    vector, images = direction
    half = len(images) // 2
    return Direction(vector, images[:half]), Direction(vector, images[half:])

"""The fully first-order bilevel approximation."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skbilevel.optim.adaptive import Geometry
from skbilevel.optim.agd import AGD, Solution, solve_in_lockstep
from skbilevel.optim.arrays import EPS, Array, dot, norm
from skbilevel.optim.backends.base import (
    Adjoint,
    Backend,
    check_solver,
    with_newton_correction,
)
from skbilevel.optim.point import (
    Direction,
    NotConvexError,
    Point,
    Preconditioner,
    Scale,
)
from skbilevel.optim.problem import Estimate, Oracle
from skbilevel.optim.settings import check_number

# The default multiplier keeps the two inner solutions this close, relatively. The
# bias is of this order, and rounding adds the machine precision divided by it.
_SEPARATION = 1e-6
# Those of a central difference are at most this far from the first solution.
_MAX_SEPARATION = 0.03
# A solve ends at about this many times the error that rounding forces on it.
_SOLVE_ERROR = 10
# No solve can reach a relative error below a few times the machine precision.
_LEAST_TOLERANCE = 1e-15
# Curvatures are measured over this relative change of y: short enough to be local, and
# long enough for the slopes to differ by more than rounding.
_DIFFERENCE_STEP = 1e-4
# Where the rounding has been measured, that change is this many times its root.
_DIFFERENCE_FACTOR = 30
# The last shift is no start if it is this many times longer than the next will be.
_STALE_SHIFT = 100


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
    #: The solution for the negative multiplier, if the difference is a central one.
    mirrored: Solution | None = None


@dataclass(frozen=True, kw_only=True, repr=False)
class F2BA(Backend):
    """Hypergradients from gradients alone: algorithm 1 of Chen, Ma and Zhang.

    It minimises ``lower`` and ``upper + multiplier * lower`` over y, and takes the
    difference of the gradients in x at the two solutions.

    Parameters
    ----------
    multiplier : float, optional
        The paper's lambda; the bias falls as its inverse. By default it is chosen
        at each step, so that the bias is about one part in a million. Where rounding
        would exceed that, the default takes a central difference, with a third solve.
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
        return with_newton_correction(self._once, oracle, x, y, state)

    def _once(
        self, oracle: Oracle, x: Array, y: Array, state: _State | None
    ) -> tuple[Estimate, Adjoint | None]:
        state = state or _State(Geometry(), np.zeros_like(y))
        solve = (
            self._solve_as_in_paper if self._has_fixed_step else self._solve_corrected
        )
        inner, second, upper, multiplier, mirrored = solve(oracle, x, y, state)
        lower, other = inner.point, mirrored or inner
        factor = multiplier if mirrored is None else multiplier / 2
        shift = factor * (second.point.y - other.point.y)
        estimate = Estimate(
            value=upper.value,
            gradient=factor * (second.point.grad_x - other.point.grad_x),
            y=lower.y,
            converged=inner.converged and second.converged and other.converged,
            state=_State(second.geometry.within(oracle.part.max_kept_bytes), shift),
        )
        is_fixed = self.inner.n_steps or self.multiplier
        return estimate, None if is_fixed else Adjoint(-shift, lower, upper)

    def _solve_as_in_paper(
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
            inner, second = solve_in_lockstep(
                [(self.inner, oracle.lower(x, y)), (solver, start)]
            )
        else:
            inner = self.inner.solve(oracle.lower(x, y), state.geometry, tol)
            second = _solve_penalized(solver, start, inner.geometry, tol)
        return _Pair(inner, second, oracle.upper(x, inner.point.y), self.multiplier)

    def _solve_corrected(
        self, oracle: Oracle, x: Array, y: Array, state: _State
    ) -> _Pair:
        """Solve one problem after the other.

        A linear correction makes the inexact first solution the exact minimum of
        `lower`, so that its error is not multiplied by the multiplier.
        """
        inner = self.inner.solve(
            oracle.lower(x, y), state.geometry, oracle.accuracy.inner
        )
        lower, upper = inner.point, oracle.upper(x, inner.point.y)
        displacement, curvature = _measure_upper(inner, upper)
        multiplier, is_central = self.multiplier, False
        if multiplier is None:
            multiplier, is_central = _multiplier(inner, displacement, curvature)
        tol = max(oracle.accuracy.adjoint * displacement / multiplier, _LEAST_TOLERANCE)
        pulling = _Linearized(upper, upper.y) if is_central else upper
        reach = _STALE_SHIFT * displacement * lower.length

        def solve(signed: float, shift: Array) -> Solution:
            start = _Penalized(lower, pulling, signed, lower.gradient)
            if lower.scale is None or norm(shift) <= reach:
                start = start.moved(start.direction(shift), 1 / signed)
            solver = self.penalized or self.inner
            return _solve_penalized(solver, start, inner.geometry, tol)

        # In float32 the last shift is often so close that rounding would end the solve
        # at once, and the hypergradient would keep the error that it had there.
        is_cold = is_central and oracle.part.epsilon > EPS
        second = solve(multiplier, np.zeros_like(y) if is_cold else state.shift)
        mirrored = None
        if is_central:
            mirrored = solve(-multiplier, multiplier * (second.point.y - lower.y))
        return _Pair(inner, second, upper, multiplier, mirrored)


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


def _multiplier(
    inner: Solution, displacement: float, curvature: float
) -> tuple[float, bool]:
    """Return the default multiplier, and whether to take a central difference."""
    rounding, (preconditioner, step, inverse_curvature) = 0.0, inner.geometry
    if (scale := inner.point.scale) is not None:
        # A solve amplifies it by the condition number.
        condition = inverse_curvature / step if step and inverse_curvature else 1.0
        if preconditioner is not None:
            condition *= preconditioner.condition
        rounding = min(
            _SOLVE_ERROR * scale.rounding * condition, math.sqrt(scale.rounding)
        )
    multiplier = max(displacement, curvature) / _SEPARATION or 1.0
    if rounding <= _SEPARATION * displacement / multiplier or not displacement:
        return multiplier, False
    # Rounding would exceed the bias. Between the solutions for both signs of `upper`'s
    # tangent the bias is squared, so that they can lie much farther apart.
    return displacement / min(math.pow(rounding, 1 / 3), _MAX_SEPARATION), True


def _measure_upper(inner: Solution, upper: Point) -> tuple[float, float]:
    """Return how far `upper` displaces y, and its curvature relative to `lower`'s."""
    lower = inner.point
    preconditioner = inner.geometry.preconditioner or Preconditioner()
    step = inner.geometry.inverse_curvature or 1.0
    vector = preconditioner.solve(upper.gradient)
    if dot(vector, upper.gradient) <= 0:
        return 0.0, 0.0
    displacement = lower.displacement(upper.gradient, vector, step)
    change = _DIFFERENCE_STEP
    if lower.scale is not None:
        change = _DIFFERENCE_FACTOR * math.sqrt(lower.scale.rounding)
    length = change * step / (displacement or 1.0)

    directions = [point.direction(vector) for point in (lower, upper)]
    moved = lower.moved(directions[0], length), upper.moved(directions[1], length)
    for point in moved:
        point.prefetch()
    lower_curvature = moved[0].slope(directions[0]) - lower.slope(directions[0])
    upper_curvature = moved[1].slope(directions[1]) - upper.slope(directions[1])
    if lower_curvature <= 0:
        raise NotConvexError
    if lower.scale is not None:  # the inner solve may have met no curvature, or more
        measured = length * dot(vector, upper.gradient) / lower_curvature
        known = inner.geometry.inverse_curvature or 0.0
        displacement *= max(measured, known) / step
    return displacement, abs(upper_curvature) / lower_curvature


class _Linearized(Point):
    """The tangent of a function at one of its points."""

    def __init__(self, origin: Point, y: Array) -> None:
        self._origin, self.y = origin, y

    @property
    def value(self) -> float:
        return self._origin.value + dot(self.gradient, self.y - self._origin.y)

    @property
    def gradient(self) -> Array:
        return self._origin.gradient

    @property
    def grad_x(self) -> Array:
        return self._origin.grad_x

    def moved(self, direction: Direction, length: float) -> Point:
        return _Linearized(self._origin, self.y + length * direction.vector)


class _Penalized(Point):
    """``lower + upper / multiplier - correction . y``.

    It has the scale of `lower`, and so shares its preconditioner.
    """

    def __init__(
        self, lower: Point, upper: Point, multiplier: float, correction: Array | None
    ) -> None:
        self._lower, self._upper = lower, upper
        self.multiplier = multiplier
        self._correction = np.zeros_like(lower.y) if correction is None else correction
        self.y, self.line_tolerance = lower.y, lower.line_tolerance

    def prefetch(self) -> None:
        self._lower.prefetch()
        self._upper.prefetch()

    @property
    def value(self) -> float:
        value = self._lower.value + self._upper.value / self.multiplier
        return value - dot(self._correction, self.y)

    @cached_property
    def gradient(self) -> Array:
        self.prefetch()
        of_lower: Array = self._lower.gradient - self._correction
        return of_lower + self._upper.gradient / self.multiplier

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
            self._correction,
        )

    def slope(self, direction: Direction) -> float:
        self.prefetch()
        below, above = _halves(direction)
        of_lower = self._lower.slope(below) - dot(self._correction, direction.vector)
        return of_lower + self._upper.slope(above) / self.multiplier

    def preconditioner(
        self, previous: Preconditioner | None = None, *, fresh: bool = False
    ) -> Preconditioner:
        return self._lower.preconditioner(previous, fresh=fresh)

    @property
    def scale(self) -> Scale | None:
        return self._lower.scale

    def decrement_scale(self, preconditioner: Preconditioner) -> float:
        return self._lower.decrement_scale(preconditioner)


def _halves(direction: Direction) -> tuple[Direction, Direction]:
    """Split the images between the levels, which carry equally many."""
    vector, images = direction
    half = len(images) // 2
    return Direction(vector, images[:half]), Direction(vector, images[half:])

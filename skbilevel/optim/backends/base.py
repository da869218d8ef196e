"""What every backend provides."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any, NamedTuple, TypeVar, cast

from skbilevel.optim.agd import AGD
from skbilevel.optim.arrays import Array, dot, norm
from skbilevel.optim.point import Point
from skbilevel.optim.problem import Estimate, Oracle, Part
from skbilevel.optim.settings import Settings, count_at

State = TypeVar("State")

# A correction of the value is trusted up to this many times the inner tolerance. A
# lower limit repeats more solves; a higher one leaves more of the second-order error.
_MAX_CORRECTION = 30
# Along one variable, values are interpolated, and a rough one may pass for the best. So
# a correction is also at most this share of the value, or the next share of the slope.
_MAX_SCALAR_CORRECTION = 1e-3
_SLOPE_SHARE = 0.1
# Each repeat gains two digits, so that few are needed, until rounding allows no more.
_TIGHTENING = 100
_LEAST_TOLERANCE = 1e-12


class Adjoint(NamedTuple):
    """The upper gradient under the inverse Hessian, and the points it belongs to."""

    vector: Array
    lower: Point
    upper: Point


class Backend(Settings, ABC):
    """Immutable settings of a way to estimate the hypergradient."""

    #: Whether its values may be too rough to compare.
    is_noisy = False

    @abstractmethod
    def estimate(self, oracle: Oracle, x: Array, y: Array, state: Any) -> Estimate:
        """Estimate at x, from the `y` and `state` of an earlier estimate.

        `state` is None the first time, and must not be modified.
        """

    @abstractmethod
    def pilot(self) -> Backend:
        """Return a backend that solves exactly, with no more than this one needs."""

    def check(self, part: Part, x: Array, y: Array) -> None:
        """Refuse a problem that this backend cannot take."""

    def probe(self, seed: int) -> Backend | None:
        """Return a backend free of noise, if this one's noise never ends."""
        return None

    @property
    def _settings(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(cast(Any, self))}

    @property
    def may_be_biased(self) -> bool:
        """Whether it has been given constants, which may cut its solves short."""
        for value in self._settings.values():
            if isinstance(value, AGD):
                is_given = value.n_steps is not None
            elif isinstance(value, Backend):
                is_given = value.may_be_biased
            else:
                is_given = value is not None
            if is_given:
                return True
        return False

    def at_iterate(self, iterate: int) -> Backend:
        """Return the backend with the numbers of inner steps of one outer iterate."""
        changes: dict[str, Any] = {}
        for name, value in self._settings.items():
            if isinstance(value, AGD) and callable(value.n_steps):
                changes[name] = value.at_iterate(iterate)
            elif name == "inner_steps" and callable(value):
                changes[name] = count_at(name, value, iterate)
        return replace(cast(Any, self), **changes) if changes else self

    @property
    def inner_solver(self) -> AGD:
        """The solver for a minimax problem."""
        return getattr(self, "inner", AGD())


def with_newton_correction(
    once: Callable[[Oracle, Array, Array, State], tuple[Estimate, Adjoint | None]],
    oracle: Oracle,
    x: Array,
    y: Array,
    state: State,
) -> Estimate:
    """Estimate, and correct the value and y by a Newton step along the adjoint.

    That is the one direction in which an error of y changes the value to first
    order. A large correction shows that the upper function depends on a direction
    in which the lower one is nearly flat, as with separable classes; the inner
    tolerance is then tightened until it is small.
    """
    allowed = _MAX_CORRECTION * oracle.accuracy.inner
    while True:
        estimate, adjoint = once(oracle, x, y, state)
        if adjoint is None:
            return estimate
        correction = dot(adjoint.vector, adjoint.lower.gradient)
        curvature = dot(adjoint.vector, adjoint.upper.gradient)
        is_small = abs(correction) <= allowed * abs(estimate.value)
        if adjoint.lower.scale is not None:  # it is at the rounding of y already
            is_small = estimate.converged
        elif x.size == 1:
            is_small &= abs(correction) <= max(
                _MAX_SCALAR_CORRECTION * abs(estimate.value),
                _SLOPE_SHARE * norm(estimate.gradient),
            )
        is_tightest = oracle.accuracy.inner <= _LEAST_TOLERANCE
        if is_small or is_tightest or not estimate.converged:
            break
        tighter = oracle.accuracy._replace(inner=oracle.accuracy.inner / _TIGHTENING)
        oracle = replace(oracle, accuracy=tighter)
        y, state = estimate.y, cast(State, estimate.state)
    if curvature <= 0 or not is_small:
        return estimate
    step = -correction / curvature * adjoint.vector
    value, values = estimate.value - correction, adjoint.upper.block_values(step)
    return estimate._replace(value=value, y=estimate.y + step, values=values)


def check_solver(name: str, solver: object) -> None:
    """Refuse an inner solver that is not one."""
    if not isinstance(solver, AGD):
        raise TypeError(f"{name} must be an AGD(...); got {solver!r}.")

"""What every backend provides."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from skbilevel.optim.agd import AGD
from skbilevel.optim.arrays import Array, dot
from skbilevel.optim.point import Point
from skbilevel.optim.problem import Oracle, Part


class Estimate(NamedTuple):
    """One part's value and hypergradient at one x."""

    value: float
    gradient: Array
    y: Array
    #: Whether every solve behind it met its tolerance.
    converged: bool
    #: What the backend wants back, to start the next estimate from.
    state: Any
    #: Whether it comes from mini-batches.
    is_sampled: bool = False
    #: Whether y is still catching up with x, as it may in a single loop.
    is_lagging: bool = False


class Backend(ABC):
    """Immutable settings of a way to estimate the hypergradient."""

    #: Whether its values may be too rough to compare.
    is_noisy = False

    @abstractmethod
    def estimate(self, oracle: Oracle, x: Array, y: Array, state: Any) -> Estimate:
        """Estimate at x, from the `y` and `state` of an earlier estimate.

        `state` is None the first time, and must not be modified.
        """

    @abstractmethod
    def scout(self) -> Backend:
        """Return a backend that solves exactly, with no more than this one needs."""

    def check(self, part: Part, x: Array, y: Array) -> None:  # noqa: B027
        """Refuse a problem that this backend cannot take."""

    def probe(self, seed: int) -> Backend | None:
        """Return a backend free of noise, if this one's noise never ends."""
        return None

    @property
    def inner_solver(self) -> AGD:
        """The solver for a minimax problem."""
        return getattr(self, "inner", AGD())


def polish(lower: Point, upper: Point, adjoint: Array) -> tuple[float, Array]:
    """Return the value and y after a Newton step on `lower` along the adjoint.

    That is the one direction in which an error of y changes the value to first
    order, so the value's error falls to the square of the inner solve's.
    """
    excess, curvature = dot(adjoint, lower.gradient), dot(adjoint, upper.gradient)
    if curvature <= 0:
        return upper.value, lower.y
    return upper.value - excess, lower.y - excess / curvature * adjoint


def check_solver(name: str, solver: object) -> None:
    """Refuse an inner solver that is not one."""
    if not isinstance(solver, AGD):
        raise TypeError(f"{name} must be an AGD(...); got {solver!r}.")

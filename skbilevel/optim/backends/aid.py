"""Approximate implicit differentiation."""

from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from skbilevel.optim.adaptive import Geometry
from skbilevel.optim.agd import AGD
from skbilevel.optim.arrays import Array
from skbilevel.optim.backends.base import (
    Adjoint,
    Backend,
    check_solver,
    with_newton_correction,
)
from skbilevel.optim.cg import conjugate_gradients
from skbilevel.optim.point import NotConvexError, Preconditioner
from skbilevel.optim.problem import Estimate, Oracle
from skbilevel.optim.settings import check_count

# A fixed number of CG steps ends early only at this residual, which is mere rounding.
_EXHAUSTED = 1e-14
# Products in float32 are exact enough for an adjoint of this tolerance or more.
_LEAST_ROUGH_TOL = 1e-3
# So is the upper function, beside an inner solve of this tolerance or more.
_LEAST_ROUGH_VALUE_TOL = 3e-4


class AIDState(NamedTuple):
    """The warm starts of the inner solve and of the adjoint system."""

    geometry: Geometry
    adjoint: Array | None


@dataclass(frozen=True, kw_only=True, repr=False)
class AID(Backend):
    """Hypergradients by implicit differentiation, with conjugate gradients.

    This is lines 5 to 9 of algorithm 1 in Huang et al. (2025).

    Parameters
    ----------
    inner : AGD, default=AGD()
        The inner solver. ``AGD(step=tau, n_steps=D)`` is the paper's.
    cg_steps : int, optional
        Take this many steps of conjugate gradients (N), instead of solving to a
        tolerance. They are preconditioned unless `inner` has a fixed step.
    """

    inner: AGD = field(default_factory=AGD)
    cg_steps: int | None = None

    def __post_init__(self) -> None:
        check_solver("inner", self.inner)
        check_count("cg_steps", self.cg_steps)

    def pilot(self) -> Backend:
        return AID()

    def estimate(
        self, oracle: Oracle, x: Array, y: Array, state: AIDState | None
    ) -> Estimate:
        return with_newton_correction(self._once, oracle, x, y, state)

    def _once(
        self, oracle: Oracle, x: Array, y: Array, state: AIDState | None
    ) -> tuple[Estimate, Adjoint | None]:
        geometry, start = state or AIDState(Geometry(), None)
        inner = self.inner.solve(oracle.lower(x, y), geometry, oracle.accuracy.inner)
        lower, upper = inner.point, oracle.upper(x, inner.point.y)
        preconditioner = inner.geometry.preconditioner or Preconditioner()
        tol = _EXHAUSTED if self.cg_steps else oracle.accuracy.adjoint
        is_rough = tol >= _LEAST_ROUGH_TOL and preconditioner.allows_float32
        rough = lower.rough() if is_rough else None
        if rough and oracle.accuracy.inner >= _LEAST_ROUGH_VALUE_TOL:
            upper = upper.rough() or upper
        solve = partial(
            conjugate_gradients,
            target=upper.gradient,
            start=start,
            preconditioner=preconditioner,
            tol=tol,
            max_iter=self.cg_steps or self.inner.max_iter,
            keeps_start=bool(self.cg_steps),
        )
        adjoint = None
        if rough:
            with suppress(NotConvexError):  # under a tiny penalty, float32 makes it so
                adjoint = solve(rough)
        adjoint = adjoint or solve(lower)
        geometry = inner.geometry._replace(preconditioner=adjoint.preconditioner)
        estimate = Estimate(
            value=upper.value,
            gradient=upper.grad_x - lower.cross(adjoint.vector),
            y=lower.y,
            converged=inner.converged and (adjoint.converged or bool(self.cg_steps)),
            state=AIDState(geometry.within(oracle.part.max_kept_bytes), adjoint.vector),
        )
        is_fixed = self.inner.n_steps or self.cg_steps
        return estimate, None if is_fixed else Adjoint(adjoint.vector, lower, upper)

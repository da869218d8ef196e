"""Stochastic inner steps, and a Neumann series for the inverse Hessian."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

from skbilevel.optim.arrays import Array, dot
from skbilevel.optim.backends.base import Estimate
from skbilevel.optim.backends.sampled import SampledBackend
from skbilevel.optim.descent import relative_error, stable_step, step_downhill
from skbilevel.optim.point import NotConvexError, Preconditioner
from skbilevel.optim.problem import Oracle
from skbilevel.optim.settings import check_count, check_number, check_together

_MAX_INNER_STEPS = 100
_MAX_TERMS = 10_000


class _State(NamedTuple):
    step: int
    preconditioner: Preconditioner | None


class _Pace(NamedTuple):
    """The batches of one outer step, and a step size that is stable on them."""

    size: int | None
    share: float
    preconditioner: Preconditioner
    step: float


@dataclass(frozen=True, kw_only=True, repr=False)
class StocBiO(SampledBackend):
    """Hypergradients from mini-batches: lines 3 to 9 of algorithm 3 in Huang et al.

    By default both loops work in the problem's preconditioner, with a step from its greatest
    curvature, and start from a solved inner problem.

    Parameters
    ----------
    batch_size : int, optional
        The rows in a batch. By default batches grow from 256 rows to all of them.
    inner_step, inner_steps : float and int, optional
        The paper's alpha and D. Give both or neither.
    neumann_step, neumann_terms : float and int, optional
        The paper's eta and Q. Give both or neither.
    """

    inner_step: float | None = None
    inner_steps: int | None = None
    neumann_step: float | None = None
    neumann_terms: int | None = None

    def __post_init__(self) -> None:
        for name in ("batch_size", "inner_steps", "neumann_terms"):
            check_count(name, getattr(self, name))
        for name in ("inner_step", "neumann_step"):
            check_number(name, getattr(self, name))
        check_together(self, "inner_step", "inner_steps")
        check_together(self, "neumann_step", "neumann_terms")

    def estimate(
        self, oracle: Oracle, x: Array, y: Array, state: _State | None
    ) -> Estimate:
        count, preconditioner = state or _State(0, None)
        if state is None and self.inner_step is None:
            y = self._warm_up(oracle, x, y)
        size, share = self._batch(oracle, count)
        pace = _Pace(size, share, Preconditioner(), math.nan)
        if self.inner_step is None or self.neumann_step is None:
            lower = oracle.lower(x, y)
            preconditioner = lower.preconditioner(preconditioner, fresh=True)
            # No batch curves more than all the rows do, divided by its share.
            pace = _Pace(
                size, share, preconditioner, share * stable_step(lower, preconditioner)
            )
        y, is_lagging = self._descend(oracle, x, y, pace)
        upper = oracle.sample(size).upper(x, y)
        adjoint, converged = self._neumann(oracle, x, y, upper.gradient, pace)
        return Estimate(
            value=upper.value,
            gradient=upper.grad_x - oracle.sample(size).lower(x, y).cross(adjoint),
            y=y,
            converged=converged,
            state=_State(count + 1, preconditioner),
            is_sampled=size is not None,
            is_lagging=is_lagging,
        )

    def _descend(
        self, oracle: Oracle, x: Array, y: Array, pace: _Pace
    ) -> tuple[Array, bool]:
        """Return y after the inner steps, and whether it is short of the solution."""
        tol = max(oracle.accuracy.inner, 1e-10)
        n_steps = min(math.ceil(1 / pace.share), 20) if pace.size else _MAX_INNER_STEPS
        for _ in range(self.inner_steps or n_steps):
            lower = oracle.sample(pace.size).lower(x, y)
            uphill = (
                lower.gradient
                if self.inner_step
                else pace.preconditioner.solve(lower.gradient)
            )
            error = relative_error(lower, uphill, self.inner_step or pace.step)
            if self.inner_step:
                y = y - self.inner_step * uphill
            elif error > tol:
                y = step_downhill(lower, uphill, pace.step)[0].y
            else:
                break
        return y, error > (1e-6 if self.inner_step else tol)

    def _neumann(
        self, oracle: Oracle, x: Array, y: Array, term: Array, pace: _Pace
    ) -> tuple[Array, bool]:
        """Sum the series (4.7), and tell whether its terms died out."""
        preconditioner = Preconditioner() if self.neumann_step else pace.preconditioner
        step = self.neumann_step or pace.step
        # A series cut short is biased, which matters little while batches still grow.
        n_terms = (200 if self.batch_size else 30) if pace.size else _MAX_TERMS
        whole = oracle.lower(x, y)
        total = piece = step * preconditioner.solve(term)
        first = dot(piece, term)
        goal = max(oracle.accuracy.adjoint, 1e-2 if pace.size else 1e-9) ** 2 * first
        for _ in range(self.neumann_terms or n_terms):
            if not self.neumann_terms and dot(piece, term) <= goal:
                return total, True
            product = (
                oracle.sample(pace.size).lower(x, y) if pace.size else whole
            ).hvp(piece)
            if not pace.size and dot(piece, product) < -1e-6 * first:
                raise NotConvexError
            if not self.neumann_step and dot(piece, product) > 1.9 * dot(piece, term):
                # The inner steps have led to a greater curvature than was measured.
                total, piece, step = total - piece / 2, piece / 2, step / 2
                continue
            term = term - product
            piece = step * preconditioner.solve(term)
            total = total + piece
        return total, bool(self.neumann_terms or pace.size)

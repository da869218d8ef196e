"""Stochastic inner steps, and a Neumann series for the inverse Hessian."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

from skbilevel.optim.arrays import Array, dot
from skbilevel.optim.backends.sampled import SampledBackend
from skbilevel.optim.descent import backtracking_step, relative_error, stable_step
from skbilevel.optim.point import NotConvexError, Preconditioner
from skbilevel.optim.problem import Estimate, Oracle
from skbilevel.optim.settings import check_count, check_number, check_together

# The most inner steps per outer step. On batches they make one pass over the rows, or
# less if that takes too many: y need not catch up with an x that is still moving.
_MAX_INNER_STEPS = 100
_MAX_SAMPLED_STEPS = 20
# Gradient steps reach no smaller relative error than this before rounding stops them.
_LEAST_INNER_TOL = 1e-10
# What a fixed number of steps must reach for y to count as caught up.
_FIXED_STEPS_TOL = 1e-6
# The most terms of the Neumann series. It needs a multiple of the condition number. One
# that is cut short is biased, which matters little while batches still grow.
_MAX_TERMS = 10_000
_MAX_TERMS_FIXED_BATCH = 200
_MAX_TERMS_GROWING_BATCH = 30
# The series ends when a term is this share of the first. On batches, smaller terms are
# lost in the sampling noise; on all the rows, in the rounding of the sum.
_SAMPLED_SERIES_TOL = 1e-2
_LEAST_SERIES_TOL = 1e-9
# A negative curvature within this share of the first term's may be an error of the
# Hessian products, which can come from differences.
_NEGLIGIBLE_CURVATURE = 1e-6
# The series diverges once the step times a curvature reaches 2, and is slow near that.
_MAX_STEP_CURVATURE = 1.9


class _State(NamedTuple):
    step: int
    preconditioner: Preconditioner | None


class _Batching(NamedTuple):
    """The batches of one outer step, and a step size that is stable on them."""

    size: int | None
    share: float
    preconditioner: Preconditioner
    step: float


@dataclass(frozen=True, kw_only=True, repr=False)
class StocBiO(SampledBackend):
    """Hypergradients from mini-batches: lines 3 to 9 of algorithm 3 in Huang et al.

    By default both loops use the problem's preconditioner, with a step size from the
    greatest curvature, and start from a solved inner problem.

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
        batching = _Batching(size, share, Preconditioner(), math.nan)
        if self.inner_step is None or self.neumann_step is None:
            lower = oracle.lower(x, y)
            preconditioner = lower.preconditioner(preconditioner, fresh=True)
            # No batch curves more than all the rows do, divided by its share.
            step = share * stable_step(lower, preconditioner)
            batching = _Batching(size, share, preconditioner, step)
        y, is_lagging = self._descend(oracle, x, y, batching)
        upper = oracle.sample(size).upper(x, y)
        adjoint, converged = self._neumann(oracle, x, y, upper.gradient, batching)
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
        self, oracle: Oracle, x: Array, y: Array, batching: _Batching
    ) -> tuple[Array, bool]:
        """Return y after the inner steps, and whether it is short of the solution."""
        tol = max(oracle.accuracy.inner, _LEAST_INNER_TOL)
        n_steps = _MAX_INNER_STEPS
        if batching.size:
            n_steps = min(math.ceil(1 / batching.share), _MAX_SAMPLED_STEPS)
        for _ in range(self.inner_steps or n_steps):
            lower = oracle.sample(batching.size).lower(x, y)
            ascent = (
                lower.gradient
                if self.inner_step
                else batching.preconditioner.solve(lower.gradient)
            )
            error = relative_error(lower, ascent, self.inner_step or batching.step)
            if self.inner_step:
                y = y - self.inner_step * ascent
            elif error > tol:
                y = backtracking_step(lower, ascent, batching.step)[0].y
            else:
                break
        return y, error > (_FIXED_STEPS_TOL if self.inner_step else tol)

    def _neumann(
        self, oracle: Oracle, x: Array, y: Array, residual: Array, batching: _Batching
    ) -> tuple[Array, bool]:
        """Sum the series (4.7), and tell whether its terms died out."""
        preconditioner = (
            Preconditioner() if self.neumann_step else batching.preconditioner
        )
        step = self.neumann_step or batching.step
        n_terms, tol = _MAX_TERMS, _LEAST_SERIES_TOL
        if batching.size:
            n_terms, tol = _MAX_TERMS_GROWING_BATCH, _SAMPLED_SERIES_TOL
            if self.batch_size:
                n_terms = _MAX_TERMS_FIXED_BATCH
        whole = oracle.lower(x, y)
        total = term = step * preconditioner.solve(residual)
        first = dot(term, residual)
        goal = max(oracle.accuracy.adjoint, tol) ** 2 * first
        for _ in range(self.neumann_terms or n_terms):
            if not self.neumann_terms and dot(term, residual) <= goal:
                return total, True
            lower = oracle.sample(batching.size).lower(x, y) if batching.size else whole
            product = lower.hvp(term)
            curvature = dot(term, product)
            if not batching.size and curvature < -_NEGLIGIBLE_CURVATURE * first:
                raise NotConvexError
            is_unstable = curvature > _MAX_STEP_CURVATURE * dot(term, residual)
            if is_unstable and not self.neumann_step:
                # The inner steps have led to a greater curvature than was measured.
                total, term, step = total - term / 2, term / 2, step / 2
                continue
            residual = residual - product
            term = step * preconditioner.solve(residual)
            total = total + term
        return total, bool(self.neumann_terms or batching.size)

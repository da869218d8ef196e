"""Stochastic inner steps, and a Neumann series for the inverse Hessian."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from skbilevel.optim.arrays import Array, dot
from skbilevel.optim.backends.sampled import SampledBackend
from skbilevel.optim.descent import backtracking_step, stable_step
from skbilevel.optim.point import NotConvexError, Preconditioner
from skbilevel.optim.problem import Estimate, Oracle
from skbilevel.optim.settings import (
    check_count,
    check_count_schedule,
    check_number,
    check_together,
    count_at,
)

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
_BATCH_SIZES = ("upper_batch_size", "cross_batch_size", "hessian_batch_size")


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
        The paper's alpha and D. Give both or neither. D may be a function of the outer
        iterate's number.
    neumann_step, neumann_terms : float and int, optional
        The paper's eta and Q. Give both or neither.
    upper_batch_size, cross_batch_size : int, optional
        The paper's D_f and D_g. Like the next, they need `batch_size`, which is their
        default and then the paper's S.
    hessian_batch_size : int or callable, optional
        The size of the paper's B_j, or a function of j from 1 to Q. The series
        multiplies by B_Q first.
    """

    inner_step: float | None = None
    inner_steps: int | Callable[[int], int] | None = None
    neumann_step: float | None = None
    neumann_terms: int | None = None
    upper_batch_size: int | None = None
    cross_batch_size: int | None = None
    hessian_batch_size: int | Callable[[int], int] | None = None

    def __post_init__(self) -> None:
        for name in ("batch_size", "neumann_terms", *_BATCH_SIZES[:2]):
            check_count(name, getattr(self, name))
        for name in ("inner_steps", "hessian_batch_size"):
            check_count_schedule(name, getattr(self, name))
        for name in _BATCH_SIZES:
            if getattr(self, name) is not None and self.batch_size is None:
                raise ValueError(f"StocBiO with {name} needs batch_size too.")
        if callable(self.hessian_batch_size) and self.neumann_terms is None:
            raise ValueError("A function as hessian_batch_size needs neumann_terms.")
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
            # With a fixed batch size, only the first step reads all the rows.
            is_fixed = bool(size and self.batch_size)
            is_whole = state is None or not is_fixed
            lower = oracle.sample(None if is_whole else size).lower(x, y)
            preconditioner = lower.preconditioner(preconditioner, fresh=is_whole)
            # No batch curves more than all the rows do, divided by its share.
            damping = share if is_whole else max(share, 1 / _MAX_SAMPLED_STEPS)
            step = damping * stable_step(lower, preconditioner)
            batching = _Batching(size, share, preconditioner, step)
        y, is_lagging = self._descend(oracle, x, y, batching)
        upper = _draw(oracle, self.upper_batch_size or size).upper(x, y)
        adjoint, converged = self._neumann(oracle, x, y, upper.gradient, batching)
        lower = _draw(oracle, self.cross_batch_size or size).lower(x, y)
        sizes = (getattr(self, name) for name in _BATCH_SIZES)
        n_rows = oracle.part.n_samples or 0
        return Estimate(
            value=upper.value,
            gradient=upper.grad_x - lower.cross(adjoint),
            y=y,
            converged=converged,
            state=_State(count + 1, preconditioner),
            is_sampled=bool(size)
            or any(s and (callable(s) or s < n_rows) for s in sizes),
            is_lagging=is_lagging,
        )

    def _descend(
        self, oracle: Oracle, x: Array, y: Array, batching: _Batching
    ) -> tuple[Array, bool]:
        """Return y after the inner steps, and whether it is short of the solution."""
        n_steps = _MAX_INNER_STEPS
        if batching.size:
            n_steps = min(math.ceil(1 / batching.share), _MAX_SAMPLED_STEPS)
        is_lagging = True
        for _ in range(count_at("inner_steps", self.inner_steps, 0) or n_steps):
            lower = oracle.sample(batching.size).lower(x, y)
            ascent, step = lower.gradient, self.inner_step or batching.step
            if not self.inner_step:
                ascent = batching.preconditioner.solve(ascent)
            if not batching.size:
                least = lower.least_error(batching.preconditioner, _LEAST_INNER_TOL)
                tol = max(oracle.accuracy.inner, least)
                tol = max(tol, _FIXED_STEPS_TOL) if self.inner_step else tol
                is_lagging = lower.displacement(lower.gradient, ascent, step) > tol
            if self.inner_step:
                y = y - step * ascent
            elif is_lagging:
                y = backtracking_step(lower, ascent, step)[0].y
            else:
                break
        return y, is_lagging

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
        whole = None if batching.size else oracle.lower(x, y)
        total = term = step * preconditioner.solve(residual)
        first = dot(term, residual)
        goal = max(oracle.accuracy.adjoint, tol) ** 2 * first
        for j in range(self.neumann_terms or n_terms, 0, -1):
            if not self.neumann_terms and dot(term, residual) <= goal:
                return total, True
            size = count_at("hessian_batch_size", self.hessian_batch_size, j)
            if whole is None or size:
                lower = _draw(oracle, size or batching.size).lower(x, y)
            else:
                lower = whole
            product = lower.hvp(term)
            curvature = dot(term, product)
            if lower is whole and curvature < -_NEGLIGIBLE_CURVATURE * first:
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


def _draw(oracle: Oracle, size: int | None) -> Oracle:
    """Return the oracle of a batch, or of all the rows if it would hold them."""
    return oracle.sample(size if size and size < (oracle.part.n_samples or 0) else None)

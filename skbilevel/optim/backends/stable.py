"""The single-timescale stochastic bilevel method."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skbilevel.optim.adaptive import Geometry
from skbilevel.optim.agd import AGD
from skbilevel.optim.arrays import Array, dot
from skbilevel.optim.backends.sampled import SampledBackend
from skbilevel.optim.descent import backtracking_step
from skbilevel.optim.factor import HessianFactor, cholesky
from skbilevel.optim.point import Blocks, NotFiniteError, Point
from skbilevel.optim.problem import Estimate, Oracle, Part
from skbilevel.optim.settings import (
    Schedule,
    at_step,
    check_count,
    check_number,
    check_schedule,
)

# Every step factorises the Hessian, at a cost of the cube of this side.
_MAX_INNER = 2000
# The most values in the cross block, 256 MiB, of which a step holds several copies.
_MAX_CROSS = 2**25
# With one inner step per outer step, y counts as caught up at this relative error. It
# is about the root of the machine precision, where the line search loses the values.
_LEAST_TOLERANCE = 1e-8
# An estimate has collapsed if some curvature shrank by this factor in one step. Noise
# in the batch is then the likely cause, and a Newton step would be far too long.
_COLLAPSE = 10


class _State(NamedTuple):
    step: int
    x: Array
    blocks: Blocks
    factor: HessianFactor
    #: The next y but for the correction, which has to wait for the next x.
    descended: Array


@dataclass(frozen=True, kw_only=True, repr=False)
class STABLE(SampledBackend):
    """One loop on mini-batches: algorithm 1 of Chen, Sun, Xiao and Yin (2022).

    It keeps running estimates of both second-order blocks of the lower function,
    and takes one inner step per outer step. A step costs the cube of the inner
    dimension, which may be at most 2000.

    Parameters
    ----------
    batch_size : int, optional
        The rows in a batch. By default batches grow from 256 rows to all of them.
    inner_step : float or callable, optional
        The paper's beta, or a function of the step's number. By default the step
        is a damped Newton step in the estimated Hessian, from a solved start. Once
        a batch holds all the rows, the default solves for y at every step.
    forgetting : float or callable, optional
        The paper's tau. By default it is the batch's share of the rows, and the
        first estimates use all of them.
    min_curvature : float, optional
        The paper's mu: the Hessian estimate's eigenvalues are raised to it. By
        default an estimate that loses most of its curvature is replaced.
    max_cross_norm : float, optional
        The paper's C: the cross block's singular values are cut to it.
    """

    inner_step: Schedule | None = None
    forgetting: Schedule | None = None
    min_curvature: float | None = None
    max_cross_norm: float | None = None

    def __post_init__(self) -> None:
        check_count("batch_size", self.batch_size)
        check_schedule("inner_step", self.inner_step)
        check_schedule("forgetting", self.forgetting, at_most=1)
        check_number("min_curvature", self.min_curvature)
        check_number("max_cross_norm", self.max_cross_norm)

    def check(self, part: Part, x: Array, y: Array) -> None:
        super().check(part, x, y)
        side = part.block_size(y)
        if side > _MAX_INNER or y.size * x.size > _MAX_CROSS:
            raise ValueError(
                "backend='stable' factorises dense second derivatives, so it takes at "
                f"most {_MAX_INNER} inner variables, and {_MAX_CROSS} inner times "
                f"upper ones; this problem has {side} and {y.size * x.size}. Use "
                "'aid', 'f2ba' or 'stocbio', which scale."
            )

    def estimate(
        self, oracle: Oracle, x: Array, y: Array, state: _State | None
    ) -> Estimate:
        count = state.step + 1 if state else 0
        size, share = self._batch(oracle, count)
        previous_y, is_solved, converged = y, not (size or self.inner_step), True
        if state is not None:  # the last term of (8b)
            gradient_change = state.blocks.cross @ (x - state.x).ravel()
            y = state.descended - state.factor.solve(gradient_change).reshape(y.shape)
        if is_solved:
            y, converged = _catch_up(oracle, x, (y, previous_y), state)
        elif state is None and self.inner_step is None:
            y = self._warm_up(oracle, x, y)
        batch = oracle.sample(size)
        lower = batch.lower(x, y)
        if state is None:
            blocks = (lower if self.forgetting else oracle.lower(x, y)).blocks()
        else:
            kept = 1 - (at_step(self.forgetting, count) if self.forgetting else share)
            blocks = _recur(state, batch.lower(state.x, previous_y), lower, kept)
            if size and not self.min_curvature and _has_collapsed(blocks, state.blocks):
                blocks = self._replacement(oracle, lower, x, state)
        blocks = self._project(blocks)
        factor = HessianFactor(blocks.hessian)
        upper = oracle.sample(size).upper(x, y)
        adjoint = factor.solve(upper.gradient).reshape(blocks.cross.shape[:2])
        response = np.tensordot(adjoint, blocks.cross, axes=2)
        newton, descended = factor.solve(lower.gradient), y
        if self.inner_step is not None:
            descended = y - at_step(self.inner_step, count) * lower.gradient
        elif size:
            descended = backtracking_step(lower, newton, share)[0].y
        is_lagging = not (size or is_solved) and (
            lower.displacement(lower.gradient, newton, 1.0)
            > max(
                oracle.accuracy.inner, _LEAST_TOLERANCE, lower.least_error(factor, 0.0)
            )
        )
        return Estimate(
            value=upper.value - is_solved * dot(newton, upper.gradient),
            gradient=upper.grad_x - response.reshape(x.shape),  # (8a)
            y=y - is_solved * newton,
            converged=converged,
            state=_State(count, x, blocks, factor, descended),
            is_sampled=size is not None,
            is_lagging=is_lagging,
        )

    def _replacement(
        self, oracle: Oracle, now: Point, x: Array, state: _State
    ) -> Blocks:
        """Return blocks in place of collapsed ones, from no more than a fixed batch."""
        if self.batch_size is None:
            return oracle.lower(x, now.y).blocks()
        pairs = zip(state.blocks, now.blocks(), strict=True)
        return Blocks(*((running + new) / 2 for running, new in pairs))

    def _project(self, blocks: Blocks) -> Blocks:
        """Apply the projections of (9a) and (9b)."""
        hessian, cross = blocks
        if self.min_curvature is not None:
            values, vectors = np.linalg.eigh(hessian)
            values = np.maximum(values, self.min_curvature)
            hessian = vectors * values[:, None] @ vectors.swapaxes(1, 2)
        if self.max_cross_norm is not None:
            left, values, right = np.linalg.svd(cross, full_matrices=False)
            cross = left * np.minimum(values, self.max_cross_norm)[:, None] @ right
        return Blocks(hessian, cross)


def _recur(state: _State, before: Point, now: Point, kept: float) -> Blocks:
    """Return (9a) and (9b) before projection; both points are on the same batch."""
    if not kept:
        return now.blocks()
    terms = zip(state.blocks, before.blocks(), now.blocks(), strict=True)
    return Blocks(*(kept * (running - old) + new for running, old, new in terms))


def _has_collapsed(blocks: Blocks, previous: Blocks) -> bool:
    return cholesky(blocks.hessian - previous.hessian / _COLLAPSE) is None


def _catch_up(
    oracle: Oracle, x: Array, starts: tuple[Array, Array], state: _State | None
) -> tuple[Array, bool]:
    """Solve for y from the predicted one, or from the last if that is better.

    One Newton step may not follow a long outer step, and the hypergradient at a y that
    lags can lead x ever farther away.
    """
    start = oracle.lower(x, starts[1])
    with suppress(NotFiniteError):
        start = min(oracle.lower(x, starts[0]), start, key=lambda point: point.value)
    geometry = Geometry(None if state is None else state.factor)
    solution = AGD().solve(start, geometry, oracle.accuracy.inner)
    return solution.point.y, solution.converged

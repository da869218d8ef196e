"""The single-timescale stochastic bilevel method."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve

from skbilevel.optim.arrays import Array
from skbilevel.optim.backends.sampled import SampledBackend
from skbilevel.optim.descent import backtracking_step, relative_error
from skbilevel.optim.point import Blocks, NotConvexError, Point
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
# The shares of the diagonal that are added in turn until a factorisation succeeds. The
# first is of the order of rounding. If the last fails, the Hessian is indefinite.
_JITTERS = (1e-13, 1e-9, 1e-5)
# A zero on the diagonal gets the jitter of an entry of this share of the greatest.
_MIN_DIAGONAL = 1e-7
# An estimate has collapsed if some curvature shrank by this factor in one step. Noise
# in the batch is then the likely cause, and a Newton step would be far too long.
_COLLAPSE = 10


class _State(NamedTuple):
    step: int
    x: Array
    blocks: Blocks
    factor: Array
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
        is a damped Newton step in the estimated Hessian, from a solved start.
    forgetting : float or callable, optional
        The paper's tau. By default it is the batch's share of the rows, and the
        first estimates use all of them.
    min_curvature : float, optional
        The paper's mu: the Hessian estimate's eigenvalues are raised to it. By
        default an estimate that loses most of its curvature is computed afresh.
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
        previous_y = y
        if state is not None:  # the last term of (8b)
            gradient_change = state.blocks.cross @ (x - state.x).ravel()
            y = state.descended - _solve(state.factor, gradient_change).reshape(y.shape)
        elif self.inner_step is None:
            y = self._warm_up(oracle, x, y)
        batch = oracle.sample(size)
        lower = batch.lower(x, y)
        if state is None:
            blocks = (lower if self.forgetting else oracle.lower(x, y)).blocks()
        else:
            kept = 1 - (at_step(self.forgetting, count) if self.forgetting else share)
            blocks = _recur(state, batch.lower(state.x, previous_y), lower, kept)
            if size and not self.min_curvature and _has_collapsed(blocks, state.blocks):
                blocks = oracle.lower(x, y).blocks()
        blocks = self._project(blocks)
        factor = _factorize(blocks.hessian)
        upper = oracle.sample(size).upper(x, y)
        response = np.tensordot(_solve(factor, upper.gradient), blocks.cross, axes=2)
        newton = _solve(factor, lower.gradient).reshape(y.shape)
        if self.inner_step is None:
            descended = backtracking_step(lower, newton, share)[0].y
        else:
            descended = y - at_step(self.inner_step, count) * lower.gradient
        error = relative_error(lower, newton, 1.0)
        return Estimate(
            value=upper.value,
            gradient=upper.grad_x - response.reshape(x.shape),  # (8a)
            y=y,
            converged=True,
            state=_State(count, x, blocks, factor, descended),
            is_sampled=size is not None,
            is_lagging=error > max(oracle.accuracy.inner, _LEAST_TOLERANCE),
        )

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


def _cholesky(matrices: Array, slack: float = _JITTERS[0]) -> Array | None:
    diagonal = np.abs(np.einsum("bii->bi", matrices))
    jitter = slack * (diagonal + _MIN_DIAGONAL * diagonal.max(axis=1, keepdims=True))
    try:
        return np.linalg.cholesky(matrices + jitter[:, None] * np.eye(len(jitter.T)))
    except np.linalg.LinAlgError:
        return None


def _has_collapsed(blocks: Blocks, previous: Blocks) -> bool:
    return _cholesky(blocks.hessian - previous.hessian / _COLLAPSE) is None


def _factorize(hessian: Array) -> Array:
    # Rounding can make a nearly singular Hessian slightly indefinite.
    for slack in _JITTERS:
        if (factor := _cholesky(hessian, slack)) is not None:
            return factor
    raise NotConvexError


def _solve(factor: Array, vector: Array) -> Array:
    pairs = zip(factor, vector.reshape(len(factor), -1), strict=True)
    return np.array([cho_solve((f.T, False), v, check_finite=False) for f, v in pairs])

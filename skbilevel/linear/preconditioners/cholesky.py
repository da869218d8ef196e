"""Preconditioners that factorise the Hessian, whole or in a block for each output."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from skbilevel.linear.curvature import Curvature
from skbilevel.linear.factors import Factors
from skbilevel.linear.preconditioners.base import LinearPreconditioner, pooled_penalty
from skbilevel.optim.arrays import Array

# Outputs get a factor each while one model's factors hold no more values than this,
# which is 64 MiB in float64.
_MAX_FACTORS = 2**23
#: float32 has seven digits. A pivot that shrinks by this factor has lost half.
MAX_FLOAT32_INFLATION = 3e3
# With fewer columns than this, float32 saves nothing.
_MIN_FLOAT32_SIDE = 48
#: A Gram matrix costs about one more iteration for this many columns. Its work is
#: square in them and an iteration's is linear, but it runs far faster per flop.
COLUMNS_PER_ITERATION = 100
# Most rows are far from most classes' borders. One whose curvature is below this share
# of a class's typical one adds next to nothing to its Gram matrix, and is left out.
_NEGLIGIBLE_CURVATURE = 0.003


class CholeskyPreconditioner(LinearPreconditioner):
    """Solves exactly with Gram matrices of the columns, plus the penalty.

    `grams` has one for each model, and for each output or for all outputs. With
    `is_redundant`, steps keep the outputs' sum as it is.
    """

    def __init__(self, grams: Array, cost: float, is_redundant: bool = False) -> None:
        self.grams, self.cost = grams, cost
        self._is_redundant = is_redundant

    def factorize(self, penalty: Array) -> None:
        self.penalty = penalty
        grams, diagonals = self.grams, penalty.T
        if diagonals.size * len(penalty) > _MAX_FACTORS:
            diagonals = pooled_penalty(penalty)[None]
        shape = np.broadcast_shapes(grams.shape, (len(diagonals), 1, 1))
        self._factors = Factors(np.broadcast_to(grams, shape), diagonals)
        self._is_shared = shape[1] == 1
        self.inflation = self._factors.inflation
        is_precise = self.inflation < MAX_FLOAT32_INFLATION
        self.is_coarse = grams.dtype == np.float32 and not is_precise

    @property
    def nbytes(self) -> int:
        return super().nbytes + self.grams.nbytes + self._factors.nbytes

    def solve(self, gradient: Array) -> Array:
        if self._is_shared:
            blocks = self._factors.solve(gradient[:, None])
        else:
            blocks = self._factors.solve(gradient[:, None].swapaxes(1, 3))
            blocks = blocks.swapaxes(1, 3)
        step = np.ascontiguousarray(blocks[:, 0], dtype=np.float64)
        if self._is_redundant:
            step -= step.mean(axis=2, keepdims=True)
        return step


class JointPreconditioner(LinearPreconditioner):
    """Solves with each model's Hessian in all its coefficients, plus the penalty."""

    def __init__(self, hessians: Array, cost: float, is_redundant: bool = True) -> None:
        #: Of shape (n_models, n_columns, n_classes, n_columns, n_classes).
        self.hessians, self.cost = hessians, cost
        self._is_redundant = is_redundant

    def factorize(self, penalty: Array, *, invert: bool | None = None) -> None:
        self.penalty, matrices = penalty, self.hessians.copy()
        n_models, n_columns, n_classes = matrices.shape[:3]
        if self._is_redundant:
            _fix_sums(matrices, penalty)
        side = n_columns * n_classes
        penalties = np.broadcast_to(penalty, (n_columns, n_classes)).ravel()
        self.factors = Factors(
            matrices.reshape(n_models, side, side), penalties, invert=invert
        )
        self.inflation = self.factors.inflation
        is_precise = self.inflation < MAX_FLOAT32_INFLATION
        self.is_coarse = matrices.dtype == np.float32 and not is_precise

    @property
    def nbytes(self) -> int:
        return super().nbytes + self.hessians.nbytes + self.factors.nbytes

    def solve(self, gradient: Array) -> Array:
        solved = self.factors.solve(gradient.reshape(len(gradient), -1, 1))
        step = solved.reshape(gradient.shape).astype(np.float64)
        if self._is_redundant:
            step -= step.mean(axis=2, keepdims=True)
        return step


def _fix_sums(hessians: Array, penalty: Array) -> None:
    """Add curvature to each column's sum over the classes, where the softmax has none.

    No step changes that sum, so any amount will do. Without a penalty it may follow
    the classes' own curvatures, which keeps the digits of a class that is absent.
    """
    own = np.einsum("mckcl->mckl", hessians)
    diagonal = np.einsum("mckk->mck", own)
    shares = np.where(penalty > 0, diagonal.mean(axis=2, keepdims=True), diagonal)
    totals = shares.sum(axis=2, keepdims=True)
    own += (shares / np.where(totals, totals, 1))[..., None] * shares[:, :, None]


def cholesky_preconditioner(
    build: Callable[[type], Array],
    side: int,
    penalty: Array,
    is_redundant: bool,
    previous: LinearPreconditioner | None,
) -> LinearPreconditioner:
    """Build the Gram matrices in float32, where that may do, and else in float64.

    The cost is a rough ratio of matrix-matrix to matrix-vector work. It leaves the
    number of rows out, so that repeating rows and weighting them lead a solver along
    the same path.
    """
    has_failed = isinstance(previous, CholeskyPreconditioner) and (
        previous.is_coarse or previous.grams.dtype == np.float64
    )
    skips_float32 = has_failed or side < _MIN_FLOAT32_SIDE
    for dtype in (np.float64,) if skips_float32 else (np.float32, np.float64):
        with np.errstate(over="ignore", invalid="ignore"):
            grams = build(dtype)
        if dtype is np.float64 or np.isfinite(grams).all():
            cost = (1 + side / COLUMNS_PER_ITERATION) * grams.shape[1] ** 0.5
            preconditioner = CholeskyPreconditioner(grams, cost, is_redundant)
            preconditioner.factorize(penalty)
            if not preconditioner.is_coarse:
                break
    return preconditioner


def block_weights(curvature: Curvature) -> Array:
    """Return the row weights of each output's Gram matrix, or of a shared one."""
    diagonals, weighted = curvature.row_diagonals, curvature.weighted
    n_outputs, n_columns = diagonals.shape[1], curvature.design.n_columns
    if n_outputs == 1 or n_outputs * n_columns**2 > _MAX_FACTORS:
        return np.asarray(weighted.mean(axis=1, keepdims=True))
    typical = (weighted * diagonals).sum(2) / weighted.sum(2)
    is_kept = diagonals > _NEGLIGIBLE_CURVATURE * typical[:, :, None]
    return np.where(is_kept, weighted, 0.0)

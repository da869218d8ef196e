"""The Cholesky factorisation with a jitter, and the preconditioner that it gives."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from skbilevel.optim.arrays import Array, norm
from skbilevel.optim.point import NotConvexError, Preconditioner

# A jitter is a share of the diagonal that is added to it. The first is of the order of
# rounding, and each failure multiplies it by this factor.
_JITTER = 1e-13
_GROWTH = 100
# A Hessian that still fails after this many retries, at 1e-5, is indefinite.
_HESSIAN_RETRIES = 4
# An entry far below the greatest may have that one's rounding, so a retry takes it to
# be at least this share of the greatest.
_MIN_DIAGONAL = 1e-7
# This many steps of inverse iteration find the least eigenvalue to a small factor.
_INVERSE_STEPS = 4
# A Hessian and its factor cost about one more iteration for this many variables.
_VARIABLES_PER_ITERATION = 30


def cholesky(
    matrices: Array,
    diagonal: Array | float = 0.0,
    *,
    jitter: float = _JITTER,
    n_retries: int = 1,
    floor: float = _MIN_DIAGONAL,
) -> Array | None:
    """Return upper factors, or None unless all are positive definite but for rounding.

    The factors are those of `matrices` plus `diagonal`, plus `jitter` times their own
    diagonal. With a `floor` of 0, the units of the variables make no difference.
    """
    side = matrices.shape[-1]
    is_single = matrices.dtype == np.float32
    potrf = lapack.spotrf if is_single else lapack.dpotrf
    uppers: Array = matrices.astype(np.float32 if is_single else np.float64, order="C")
    entries = uppers.reshape(*uppers.shape[:-2], -1)[..., :: side + 1]
    sizes = np.abs(entries)
    for _ in range(1 + n_retries):
        entries += diagonal + jitter * sizes
        for upper in uppers.reshape(-1, side, side):
            # LAPACK works in place on the transpose, which is in its order.
            if potrf(upper.T, lower=1, overwrite_a=1)[1]:
                break
        else:
            return uppers
        uppers[:] = matrices
        jitter *= _GROWTH
        sizes = np.maximum(sizes, floor * sizes.max(axis=-1, keepdims=True))
    return None


class HessianFactor(Preconditioner):
    """Solves with `hessian`, of shape (n_blocks, block_size, block_size)."""

    natural_step = 1.0

    def __init__(self, hessian: Array) -> None:
        self.cost = 1 + hessian.shape[1] / _VARIABLES_PER_ITERATION
        self.greatest_curvature = float(np.einsum("bii->bi", hessian).max())  # roughly
        factor = cholesky(np.asarray(hessian, float), n_retries=_HESSIAN_RETRIES)
        if factor is None:
            raise NotConvexError
        self._factor = factor

    @property
    def nbytes(self) -> int:
        return int(self._factor.nbytes)

    @cached_property
    def least_curvature(self) -> float:  # type: ignore[override]
        vector = np.random.default_rng(0).standard_normal(self._factor.shape[:2])
        for _ in range(_INVERSE_STEPS):
            vector = self.solve(vector / norm(vector))
        return 1 / norm(vector)

    def solve(self, gradient: Array) -> Array:
        pairs = zip(self._factor, gradient.reshape(len(self._factor), -1), strict=True)
        solved = [lapack.dpotrs(upper.T, v, lower=1)[0] for upper, v in pairs]
        return np.reshape(solved, gradient.shape)

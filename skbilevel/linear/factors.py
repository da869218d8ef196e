"""Cholesky factors of a batch of Gram matrices, each plus a penalty."""

from __future__ import annotations

import numpy as np
from scipy.linalg import blas, lapack

from skbilevel.optim.arrays import Array
from skbilevel.optim.factor import cholesky

# Below this side the factors are inverted, so that one call applies them all. Above
# it, inverting would cost more than the calls that it saves.
_INVERTED = 128
# Collinear columns under a tiny penalty are singular to rounding. The first jitter is
# this multiple of the machine precision.
_JITTER_IN_EPS = 40
# The last retry makes the diagonal dominant, so that only an overflow can defeat it.
_N_RETRIES = 10


def upper_factors(matrices: Array, diagonal: Array | float, jitter: float) -> Array:
    """Factorise matrices that are semidefinite but for rounding, plus `diagonal`."""
    uppers = cholesky(matrices, diagonal, jitter=jitter, n_retries=_N_RETRIES, floor=0)
    if uppers is None:
        raise ValueError("X or sample_weight is too large to square; rescale it.")
    return uppers


class Factors:
    """Solves with each of `matrices` plus `diagonal`, in the matrices' precision.

    They must be positive semidefinite but for rounding. By default their side decides
    whether to `invert` the factors, which makes later solves quicker.
    """

    def __init__(
        self,
        matrices: Array,
        diagonal: Array | float,
        *,
        jitter: float | None = None,
        invert: bool | None = None,
    ) -> None:
        self._side = side = matrices.shape[-1]
        own = matrices.diagonal(0, -2, -1)
        totals = (own + diagonal).astype(matrices.dtype, copy=False)
        if np.count_nonzero(is_empty := totals <= 0):  # any pivot will do for these
            diagonal, totals[is_empty] = np.where(is_empty, 1 - own, diagonal), 1.0
        jitter = jitter or _JITTER_IN_EPS * float(np.finfo(matrices.dtype).eps)
        uppers = upper_factors(matrices, diagonal, jitter)
        self._uppers, self._totals = uppers, totals
        self._roots = uppers.diagonal(0, -2, -1).copy()
        self._is_inverted = side < _INVERTED if invert is None else invert
        if self._is_inverted:
            trtri = lapack.get_lapack_funcs("trtri", (uppers,))
            for upper in uppers.reshape(-1, side, side):
                trtri(upper.T, lower=True, overwrite_c=True)

    @property
    def pivots(self) -> Array:
        """The pivots of each matrix, whose product is its determinant."""
        return np.square(self._roots)

    @property
    def inflation(self) -> float:
        """The most by which a pivot has shrunk, a measure of the digits lost."""
        return float((self._totals / self.pivots).max())

    @property
    def nbytes(self) -> int:
        """The memory that the factors take."""
        return int(self._uppers.nbytes)

    @property
    def inverse_root(self) -> Array:
        """The upper triangle whose product with its transpose is the inverse."""
        assert self._is_inverted, "the factors were made with invert=True"
        return self._uppers

    def inverses(self) -> Array:
        """Return the inverses of the matrices."""
        if self._is_inverted:
            return np.asarray(self._uppers @ self._uppers.swapaxes(-1, -2))
        inverses = self._uppers.copy()
        potri = lapack.get_lapack_funcs("potri", (inverses,))
        for upper in inverses.reshape(-1, self._side, self._side):
            potri(upper.T, lower=True, overwrite_c=True)
            upper += np.triu(upper, 1).T
        return inverses

    def solve(self, columns: Array) -> Array:
        """Return the solutions for `columns`, of shape (..., side, n_columns).

        A single matrix also takes a vector.
        """
        uppers, side = self._uppers, self._side
        if self._is_inverted:
            columns = np.ascontiguousarray(columns, uppers.dtype)
            return np.asarray(uppers @ (uppers.swapaxes(-1, -2) @ columns))
        solved = np.array(columns, uppers.dtype, order="C")
        trsv, trsm = blas.get_blas_funcs(("trsv", "trsm"), (uppers,))
        blocks = solved.reshape(uppers.size // side**2, side, -1)
        for upper, block in zip(uppers.reshape(-1, side, side), blocks, strict=True):
            for trans in (0, 1):
                if block.shape[1] == 1:
                    trsv(upper.T, block[:, 0], lower=1, trans=trans, overwrite_x=1)
                else:
                    options = {"side": 1, "lower": 1, "trans_a": 1 - trans}
                    trsm(1.0, upper.T, block.T, overwrite_b=1, **options)
        return solved

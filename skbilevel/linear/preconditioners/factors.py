"""Cholesky factors of a batch of matrices."""

from __future__ import annotations

import numpy as np
from scipy.linalg import blas, lapack

from skbilevel.optim.arrays import Array

# Below this side the factors are inverted, so that one call applies them all. Above
# it, inverting would cost more than the calls that it saves.
_INVERTED = 80
# Those of at least this many matrices are inverted up to a longer side.
_MANY, _INVERTED_IF_MANY = 8, 160
# Collinear columns under a tiny penalty are singular to rounding. These multiples of
# the machine precision, times the diagonal, are added in turn until a factorisation
# succeeds. The last makes the diagonal dominant, so that only an overflow can defeat
# it.
_JITTERS = (4e1, 4e3, 4e5, 4e7, 4e10, 4e13, 4e20)


class Factors:
    """Solves with each of `matrices` plus `diagonal`, in the matrices' precision."""

    def __init__(
        self, matrices: Array, diagonal: Array | float, *, invert: bool = False
    ) -> None:
        self._side = side = matrices.shape[-1]
        potrf, trtri = lapack.get_lapack_funcs(("potrf", "trtri"), (matrices,))
        for jitter in _JITTERS:
            totals = matrices.copy()
            entries = totals.reshape(*totals.shape[:-2], -1)[..., :: side + 1]
            entries += diagonal + jitter * float(np.finfo(totals.dtype).eps) * entries
            entries[entries <= 0] = 1.0
            scales = entries.copy()
            # LAPACK works in place on the transpose, which is in its order.
            each = totals.reshape(-1, side, side).swapaxes(1, 2)
            if not any(potrf(m, lower=True, overwrite_a=True)[1] for m in each):
                break
        else:
            raise ValueError("X or sample_weight is too large to square; rescale it.")
        #: The most by which a pivot has shrunk, a measure of the digits lost.
        self.inflation = float((scales / entries**2).max())
        self._is_inverted = invert or side < (
            _INVERTED if len(each) < _MANY else _INVERTED_IF_MANY
        )
        if self._is_inverted:
            for matrix in each:
                trtri(matrix, lower=True, overwrite_c=True)
        self._uppers = totals

    @property
    def nbytes(self) -> int:
        """The memory that the factors take."""
        return int(self._uppers.nbytes)

    @property
    def inverse_root(self) -> Array:
        """The upper triangle whose product with its transpose is the inverse."""
        assert self._is_inverted, "the factors were made with invert=True"
        return self._uppers

    def solve(self, columns: Array) -> Array:
        """Return the solutions for `columns`, of shape (..., side, n_columns)."""
        uppers, side = self._uppers, self._side
        if self._is_inverted:
            columns = np.ascontiguousarray(columns, uppers.dtype)
            return np.asarray(uppers @ (uppers.swapaxes(-1, -2) @ columns))
        solved = np.array(columns, uppers.dtype, order="C")
        trsv, trsm = blas.get_blas_funcs(("trsv", "trsm"), (uppers,))
        blocks = solved.reshape(-1, side, solved.shape[-1])
        for upper, block in zip(uppers.reshape(-1, side, side), blocks, strict=True):
            for trans in (0, 1):
                if block.shape[1] == 1:
                    trsv(upper.T, block[:, 0], lower=1, trans=trans, overwrite_x=1)
                else:
                    options = {"side": 1, "lower": 1, "trans_a": 1 - trans}
                    trsm(1.0, upper.T, block.T, overwrite_b=1, **options)
        return solved

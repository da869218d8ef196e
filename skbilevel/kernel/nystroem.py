"""The features of a kernel on some centres, and their slopes in the length scales."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from skbilevel.kernel.matrix import KernelMatrix
from skbilevel.optim.arrays import Array
from skbilevel.optim.factor import cholesky
from skbilevel.optim.point import NotConvexError

# scikit-learn's Nystroem raises the centres' eigenvalues to this, in much the same way.
_JITTER = 1e-12
_RETRIES = 3


class Features(NamedTuple):
    """The numbers of some rows, their kernel with the centres, and their features."""

    rows: Array
    block: Array
    values: Array


class NystroemMap:
    """Maps rows to features whose inner products approximate their kernel.

    The features are ``K[rows, centres] @ inv(L).T``, with L the Cholesky factor of the
    centres' kernel. Those of scikit-learn are a rotation of these, which no L2 penalty
    can tell from them.
    """

    def __init__(self, matrix: KernelMatrix, centres: Array) -> None:
        self._matrix, self._centres = matrix, centres
        self._own = matrix.block(centres, centres)
        upper = cholesky(self._own, jitter=_JITTER, n_retries=_RETRIES)
        if upper is None:
            raise NotConvexError
        self._inverse = lapack.dtrtri(upper.T, lower=1, overwrite_c=1)[0]

    def features(self, rows: Array) -> Features:
        """Return the features of some rows."""
        block = self._matrix.block(rows, self._centres)
        return Features(rows, block, blas.dtrmm(1.0, self._inverse, block.T, lower=1).T)

    def slopes(self, features: Features, left: Array, right: Array) -> Array:
        """Return the slopes of ``sum(left * (features.values @ right))``."""
        (rows, block, values), centres = features, self._centres
        dual = self._inverse.T @ right
        direct = self._matrix.slopes(rows, centres, lambda s: left[s] @ dual.T, block)
        # The derivative of a Cholesky factor takes half of the diagonal.
        inner = np.tril(right @ (left.T @ values))
        inner[np.diag_indices_from(inner)] /= 2
        weights = self._inverse.T @ inner @ self._inverse
        of_factor = self._matrix.slopes(
            centres, centres, lambda s: weights[s], self._own
        )
        return np.asarray(direct.length_scales - of_factor.length_scales)

"""The kernel matrix of some rows, which is stored only if it is small."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from skbilevel.kernel.functions import Kernel
from skbilevel.optim.arrays import Array, Matrix
from skbilevel.optim.cancel import stop_if_cancelled

#: A matrix of up to this many rows is formed whole. It then takes 128 MiB.
MAX_STORED_ROWS = 4096
# Other blocks hold about this many values, which stay in cache, but no
# fewer rows than keep their products fast.
_BLOCK, _MIN_HEIGHT = 2**16, 64
# Sparse rows with more than this share of values are quicker to multiply as dense ones.
_DENSE_SHARE = 0.05


class Slopes(NamedTuple):
    """A hypergradient in the logarithms of a kernel model's settings."""

    penalty: float
    length_scales: Array
    epsilon: float = 0.0


def prepare_rows(kernel: Kernel, *parts: Matrix) -> Matrix:
    """Stack some rows in float64, in the form that the kernel is best computed from."""
    if any(map(sparse.issparse, parts)):
        X = sparse.csr_array(sparse.vstack(parts, format="csr"), dtype=np.float64)
        if kernel.takes_sparse and X.nnz < _DENSE_SHARE * X.shape[0] * X.shape[1]:
            return X
        parts = (X.toarray(),)
    X = np.vstack(parts, dtype=np.float64)
    if (
        kernel.is_stationary
    ):  # distances from inner products would lose an offset's digits
        X -= X.mean(axis=0)
    return X


def _spans(rows: Array, columns: Array) -> Iterator[slice]:
    height = max(_BLOCK // max(len(columns), 1), _MIN_HEIGHT)
    for top in range(0, len(rows), height):
        stop_if_cancelled()
        yield slice(top, top + height)


class KernelMatrix:
    """The kernel of the rows of X, under a log length scale for each group of columns.

    Its methods take the numbers of rows.
    """

    def __init__(
        self, kernel: Kernel, X: Any, log_scales: Array, groups: Array
    ) -> None:
        self.kernel, self.groups, self._n_groups = kernel, groups, len(log_scales)
        factors = np.exp(-log_scales)[groups]
        #: The rows, with each column divided by its length scale.
        self.scaled = X.multiply(factors).tocsr() if sparse.issparse(X) else X * factors
        self._stored: Array | None = None

    def store(self) -> None:
        """Keep the whole matrix, if that is small."""
        if self._stored is None and (n_rows := self.scaled.shape[0]) <= MAX_STORED_ROWS:
            self._stored = self.block(np.arange(n_rows), np.arange(n_rows))

    def block(self, rows: Array, columns: Array) -> Array:
        """Return a new array with a block of the matrix."""
        whole = np.empty((len(rows), len(columns)))
        for span, part in self.strips(rows, columns):
            whole[span] = part
        return whole

    def strips(self, rows: Array, columns: Array) -> Iterator[tuple[slice, Array]]:
        """Yield a block a few rows at a time, with their places among `rows`."""
        stored = self._stored
        right = self.scaled[columns] if stored is None else None
        is_whole = np.array_equal(columns, np.arange(self.scaled.shape[0]))
        for span in _spans(rows, columns):
            if stored is None:
                yield span, self.kernel.matrix(self.scaled[rows[span]], right)
            else:
                strip = stored.take(rows[span], 0)
                yield span, strip if is_whole else strip.take(columns, 1)

    def slopes(
        self,
        rows: Array,
        columns: Array,
        weights: Callable[[slice], Array],
        block: Array | None = None,
    ) -> Slopes:
        """Differentiate a weighted sum of a block, given the weights of any strip.

        A penalty acts as a divisor of the kernel does, which gives its slope too.
        """
        total, slopes, right = 0.0, np.zeros(self._n_groups), self.scaled[columns]
        known = (
            None if block is None else ((s, block[s]) for s in _spans(rows, columns))
        )
        for span, part in known or self.strips(rows, columns):
            own, left = weights(span), self.scaled[rows[span]]
            total += float(np.vdot(own, part))
            found = self.kernel.slopes(left, right, part, own, self.groups)
            slopes[: len(found)] += found
        return Slopes(-total, slopes)

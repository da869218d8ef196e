"""The two products between rows and a matrix with a side of columns times outputs."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
from scipy.linalg import blas

from skbilevel.linear.design import Design
from skbilevel.linear.grams import triangle
from skbilevel.optim.arrays import Array

# A block of rows makes this many values, but has no fewer rows than this.
_BLOCK = 2**18
_MIN_HEIGHT = 256


class RowForms(ABC):
    """Sums and quadratic forms of the rows, with a symmetric matrix for each row.

    Those are given as the entries `pairs` of their upper triangles, with the rows on
    the last axis. The large matrix is ordered as the flattened coefficients are.
    """

    def __init__(self, design: Design, n_outputs: int, dtype: type) -> None:
        self.design, self.n_outputs, self.dtype = design, n_outputs, dtype
        self.pairs, self._output_places = triangle(n_outputs)

    def blocks(self) -> Iterator[tuple[slice, Array]]:
        """Yield blocks of rows, each with the values that the products take."""
        design, height = self.design, max(_BLOCK // self._width, _MIN_HEIGHT)
        columns = np.arange(design.n_columns)
        for top in range(0, design.n_rows, height):
            rows = slice(top, top + height)
            yield rows, self._expand(design.transposed(rows, columns, self.dtype))

    @property
    @abstractmethod
    def _width(self) -> int:
        """The number of values that are formed for a row."""

    @abstractmethod
    def _expand(self, columns: Array) -> Array:
        """Return those values, for columns that have the rows on their last axis."""

    @abstractmethod
    def packed_sum(self, block: Array, matrices: Array) -> Array:
        """Sum the Kronecker products of the rows' outer products with `matrices`."""

    @abstractmethod
    def unpack(self, packed: Array) -> Array:
        """Return the large matrix that such sums stand for."""

    @abstractmethod
    def pack(self, matrix: Array) -> Array:
        """Prepare a large symmetric matrix for `forms`."""

    @abstractmethod
    def forms(self, block: Array, packed: Array) -> Array:
        """Return the rows' quadratic forms, of shape (n_outputs, n_outputs, n_rows)."""


class _OneOutput(RowForms):
    @property
    def _width(self) -> int:
        return self.design.n_columns

    def _expand(self, columns: Array) -> Array:
        return columns

    def packed_sum(self, block: Array, matrices: Array) -> Array:
        weights = matrices[0]
        rooted = block * np.sqrt(np.abs(weights)).astype(self.dtype)
        total = rooted @ rooted.T
        if (weights < 0).any():
            negative = rooted[:, weights < 0]
            total -= 2 * (negative @ negative.T)
        return np.asarray(total)

    def unpack(self, packed: Array) -> Array:
        return packed

    def pack(self, matrix: Array) -> Array:
        return np.asarray(np.triu(matrix) + np.triu(matrix, 1), self.dtype, order="F")

    def forms(self, block: Array, packed: Array) -> Array:
        product = blas.get_blas_funcs("trmm", (packed,))(1.0, packed, block.T, side=1)
        return np.asarray(np.einsum("nc,cn->n", product, block), float)[None, None]


class _SeveralOutputs(RowForms):
    """Works on the upper triangles of both factors, which is a quarter of the work."""

    def __init__(self, design: Design, n_outputs: int, dtype: type) -> None:
        super().__init__(design, n_outputs, dtype)
        self._columns, self._column_places = triangle(design.n_columns)

    @property
    def _width(self) -> int:
        return len(self._columns[0]) + self.n_outputs**2

    def _expand(self, columns: Array) -> Array:
        products: Array = columns[self._columns[0]]
        products *= columns[self._columns[1]]
        return products

    def packed_sum(self, block: Array, matrices: Array) -> Array:
        return np.asarray(block @ matrices.T.astype(self.dtype, copy=False))

    def unpack(self, packed: Array) -> Array:
        whole = packed[:, self._output_places][self._column_places].swapaxes(1, 2)
        return np.asarray(whole.reshape(self.design.n_columns * self.n_outputs, -1))

    def pack(self, matrix: Array) -> Array:
        (left, right), (first, second) = self._columns, self.pairs
        blocks = matrix.reshape((self.design.n_columns, self.n_outputs) * 2)
        both = (
            blocks[left, :, right]
            + (left < right)[:, None, None] * blocks[right, :, left]
        )
        return np.asarray(both[:, first, second], self.dtype)

    def forms(self, block: Array, packed: Array) -> Array:
        return np.asarray((packed.T @ block)[self._output_places])


def row_forms(design: Design, n_outputs: int, dtype: type) -> RowForms:
    """Return the products for this many outputs, in the precision of `dtype`."""
    return (_OneOutput if n_outputs == 1 else _SeveralOutputs)(design, n_outputs, dtype)

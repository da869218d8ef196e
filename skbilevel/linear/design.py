"""The design matrix, which alone owns X, the intercept and the dtype.

Coefficients have shape (n_models, n_columns, n_outputs), so that one product serves
a stack of models. The intercept, if there is one, is the last column, and belongs to
the features *minus their offset*: centring is implicit, and X is never modified.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from skbilevel.linear.float32 import Float32Design, is_worth_copying
from skbilevel.optim.arrays import Array, Matrix

#: No square matrix with a longer side is allocated. One of this side takes 32 MiB.
MAX_SIDE = 2048
# Dense rows are worked on in blocks of about this many values, which stay in cache.
_BLOCK = 2**16
# BLAS has faster kernels for products of fewer multiplications than this.
_SMALL_PRODUCT = 900_000
# A product with up to this many vectors is limited by reading X, so blocks that stay in
# cache pay. With more it is limited by arithmetic, which BLAS arranges well by itself.
_FEW_VECTORS = 16
# The fewest rows in a block, for few and for many vectors. In a shorter one, reading
# the vectors would outweigh reading the rows.
_MIN_HEIGHT_FEW = 64
_MIN_HEIGHT_MANY = 256
# The blocks in one call. More save Python's overhead, but need more partial sums at
# once.
_BLOCKS_PER_BATCH = 64
# Each block of any Gram matrix costs a sweep over the result. Blocks of this
# many rows or columns make that negligible, and their copies stay small.
_GRAM_BLOCK = 1024
# Up to this many values, 4 MiB in float32, X is also copied by rows.
_MAX_COPIED_TWICE = 2**20
# The Gram matrix of the columns is factorised up to this many columns per row, beyond
# which that of the rows is much the smaller. Up to this side it is cheap in any case.
_MAX_COLUMNS_PER_ROW = 2
_CHEAP_SIDE = 256
# The rows' inner products may hold this many times the values of X. For sparser X, a
# solve with their factor would cost more than the passes over X that it saves.
_MAX_KERNEL_RATIO = 16
# The weight of a column's zeros is a difference of sums. Below this share of the total
# it is rounding, and the column is full.
_WEIGHT_ROUNDING = 1e-12
# A column whose deviation is below this share of its mean is constant but for rounding.
_CONSTANT_COLUMN = 1e-12


class Design(ABC):
    """Products with X, in float64 whatever the type of X.

    Each subclass has its own kind of storage for X, which need not be in memory.
    """

    #: Whether the rows are in this process.
    is_local = True
    #: Whether it holds its rows. If not, nothing of their size should be kept for it.
    is_stored = True

    def __init__(self, X: Any, intercept: bool, offset: Array | None = None) -> None:
        self._X = self._adopt(X)
        self.intercept = intercept
        self.n_features: int = X.shape[1]
        self.n_columns: int = self.n_features + int(intercept)
        self.offset = np.zeros(self.n_features) if offset is None else offset

    @property
    def n_rows(self) -> int:
        """The number of rows."""
        return int(self._X.shape[0])

    @property
    def size(self) -> int:
        """The number of stored values."""
        return int(self._X.size)

    @property
    def counts(self) -> Array | int:
        """How many rows of the input each row stands for."""
        return 1

    @property
    def matrix(self) -> Any:
        """X, which must not be modified."""
        return self._X

    @property
    def is_narrow(self) -> bool:
        """Whether the Gram matrix of the columns is worth factorising."""
        limit = max(_MAX_COLUMNS_PER_ROW * self.n_rows, _CHEAP_SIDE)
        return self.n_columns <= min(limit, MAX_SIDE)

    @property
    def is_short(self) -> bool:
        """Whether the inner products of the rows are worth factorising."""
        n_rows = self.n_rows
        return n_rows <= MAX_SIDE and n_rows**2 <= _MAX_KERNEL_RATIO * self.size

    @cached_property
    def in_float32(self) -> Float32Design | None:
        """A copy for rough products, if one is worth its memory."""
        return None

    def centred(self, weights: Array) -> Design:
        """Return the design with its offset at the weighted mean of the rows."""
        if not self.intercept:
            return self
        means = self._combine(weights[None] / weights.sum())[:, 0]
        return type(self)(self._X, True, means)

    def varies(self, variances: Array) -> Array:
        """Mark the features that differ from their offset by more than rounding."""
        return np.asarray(variances > (_CONSTANT_COLUMN * self.offset) ** 2)

    def with_intercept(self) -> Design:
        """Return the design of the same rows that has an intercept."""
        return self if self.intercept else type(self)(self._X, True)

    def uncentred(self) -> Design:
        """Return the design of the same X with no intercept and no offset."""
        return make_design(self._X, False)

    def for_output(self, output: int) -> Design:
        """Return the design that goes with one output of the target."""
        return self

    def on(self, X: Any) -> Design:
        """Return the design that gives the same coefficients a meaning on `X`."""
        return make_design(X, self.intercept, self.offset)

    def rows(self, index: Array | slice) -> Design:
        """Return the design of some rows."""
        return self.on(self._X[index])

    def columns(self, mask: Array) -> Design:
        """Return the design of some features."""
        if mask.all():
            return self
        return make_design(self._X[:, mask], self.intercept, self.offset[mask])

    def block(self, rows: Array | slice, columns: Array) -> Array:
        """Return a dense copy of some rows and columns, less their offset."""
        raw, features = self._X[rows], np.minimum(columns, self.n_features - 1)
        if len(columns) < self.n_features:  # so that only these are copied
            raw = raw[:, features]
            raw = raw.toarray() if sparse.issparse(raw) else raw
        else:
            raw = (raw.toarray() if sparse.issparse(raw) else raw).take(
                features, axis=1
            )
        block = raw.astype(np.float64, copy=False)
        block -= self.offset[features]
        block[:, columns > features] = 1.0
        return np.asarray(block)

    def transposed(
        self, rows: Array | slice, columns: Array, dtype: DTypeLike
    ) -> Array:
        """Return the transpose of a `block` of distinct, ordered columns.

        It may be a view, which must not be modified.
        """
        rough = self.in_float32 if dtype == np.float32 else None
        if rough is None or len(columns) < self.n_columns:
            return np.ascontiguousarray(self.block(rows, columns).T, dtype)
        if isinstance(rows, slice):
            return np.ascontiguousarray(rough.columns[:, rows])
        return rough.columns.take(rows, axis=1)

    def margins(self, coef: Array) -> Array:
        """Return the margins, of shape (n_models, n_outputs, n_rows)."""
        n_models, n_columns, n_outputs = coef.shape
        flat = coef.transpose(1, 0, 2).reshape(n_columns, -1)
        slopes = flat[: self.n_features]
        margins = self._multiply(slopes)
        if self.intercept:
            margins += (flat[-1] - self.offset @ slopes)[:, None]
        return margins.reshape(n_models, n_outputs, -1)

    def pull_back(self, residuals: Array) -> Array:
        """Apply the transpose of `margins`."""
        n_models, n_outputs, n_rows = residuals.shape
        flat = residuals.reshape(-1, n_rows)
        coef = self._combine(flat)
        if self.intercept:
            totals = flat.sum(axis=1)
            raw, coef = coef, np.empty((self.n_columns, len(flat)))
            np.multiply(self.offset[:, None], totals, out=coef[:-1])
            np.subtract(raw, coef[:-1], out=coef[:-1])
            coef[-1] = totals
        stacked = coef.reshape(-1, n_models, n_outputs).transpose(1, 0, 2)
        return np.ascontiguousarray(stacked)

    def expand(self, coef: Array) -> Array:
        """Return one model's coefficients on the design that this one stands for."""
        return coef

    def unpack(self, coef: Array) -> tuple[Array, Array]:
        """Return one model's slopes (n_outputs, n_features) and intercepts on X."""
        slopes = coef[: self.n_features]
        if not self.intercept:
            return slopes.T.copy(), np.zeros(coef.shape[1])
        return slopes.T.copy(), coef[-1] - self.offset @ slopes

    @abstractmethod
    def gram(self, rows: Array, weights: Array) -> Array:
        """Return the Gram matrix of the columns, over `rows` with their `weights`.

        The products need be no more precise than the type of `weights`.
        """

    @abstractmethod
    def row_gram(self, scales: Array) -> Array:
        """Return the inner products of the rows, each feature weighted by `scales`."""

    @abstractmethod
    def norms(self, scales: Array) -> Array:
        """Return the diagonal of `row_gram`."""

    @abstractmethod
    def moment(self, weights: Array, power: int) -> Array:
        """Return each model's weighted sum of each feature's power 2 or 4."""

    @abstractmethod
    def _adopt(self, X: Any) -> Any:
        """Return X in the form that the products need."""

    @abstractmethod
    def _multiply(self, slopes: Array) -> Array:
        """Return ``(X @ slopes).T``, C-contiguous."""

    @abstractmethod
    def _combine(self, rows: Array) -> Array:
        """Return ``(rows @ X).T``."""


class DenseDesign(Design):
    """A NumPy array, which is used in place."""

    def _adopt(self, X: Array) -> Array:
        is_contiguous = X.flags.c_contiguous or X.flags.f_contiguous
        return np.asarray(X) if is_contiguous else np.ascontiguousarray(X)

    @cached_property
    def in_float32(self) -> Float32Design | None:
        if not (self.is_narrow and is_worth_copying(self._X)):
            return None
        return Float32Design.of(self._X, self.offset, self.intercept)

    def _height(self, n_vectors: int) -> int:
        height = min(_BLOCK, _SMALL_PRODUCT // n_vectors) // self.n_features
        is_few = n_vectors <= _FEW_VECTORS
        return max(height, _MIN_HEIGHT_FEW if is_few else _MIN_HEIGHT_MANY)

    def _blocks(self) -> Iterator[slice]:
        height = self._height(1)
        return (slice(top, top + height) for top in range(0, self.n_rows, height))

    def _block_batches(self, n_vectors: int) -> Iterator[tuple[slice, Array]]:
        """Yield batches of row blocks, which one call multiplies without the GIL."""
        X, height, top = self._X, self._height(n_vectors), 0
        is_double = X.dtype == np.float64
        if is_double and not 1 < n_vectors <= _FEW_VECTORS:
            height = self.n_rows  # one product beats blocks
        # NumPy converts a whole batch to float64 at once.
        max_blocks = _BLOCKS_PER_BATCH if is_double else 1
        while n_left := self.n_rows - top:
            n_blocks = max(min(n_left // height, max_blocks), 1)
            rows = slice(top, top := top + min(n_blocks * height, n_left))
            yield rows, X[rows].reshape(n_blocks, -1, self.n_features)

    def _multiply(self, slopes: Array) -> Array:
        margins = np.empty((slopes.shape[1], self.n_rows))
        for rows, batch in self._block_batches(len(margins)):
            out = margins[:, rows].reshape(len(margins), len(batch), -1).swapaxes(0, 1)
            np.matmul(slopes.T, batch.swapaxes(1, 2), out=out)
        return margins

    def _combine(self, rows: Array) -> Array:
        total = np.zeros((len(rows), self.n_features))
        for span, batch in self._block_batches(len(rows)):
            cut = rows[:, span].reshape(len(rows), len(batch), -1).swapaxes(0, 1)
            total += (cut @ batch).sum(axis=0)
        return total.T

    @cached_property
    def _float32_rows(self) -> Array | None:
        """A copy from which Gram matrices need only take rows, if X is small."""
        copy = self.in_float32 if self.size <= _MAX_COPIED_TWICE else None
        return None if copy is None else np.ascontiguousarray(copy.columns.T)

    def gram(self, rows: Array, weights: Array) -> Array:
        if weights.dtype == np.float32 and self._float32_rows is not None:
            block = self._float32_rows.take(rows, axis=0)
            block *= np.sqrt(weights)[:, None]
            return np.asarray(block.T @ block)
        gram = np.zeros((self.n_columns, self.n_columns), weights.dtype)
        least = min(2 * self.n_columns, _GRAM_BLOCK)
        height = max(_BLOCK // 2 // self.n_columns, least)  # a block and its copy
        for top in range(0, len(rows), height):
            roots = np.sqrt(weights[top : top + height])
            own = rows[top : top + height]
            # take is the quicker, but would first copy all of an X in another order.
            raw = self._X.take(own, 0) if self._X.flags.c_contiguous else self._X[own]
            block = raw if raw.dtype == gram.dtype else np.empty(raw.shape, gram.dtype)
            np.subtract(raw, self.offset, out=block)
            block *= roots[:, None]
            gram[: self.n_features, : self.n_features] += block.T @ block
            if self.intercept:
                gram[-1, :-1] += roots @ block
        if self.intercept:
            gram[:-1, -1], gram[-1, -1] = gram[-1, :-1], weights.sum()
        return gram

    def row_gram(self, scales: Array) -> Array:
        row_gram = np.zeros((self.n_rows, self.n_rows))
        for left in range(0, self.n_features, _GRAM_BLOCK):
            columns = slice(left, left + _GRAM_BLOCK)
            block = self._X[:, columns] - self.offset[columns]
            block *= np.sqrt(scales[columns])
            row_gram += block @ block.T
        return row_gram

    def norms(self, scales: Array) -> Array:
        blocks = (self._X[rows] - self.offset for rows in self._blocks())
        return np.concatenate([np.square(block) @ scales for block in blocks])

    def moment(self, weights: Array, power: int) -> Array:
        total = np.zeros((len(weights), self.n_features))
        for rows in self._blocks():
            powers = self._X[rows] - self.offset
            for _ in range(power // 2):
                np.square(powers, out=powers)
            total += weights[:, rows] @ powers
        return total


class SparseDesign(Design):
    """A SciPy sparse matrix or array, held as CSR."""

    def _adopt(self, X: Matrix) -> sparse.csr_array:
        csr = sparse.csr_array(X, dtype=np.float64)
        if not csr.has_canonical_format:
            csr = csr.copy()
            csr.sum_duplicates()
        return csr

    def _multiply(self, slopes: Array) -> Array:
        return np.ascontiguousarray((self._X @ slopes).T)

    def _combine(self, rows: Array) -> Array:
        return np.asarray(self._X.T @ rows.T)

    @cached_property
    def _bordered(self) -> sparse.csc_array:
        """A wide X by columns, with the intercept's column and the offset as a row.

        Products then sweep the coefficients once and in order, and jump about only
        among the margins, which fit in cache.
        """
        blocks = [[self._X, np.ones((self.n_rows, 1))], [self.offset[None], None]]
        return sparse.bmat(blocks, format="csc")[:, : self.n_columns]

    def margins(self, coef: Array) -> Array:
        if self.n_features <= self.n_rows:
            return super().margins(coef)
        products = np.stack([(self._bordered @ model).T for model in coef])
        return np.asarray(
            np.subtract(products[..., :-1], products[..., -1:], order="C")
        )

    def pull_back(self, residuals: Array) -> Array:
        if self.n_features <= self.n_rows:
            return super().pull_back(residuals)
        totals = residuals.sum(axis=2, keepdims=True)
        models = np.concatenate([residuals, -totals], axis=2)
        coefs = [self._bordered.T @ model.T for model in models]
        return np.asarray(coefs[0][None] if len(coefs) == 1 else coefs)

    def norms(self, scales: Array) -> Array:
        stored = self._X.data * (self._X.data - 2 * self.offset[self._X.indices])
        return np.asarray(self._like(stored) @ scales + self.offset**2 @ scales)

    def _like(self, values: Array) -> sparse.csr_array:
        """Return a matrix with the pattern of X and other values."""
        X = self._X
        return sparse.csr_array((values, X.indices, X.indptr), shape=X.shape)

    def gram(self, rows: Array, weights: Array) -> Array:
        X, weights = self._X[rows], weights.astype(np.float64)
        inner: Array = (X.T @ X.multiply(weights[:, None]).tocsr()).toarray()
        if not self.intercept:
            return inner
        sums, total = X.T @ weights, weights.sum()
        centred = sums - total * self.offset
        inner -= np.outer(sums, self.offset) + np.outer(self.offset, centred)
        return np.block([[inner, centred[:, None]], [centred, total]])

    def row_gram(self, scales: Array) -> Array:
        scaled = self._like(self._X.data * scales[self._X.indices])
        shift = scaled @ self.offset - 0.5 * (self.offset * scales) @ self.offset
        row_gram: Array = (scaled @ self._X.T).toarray() - shift - shift[:, None]
        return row_gram

    def moment(self, weights: Array, power: int) -> Array:
        stored, present = np.zeros((2, self.n_features, len(weights)))
        height = max(self.n_rows * max(_BLOCK, self.n_features) // (self.size + 1), 1)
        for top in range(0, self.n_rows, 2 * height):
            rows = slice(top, top + 2 * height)
            block = self._X[rows].T.copy()
            squares = np.square(block.data - self.offset[block.indices])
            for total, values in ((stored, squares ** (power // 2)), (present, 1.0)):
                block.data[:] = values
                total += block @ weights[:, rows].T
        totals = weights.sum(axis=1, keepdims=True)
        zeros = totals - present.T
        zeros[zeros < _WEIGHT_ROUNDING * totals] = 0.0
        moment: Array = stored.T + zeros * self.offset**power
        return moment


def make_design(X: Matrix, intercept: bool, offset: Array | None = None) -> Design:
    """Wrap a validated array or sparse matrix."""
    kind = SparseDesign if sparse.issparse(X) else DenseDesign
    return kind(X, intercept, offset)

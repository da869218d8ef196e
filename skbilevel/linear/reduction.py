"""Fewer columns that give the same models under one penalty.

One penalty is blind to rotations of the coefficients, and its solution lies in the span
of the rows. So X may be replaced by ``X @ basis``, for any orthonormal basis that
covers that span.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack, solve_triangular

from skbilevel.linear.design import DenseDesign, Design, SparseDesign
from skbilevel.linear.metrics import MAX_SIDE, is_narrow
from skbilevel.optim.arrays import Array


class _RowSpaceDesign(DenseDesign):
    """A pivoted Cholesky factor of the rows' inner products."""

    def __init__(self, whole: Design) -> None:
        kernel = whole.kernel(np.ones(whole.n_features))
        rounding = 1e-12 * kernel.diagonal().max()
        factor, pivots, rank, _ = lapack.dpstrf(kernel, tol=rounding, lower=True)
        factor = np.tril(factor)[:, :rank]
        super().__init__(factor[np.argsort(pivots)], whole.intercept)
        self._whole, self._pivots, self._triangle = (
            whole,
            pivots[:rank] - 1,
            factor[:rank],
        )

    def expand(self, coef: Array) -> Array:
        dual = np.zeros((1, coef.shape[1], self.n_rows))
        slopes = coef[: self.n_features]
        dual[0][:, self._pivots] = solve_triangular(
            self._triangle, slopes, trans="T", lower=True
        ).T
        expanded: Array = self._whole.pull_back(dual)[0]
        expanded[self._whole.n_features :] = coef[self.n_features :]
        return expanded

    def unpack(self, coef: Array) -> tuple[Array, Array]:
        return self._whole.unpack(self.expand(coef))


class _MergedDesign(SparseDesign):
    """Drops empty columns, and merges those whose one value is in the same row."""

    def __init__(self, whole: SparseDesign) -> None:
        X = whole.matrix
        counts = np.bincount(X.indices, minlength=whole.n_features)
        (shared,) = np.nonzero(counts > 1)
        lone = X.tocoo()
        is_lone = (counts[lone.col] == 1) & (lone.data != 0)
        values, owners = (
            lone.data[is_lone],
            np.unique(lone.row[is_lone], return_inverse=True)[1],
        )
        lengths = np.sqrt(np.bincount(owners, values**2))
        self._basis: Any = sparse.csr_array(
            (
                np.concatenate([np.ones(len(shared)), values / lengths[owners]]),
                (
                    np.concatenate([shared, lone.col[is_lone]]),
                    np.concatenate([np.arange(len(shared)), len(shared) + owners]),
                ),
            ),
            shape=(whole.n_features, max(len(shared) + len(lengths), 1)),
        )
        super().__init__(X @ self._basis, whole.intercept, self._basis.T @ whole.offset)
        self._whole = whole

    def expand(self, coef: Array) -> Array:
        return np.vstack(
            [self._basis @ coef[: self.n_features], coef[self.n_features :]]
        )

    def unpack(self, coef: Array) -> tuple[Array, Array]:
        return self._whole.unpack(self.expand(coef))


def reduce_columns(design: Design, log_scales: Array) -> Design:
    """Return a narrower design for one penalty, or `design` if there is none."""
    if is_narrow(design):
        return design
    # Inner products of rows lose the columns that are far smaller than the greatest.
    is_even = log_scales.max() - np.median(log_scales) < np.log(1e6)
    n_rows = design.n_rows
    if is_even and n_rows < MAX_SIDE and n_rows**2 <= 4 * design.size:
        reduced: Design = _RowSpaceDesign(design)
        return reduced if reduced.n_features else design
    return _MergedDesign(design) if isinstance(design, SparseDesign) else design

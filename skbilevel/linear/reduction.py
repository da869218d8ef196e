"""Fewer columns that give the same models.

One penalty is blind to rotations of the coefficients, and its solution lies in the span
of the rows. So X may be replaced by ``X @ basis``, for any orthonormal basis that
covers that span. Empty columns can go whatever the penalties are.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from skbilevel.linear.design import Design, SparseDesign
from skbilevel.linear.woodbury import RowGram, RowSpaceDesign
from skbilevel.optim.arrays import Array

# A pivot below this share of the greatest is the rounding of the rows' inner products.
_RANK_TOLERANCE = 1e-12
# Merging copies X, which pays only if it keeps less than this share of the columns.
_MAX_KEPT = 0.9
# Inner products of rows lose the columns that are far smaller than the greatest. Up to
# this ratio of variances, the median column stays well above the rank tolerance.
_MAX_SCALE_RATIO = 1e6
# The factor of the rows is dense. It may hold this many times the values of a sparse X,
# since dense products are several times as fast per value.
_MAX_FILL = 4


class MergedDesign(SparseDesign):
    """A sparse design times a `basis`, whose columns are disjoint and of length 1."""

    def __init__(self, whole: SparseDesign, basis: sparse.csr_array) -> None:
        super().__init__(whole.matrix @ basis, whole.intercept, basis.T @ whole.offset)
        self._whole, self.basis = whole, basis

    def expand(self, coef: Array) -> Array:
        slopes, intercepts = np.split(coef, [self.n_features])
        return np.vstack([self.basis @ slopes, intercepts])

    def contract(self, values: Array, power: int = 1) -> Array:
        """Return the nearest coefficients, or with the power 2 the equal penalties."""
        slopes, intercepts = np.split(values, [self._whole.n_features])
        return np.vstack([self.basis.power(power).T @ slopes, intercepts])

    def unpack(self, coef: Array) -> tuple[Array, Array]:
        return self._whole.unpack(self.expand(coef))

    def beside(self, other: Design) -> Design:
        """Return other rows of the whole design's kind, on these columns."""
        return self.on(other.matrix @ self.basis)

    @property
    def sources(self) -> Array:
        """For each column, one of the whole design's that it stands for."""
        basis = self.basis.tocsc()
        intercept = np.arange(self._whole.n_features, self._whole.n_columns)
        return np.append(basis.indices[basis.indptr[:-1]], intercept)


def merge_columns(design: Design, penalty: Array | None) -> MergedDesign | None:
    """Drop a sparse design's empty columns, if that or merging saves a tenth.

    Given the ratios of the features' penalties, it also merges the columns whose
    one value is in the same row. Half the words of a text corpus occur just once.
    """
    if not isinstance(design, SparseDesign) or design.is_narrow:
        return None
    X = design.matrix
    counts = np.bincount(X.indices, minlength=design.n_features)
    penalty = np.zeros(len(counts)) if penalty is None else penalty[: len(counts)]
    is_singleton = (counts == 1) & (penalty > 0)
    (whole,) = np.nonzero((counts > 0) & ~is_singleton)
    (stored,) = np.nonzero(is_singleton[X.indices] & (X.data != 0))
    row = np.searchsorted(X.indptr, stored, side="right")
    column, value = X.indices[stored], X.data[stored]
    # Such columns' coefficients are in proportion to their value over their penalty.
    value = value / penalty[column]
    owners = np.unique(row, return_inverse=True)[1]
    lengths = np.sqrt(np.bincount(owners, value**2))
    width = len(whole) + len(lengths)
    if not (0 < width < _MAX_KEPT * len(counts) and lengths.all()):
        return None
    entries = np.append(np.ones(len(whole)), value / lengths[owners])
    places = (
        np.append(whole, column),
        np.append(np.arange(len(whole)), len(whole) + owners),
    )
    basis = sparse.csr_array((entries, places), shape=(len(counts), width))
    return MergedDesign(design, basis)


def row_space(design: Design, log_scales: Array) -> Design | None:
    """Return the design of few wide rows on as few columns, for one penalty."""
    is_even = log_scales.max() - np.median(log_scales) < np.log(_MAX_SCALE_RATIO)
    is_full = design.n_rows**2 <= _MAX_FILL * design.size
    is_short = design.is_stored and design.is_short
    if design.is_narrow or not (is_even and is_full and is_short):
        return None
    scales = np.ones(design.n_columns)
    scales[design.n_features :] = 0.0
    row_gram = RowGram(design, scales, np.flatnonzero(scales == 0))
    reduced = RowSpaceDesign(row_gram, _RANK_TOLERANCE)
    return reduced if reduced.rank else None

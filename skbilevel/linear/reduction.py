"""Fewer columns that give the same models.

One penalty is blind to rotations of the coefficients, and its solution lies in the span
of the rows. So X may be replaced by ``X @ basis``, for any orthonormal basis that
covers that span. Empty columns can go whatever the penalties are, and under an elastic
net the copies of a column share its coefficient equally.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from skbilevel.linear.design import DenseDesign, Design, SparseDesign
from skbilevel.linear.woodbury import RowGram, RowSpaceDesign
from skbilevel.optim.arrays import Array

# A pivot below this share of the greatest is the rounding of the rows' inner products.
_RANK_TOLERANCE = 1e-12
# Merging copies X, which pays only if it keeps less than this share of the columns.
_MAX_KEPT = 0.9
# Under an L1 penalty it also pays for this many copies.
_MANY_COPIES = 32
# Columns are copies if their products with a few random vectors agree to this share.
_N_PROBES, _SAME_IMAGE = 3, 1e-11
# Inner products of rows lose the columns that are far smaller than the greatest. Up to
# this ratio of variances, the median column stays well above the rank tolerance.
_MAX_SCALE_RATIO = 1e6
# The factor of the rows is dense. It may hold this many times the values of a sparse X,
# since dense products are several times as fast per value.
_MAX_FILL = 4


class MergedDesign(Design):
    """A design times a `basis`, whose columns are disjoint."""

    def __init__(self, whole: Design, basis: sparse.csr_array) -> None:
        super().__init__(whole.matrix @ basis, whole.intercept, basis.T @ whole.offset)
        self._whole, self.basis = whole, basis

    def expand(self, coef: Array) -> Array:
        slopes, intercepts = np.split(coef, [self.n_features])
        return np.vstack([self.basis @ slopes, intercepts])

    def contract(self, values: Array, power: int = 1) -> Array:
        """Return the nearest coefficients, or with the power 2 the equal penalties."""
        slopes, intercepts = np.split(values, [self._whole.n_features])
        squares = self.basis.power(2).sum(axis=0)[:, None]
        return np.vstack([self.basis.power(power).T @ slopes / squares, intercepts])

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

    @property
    def n_merged(self) -> Array:
        """For each column, how many of the whole design's it stands for."""
        counts = np.bincount(self.basis.indices)
        return np.append(counts, np.ones(int(self.intercept)))


class _MergedSparse(MergedDesign, SparseDesign):
    pass


class _MergedDense(MergedDesign, DenseDesign):
    pass


def merge_copies(
    design: Design, labels: Array, keeps_signs: bool
) -> MergedDesign | None:
    """Put the mean of a column's copies in their place, if there are enough of them.

    Copies make an L1 penalty's support large and singular. They have the same row of
    `labels`, and may differ in their offset and, unless `keeps_signs`, in their sign.
    """
    width = design.n_features
    if not (design.is_local and design.is_stored):
        return None
    probes = np.random.default_rng(0).normal(size=(1, _N_PROBES, design.n_rows))
    images = design.pull_back(probes)[0, :width]
    signs = np.where(keeps_signs | (images[:, 0] >= 0), 1.0, -1.0)
    images *= signs[:, None]
    order = np.lexsort([images[:, 0], *labels[:width].T])
    images, labels = images[order], labels[order]
    sizes = _SAME_IMAGE * np.abs(images[1:]).max(axis=1, keepdims=True)
    is_new = (np.abs(np.diff(images, axis=0)) > sizes).any(axis=1)
    is_new |= np.diff(labels, axis=0).any(axis=1)
    if np.count_nonzero(~is_new) < min((1 - _MAX_KEPT) * width, _MANY_COPIES):
        return None
    owners = np.append(0, np.cumsum(is_new))
    entries = signs[order] / np.bincount(owners)[owners]
    kind = _MergedSparse if isinstance(design, SparseDesign) else _MergedDense
    return kind(design, sparse.csr_array((entries, (order, owners))))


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
    return _MergedSparse(design, basis)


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

"""A rough score test of every detail and every pair, which leaves the model out."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from skbilevel.additive.binned.binning import BinnedTable, PartKey
from skbilevel.linear.binned import BinnedMatrix, Block
from skbilevel.linear.schur import SplitHessian
from skbilevel.linear.score_test import gains
from skbilevel.optim.arrays import Array
from skbilevel.tuning.model.term_makers import DETAIL, PAIR

#: Pairs are screened by this many factors of all the axes together, and so only so many
#: axes can be in a pair that is found.
MAX_FACTORS = 1024
_FACTORS_PER_AXIS = 6
_BATCH_ROWS = 4096
# No prior variance is tried that is this many times the greatest squared score.
_MAX_SIGNAL = 16


def screen_details(
    table: BinnedTable,
    matrix: BinnedMatrix,
    residuals: Array,
    hessian: SplitHessian,
    variances: Array,
    freedoms: Array,
) -> dict[PartKey, float]:
    """Return each detail's gain, beyond the smooth components that its term has."""
    found, curvature = {}, hessian.curvature
    for j, (values, own, places) in table.details.items():
        skipped = int(freedoms[j] / len(residuals))
        sums = [np.bincount(matrix.codes[j], each, len(places)) for each in residuals]
        knots, size = places.astype(np.intp), values.shape[1]
        scores = (
            np.array([np.bincount(knots, s, size) for s in sums]) @ values[skipped:].T
        )
        totals = gains(scores**2, curvature * own[skipped:], variances).sum(axis=(1, 2))
        found[PartKey((j,), DETAIL)] = float(totals.max())
    return found


def screen_pairs(
    table: BinnedTable,
    matrix: BinnedMatrix,
    residuals: Array,
    hessian: SplitHessian,
    variances: Array,
    axes: Array,
    count: int,
) -> dict[PartKey, float]:
    """Return the best pairs of some axes. Two Gram matrices give all their scores."""
    size = min(_FACTORS_PER_AXIS, MAX_FACTORS // len(axes))
    blocks = [
        Block.of(j, own[:size]) for j, own in (table.pair_tables[a] for a in axes)
    ]
    matrix, sample = matrix.with_blocks(blocks), hessian.sample
    starts, side = [span.start for span in matrix.spans], matrix.shape[1]
    # In these units, float32 cannot overflow.
    unit = hessian.curvature
    information = np.zeros((len(sample.weights), side, side), np.float32)
    sampled = np.arange(matrix.shape[0])[sample.rows]
    for top in range(0, len(sampled), _BATCH_ROWS):
        batch = slice(top, top + _BATCH_ROWS)
        squares = np.square(matrix.expanded(sampled[batch], np.float32))
        for gram, weights in zip(information, sample.weights[:, batch], strict=True):
            rooted = squares * np.sqrt(weights / unit).astype(np.float32)
            gram += rooted @ rooted.T
    scores = np.zeros((len(residuals), side, side), np.float32)
    for top in range(0, matrix.shape[0], _BATCH_ROWS):
        batch = slice(top, top + _BATCH_ROWS)
        factors = matrix.expanded(batch, np.float32)
        for gram, own in zip(scores, residuals[:, batch] / np.sqrt(unit), strict=True):
            gram += (factors * own.astype(np.float32)) @ factors.T
    scores **= 2
    # The model has absorbed a share of the information, as the scores show.
    information *= min(scores.mean() / (information.mean() or 1), 1)
    best = np.full((len(axes), len(axes)), -np.inf, np.float32)
    members = sparse.csr_array(
        (np.ones(side, np.float32), np.arange(side), [*starts, side])
    )
    signals = variances[::2] * unit
    for signal in signals[signals < _MAX_SIGNAL * max(scores.max(), 1)]:
        total = gains(scores, information, [signal]).sum(axis=(0, 1))
        best = np.maximum(best, members @ (members @ total).T)
    first, second = np.triu_indices(len(axes), 1)
    found = best[first, second]
    (order,) = np.nonzero(found >= np.sort(found)[-count:][0])
    order = order[np.argsort(-found[order], kind="stable")[:count]]
    return {
        PartKey((int(axes[a]), int(axes[b])), PAIR): float(best[a, b])
        for a, b in zip(first[order], second[order], strict=True)
    }

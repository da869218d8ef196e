"""Folds that go forward in time."""

from __future__ import annotations

import numpy as np

from skbilevel.optim.arrays import Array
from skbilevel.optim.settings import check_count
from skbilevel.tuning.data.fold_weights import Side, compress

# This share of the rows may have mistyped times. They are taken for such if they follow
# a gap of the second share of the others' span, and of so many times their longest gap.
_FEW, _FAR_SHARE, _FAR_GAPS = 0.01, 0.1, 5
# Fewer distinct times than this say nothing of how long a gap may be.
_MIN_BULK = 3


def forward_splits(times: Array, n_splits: int) -> list[tuple[Side, Side]]:
    """Return those of a ``TimeSeriesSplit`` of the sorted rows, but keep ties together.

    With few distinct times, there may be fewer splits.
    """
    check_count("cv", n_splits, at_least=2)
    ordered = np.sort(times)
    if ordered[0] == ordered[-1]:
        raise ValueError(
            "Folds that go forward in time need two distinct times, but times has one "
            f"for n_samples={len(times)}; pass more rows, or tune no recency."
        )
    size = max(len(times) // (n_splits + 1), 1)
    second = ordered[ordered > ordered[0]][0]
    starts = np.maximum(len(times) - size * np.arange(1, n_splits + 1), 0)
    cuts = np.unique(np.maximum(ordered[starts], second))
    return [
        (compress(times < start), compress((start <= times) & (times < end)))
        for start, end in zip(cuts, [*cuts[1:], np.inf], strict=True)
    ]


def last_credible(times: Array, weights: Array) -> float:
    """Return the newest time, but for any few that lie far beyond all the others."""
    ordered = np.sort(times[weights > 0])
    n_few = max(int(_FEW * len(ordered)), 1)
    if len(bulk := np.unique(ordered[n_few:-n_few])) < _MIN_BULK:
        return float(times.max())
    far = max(_FAR_SHARE * np.ptp(bulk), _FAR_GAPS * np.diff(bulk).max())
    last = ordered[-n_few - 1 :]
    (jumps,) = np.nonzero(np.diff(last) > far)
    return float(last[jumps[0]] if len(jumps) else times.max())

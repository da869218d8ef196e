"""Folds that go forward in time."""

from __future__ import annotations

import numpy as np

from skbilevel.optim.arrays import Array
from skbilevel.optim.settings import check_count
from skbilevel.tuning.data.fold_weights import Side, compress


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

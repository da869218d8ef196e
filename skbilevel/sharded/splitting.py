"""Folds that each chunk works out by itself, from counts of the rows before it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from sklearn.model_selection import KFold, StratifiedKFold
from sklearn.utils import check_random_state

from skbilevel.optim.arrays import Array
from skbilevel.tuning.protocols import CV


@dataclass(frozen=True)
class ChunkedKFold:
    """Unshuffled, these are exactly the folds of KFold and StratifiedKFold."""

    n_splits: int = 1
    is_stratified: bool = False
    seed: int | None = None

    def folds(self, strata: Array, before: Array, totals: Array, order: Array) -> Array:
        """Return the fold that holds each of a chunk's rows out.

        `before` and `totals` count each stratum's rows in earlier chunks and in all,
        and `order` lists the strata as they first appear.
        """
        k, folds, position = self.n_splits, np.zeros(len(strata), np.intp), 0
        for stratum in order:
            (rows,) = np.nonzero(strata == stratum)
            ranks = before[stratum] + np.arange(len(rows))
            if self.seed is None:
                # The strata, laid end to end, are dealt out to the folds in turn.
                sizes = (totals[stratum] + k - 1 - (np.arange(k) - position) % k) // k
                folds[rows] = np.searchsorted(np.cumsum(sizes), ranks, side="right")
            else:
                # Each run of k rows is dealt out once, from a fold chosen at random.
                runs, turns = np.divmod(position + ranks, k)
                folds[rows] = (turns + _scrambled(runs + self.seed)) % k
            position += totals[stratum]
        return folds


def _scrambled(numbers: Array) -> Array:
    """Hash integers by the mixing function of SplitMix64."""
    bits = numbers.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return np.asarray(bits >> np.uint64(33), dtype=np.intp)


def read_splitter(cv: CV, is_classifier: bool) -> ChunkedKFold:
    """Describe `cv`, or refuse it."""
    if isinstance(cv, str):
        raise ValueError("cv='loo' cannot take Dask input; use folds, as in cv=5.")
    if cv is None or isinstance(cv, int | np.integer):
        kind = StratifiedKFold if is_classifier else KFold
        cv = kind() if cv is None else kind(cv)
    if not isinstance(cv, KFold | StratifiedKFold) or type(cv) not in (
        KFold,
        StratifiedKFold,
    ):
        raise ValueError(
            f"cv={type(cv).__name__} needs all the rows in one place, so it cannot "
            "split Dask input; use a number, KFold, StratifiedKFold or X_val."
        )
    is_stratified = isinstance(cv, StratifiedKFold)
    if is_stratified and not is_classifier:
        raise ValueError("cv=StratifiedKFold needs a classifier; use KFold.")
    seed = (
        int(check_random_state(cv.random_state).randint(2**31)) if cv.shuffle else None
    )
    return ChunkedKFold(cv.n_splits, is_stratified, seed)

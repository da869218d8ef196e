"""The splits of an additive estimator, as shares of each row's weight."""

from __future__ import annotations

from numbers import Integral

import numpy as np
from sklearn.model_selection import check_cv

from skbilevel.additive.binned.model import Model
from skbilevel.optim.arrays import Array
from skbilevel.optim.settings import check_count
from skbilevel.tuning.data.containers import split_rows
from skbilevel.tuning.data.dealing import (
    N_FOLDS,
    distinct_ranks,
    project_features,
    shuffled_folds,
)
from skbilevel.tuning.data.fold_weights import count_draws
from skbilevel.tuning.protocols import CV, Table

# So many held-out rows or groups can set the few upper variables, and more folds would
# only take time. Among classes, a row of any but the commonest counts for this many.
_ENOUGH, _RARE = 2000, 3
# More rows than this find no other terms that matter, so only the last fit has them.
_MAX_ROWS = 1_000_000


def enough_rows(weights: Array) -> Array:
    """Mark all the rows, or a random sample of them if there are very many."""
    share = _MAX_ROWS / np.count_nonzero(weights)
    return np.random.default_rng(0).random(len(weights)) < share


def make_splits(
    cv: CV, X: Table, y: Array, groups: Table | None, model: Model, seed: int
) -> list[tuple[Array, Array]]:
    """Return the user's splits, or else as many of the default ones as are needed."""
    rows, n_rows = model.rows, len(y)
    if isinstance(cv, str):
        raise ValueError(
            f"cv must be a number of folds, a splitter or a list of splits; got {cv!r}."
        )
    if not isinstance(cv, Integral | None):
        params = {} if groups is None else {"groups": groups}
        splits = split_rows(check_cv(cv), X, y, n_rows, params)
        return [
            (count_draws(a, n_rows)[:], count_draws(b, n_rows)[:]) for a, b in splits
        ]
    check_count("cv", cv, at_least=2)
    n_folds = N_FOLDS if cv is None else int(cv)
    if groups is None and _is_tally(model):
        copies = np.rint(model.counts).astype(np.int64)
        draws = np.random.default_rng(seed).multinomial(copies, [1 / n_folds] * n_folds)
        return [(1 - own, own) for own in draws.T / np.maximum(copies, 1)]
    turns, n_units = shuffled_folds(n_folds, rows.weights, rows.codes, groups, seed)
    if cv is None and rows.codes is not None:
        sizes = np.bincount(rows.codes, rows.weights > 0)
        n_units = min(n_units, _RARE * int(sizes.sum() - sizes.max()))
    count = n_folds if cv is not None else -(-_ENOUGH * n_folds // n_units)
    is_drawn = enough_rows(rows.weights) | (cv is not None or count > 1)
    numbers = range(min(count, turns.max() + 1))
    return [(is_drawn & (turns != k), is_drawn & (turns == k)) for k in numbers]


def _is_tally(model: Model) -> bool:
    """Tell whether the rows count the outcomes of cells, such as 3 yes and 7 no.

    A fold that held out a whole row would then train on the other outcomes alone.
    """
    if model.counts.max() < 2:
        return False
    keys, is_used = project_features(model.rows.design), model.counts > 0
    cells, counts = distinct_ranks(keys[is_used]), model.counts[is_used]
    return bool(np.average(np.bincount(cells)[cells] > 1, weights=counts) > 0.5)

"""Rows in the user's own containers, for transformers, splitters and scorers."""

from __future__ import annotations

from copy import deepcopy

import numpy as np
from sklearn.utils import _safe_indexing, indexable

from skbilevel.optim.arrays import Array
from skbilevel.tuning.data.fold_weights import Side, compress
from skbilevel.tuning.protocols import Params, Splitter, Table


def take(values: Table, rows: Array) -> Table:
    """Return a copy of some rows, which a step that works in place may overwrite."""
    is_array = type(values) is np.ndarray  # then the search for its library is spared
    taken: Table = (
        np.asarray(values)[rows] if is_array else _safe_indexing(values, rows)
    )
    # For all the rows, pandas 3 returns a view, which scikit-learn makes writeable.
    if hasattr(values, "iloc") and len(rows) == np.shape(values)[0]:
        taken = deepcopy(taken)
    return taken


def take_params(params: Params, rows: Array, n_rows: int) -> Params:
    """Take some rows of each argument that has one entry per row."""
    taken = {}
    for name, values in params.items():
        if name.endswith("sample_weight") and np.isscalar(values):
            values = np.full(n_rows, values)
        shape = getattr(values, "shape", None)
        if shape is None and isinstance(values, list | tuple | range):
            shape = (len(values),)
        is_by_row = shape and shape[0] == n_rows
        taken[name] = take(indexable(values)[0], rows) if is_by_row else values
    return taken


def take_pairs(kernel: Table, rows: Array, columns: Array) -> Table:
    """Return a block of a precomputed kernel or matrix of distances."""
    shape: tuple[int, ...] = getattr(kernel, "shape", ())
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(
            "estimator takes a precomputed kernel or distances, so X must be a square "
            "array, frame or sparse matrix."
        )
    block: Table = _safe_indexing(take(kernel, rows), columns, axis=1)
    return block


def split_rows(
    splitter: Splitter, X: Table, y: Table, n_rows: int, params: Params
) -> list[tuple[Side, Side]]:
    """Return the splits. Each side is a mask, or else the numbers of its rows."""
    index = np.arange(n_rows)
    try:
        splits = [
            (_read_side(index, train), _read_side(index, test))
            for train, test in splitter.split(X, y, **params)
        ]
    except (ValueError, IndexError) as error:
        raise ValueError(f"cv cannot split these rows: {error}") from error
    if not splits:
        raise ValueError(
            "cv gave no splits; a generator can be read only once, so pass a list."
        )
    return splits


def _read_side(index: Array, side: Array) -> Side:
    """Return a side's rows; as a mask, which is smaller, if that loses nothing."""
    rows = index[np.asarray(side) if len(side) else []]
    if (rows[1:] <= rows[:-1]).any():
        return np.asarray(rows)
    mask = np.zeros(len(index), dtype=bool)
    mask[rows] = True
    return compress(mask)

"""Joins the blocks of an additive model into one dense or sparse matrix."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from sklearn import get_config

from skbilevel.additive.bases import Basis, Inputs, width
from skbilevel.optim.arrays import Array, Matrix
from skbilevel.tables.column import NO_LEVEL

# Rows are made in batches of about this many values, which stay in cache.
_BATCH = 2**19
_MIN_BATCH_ROWS = 2048


def stored_per_row(bases: Sequence[Basis], inputs: Inputs) -> int:
    """Return how many values of a row are not zero by construction."""
    first_row = {key: values[:1] for key, values in inputs.items()}
    return sum(basis(first_row).values.shape[1] for basis in bases)


def dense_design(
    bases: Sequence[Basis], inputs: Inputs, n_rows: int, dtype: type
) -> Array:
    """Return the columns of all the bases, side by side."""
    ends = np.cumsum([0, *(width(basis) for basis in bases)]).tolist()
    design = np.zeros((n_rows, ends[-1]), dtype)
    height = max(_BATCH // max(ends[-1], 1), _MIN_BATCH_ROWS)
    for top in range(0, n_rows, height):
        rows = slice(top, top + height)
        batch = {key: values[rows] for key, values in inputs.items()}
        for basis, start, end in zip(bases, ends, ends[1:], strict=False):
            values, codes = basis(batch)
            if codes is None:
                design[rows, start:end] = values
            else:
                (known,) = np.nonzero(codes != NO_LEVEL)
                places = start + _places(codes[known], values.shape[1])
                design[top + known[:, None], places] = values[known]
    return design


def sparse_design(
    bases: Sequence[Basis], inputs: Inputs, n_rows: int, dtype: type
) -> Matrix:
    """Return the same columns in compressed rows."""
    data, indices, start = [np.zeros((n_rows, 0))], [np.zeros((n_rows, 0), int)], 0
    for basis in bases:
        values, codes = basis(inputs)
        codes = np.zeros(n_rows, int) if codes is None else codes
        data.append(values * (codes != NO_LEVEL)[:, None])
        indices.append(start + _places(np.maximum(codes, 0), values.shape[1]))
        start += width(basis)
    stored: Array = np.hstack(data, dtype=dtype)
    starts = np.arange(n_rows + 1) * stored.shape[1]
    entries = stored.ravel(), np.hstack(indices).ravel(), starts
    is_array = get_config().get("sparse_interface") == "sparray"
    design = (sparse.csr_array if is_array else sparse.csr_matrix)(
        entries, shape=(n_rows, start)
    )
    design.eliminate_zeros()
    return design


def _places(codes: Array, size: int) -> Array:
    return np.asarray(size * codes[:, None] + np.arange(size))

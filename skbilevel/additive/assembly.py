"""Joins the blocks of an additive model into one dense or sparse matrix."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse

from skbilevel.additive.bases import Basis
from skbilevel.additive.columns import NO_LEVEL
from skbilevel.optim.arrays import Array

# Rows are made in batches of about this many values, which stay in cache.
_BATCH = 2**19
_MIN_BATCH_ROWS = 2048


def stored_per_row(bases: Sequence[Basis], inputs: Mapping[int, Array]) -> int:
    """Return how many values of a row are not zero by construction."""
    first_row = {position: values[:1] for position, values in inputs.items()}
    return sum(basis(first_row).values.shape[1] for basis in bases)


def dense_design(
    bases: Sequence[Basis], inputs: Mapping[int, Array], n_rows: int, dtype: type
) -> Array:
    """Return the columns of all the bases, side by side."""
    ends = np.cumsum([0, *(len(basis.names) for basis in bases)]).tolist()
    design = np.zeros((n_rows, ends[-1]), dtype)
    height = max(_BATCH // max(ends[-1], 1), _MIN_BATCH_ROWS)
    for top in range(0, n_rows, height):
        rows = slice(top, top + height)
        batch = {position: values[rows] for position, values in inputs.items()}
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
    bases: Sequence[Basis], inputs: Mapping[int, Array], n_rows: int, dtype: type
) -> sparse.csr_matrix:
    """Return the same columns in compressed rows."""
    data, indices, start = [np.zeros((n_rows, 0))], [np.zeros((n_rows, 0), int)], 0
    for basis in bases:
        values, codes = basis(inputs)
        codes = np.zeros(n_rows, int) if codes is None else codes
        data.append(values * (codes != NO_LEVEL)[:, None])
        indices.append(start + _places(np.maximum(codes, 0), values.shape[1]))
        start += len(basis.names)
    stored: Array = np.hstack(data, dtype=dtype)
    starts = np.arange(n_rows + 1) * stored.shape[1]
    entries = stored.ravel(), np.hstack(indices).ravel(), starts
    design = sparse.csr_matrix(entries, shape=(n_rows, start))
    design.eliminate_zeros()
    return design


def _places(codes: Array, width: int) -> Array:
    return np.asarray(width * codes[:, None] + np.arange(width))

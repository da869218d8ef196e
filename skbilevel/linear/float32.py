"""A copy of a design in float32, for the iterations that need few digits."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from skbilevel.optim.arrays import Array

# The most values that a copy holds: 64 MiB of them, or 4 MiB if X is in float32.
_MAX_VALUES = 2**24
_MAX_VALUES_OF_FLOAT32 = 2**20
# Columns and weights must have sizes within this factor of 1, so that the products of
# a few of them stay inside the range of float32.
_MAX_SIZE = 1e8
# Rows are transposed in blocks of this many values, which stay in cache.
_BLOCK = 2**16


class Float32Design(NamedTuple):
    """The columns of a design, less their offset and with the intercept's, as rows."""

    columns: Array

    @classmethod
    def of(cls, X: Array, offset: Array, intercept: bool) -> Float32Design | None:
        """Return the copy, unless float32 lacks the range for it."""
        n_rows, n_features = X.shape
        columns = np.ones((n_features + intercept, n_rows), np.float32)
        height = max(_BLOCK // n_features, 1)
        with np.errstate(over="ignore"):
            for top in range(0, n_rows, height):
                rows = slice(top, top + height)
                columns[:n_features, rows] = (X[rows] - offset).T
        sizes = np.maximum(columns.max(axis=1), -columns.min(axis=1))
        # A constant column is left with the rounding of its offset.
        is_usable = sizes.max() < _MAX_SIZE and is_in_range(np.median(sizes))
        return cls(columns) if is_usable else None

    def margins(self, coef: Array) -> Array:
        """Return what `Design.margins` does, in float32."""
        n_models, n_columns, n_outputs = coef.shape
        flat = np.asarray(coef.swapaxes(1, 2), np.float32, order="C")
        margins: Array = flat.reshape(-1, n_columns) @ self.columns
        return margins.reshape(n_models, n_outputs, -1)

    def pull_back(self, residuals: Array) -> Array:
        """Apply the transpose of `margins`, and return float64."""
        n_models, n_outputs, n_rows = residuals.shape
        coef = self.columns @ residuals.reshape(-1, n_rows).T
        stacked = coef.reshape(-1, n_models, n_outputs).swapaxes(0, 1)
        return np.asarray(stacked, np.float64, order="C")


def is_worth_copying(X: Array) -> bool:
    """Tell whether a copy of X would take little enough memory."""
    return X.size <= (_MAX_VALUES if X.dtype == np.float64 else _MAX_VALUES_OF_FLOAT32)


def is_in_range(size: float) -> bool:
    """Tell whether numbers of this size are safe to multiply in float32."""
    return bool(1 / _MAX_SIZE < size < _MAX_SIZE)

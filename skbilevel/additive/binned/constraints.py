"""Checks an additive estimator's offset and monotonic constraints against its table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from skbilevel.additive.binned.binning import BinnedTable
from skbilevel.additive.columns.options import Key, position_of
from skbilevel.optim.arrays import Array
from skbilevel.tables.column import NUMBERS
from skbilevel.tables.containers import read_column
from skbilevel.tables.schema import Field


def read_signs(monotonic_cst: Any, names: Sequence[str]) -> dict[int, int]:
    """Return 1 or -1 for the position of each column that is constrained."""
    given: Mapping[Key, Any] = {} if monotonic_cst is None else monotonic_cst
    if not isinstance(given, Mapping) and np.shape(given) == (len(names),):
        given = dict(enumerate(given))
    if not isinstance(given, Mapping) or any(
        v not in (-1, 0, 1) for v in given.values()
    ):
        raise ValueError(
            "monotonic_cst must be a dict from a column to 1, -1 or 0, or hold one of "
            f"those for each of the {len(names)} columns; got {monotonic_cst!r}."
        )
    signs = {position_of("monotonic_cst", key, names): v for key, v in given.items()}
    return {position: int(sign) for position, sign in signs.items() if sign}


def signs_of_axes(
    signs: Mapping[int, int], table: BinnedTable, names: Sequence[str], n_outputs: int
) -> dict[int, int]:
    """Return the sign of each constrained axis. A constant is monotone anyway."""
    if signs and n_outputs > 1:
        raise ValueError(
            "monotonic_cst needs one target or two classes; fit a model for each."
        )
    found = {}
    for j, axis in enumerate(table.axes):
        if axis.position in signs and (axis.labels or axis.cycle):
            raise ValueError(
                f"monotonic_cst names column {names[axis.position]!r}, whose values "
                "have no order. Make it a number or an ordered categorical, and not "
                "cyclic."
            )
        if axis.position in signs and len(axis.points):
            found[j] = signs[axis.position]
    return found


def read_offset(table: Any, position: int, field: Field) -> Array:
    """Return the offset's column, whose values must all be finite numbers."""
    column = read_column(table, position)
    values = field.read(column)[0].as_numbers() if field.kind == NUMBERS else np.nan
    if not np.isfinite(values).all():
        raise ValueError(
            f"offset names column {field.name!r}, which must hold a finite number in "
            "every row. Drop the rows that lack one, such as those of no exposure."
        )
    return np.asarray(values)

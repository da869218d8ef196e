"""Reads the times of the rows, for weights by recency."""

from __future__ import annotations

import numpy as np

from skbilevel.optim.arrays import Array
from skbilevel.tables.cells import from_objects, with_codes
from skbilevel.tables.column import DATES, SECONDS_PER_DAY, TEXT, Column
from skbilevel.tables.containers import read_column
from skbilevel.tables.inference import date_field
from skbilevel.tables.levels import is_missing_marker
from skbilevel.tables.schema import Field
from skbilevel.tables.zones import on_clock_of
from skbilevel.tuning.protocols import Table


def read_times(times: Table) -> tuple[Array, bool]:
    """Return the times as numbers, and whether they are dates, as days since 1970."""
    if hasattr(times, "to_frame"):
        table = times.to_frame()
    elif hasattr(times, "columns"):
        table = times
    else:
        table = np.asarray(times.to_pylist() if hasattr(times, "to_pylist") else times)
        table = table[:, None] if table.ndim == 1 else table
    if len(table.shape) != 2 or table.shape[1] != 1 or not table.shape[0]:
        raise ValueError(
            "times must hold one number or date for each row; got the shape "
            f"{np.shape(times)}."
        )
    column = read_column(table, 0)
    if column.kind == TEXT:
        column = _parse(column)
    column = on_clock_of("UTC", column)
    numbers, is_dated = column.as_numbers(), column.kind == DATES
    if len(missing := np.flatnonzero(~np.isfinite(numbers))):
        raise ValueError(
            f"times is missing or infinite for {len(missing)} of the rows, first at "
            f"position {missing[0]}; give those rows a time, or leave them out."
        )
    return numbers / SECONDS_PER_DAY if is_dated else numbers, is_dated


def _parse(column: Column) -> Column:
    """Read dates as text, if their form leaves no doubt of day and month."""
    texts = [str(cell).strip() for cell in column.cells]
    # As in ISO 8601, a year alone is a date.
    cells = [
        f"{text}-01" if len(text) == 4 and text.isdigit() else text for text in texts
    ]
    field, doubt = date_field("times", cells, column.totals(None))
    dates = (Field("times", DATES) if doubt else field).parse(cells)
    for text, date in zip(texts, dates, strict=True):
        if date is None and not is_missing_marker(text):
            raise ValueError(
                f"times must hold numbers or dates; got the text {text!r}. Write "
                "dates as in '2024-12-31', or parse them first."
            )
    return with_codes(from_objects(dates), np.asarray(column.codes))

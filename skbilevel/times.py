"""Reads the times of the rows, for weights by recency."""

from __future__ import annotations

import datetime

import numpy as np

from skbilevel.additive.columns import DATES, TEXT, Column, read_column
from skbilevel.optim.arrays import Array
from skbilevel.tuning.protocols import Table

SECONDS_PER_DAY = 86_400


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
    column = read_column(table, 0, "UTC")
    if column.kind == TEXT:
        dates = np.array([[_parse(text)] for text in np.asarray(column.levels)], object)
        column = Column(DATES, column.values, read_column(dates, 0, "UTC").values)
    numbers, is_dated = column.as_numbers(), column.kind == DATES
    if len(missing := np.flatnonzero(~np.isfinite(numbers))):
        raise ValueError(
            f"times is missing or infinite for {len(missing)} of the rows, first at "
            f"position {missing[0]}; give those rows a time, or leave them out."
        )
    return numbers / SECONDS_PER_DAY if is_dated else numbers, is_dated


def _parse(text: str) -> object:
    """Read a date in ISO 8601, the one form that leaves no doubt of day and month."""
    text = text.strip()
    try:
        return datetime.datetime.fromisoformat(text.replace("Z", "+00:00"))
    except ValueError:
        try:
            return np.datetime64(text, "us").item()  # such as a month, or no text
        except ValueError:
            raise ValueError(
                f"times must hold numbers or dates; got the text {text!r}. Write "
                "dates as in '2024-12-31', or parse them first."
            ) from None

"""One column of a table, free of the library that held it."""

from __future__ import annotations

import datetime
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skbilevel.optim.arrays import Array

#: The kinds of values. Text includes any mixture of the others, and a column of
#: missing values alone could be of any kind.
NUMBERS, DATES, TIMES, DURATIONS = "numbers", "dates", "times of day", "durations"
TEXT, MISSING = "text", "missing values"
#: The code of a missing value among the levels of a column.
NO_LEVEL = -1
SECONDS_PER_DAY = 86_400
_MAX_FLOAT32 = float(np.finfo(np.float32).max)


@dataclass(frozen=True, eq=False)
class Column:
    """Times and durations are in seconds, and dates in seconds since 1970.

    A date is on its own local clock.
    """

    kind: str
    #: A value for each row, or else the values that `codes` point to.
    cells: Array
    codes: Array | None = None
    #: How far each cell's clock is ahead of UTC, or NaN, and the names of the zones.
    offsets: Array | None = None
    zones: tuple[str, ...] = ()
    #: Whether its type is categorical, and whether that type orders the cells.
    is_declared: bool = False
    is_ordered: bool = False
    #: Whether its container can hold nothing but text.
    is_untyped: bool = False
    #: Arrow's periods as it numbers them, which is how saved models may have read them.
    ordinals: Column | None = None

    def by_row(self, values: Array, missing: float) -> Array:
        """Return each row's entry, given one for each cell."""
        return values if self.codes is None else np.append(values, missing)[self.codes]

    def as_numbers(self) -> Array:
        """Return the values as floats, with NaN where they are missing."""
        return self.by_row(self.cells.astype(np.float64, copy=False), np.nan)

    def totals(self, weights: Array | None) -> Array:
        """Return the weight of each cell."""
        if self.codes is None:
            return np.ones(len(self.cells)) if weights is None else weights
        return np.bincount(self.codes + 1, weights, len(self.cells) + 1)[1:]

    def as_categories(self) -> tuple[list[str], Array]:
        """Return a label for each level, and each row's level or `NO_LEVEL`.

        The levels are sorted unless they were declared, so the order of the rows does
        not matter.
        """
        column = self
        if self.kind != TEXT and not self.is_declared:
            cells, places = np.unique(self.cells, return_inverse=True)
            column = replace(self, cells=cells, codes=self.by_row(places, NO_LEVEL))
        labels = [label_of(cell, self.kind) for cell in column.cells.tolist()]
        levels = [label for label in dict.fromkeys(labels) if label is not None]
        if self.kind == TEXT and not self.is_declared:
            levels.sort()
        numbers = {label: j for j, label in enumerate(levels)} | {None: NO_LEVEL}
        codes = np.array([numbers[label] for label in labels], dtype=np.intp)
        return levels, column.by_row(codes, NO_LEVEL)


def label_of(cell: Any, kind: str = TEXT) -> str | None:
    """Write a cell with all its digits, so that its type does not show."""
    if isinstance(cell, str):
        return cell
    if cell is None or (isinstance(cell, float) and cell != cell):
        return None
    if kind == DATES:
        date = np.datetime64(round(cell), "s")
        if fraction := round(1e6 * (cell - round(cell))):
            date += np.timedelta64(fraction, "us")
        return str(np.datetime_as_string(date, unit="auto"))
    if kind == TIMES:
        return str((datetime.datetime.min + datetime.timedelta(seconds=cell)).time())
    if not isinstance(cell, float | np.floating):
        return str(cell if kind == TEXT else int(cell))
    if (number := float(cell)).is_integer():
        return str(int(number))
    is_single = abs(number) <= _MAX_FLOAT32 and float(np.float32(number)) == number
    return repr(float(str(np.float32(number))) if is_single else number)

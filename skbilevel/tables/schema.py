"""What a column was taken for, and how every later batch is read in that way."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from skbilevel.optim.arrays import Array
from skbilevel.tables.cells import from_objects, kind_of, with_codes
from skbilevel.tables.column import (
    DATES,
    DURATIONS,
    MISSING,
    NO_LEVEL,
    NUMBERS,
    TEXT,
    TIMES,
    Column,
    label_of,
)
from skbilevel.tables.date_text import read_date, read_duration, read_time
from skbilevel.tables.levels import (
    LOOSE_KEYS,
    is_missing_marker,
    match_labels,
    number_key,
)
from skbilevel.tables.number_text import read_number
from skbilevel.tables.zones import UNNAMED, on_clock_of

#: Up to this share of a column's cells may be unreadable, and count as missing.
MAX_UNREAD_SHARE = 0.1
#: Fewer cells or values than this tell nothing of a column as a whole.
MIN_EVIDENCE = 10
# Format 2 wrote the levels of floats with this many digits.
_FORMAT_2_DIGITS = 7


@dataclass(frozen=True)
class Field:
    """One column of a schema. A model holds it as a plain dict."""

    name: str
    kind: str
    is_categorical: bool = False
    #: The labels of an ordered categorical, from the least.
    order: list[str] = field(default_factory=list)
    #: Other spellings of its levels, each with the usual one.
    spellings: dict[str, str] = field(default_factory=dict)
    #: Whether the user named it as categorical, so that any text is a level.
    is_code: bool = False
    #: Whether a level has digits, so that a batch of it may come as numbers or dates.
    has_digits: bool = True
    #: The decimal mark or the order of day and month in its text, if that showed one.
    form: str = ""
    unit: str = ""
    #: Text that stood for missing values.
    markers: list[str] = field(default_factory=list)
    #: Whether its text had numbers, dates or times in other than their ISO forms.
    is_spelled: bool = False
    #: The time zones of its dates. If there is one, others are converted to it.
    zones: list[str] = field(default_factory=list)
    #: Whether a release of format 2 fitted it. That matched text only as it was, and
    #: told neither durations from numbers, nor times of day from text.
    is_format_2: bool = False

    def parse(self, cells: Sequence[Any]) -> list[Any]:
        """Return the value of each cell of text, or None if it is not of this kind."""
        read = {
            NUMBERS: partial(read_number, mark=self.form, unit=self.unit),
            DATES: partial(read_date, order=self.form),
            TIMES: read_time,
            DURATIONS: read_duration,
        }[self.kind]
        values = [
            read(cell)  # type: ignore[operator]
            if isinstance(cell, str)
            else (cell if kind_of(type(cell)) == self.kind else None)
            for cell in cells
        ]
        return [None if isinstance(v, float) and math.isnan(v) else v for v in values]

    def read(self, column: Column, is_strict: bool = True) -> tuple[Column, list[str]]:
        """Return a column in this field's kind, and any warnings.

        No cell's value depends on the other cells. Unless `is_strict`, any number of
        them may be unreadable.
        """
        if self.kind == NUMBERS and column.ordinals is not None:
            column = column.ordinals
        self._check_kind(column.kind)
        messages: list[str] = []
        has_labels = self.is_categorical and self.kind in (TEXT, NUMBERS)
        if column.kind == TEXT and has_labels:
            return self._respelled(column), []
        if column.kind == TEXT:
            column, messages = self._from_text(column, is_strict)
        if column.zones and len(self.zones) == 1 and self.zones != [UNNAMED]:
            column = on_clock_of(self.zones[0], column)
        elif self.zones and column.zones == ("UTC",) and "UTC" not in self.zones:
            messages.append(
                f"Column {self.name!r} is in UTC, but fit read it on local clocks that "
                "had no one name; convert it to local time."
            )
        return column, messages

    def match(self, column: Column, labels: Sequence[str | None]) -> Array:
        """Return the place of each row's level among `labels`, or `NO_LEVEL`."""
        if column.kind == DATES and not any("." in (label or "") for label in labels):
            column = replace(column, cells=column.cells.round())  # to whole seconds
        found, codes = column.as_categories()
        keys: Any = LOOSE_KEYS
        if self.is_format_2:
            keys = [partial(number_key, digits=_FORMAT_2_DIGITS)]
            keys *= self.kind == NUMBERS or column.cells.dtype.kind == "f"
        return np.asarray(match_labels(found, labels, keys)[codes])

    def numbers(self, column: Column) -> Array:
        """Return the values of a column that has been read, or its levels' ranks."""
        if not self.order:
            return column.as_numbers()
        ranks = self.match(column, self.order)
        return np.where(ranks == NO_LEVEL, np.nan, ranks)

    def describe(self) -> str:
        """Say in words what the column was taken for."""
        if self.is_categorical:
            words = ["ordered levels" if self.order else "levels"]
        else:
            words = [self.kind + (f" in {self.unit!r}" if self.unit else "")]
        forms = {".": "decimal point", ",": "decimal comma"}
        words += [forms.get(self.form, self.form)] if self.form else []
        if self.zones:
            words.append(self.zones[0] if len(self.zones) == 1 else "local clocks")
        if self.spellings:
            words.append(f"other spellings such as {examples(list(self.spellings))}")
        if self.markers:
            words.append(f"missing as {examples(self.markers)}")
        return "; ".join(words)

    def _check_kind(self, kind: str) -> None:
        if (
            kind in (self.kind, MISSING, TEXT)
            or (self.kind == TEXT and self.has_digits)
            or (self.is_format_2 and (kind, self.kind) == (DURATIONS, NUMBERS))
        ):
            return
        raise ValueError(
            f"Column {self.name!r} holds {kind}, but it held {self.kind} in fit; "
            "convert it."
        )

    def _respelled(self, column: Column) -> Column:
        if self.is_format_2:
            return column
        labels = [label_of(cell) or "" for cell in column.cells.tolist()]
        usual = [
            None
            if not label.strip()
            or (not self.is_code and is_missing_marker(label, self.kind == TEXT))
            else self.spellings.get(label, label)
            for label in labels
        ]
        return replace(column, cells=np.array(usual, dtype=object))

    def _from_text(self, column: Column, is_strict: bool) -> tuple[Column, list[str]]:
        cells, known, totals = (
            column.cells.tolist(),
            set(self.markers),
            column.totals(None),
        )
        values = self.parse(cells)
        unread = {
            str(cell): total
            for cell, value, total in zip(cells, values, totals, strict=True)
            if value is None and total and str(cell) not in known
            if not is_missing_marker(str(cell))
        }
        assert column.codes is not None, "text has codes"
        result, count = (
            with_codes(from_objects(values), column.codes),
            sum(unread.values()),
        )
        if not unread:
            return result, []
        message = (
            f"Column {self.name!r} holds text in {count:,} of its rows, such as "
            f"{examples(list(unread))}, that is not plainly what fit found there "
            f"({self.describe()})"
        )
        if is_strict and count >= max(
            MIN_EVIDENCE, MAX_UNREAD_SHARE * len(column.codes)
        ):
            raise ValueError(f"{message}; convert it to {self.kind}.")
        return result, [f"{message}. Those count as missing; correct or convert them."]


def examples(texts: Sequence[str]) -> str:
    """Quote the first few texts, in part if they are long."""
    return ", ".join(repr(text[:40]) for text in texts[:3])

"""Makes a column of a NumPy array, or of Python objects of any types."""

from __future__ import annotations

import datetime
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np

from skbilevel.optim.arrays import Array
from skbilevel.tables.column import (
    DATES,
    DURATIONS,
    MISSING,
    NO_LEVEL,
    NUMBERS,
    TEXT,
    TIMES,
    Column,
)
from skbilevel.tables.zones import zone_name

#: A float holds every whole number up to this.
MAX_EXACT = 2**53
_SECOND = np.timedelta64(1, "s")
_EPOCH = datetime.datetime(1970, 1, 1)
# NumPy counts its durations among the integers, so they come first.
_KINDS = {
    DURATIONS: (datetime.timedelta, np.timedelta64),
    NUMBERS: (Real, Decimal, np.bool_),
    DATES: (datetime.date, np.datetime64),
    TIMES: (datetime.time,),
}


def kind_of(cell_type: type) -> str:
    """Return the kind of value that a type holds."""
    if hasattr(cell_type, "to_timestamp"):  # a period of pandas
        return DATES
    return next(
        (k for k, types in _KINDS.items() if issubclass(cell_type, types)), TEXT
    )


def from_array(values: Array) -> Column:
    """Read an array with one axis."""
    kind = values.dtype.kind
    if kind == "c":
        raise ValueError("Complex data not supported; pass real numbers.")
    if kind in "US":
        return replace(from_objects(values.astype(str).tolist()), is_untyped=True)
    if kind not in "fiubmM":
        return from_objects(values.tolist())
    if kind == "M":
        values = values.astype("M8[us]") - np.datetime64(0, "us")
    if kind in "mM":
        values = values / _SECOND
    if np.isnan(values).all():
        return Column(MISSING, np.full(len(values), np.nan))
    return Column({"M": DATES, "m": DURATIONS}.get(kind, NUMBERS), values)


def from_objects(values: Sequence[Any]) -> Column:
    """Read a list. A mixture counts as text, but its cells keep their types."""
    if (types := set(map(type, values))) != {str}:
        values = [None if _is_missing(value) else value for value in values]
        types = set(map(type, values)) - {type(None)}
    kinds = {kind_of(each) for each in types}
    if kinds <= {NUMBERS}:
        return _from_numbers(values, types)
    if kinds == {DURATIONS}:
        return from_array(np.array(values, dtype="m8[us]"))
    if kinds == {DATES}:
        return _from_dates(values)
    if kinds == {TIMES}:
        return Column(TIMES, np.array([_seconds_of(value) for value in values]))
    if others := {each for each in types if kind_of(each) == TEXT} - {str}:
        values = [str(value) if type(value) in others else value for value in values]
    return Column(TEXT, *_factorized(values))


def with_codes(column: Column, codes: Array) -> Column:
    """Return the column whose rows are these rows of `column`, or `NO_LEVEL`."""
    if (codes == NO_LEVEL).all():
        return Column(MISSING, np.full(len(codes), np.nan))
    if column.codes is not None:
        codes = np.append(column.codes, NO_LEVEL)[codes]
    return replace(column, codes=codes.astype(np.intp, copy=False))


def _factorized(values: Iterable[Any]) -> tuple[Array, Array]:
    numbers = {None: NO_LEVEL}
    codes = [numbers.setdefault(value, len(numbers) - 1) for value in values]
    return np.array(list(numbers)[1:], dtype=object), np.array(codes, dtype=np.intp)


def _is_missing(value: object) -> bool:
    try:
        return value is None or bool(value != value)
    except TypeError:  # pandas.NA is neither equal nor unequal to itself
        return True
    except ValueError:  # an array
        return False


def _from_numbers(values: Sequence[Any], types: set[type]) -> Column:
    numbers = np.array(values, dtype=np.float64)
    may_be_codes = any(issubclass(each, Integral | Decimal) for each in types)
    if not (may_be_codes and (np.abs(numbers) >= MAX_EXACT).any()):
        return from_array(numbers)
    exact = (
        int(v) if v is not None and math.isfinite(v) and v == int(v) else v and float(v)
        for v in values
    )
    return Column(NUMBERS, *_factorized(exact))


def _seconds_of(time: datetime.time | None) -> float:
    if time is None:
        return math.nan
    return 3600 * time.hour + 60 * time.minute + time.second + time.microsecond / 1e6


def _from_dates(values: Sequence[Any]) -> Column:
    seconds, offsets = np.full((2, len(values)), np.nan)
    zones = {}  # by identity or by offset, since dateutil's cannot be hashed
    for row, value in enumerate(values):
        if hasattr(value, "to_timestamp"):
            value = value.to_timestamp()
        if isinstance(value, datetime.datetime):
            day = datetime.datetime(value.year, value.month, value.day)
            seconds[row] = (day - _EPOCH).total_seconds() + _seconds_of(value.time())
            if (offset := value.utcoffset()) is not None:
                offsets[row], zone = offset.total_seconds(), value.tzinfo
                zones[offset if type(zone) is datetime.timezone else id(zone)] = zone
        elif value is not None:
            seconds[row] = (
                np.datetime64(value, "us") - np.datetime64(0, "s")
            ) / _SECOND
    names = tuple(sorted({zone_name(zone) for zone in zones.values() if zone}))
    return Column(DATES, seconds, None, offsets if names else None, names)

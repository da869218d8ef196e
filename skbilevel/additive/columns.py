"""Reads the columns of a frame or an array, whatever their library and type."""

from __future__ import annotations

import datetime
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Real
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
from scipy import sparse
from sklearn.utils import check_array

from skbilevel.optim.arrays import Array
from skbilevel.tuning.protocols import Table

#: The kinds of values. A column of missing values alone could be of any kind.
NUMBERS, DATES, TEXT, MISSING = "numbers", "dates", "text", "missing values"
#: The code of a missing value among the levels of a column.
NO_LEVEL = -1
_SECOND = np.timedelta64(1, "s")


@dataclass(frozen=True, eq=False)
class Column:
    """One column. Dates are seconds since 1970 on the local clock."""

    kind: str
    #: Numbers, or for a column that has `levels`, the position of each row's.
    values: Array
    levels: Array | None = None
    #: The time zone of its dates, if they have one.
    zone: str | None = None

    def as_numbers(self) -> Array:
        """Return the values as floats, with NaN where they are missing."""
        if self.levels is None:
            return self.values.astype(np.float64, copy=False)
        return np.append(self.levels.astype(np.float64), np.nan)[self.values]

    def as_categories(self) -> tuple[Array, Array]:
        """Return a label for each level, and each row's level or `NO_LEVEL`."""
        levels, codes = self.levels, self.values
        if levels is None:
            is_known = ~np.isnan(self.values)
            codes = np.full(len(is_known), NO_LEVEL)
            levels, codes[is_known] = np.unique(
                self.values[is_known], return_inverse=True
            )
        writers: dict[str, Callable[[Any], str]] = {TEXT: str, DATES: _date_label}
        label = writers.get(self.kind, _number_label)
        return np.array([label(level) for level in levels], dtype=object), codes


def _number_label(number: float) -> str:
    """Write a number so that its type, be it int, float32 or float64, does not show."""
    return str(int(number)) if float(number).is_integer() else f"{number:.7g}"


def _date_label(seconds: float) -> str:
    return str(np.datetime_as_string(np.datetime64(round(seconds), "s"), unit="auto"))


def as_table(X: Table) -> Any:
    """Return a frame as it is, and anything else as an array with two axes."""
    if hasattr(X, "columns"):
        shape = X.shape  # type: ignore[union-attr]
        check_array(np.broadcast_to(0.0, shape), ensure_all_finite=False)
        return X
    if isinstance(X, list | tuple):  # or NumPy would make strings of the numbers
        X = np.array(X, dtype=object)
    return check_array(X, dtype=None, accept_sparse="csc", ensure_all_finite=False)


def read_columns(table: Any, zones: Mapping[int, str | None]) -> dict[int, Column]:
    """Read the columns at some positions, each with its time zone."""
    if not hasattr(table, "iloc"):
        return {j: read_column(table, j, zone) for j, zone in zones.items()}
    each = enumerate(series for _, series in table.items())  # far faster than iloc
    return {j: _from_pandas(series, zones[j]) for j, series in each if j in zones}


def read_column(table: Any, position: int, zone: str | None = None) -> Column:
    """Read one column. Dates that have a time zone are first converted to `zone`."""
    if sparse.issparse(table):
        return _from_array(table[:, [position]].toarray()[:, 0])
    if isinstance(table, np.ndarray):
        return _from_array(table[:, position], zone)
    if hasattr(table, "iloc"):
        return _from_pandas(table.iloc[:, position], zone)
    if hasattr(table, "to_series"):
        return _from_polars(table.to_series(position), zone)
    return _from_objects(table.column(position).to_pylist(), zone)  # Arrow


def _from_pandas(series: Any, zone: str | None) -> Column:
    dtype = series.dtype
    if dtype.name == "category":
        levels = _from_pandas(dtype.categories.to_series(), zone)
        return _from_levels(levels, series.array.codes)
    if dtype.name.startswith("period"):
        return _from_pandas(series.dt.to_timestamp(), zone)
    if dtype.kind == "M" and getattr(series.dt, "tz", None) is not None:
        local = series.dt.tz_convert(zone) if zone else series
        column = _from_pandas(local.dt.tz_localize(None), None)
        return replace(column, zone=zone or _zone_name(series.dt.tz))
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return _from_array(series.to_numpy())
    if dtype.kind in "fiub":
        kind = np.float64 if dtype.kind == "f" or series.hasnans else np.int64
        options = {"na_value": np.nan} if kind is np.float64 else {}
        return _from_array(series.to_numpy(dtype=kind, **options))
    try:
        codes, levels = series.factorize()
    except TypeError:  # values that cannot be hashed
        return _from_objects(series.tolist(), zone)
    return _sorted(_from_levels(_from_objects(levels.tolist(), zone), codes, False))


def _from_polars(series: Any, zone: str | None) -> Column:
    if (own := getattr(series.dtype, "time_zone", None)) is not None:
        local = series.dt.convert_time_zone(zone or own).dt.replace_time_zone(None)
        return replace(_from_array(local.to_numpy()), zone=zone or own)
    if series.dtype.is_numeric() or series.dtype.is_temporal():
        return _from_array(series.to_numpy())
    return _from_objects(series.to_list(), zone)


def _zone_name(zone: datetime.tzinfo) -> str:
    """Name a time zone as pandas takes it."""
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    return name or str(datetime.timezone(zone.utcoffset(None) or datetime.timedelta()))


def _from_array(values: Array, zone: str | None = None) -> Column:
    kind = values.dtype.kind
    if kind == "c":
        raise ValueError("Complex data not supported; pass real numbers.")
    if kind in "US":  # an array of mixed columns holds its numbers as strings
        try:
            return _from_array(values.astype(np.float64))
        except ValueError:
            return _from_objects(values.astype(str).tolist(), None)
    if kind not in "fiubmM":
        return _from_objects(values.tolist(), zone)
    if kind == "M":
        values = values.astype("M8[us]") - np.datetime64(0, "us")
    if kind in "mM":
        values = values / _SECOND
    if np.isnan(values).all():
        return Column(MISSING, np.full(len(values), np.nan))
    return Column(DATES if kind == "M" else NUMBERS, values)


def _from_levels(levels: Column, codes: Array, is_declared: bool = True) -> Column:
    """Return the column whose rows have these positions among the rows of `levels`."""
    if (codes == NO_LEVEL).all() or levels.kind == MISSING:
        return Column(MISSING, np.full(len(codes), np.nan))
    if levels.levels is None and not is_declared:
        values = levels.values
        values = np.append(values, np.nan) if (codes == NO_LEVEL).any() else values
        return replace(levels, values=values[codes])
    if levels.levels is None:
        return replace(levels, values=codes, levels=levels.values)
    if is_declared and (levels.values != NO_LEVEL).all():  # their order is the user's
        return replace(levels, values=codes, levels=levels.levels[levels.values])
    return replace(levels, values=np.append(levels.values, NO_LEVEL)[codes])


def _sorted(column: Column) -> Column:
    """Sort the levels of text, so that the order of the rows does not matter."""
    if column.levels is None:
        return column
    levels, places = np.unique(column.levels, return_inverse=True)
    return Column(TEXT, np.append(places, NO_LEVEL)[column.values], levels)


def _is_missing(value: object) -> bool:
    try:
        return value is None or bool(value != value)
    except TypeError:  # pandas.NA is neither equal nor unequal to itself
        return True
    except ValueError:  # an array
        return False


def _from_objects(values: list[Any], zone: str | None) -> Column:
    if set(map(type, values)) != {str}:
        values = [None if _is_missing(value) else value for value in values]
    types = set(map(type, values)) - {type(None)}
    if types <= {int} and None not in values and max(map(abs, values or [0])) < 2**63:
        return _from_array(np.array(values, dtype=np.int64))
    if _are_all(types, Real, Decimal, np.bool_) and np.timedelta64 not in types:
        return _from_array(np.array(values, dtype=np.float64))
    if _are_all(types, datetime.timedelta, np.timedelta64):
        return _from_array(np.array(values, dtype="m8[us]"))
    if _are_all(types, datetime.date, np.datetime64):
        return _from_dates(values, zone)
    numbers: dict[str | None, int] = {None: NO_LEVEL}
    if types != {str}:
        values = [_text(value) for value in values]
    codes = [numbers.setdefault(value, len(numbers) - 1) for value in values]
    levels = np.array(list(numbers)[1:], dtype=object)
    return _sorted(Column(TEXT, np.array(codes), levels))


def _text(value: object) -> str | None:
    if isinstance(value, float):
        return _number_label(value)
    return None if value is None else str(value)


def _are_all(types: Iterable[type], *bases: type) -> bool:
    return all(issubclass(each, bases) for each in types)


def _from_dates(values: list[Any], zone: str | None) -> Column:
    zones = {getattr(value, "tzinfo", None) for value in values} - {None}
    if zones:
        zone = zone or (_zone_name(zones.pop()) if len(zones) == 1 else "UTC")  # type: ignore[arg-type]
        target = _time_zone(zone)
        values = [
            value.astimezone(target).replace(tzinfo=None)
            if getattr(value, "tzinfo", None)
            else value
            for value in values
        ]
    return replace(_from_array(np.array(values, dtype="M8[us]")), zone=zone)


def _time_zone(name: str) -> datetime.tzinfo:
    if not name.startswith("UTC"):
        return ZoneInfo(name)
    offset = datetime.datetime.strptime(name[3:] or "Z", "%z").utcoffset()
    return datetime.timezone(offset or datetime.timedelta())

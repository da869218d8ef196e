"""Reads the columns of a frame or an array, whatever their library and type."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse
from sklearn.utils import check_array

from skbilevel.tables.cells import from_array, from_objects, with_codes
from skbilevel.tables.column import DATES, NO_LEVEL, Column
from skbilevel.tables.zones import find_zone, offsets_in, zone_name


def refuse_lazy(X: Any, name: str = "X") -> None:
    """Refuse a query whose rows have yet to be computed."""
    if isinstance(X, np.ndarray) or nw.dependencies.is_pandas_like_dataframe(X):
        return
    if isinstance(nw.from_native(X, pass_through=True), nw.LazyFrame):
        raise TypeError(
            f"{name} is a lazy frame ({type(X).__name__}), but its rows are needed in "
            f"memory; pass {name}.collect(), or its like in that library."
        )


def as_table(X: Any) -> Any:
    """Return a frame as it is, and anything else as an array with two axes."""
    refuse_lazy(X)
    if hasattr(X, "columns"):
        check_array(np.broadcast_to(0.0, X.shape), ensure_all_finite=False)
        is_batch = type(X).__name__ == "RecordBatch"  # whose names scikit-learn misses
        return as_frame(X).to_native() if is_batch else X
    if isinstance(X, list | tuple):  # or NumPy would make strings of the numbers
        X = np.array(X, dtype=object)
    return check_array(X, dtype=None, accept_sparse="csc", ensure_all_finite=False)


def as_frame(table: Any) -> nw.DataFrame[Any]:
    """Return a frame of any library behind narwhals' interface."""
    frame = nw.from_native(table, eager_only=True, pass_through=True)
    if isinstance(frame, nw.DataFrame):
        return frame
    return nw.from_arrow(table, backend="pyarrow")  # such as a batch of records


def read_columns(table: Any, positions: Collection[int]) -> Iterator[Column]:
    """Read the columns at some rising positions, one at a time."""
    if sparse.issparse(table):
        return (from_array(table[:, [j]].toarray()[:, 0]) for j in positions)
    if isinstance(table, np.ndarray):
        return (from_array(table[:, j]) for j in positions)
    if nw.dependencies.is_pandas_like_dataframe(table):
        each, wanted = enumerate(table.items()), set(positions)
        return (_from_pandas(series) for j, (_, series) in each if j in wanted)
    series: list[Any] = list(as_frame(table).iter_columns())
    return (_from_series(series[j]) for j in positions)


def read_column(table: Any, position: int) -> Column:
    """Read one column."""
    return next(read_columns(table, [position]))


def _from_pandas(series: Any) -> Column:
    """Take what pandas holds ready: narwhals has no codes, and is slow to wrap it."""
    dtype = series.dtype
    if isinstance(dtype, np.dtype):
        if (
            dtype.kind != "O"
            or nw.from_native(series, series_only=True).dtype != nw.String
        ):
            return from_array(series.to_numpy())
    elif dtype.name == "category":
        column = _from_pandas(dtype.categories.to_series())
        return _declared(column, series.array.codes, bool(dtype.ordered))
    elif hasattr(dtype, "pyarrow_dtype"):
        chunks = series.array.__arrow_array__()
        return _from_series(nw.from_native(chunks, series_only=True))
    elif dtype.kind != "O":
        return _from_series(nw.from_native(series, series_only=True))
    try:
        codes, levels = series.factorize()
    except TypeError:  # values that cannot be hashed
        return from_objects(series.tolist())
    return with_codes(from_objects(levels.tolist()), codes)


def _from_series(series: nw.Series[Any]) -> Column:
    dtype = series.dtype
    if dtype in (nw.Categorical, nw.Enum):
        return _from_categorical(series)
    if isinstance(dtype, nw.Datetime) and dtype.time_zone is not None:
        if (zone := find_zone(str(dtype.time_zone))) is None:
            return from_objects(series.to_list())
        if (column := from_array(series.to_numpy())).kind != DATES:
            return column
        offsets = offsets_in(zone, column.cells)
        return Column(DATES, column.cells + offsets, None, offsets, (zone_name(zone),))
    is_plain = dtype.is_integer() and dtype not in (nw.Int128, nw.UInt128)
    if is_plain or dtype.is_float() or dtype in (nw.Boolean, nw.Datetime, nw.Duration):
        if not series.null_count():
            return from_array(series.to_numpy())
        # Beside a gap, NumPy would round integers to floats.
        is_known = ~series.is_null().to_numpy()
        codes = np.where(is_known, np.cumsum(is_known) - 1, NO_LEVEL)
        return with_codes(from_array(series.drop_nulls().to_numpy()), codes)
    if dtype == nw.Date:
        return from_array(series.to_numpy())
    column, native = from_objects(series.to_list()), series.to_native()
    if getattr(getattr(native, "type", None), "extension_name", "") == "pandas.period":
        return replace(_from_pandas(native.to_pandas()), ordinals=column)
    return column


def _from_categorical(series: nw.Series[Any]) -> Column:
    values, is_ordered = series.to_list(), nw.is_ordered_categorical(series)
    if series.implementation.is_polars() and series.dtype != nw.Enum:
        # Its categories are shared with other columns, in the order of their arrival.
        levels, is_ordered = sorted(set(values) - {None}), False
    else:
        try:
            levels = list(dict.fromkeys(series.cat.get_categories().to_list()))
        except (TypeError, NotImplementedError):  # records, such as pandas' intervals
            values = [value and str(value) for value in values]
            levels, is_ordered = sorted(set(values) - {None}), False
    numbers = {level: number for number, level in enumerate(levels)}
    codes = np.array([numbers.get(value, NO_LEVEL) for value in values])
    return _declared(from_objects(levels), codes, is_ordered)


def _declared(levels: Column, codes: Any, is_ordered: bool) -> Column:
    return replace(with_codes(levels, codes), is_declared=True, is_ordered=is_ordered)

"""The values of a column at which its effect is drawn, and rows that have them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse

from skbilevel.optim.arrays import Array
from skbilevel.tables.column import DATES, NO_LEVEL, NUMBERS, TIMES, Column
from skbilevel.tables.containers import as_frame
from skbilevel.tuning.data.containers import take


class Grid(NamedTuple):
    """Points on one axis of a panel."""

    #: Numbers, dates, or the labels of levels as objects.
    values: Array
    #: For each point, a row that has it. Numbers need none: they can be made up.
    rows: Array | None
    #: Where each row lies on the axis, unless the points are levels.
    seen: Array | None
    label: str = ""
    #: If the points are levels, each row's point, or -1.
    codes: Array | None = None
    #: The places and the names of the ticks, if numbers will not do.
    ticks: tuple[Array, Sequence[str]] | None = None


def column_grid(
    column: Column, is_categorical: bool, n_points: int, max_levels: int
) -> Grid:
    """Return points over a column's whole range, and more where the rows are."""
    if is_categorical:
        return _level_grid(column, max_levels)
    numbers = column.as_numbers()
    if column.kind == DATES:
        grid = row_grid(numbers, n_points)
        return Grid(_as_dates(grid.values), grid.rows, _as_dates(numbers))
    if len(np.unique(numbers[np.isfinite(numbers)])) <= 2:
        return _level_grid(column, max_levels)
    if column.kind == TIMES:
        return row_grid(numbers / 3600, n_points, "hour")
    if column.kind != NUMBERS:
        return row_grid(numbers, n_points, "seconds")
    return Grid(_spread(numbers, n_points), None, numbers)


def nearest_points(grid: Grid) -> Array:
    """Return the number of the point that is nearest to each row, or -1."""
    if grid.seen is None:
        return np.asarray(grid.codes)
    is_known = np.isfinite(grid.seen)
    seen, values = (each.astype(np.float64) for each in (grid.seen, grid.values))
    return np.where(
        is_known, np.searchsorted(values[:-1] / 2 + values[1:] / 2, seen), -1
    )


def row_grid(places: Array, n_points: int, label: str = "") -> Grid:
    """Return points that are some of the rows' own places."""
    (finite,) = np.nonzero(np.isfinite(places))
    distinct, first = np.unique(places[finite], return_index=True)
    chosen = np.arange(len(distinct))
    if len(distinct) > n_points:
        chosen = np.unique(np.searchsorted(distinct, _spread(places, n_points)))
    return Grid(distinct[chosen], finite[first[chosen]], places, label)


def _spread(numbers: Array, n_points: int) -> Array:
    finite, shares = numbers[np.isfinite(numbers)], np.linspace(0, 1, n_points // 2)
    even = np.linspace(finite.min(), finite.max(), len(shares))
    return np.union1d(even, np.quantile(finite, shares))


def _as_dates(seconds: Array) -> Array:
    return np.asarray((1000 * seconds).astype("M8[ms]"))


def _level_grid(column: Column, max_levels: int) -> Grid:
    labels, codes = column.as_categories()
    names = np.array([*labels, "missing"], dtype=object)
    codes = np.where(codes == NO_LEVEL, len(labels), codes)
    levels, first, counts = np.unique(codes, return_index=True, return_counts=True)
    shown = np.sort(np.argsort(-counts, kind="stable")[:max_levels])
    note = f"the {len(shown)} commonest of {len(levels):,}" * (len(levels) > len(shown))
    points = np.full(len(names), -1)
    points[levels[shown]] = np.arange(len(shown))
    return Grid(names[levels[shown]], first[shown], None, note, points[codes])


def made_up_rows(table: Any, points: Mapping[int, tuple[Grid, Array]]) -> Any:
    """Return some of the rows, in which columns take some points of a grid."""
    n_rows = len(next(iter(points.values()))[1])
    rows = take_rows(table, np.linspace(0, table.shape[0] - 1, n_rows).astype(int))
    for position, (grid, chosen) in points.items():
        source = None if grid.rows is None else take_rows(table, grid.rows[chosen])
        rows = _with_column(rows, position, source, grid.values[chosen])
    return rows


def take_rows(table: Any, rows: Array) -> Any:
    """Return some rows of a frame, an array or a sparse matrix."""
    if sparse.issparse(table):
        return sparse.csr_array(table)[rows].toarray()
    if isinstance(table, np.ndarray) or nw.dependencies.is_pandas_dataframe(table):
        return take(table, rows)
    return as_frame(table)[rows].to_native()


def _with_column(table: Any, position: int, source: Any, numbers: Array) -> Any:
    """Replace a column by that of another table, or else by some numbers."""
    if isinstance(table, np.ndarray):
        table = table.astype(np.float64 if table.dtype.kind in "biuf" else object)
        table[:, position] = numbers if source is None else source[:, position]
        return table
    if nw.dependencies.is_pandas_dataframe(table):  # its names may repeat
        table = table.copy()
        table.isetitem(
            position, numbers if source is None else source.iloc[:, position].array
        )
        return table
    frame = as_frame(table)
    name = frame.columns[position]
    if source is not None:
        return frame.with_columns(as_frame(source)[name]).to_native()
    return frame.with_columns(
        nw.new_series(name, numbers, backend=frame.implementation)
    ).to_native()

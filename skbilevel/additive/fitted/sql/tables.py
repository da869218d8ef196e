"""Looks a term's table up in SQL.

A database takes long to plan a branch for every value. So a table is written as short
lists of numbers, and a branch chooses among those.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain, product
from typing import NamedTuple

import numpy as np

from skbilevel.additive.bases import SAME
from skbilevel.additive.binned.axes import Axis
from skbilevel.additive.fitted.sql.dialects import Strings, case, number
from skbilevel.optim.arrays import Array

# A curve has a list for every so many of its pieces.
_BLOCK = 8
# A double holds every whole number of so many digits.
_MAX_DIGITS = 15
# A number beyond this stands for an infinity, which has no place in a cycle.
_NO_PHASE = "1e300"


class _Scale(NamedTuple):
    """Writes a table's values as whole numbers of steps above the least."""

    least: float
    step: float
    width: int

    @classmethod
    def of(cls, table: Array, tolerance: float) -> _Scale:
        span = float(np.ptp(table))
        width = min(int(np.log10(span / tolerance + 1)) + 1, _MAX_DIGITS)
        return cls(float(table.min()), span / (10**width - 1) or 1.0, width)

    def write(self, value: float) -> str:
        return f"{round((value - self.least) / self.step):0{self.width}}"

    def read(self, steps: str) -> str:
        return f"({number(self.least)} + {number(self.step)} * ({steps}))"


class Curve(NamedTuple):
    """Three expressions, in each of which one name stands for the one before."""

    #: The points and values of a few pieces, and those of the row's own piece.
    block: str
    piece: str
    value: str


def curve(
    values: Array, axis: Axis, name: str, tolerance: float, lists: Strings
) -> Curve:
    """Return a column's value, given one for each bin, linear between the points."""
    x, written = f"_input{axis.position}", [number(v, tolerance) for v in values]
    if axis.labels:
        own = {str(j): v for j, v in enumerate(written) if v != written[-1]}
        return Curve("", "", case(x, own, written[-1]))
    n_points, branches = len(axis.points), {f"{x} IS NULL": written[-1]}
    for special, value in zip(axis.specials, written[n_points:], strict=False):
        if np.isnan(special):
            branches[f"{x} IS NULL"] = value
        else:
            low, high = (special + side * SAME * abs(special) for side in (-1, 1))
            branches[f"{x} BETWEEN {number(low)} AND {number(high)}"] = value
    if not n_points:
        return Curve("", "", case("", branches, written[-1]))
    if axis.cycle:
        branches[f"ABS({x}) > {_NO_PHASE}"], x = written[-1], _phase(x, axis)
    points, heights = _corners(axis.points, values[:n_points], tolerance)
    branches[f"{x} <= {points[0]}"] = written[0]
    branches[f"{x} >= {points[-1]}"] = written[n_points - 1]
    found = _interpolated(x, points, heights, name, tolerance, lists)
    return found._replace(value=case("", branches, found.value))


def _phase(x: str, axis: Axis) -> str:
    turns = f"({x} - {number(axis.cycle[0])}) / {number(axis.cycle[1])}"
    phase = f"({turns} - FLOOR({turns}))"
    if axis.n_steps:
        return f"(FLOOR({axis.n_steps} * {phase} + 5e-10) / {axis.n_steps})"
    return phase


def _corners(points: Array, values: Array, tolerance: float) -> tuple[list[str], Array]:
    """Return the points at which a line bends, in few digits, and its values there."""
    gaps = np.diff(points / 2)  # halves cannot overflow
    is_kept = gaps > 0
    points, values = points[np.append(True, is_kept)], values[np.append(True, is_kept)]
    gaps = gaps[is_kept]
    slopes = np.diff(values / 2) / gaps
    # Leaving a point out moves the line by no more than its bend times the whole span.
    is_bent = np.abs(np.diff(slopes)) * gaps.sum() > tolerance / len(points)
    slack = gaps / np.maximum(np.abs(np.diff(values)) / tolerance, 2)
    slack = np.minimum(np.append(slack, np.inf), np.append(np.inf, slack))
    (kept,) = np.nonzero(np.pad(is_bent, 1, constant_values=True))
    return [number(points[j], slack[j]) for j in kept], values[kept]


def _interpolated(
    x: str,
    points: Sequence[str],
    values: Array,
    name: str,
    tolerance: float,
    lists: Strings,
) -> Curve:
    scale, width = _Scale.of(values, tolerance), max(map(len, points))
    cells = [
        (p.rjust(width), scale.write(v)) for p, v in zip(points, values, strict=True)
    ]
    of_point, of_value = map(lists.size, cells[0])
    size, n_pieces = of_point + of_value, min(_BLOCK, len(points) - 1)
    blocks = {
        f"{x} < {points[top + n_pieces]}": lists.write(
            chain(*cells[top : top + n_pieces + 1])
        )
        for top in range(0, len(points) - 1 - n_pieces, n_pieces)
    }
    *firsts, last = range(1, n_pieces * size + 1, size)
    starts = {f"{x} < {lists.read(name, j + size, of_point)}": j for j in firsts}
    left, right = (lists.read(name, j + 1, of_point) for j in (0, size))
    low, high = (lists.read(name, j + of_point + 1, of_value) for j in (0, size))
    return Curve(
        case("", blocks, lists.write(chain(*cells[-1 - n_pieces :]))),
        lists.part(name, case("", starts, last), 2 * size),
        scale.read(f"{low} + ({x} - {left}) / ({right} - {left}) * ({high} - {low})"),
    )


class Side(NamedTuple):
    """The knots of an axis that one part of a pair's table has.

    Of the two knots about a value, one has an even number and the other an odd one. So
    a table of two numbers falls into four parts, and a row reads one cell of each.
    """

    knots: slice
    #: The query's names for a row's number among those knots, and for its weight.
    number: str
    weight: str


def sides(axis: Axis, place: str) -> tuple[list[Side], dict[str, str]]:
    """Return an axis's sides, and what their names stand for, given that of a place."""
    if axis.labels:
        return [Side(slice(None), place, "1")], {place: f"CAST({place} AS INTEGER)"}
    even, odd, weight = (place + suffix for suffix in "eow")
    values = {
        even: f"CAST(FLOOR(({place} + 1) / 2) AS INTEGER)",
        odd: f"CAST(FLOOR({place} / 2) AS INTEGER)",
        weight: f"ABS({place} - 2 * FLOOR({place} / 2) - 1)",
    }
    evens, odds = slice(0, None, 2), slice(1, None, 2)
    return [Side(evens, even, weight), Side(odds, odd, f"(1 - {weight})")], values


def surface(
    table: Array, axes: Sequence[Sequence[Side]], tolerance: float, lists: Strings
) -> str:
    """Return a pair's value, given the sides of its two axes."""
    scale, addends = _Scale.of(table, tolerance), []
    # A row at the last knot reads the next one too, with no weight.
    padded = np.pad(table, [(0, 0), (0, len(axes[1]) - 1)], mode="edge")
    for first, second in product(*axes):
        *rows, last = (
            lists.write(map(scale.write, row))
            for row in padded[first.knots, second.knots].tolist()
        )
        row = case(first.number, {str(j): own for j, own in enumerate(rows)}, last)
        size = lists.size(scale.write(scale.least))
        cell = lists.read(row, f"{size} * {second.number} + 1", size)
        addends.append(f"{first.weight} * {second.weight} * {cell}")
    return scale.read(" + ".join(addends))

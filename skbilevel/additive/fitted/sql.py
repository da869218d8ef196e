"""Writes an additive model as a query that SQLite, DuckDB and PostgreSQL share.

They share no functions for dates, so a date is read from its text.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from skbilevel.additive.bases import SAME
from skbilevel.additive.binned.axes import Axis
from skbilevel.additive.fitted.lookup import LookupTerm
from skbilevel.linear.family import Link
from skbilevel.optim.arrays import Array
from skbilevel.tables.column import DATES, DURATIONS, NUMBERS, TIMES
from skbilevel.tables.schema import Field

# A CASE has at most so many branches. Fewer would nest deeper than SQLite's parser
# goes.
_BRANCHES = 8
# With more columns, the query's own would pass the databases' limits.
_MAX_COLUMNS = 500
# The days from 1 March of the year 0 to 1 January 1970.
_EPOCH_DAYS = 719_468
_INVERSE_LINKS = {
    Link.IDENTITY: "{}",
    Link.LOG: "EXP({})",
    Link.LOGIT: "1 / (1 + EXP(-({})))",
}


def identifier(name: str) -> str:
    """Quote the name of a table or a column."""
    return _quoted(name, '"')


def _quoted(text: str, mark: str = "'") -> str:
    if "\0" in text:
        raise ValueError(f"SQL cannot express {text!r}; remove its NUL character.")
    return mark + text.replace(mark, 2 * mark) + mark


def _number(value: float) -> str:
    """Write a float so that no database takes it for an integer or a decimal."""
    text = repr(float(value))
    text = text if "e" in text else f"{text}e0"
    return f"({text})" if text[0] == "-" else text


class _Input(NamedTuple):
    """An axis, and the column of the query that holds its number or its level's bin."""

    axis: Axis
    name: str


def select(
    source: str,
    kept: Sequence[str] | None,
    terms: Sequence[LookupTerm],
    axes: Sequence[Axis],
    fields: Sequence[Field],
    constant: float,
    offset: int | None,
    link: Link,
) -> str:
    """Return the query."""
    reads = {
        axis.position: _read(fields[axis.position], axis) for axis in reversed(axes)
    }
    addends = [_number(constant)]
    if offset is not None:
        reads[offset] = _read(fields[offset], Axis(offset))
        addends.append(f"_input{offset}")
    if len(reads) > _MAX_COLUMNS:
        raise ValueError(
            f"The model reads {len(reads):,} columns, but a query can have "
            f"{_MAX_COLUMNS}; fit it to the most important ones."
        )
    for term in terms:
        inputs = [_Input(axes[j], f"_input{axes[j].position}") for j in term.axes]
        knots = term.knots or [np.arange(inputs[0].axis.n_bins)]
        addends.append(_look_up(term.effect[..., 0], inputs, knots))
    while len(addends) > _BRANCHES**2:  # SQLite limits the depth of a sum
        tops = range(0, len(addends), _BRANCHES)
        addends = [f"({' + '.join(addends[top : top + _BRANCHES])})" for top in tops]
    columns = "*" if kept is None else ", ".join(map(identifier, kept))
    inputs_sql = ",\n".join(f"{read} AS _input{j}" for j, read in sorted(reads.items()))
    prediction = _INVERSE_LINKS[link].format("\n+ ".join(addends))
    return (
        f"SELECT {columns}{', ' * bool(columns)}{prediction} AS prediction\n"
        f"FROM (WITH _inputs AS MATERIALIZED (SELECT *,\n{inputs_sql}\nFROM {source})\n"
        "SELECT * FROM _inputs) AS _rows"
    )


def _read(field: Field, axis: Axis) -> str:
    """Return a column as a number, a rank or a level's bin, with NULL for no number."""
    column = identifier(field.name)
    text, cause = f"CAST({column} AS TEXT)", ""
    if field.kind == DURATIONS:
        cause = "holds durations; give it as a number"
    elif field.zones:
        cause = "has a time zone; give it on its local clock, with none"
    elif field.is_categorical and field.kind in (DATES, TIMES):
        cause = "has dates or times as its levels; give them as text"
    elif not field.is_categorical and (
        field.unit or field.markers or field.is_spelled or field.form == ","
    ):
        cause = f"was read from text ({field.describe()}); convert it"
    if cause:
        raise ValueError(
            f"SQL cannot read column {field.name!r}, which {cause}, and fit again."
        )
    if field.is_categorical:
        return _level(text, field, axis)
    if field.kind == TIMES:
        return _clock(text, 1)
    if field.kind == DATES:
        return _date(text)
    number = f"CAST({column} AS DOUBLE PRECISION)"
    if set(axis.points[1:-1]) <= {0, 1} and len(axis.points):  # it may be a boolean
        number = f"CAST({text} AS DOUBLE PRECISION)"
    truths = "WHEN 'true' THEN 1 WHEN 'false' THEN 0"
    return f"CASE LOWER({text}) WHEN 'nan' THEN NULL {truths} ELSE {number} END"


def _level(text: str, field: Field, axis: Axis) -> str:
    labels, unseen = (
        axis.labels or field.order,
        axis.n_bins - 1 if axis.labels else "NULL",
    )
    codes: dict[str | None, object] = {label: j for j, label in enumerate(labels)}
    missing = codes.pop(None, unseen)
    others = {
        other: codes[usual]
        for other, usual in field.spellings.items()
        if usual in codes
    }
    others |= dict.fromkeys(["", *field.markers], missing)
    if field.kind == NUMBERS:
        others |= {f"{label}.0": code for label, code in codes.items()}
        others |= {
            w: codes[d] for w, d in (("true", "1"), ("false", "0")) if d in codes
        }
        others |= dict.fromkeys(("nan", "NaN"), missing)
    branches = (
        f"WHEN {_quoted(k)} THEN {v}"
        for k, v in (others | codes).items()
        if k is not None
    )
    return f"CASE COALESCE({text}, '') {' '.join(branches)} ELSE {unseen} END"


def _digits(text: str, start: int, count: int) -> str:
    return f"CAST('0' || SUBSTR({text}, {start}, {count}) AS DOUBLE PRECISION)"


def _clock(text: str, start: int) -> str:
    hours, minutes = (_digits(text, start + k, 2) for k in (0, 3))
    return f"(3600 * {hours} + 60 * {minutes} + {_digits(text, start + 6, 12)})"


def _date(text: str) -> str:
    """Return the seconds since 1970. Years from March end in their leap days."""
    month = _digits(text, 6, 2)
    year = f"({_digits(text, 1, 4)} + FLOOR(({month} - 3) / 12))"
    leaps = f"FLOOR({year} / 4) - FLOOR({year} / 100) + FLOOR({year} / 400)"
    since_march = f"({month} - 3 - 12 * FLOOR(({month} - 3) / 12))"
    days = f"365 * {year} + {leaps} + FLOOR((153 * {since_march} + 2) / 5)"
    seconds = f"86400 * ({days} + {_digits(text, 9, 2)} - {_EPOCH_DAYS + 1})"
    return f"CASE WHEN {text} <> '' THEN {seconds} + {_clock(text, 12)} END"


def _look_up(table: Array, inputs: Sequence[_Input], knots: Sequence[Array]) -> str:
    """Return a table's value, which is linear along each axis between its knots."""
    if not inputs:
        return _number(float(f"{float(table):.12g}"))
    (axis, name), places = inputs[0], knots[0]

    def rest(values: Array) -> str:
        return _look_up(values, inputs[1:], knots[1:])

    def at(bin_number: int) -> Array:
        return np.asarray(table[int(places[bin_number])])

    if axis.labels:
        own = [j for j in range(len(axis.labels)) if places[j] != places[-1]]
        branches = " ".join(f"WHEN {j} THEN {rest(at(j))}" for j in own)
        return (
            f"CASE {name} {branches} ELSE {rest(at(-1))} END" if own else rest(at(-1))
        )
    n_points, cases = len(axis.points), {f"{name} IS NULL": at(-1)}
    for j, special in enumerate(axis.specials, n_points):
        near = f"ABS({name} - {_number(special)}) <= {_number(SAME * abs(special))}"
        cases[f"{name} IS NULL" if np.isnan(special) else near] = at(j)
    (bins,) = np.nonzero(places[:n_points] % 1 == 0)
    value, points = _phase(name, axis), axis.points[bins]

    def piece(number: int) -> str:
        """Return the part that begins at a point; that of -1 comes before them all."""
        if not 0 <= number < len(bins) - 1:
            return rest(at(bins[max(number, 0)] if n_points else -1))
        low, high = at(bins[number]), at(bins[number + 1])
        slope = (high - low) / (points[number + 1] - points[number])
        return f"{rest(low)} + ({value} - {_number(points[number])}) * ({rest(slope)})"

    branches = " ".join(f"WHEN {case} THEN {rest(own)}" for case, own in cases.items())
    return (
        f"CASE {branches} ELSE {_tree(value, points, range(-1, len(bins)), piece)} END"
    )


def _phase(name: str, axis: Axis) -> str:
    if not axis.cycle:
        return name
    turns = f"({name} - {_number(axis.cycle[0])}) / {_number(axis.cycle[1])}"
    phase = f"({turns} - FLOOR({turns}))"
    return (
        f"(FLOOR({axis.n_steps} * {phase} + 5e-10) / {axis.n_steps})"
        if axis.n_steps
        else phase
    )


def _tree(
    value: str, points: Array, numbers: range, piece: Callable[[int], str]
) -> str:
    """Choose among the pieces that begin at some of the points."""
    if len(numbers) == 1:
        return piece(numbers[0])
    size = -(-len(numbers) // _BRANCHES)
    *firsts, last = (numbers[top : top + size] for top in range(0, len(numbers), size))
    branches = (
        f"WHEN {value} < {_number(points[own.stop])} THEN "
        + _tree(value, points, own, piece)
        for own in firsts
    )
    return f"CASE {' '.join(branches)} ELSE {_tree(value, points, last, piece)} END"

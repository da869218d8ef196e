"""Reads a table's column in SQL as `predict` does, or else ends the query.

The column's type is not known, and the databases share no functions for dates. So most
is told from a value's text.
"""

from __future__ import annotations

import sys
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress

import numpy as np

from skbilevel.additive.binned.axes import Axis
from skbilevel.additive.fitted.sql.dialects import (
    Dialect,
    case,
    double,
    identifier,
    listed,
    number,
    quoted,
)
from skbilevel.tables.cells import MAX_EXACT
from skbilevel.tables.column import DATES, DURATIONS, NUMBERS, TEXT, TIMES, label_of
from skbilevel.tables.levels import LOOSE_KEYS, missing_markers, places_by_key
from skbilevel.tables.number_text import TRUTH_VALUES
from skbilevel.tables.schema import Field

#: What the query calls the user's table. SQLite takes the quoted name of a column that
#: does not exist for a string, unless it comes after that of a table.
TABLE = "_table"
# The days from 1 March of the year 0 to 1 January 1970.
_EPOCH_DAYS = 719_468
_DIGITS, _BLANKS = "0123456789", " \t\r\n\u00a0"
_INFINITIES = dict.fromkeys(("inf", "infinity"), sys.float_info.max)
_INFINITIES |= {f"-{word}": -value for word, value in _INFINITIES.items()}
# Fractions that agree in 15 digits are one level, and SQLite writes no more of them.
_SAME_LEVEL = 5e-15
_NO_SUCH_DAYS = ("02-30", "02-31", "04-31", "06-31", "09-31", "11-31")


def read(field: Field, axis: Axis, dialect: Dialect) -> str:
    """Return a column as a number, a rank or a level's bin, with NULL for no number."""
    _check_readable(field)
    column = f"{TABLE}.{identifier(field.name)}"
    text = dialect.binary.format(f"COALESCE(CAST({column} AS TEXT), '')")
    if field.is_categorical:
        return _level(column, text, field, axis)
    lower = f"LOWER({_trimmed(text)})"
    branches, words = {}, {}
    if field.kind == NUMBERS:
        # An offset has no points, and `predict` refuses an infinite one.
        words = TRUTH_VALUES | (_INFINITIES if len(axis.points) else {})
        known = axis.points[1:-1].tolist()
        if dialect.is_number and not set(known) <= {0, 1}:
            branches[dialect.is_number.format(column)] = (
                f"NULLIF({double(column)}, 'NaN')"
            )
        branches[_is_number(lower)] = _number(column, lower, known)
    elif field.kind == TIMES:
        branches[_is_time(lower)] = _clock(lower, 1)
    else:
        branches[_is_date(lower)] = _date(lower)
    branches[_is_missing(lower, among_levels=False)] = "NULL"
    message = quoted(f"Column {field.name} must hold {field.kind}, but it has ")
    failure = dialect.failure.format(f"{message} || {text}")
    spelled = {quoted(word): number(own) for word, own in words.items()}
    return case("", branches, case(lower, spelled, failure))


def _check_readable(field: Field) -> None:
    cause = ""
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


def _trimmed(text: str) -> str:
    return f"TRIM({text}, '{_BLANKS}')"


def _is_missing(lower: str, among_levels: bool) -> str:
    words, runs = missing_markers(among_levels)
    is_run = (f"LTRIM({lower}, '{characters}') = ''" for characters in runs)
    return " OR ".join([*is_run, f"{lower} IN {listed(words)}"])


def _is_number(lower: str) -> str:
    """Tell whether a text is a sign, digits with any point, and any exponent."""
    unsigned = f"LTRIM({lower}, '+-')"
    rest = f"LTRIM(LTRIM(LTRIM({unsigned}, '{_DIGITS}'), '.'), '{_DIGITS}')"
    return (
        f"SUBSTR(LTRIM({unsigned}, '.'), 1, 1) BETWEEN '0' AND '9' AND "
        f"RTRIM({rest}, '{_DIGITS}') IN ('', 'e', 'e+', 'e-')"
    )


def _number(column: str, lower: str, known: Iterable[float]) -> str:
    """Return a number with all its digits, given the values that fit saw."""
    # PostgreSQL refuses the mere mention of a boolean as a number.
    return double(lower if set(known) <= {0, 1} else column)


def _level(column: str, text: str, field: Field, axis: Axis) -> str:
    """Match a label as it is, then trimmed, then folded, and at last as a number."""
    labels = axis.labels or [*field.order]
    unseen = str(axis.n_bins - 1) if axis.labels else "NULL"
    lower, places = f"LOWER({_trimmed(text)})", places_by_key(labels, str)
    trim, fold, as_number = LOOSE_KEYS
    folded = places_by_key(labels, fold)
    # Only some databases change the case of letters beyond ASCII.
    loose = {
        unicodedata.normalize(form, each).encode().lower().decode(): folded[fold(label)]
        for label in places
        for word in ["".join(label.split())]
        for each in (word, word.lower(), word.upper(), word.title())
        for form in ("NFC", "NFD")
    }
    trimmed = {
        k: j for k, j in places_by_key(labels, trim).items() if folded[fold(k)] < 0
    }
    exact = {k: places[v] for k, v in field.spellings.items() if v in places} | places
    numbers = places_by_key(labels, as_number)
    result = _numeric_level(column, lower, field.kind, numbers, unseen)
    result = _match(f"REPLACE({lower}, ' ', '')", loose, result)
    result = _match(_trimmed(text), trimmed, result)
    if None in labels:
        is_missing = _is_missing(lower, among_levels=field.kind == TEXT)
        is_missing = f"{lower} IN ('', 'nan')" if field.is_code else is_missing
        result = case("", {is_missing: labels.index(None)}, result)
    return _match(text, exact, result)


def _match(text: str, places: Mapping[str, int], otherwise: str) -> str:
    """Look a text up. A collation could confuse some keys, but not in ``REPLACE``."""

    def collated(key: str) -> bytes:
        letters = unicodedata.normalize("NFD", key.casefold().rstrip())
        return "".join(c for c in letters if not unicodedata.combining(c)).encode()

    places = {key: place for key, place in places.items() if place >= 0}
    meanings = Counter(k for k, _ in {(collated(k), j) for k, j in places.items()})
    plain, alike = {}, {}
    for key, place in places.items():
        if meanings[collated(key)] == 1:
            plain[quoted(key)] = place
        else:
            alike[f"REPLACE({quoted(f'<{key}>')}, '<' || {text} || '>', '') = ''"] = (
                place
            )
    return case(text, plain, case("", alike, otherwise))


def _numeric_level(
    column: str, lower: str, kind: str, places: Mapping[str, int], unseen: str
) -> str:
    """Find the level 1 in "1.00", "01" and "true", as `number_key` does."""
    values = {}
    for key, place in places.items():
        with suppress(ValueError):
            if place >= 0 and np.isfinite(float(key)):
                values[float(key)] = place
    value = _number(column, lower, values) if kind == NUMBERS else double(lower)
    whole = {number(v): place for v, place in values.items() if v.is_integer()}
    fractions = {}
    for own, place in values.items():
        with np.errstate(over="ignore"):
            single = float(np.float32(own))
        for near in {own, single} if label_of(single) == repr(own) else {own}:
            low, high = (near + side * _SAME_LEVEL * abs(near) for side in (-1, 1))
            if not own.is_integer():
                fractions[f"{value} BETWEEN {number(low)} AND {number(high)}"] = place
    is_number = _is_number(lower)
    if any(abs(own) >= MAX_EXACT for own in values):  # a double would merge such codes
        is_number += f" AND LTRIM({lower}, '-{_DIGITS}') <> ''"
    truths = {quoted(k): values[v] for k, v in TRUTH_VALUES.items() if v in values}
    found = {is_number: case(value, whole, case("", fractions, unseen))}
    return case("", found if values else {}, case(lower, truths, unseen))


def _is_time(lower: str, date: str = "") -> str:
    """Tell whether a text has the ISO form of a time of day, after that of a `date`."""
    start = len(date) + 1
    return (
        f"({lower} LIKE '{date}__:__' OR {lower} LIKE '{date}__:__:__%') "
        f"AND LTRIM({lower}, '{_DIGITS}:.+- tz') = '' "
        f"AND SUBSTR({lower}, {start}, 2) < '24' "
        f"AND SUBSTR({lower}, {start + 3}, 1) < '6'"
    )


def _is_date(lower: str) -> str:
    day = "____-__-__"
    is_day = f"{lower} LIKE '{day}' AND LTRIM({lower}, '{_DIGITS}-') = ''"
    return (
        f"({is_day} OR {_is_time(lower, day + '_')}) "
        f"AND SUBSTR({lower}, 6, 2) BETWEEN '01' AND '12' "
        f"AND SUBSTR({lower}, 9, 2) BETWEEN '01' AND '31' "
        f"AND SUBSTR({lower}, 6, 5) NOT IN {listed(_NO_SUCH_DAYS)}"
    )


def _digits(text: str, start: int, count: int) -> str:
    return double(f"'0' || SUBSTR({text}, {start}, {count})")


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
    return f"{seconds} + {_clock(text, 12)}"

"""SQL's literals, and the few expressions that each database has a better form of."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from skbilevel.optim.settings import choose

# A double has no more significant digits than this.
_MAX_DIGITS = 17


class Strings:
    """Keeps a list of numbers in one string, since the databases share no arrays."""

    def size(self, text: str) -> int:
        """Return the number of places that a number takes."""
        return len(text)

    def write(self, texts: Iterable[str]) -> str:
        """Write a list."""
        return f"'{''.join(texts)}'"

    def part(self, whole: str, start: int | str, size: int) -> str:
        """Return some places of a list, counted from 1."""
        return f"SUBSTR({whole}, {start}, {size})"

    def read(self, whole: str, start: int | str, size: int) -> str:
        """Return the number in some places."""
        return double(self.part(whole, start, size))


class Arrays(Strings):
    """Keeps it in an array of PostgreSQL, whose ``SUBSTR`` is slow."""

    def size(self, text: str) -> int:
        return 1

    def write(self, texts: Iterable[str]) -> str:
        return f"'{{{','.join(map(str.strip, texts))}}}'::float8[]"

    def part(self, whole: str, start: int | str, size: int) -> str:
        return f"(({whole})[{start}:])[:{size}]"

    def read(self, whole: str, start: int | str, size: int) -> str:
        return f"({whole})[{start}]"


class Dialect(NamedTuple):
    """Templates of expressions. The defaults are those that all three share."""

    #: A text that is compared byte by byte. A function's result has no collation in
    #: SQLite, and PostgreSQL refuses this one under a collation that ignores case.
    binary: str = "REPLACE({}, ' ', ' ')"
    #: A number whose evaluation ends the query, given a message. SQLite casts any text
    #: to a number without complaint, so there it is the overflow that does.
    failure: str = "ABS(CAST({} AS INTEGER) - 9223372036854775807 - 1)"
    #: Whether a value has the type of a number, which spares a look at its text.
    is_number: str = ""
    #: Whether names that differ by case are one, and how many bytes of a name count.
    ignores_case: bool = True
    name_bytes: int | None = 63
    lists: Strings = Strings()


_DIALECTS = {
    "sqlite": Dialect(
        "({} COLLATE BINARY)",
        "JSON_EXTRACT('{{}}', {})",
        "TYPEOF({}) IN ('real', 'integer')",
        name_bytes=None,
    ),
    "duckdb": Dialect(
        '({} COLLATE "C")',
        "CAST(ERROR({}) AS INTEGER)",
        "TYPEOF({}) IN ('DOUBLE', 'FLOAT', 'INTEGER', 'BIGINT')",
        name_bytes=None,
    ),
    "postgresql": Dialect(
        '({} COLLATE "C")',
        "CAST({} AS INTEGER)",
        "PG_TYPEOF({}) = ANY('{{float8,float4,int4,int8,numeric}}'::regtype[])",
        ignores_case=False,
        lists=Arrays(),
    ),
}


def read_dialect(name: str | None) -> Dialect:
    """Return the dialect of a name, or the shared one."""
    if name is None:
        return Dialect()
    choose("dialect", name, dict.fromkeys(_DIALECTS, str))
    return _DIALECTS[name]


def quoted(text: str, mark: str = "'") -> str:
    """Write a string."""
    if "\0" in text:
        raise ValueError(f"SQL cannot express {text!r}; remove its NUL character.")
    return mark + text.replace(mark, 2 * mark) + mark


def identifier(name: str) -> str:
    """Write the name of a table or a column."""
    return quoted(name, '"')


def listed(texts: Iterable[str]) -> str:
    """Write the strings that follow ``IN``."""
    return f"({', '.join(map(quoted, texts))})"


def number(value: float, tolerance: float = 0.0) -> str:
    """Write a number with no more digits than keep it within `tolerance`."""
    value = float(value)
    if abs(value) <= tolerance:
        return "0"
    if tolerance > 0:
        digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(tolerance))
        value = float(f"{value:.{min(digits, _MAX_DIGITS)}e}")
    text = repr(value)  # with an exponent, DuckDB does not take it for a decimal
    return text if tolerance or "e" in text else f"{text}e0"


def double(value: str) -> str:
    """Write a conversion to double precision."""
    return f"CAST({value} AS DOUBLE PRECISION)"


def case(subject: str, branches: Mapping[str, object], otherwise: object) -> str:
    """Write a ``CASE``, whose branches are conditions if `subject` is empty."""
    whens = " ".join(f"WHEN {key} THEN {value}" for key, value in branches.items())
    head = f"CASE {subject}".rstrip()
    return f"{head} {whens} ELSE {otherwise} END" if branches else str(otherwise)

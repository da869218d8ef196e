"""Puts a query together: the columns that it reads, and the sum of the terms."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from skbilevel.additive.binned.axes import Axis
from skbilevel.additive.fitted.lookup import LookupTerm
from skbilevel.additive.fitted.sql.columns import TABLE, read
from skbilevel.additive.fitted.sql.dialects import (
    Dialect,
    Strings,
    case,
    double,
    identifier,
    number,
)
from skbilevel.additive.fitted.sql.tables import curve, sides, surface
from skbilevel.linear.family import Link
from skbilevel.linear.losses import ConvexLoss
from skbilevel.tables.schema import Field

# With more columns, the query's own would pass the databases' limits.
_MAX_COLUMNS = 500
# PostgreSQL ends a query whose exponential overflows or underflows, a little past this.
_MAX_EXPONENT = 700.0
_RESULT = "prediction"
# What is looked up is right to this share of its scale.
_PRECISION = 1e-10
# SQLite limits the depth of an expression, so a long sum is made of sums of so many.
_ADDENDS = 32


def prediction(
    terms: Sequence[LookupTerm],
    axes: Sequence[Axis],
    constant: float,
    offset: int | None,
    loss: ConvexLoss,
    lists: Strings,
) -> str:
    """Return a subquery of one row's ``_input0``, ``_input1`` and so on."""
    link = loss.family.link
    scale = sum(float(np.median(np.abs(term.effect))) for term in terms) or 1.0
    tolerance = _PRECISION * (scale if link is Link.IDENTITY else min(scale, 1.0))
    pairs = [term for term in terms if term.knots]
    knots = {j: k for term in pairs for j, k in zip(term.axes, term.knots, strict=True)}
    tables = {term.axes[0]: term.effect[:, 0] for term in terms if not term.knots}
    effects = {
        f"e{j}": curve(t, axes[j], f"e{j}", tolerance, lists) for j, t in tables.items()
    }
    places = {
        f"p{j}": curve(k, axes[j], f"p{j}", _PRECISION, lists) for j, k in knots.items()
    }
    addends = [number(constant), *(own.value for own in effects.values())]
    addends += [] if offset is None else [f"_input{offset}"]
    stages = [
        {name: own.block for name, own in (effects | places).items() if own.block},
        {name: own.piece for name, own in (effects | places).items() if own.block},
        {name: double(own.value) for name, own in places.items()}
        | {"margin": _sum([*map(double, addends)])},
    ]
    if pairs:
        by_axis, named = {}, {"margin": "margin"}
        for j in knots:
            by_axis[j], own_names = sides(axes[j], f"p{j}")
            named |= own_names
        surfaces = [
            surface(
                term.effect[..., 0], [by_axis[j] for j in term.axes], tolerance, lists
            )
            for term in pairs
        ]
        stages += [named, {"margin": _sum(["margin", *surfaces])}]
    query = ""
    for stage in filter(None, stages):  # a limit keeps a stage from being inlined
        query = f" FROM (SELECT {_named(stage)}{query} LIMIT 1) AS stage"
    return f"(SELECT {_inverse_link('margin', loss)}{query})"


def _named(values: Mapping[str, str]) -> str:
    return ",\n".join(f"{value} AS {name}" for name, value in values.items())


def _sum(addends: Sequence[str]) -> str:
    if len(addends) > _ADDENDS:
        tops = range(0, len(addends), _ADDENDS)
        return _sum([f"({_sum(addends[top : top + _ADDENDS])})" for top in tops])
    return "\n+ ".join(addends)


def _inverse_link(margin: str, loss: ConvexLoss) -> str:
    link, low, high = loss.family.link, -_MAX_EXPONENT, _MAX_EXPONENT
    if link is Link.IDENTITY:
        return margin
    if link is Link.LOG:  # a loss may stop sooner
        high = float(np.log(loss.predict(np.array([high]))[0]))
    ends = {f"{margin} < {low}": low, f"{margin} > {high}": high}
    within = case("", ends, margin)
    return f"EXP({within})" if link is Link.LOG else f"1 / (1 + EXP(-{within}))"


def select(
    table: Sequence[str],
    kept: Sequence[str] | None,
    fields: Sequence[Field],
    axes: Sequence[Axis],
    offset: int | None,
    result: str,
    dialect: Dialect,
) -> str:
    """Return the query, given its `prediction`."""
    by_position = {axis.position: axis for axis in reversed(axes)}
    by_position |= {} if offset is None else {offset: Axis(offset)}
    _check_names([fields[j].name for j in by_position], kept, dialect)
    reads = {
        f"_input{j}": read(fields[j], by_position[j], dialect)
        for j in sorted(by_position)
    }
    source = f"{'.'.join(map(identifier, table))} AS {TABLE}"
    if kept is None:
        # If the table has one of the query's own names, that is then ambiguous.
        own = [_RESULT, *reads]
        zeros = ", ".join(f"0 AS {name}" for name in own)
        source += f", (SELECT {zeros}) AS _reserved WHERE 0 IN ({', '.join(own)})"
        inner, outer = f"{TABLE}.*, {_named(reads)}", ["*"]
    else:
        carried = {f"_kept{j}": f"{TABLE}.{identifier(n)}" for j, n in enumerate(kept)}
        inner = _named(carried | reads)
        outer = [f"_kept{j} AS {identifier(name)}" for j, name in enumerate(kept)]
    return (
        f"SELECT {', '.join([*outer, result])} AS {_RESULT}\n"
        f"FROM (WITH _inputs AS MATERIALIZED (SELECT {inner}\nFROM {source})\n"
        "SELECT * FROM _inputs) AS _rows"
    )


def _check_names(
    names: Sequence[str], kept: Sequence[str] | None, dialect: Dialect
) -> None:
    if len(names) > _MAX_COLUMNS:
        raise ValueError(
            f"The model reads {len(names):,} columns, but a query can have "
            f"{_MAX_COLUMNS}; fit it to the most important ones."
        )
    if _RESULT in map(str.lower, names if kept is None else kept):
        raise ValueError(
            f"The query would return two columns named {_RESULT!r}; pass a list of "
            "columns without that one."
        )
    seen: dict[bytes, str] = {}
    for name in names:
        key = name.encode()[: dialect.name_bytes]
        if (
            other := seen.setdefault(key.lower() if dialect.ignores_case else key, name)
        ) != name:
            raise ValueError(
                f"The database would take the columns {other!r} and {name!r} for one; "
                "rename one of them, and fit again."
            )

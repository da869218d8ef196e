"""Turns a table into terms and their inputs, and tells of any column that is lost."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from skbilevel.additive.bases import Basis, Levels, Values, factors, width
from skbilevel.additive.columns.options import ColumnSpec
from skbilevel.additive.terms import Term, column_terms, pair_term
from skbilevel.optim.arrays import Array
from skbilevel.tables.column import MISSING, NO_LEVEL, NUMBERS, TEXT, Column
from skbilevel.tables.containers import read_columns
from skbilevel.tables.inference import infer_field
from skbilevel.tables.schema import Field, examples

#: The most levels that one column may keep.
MAX_LEVELS = 1_000_000
# That so few rows are new or missing is no sign that their column has changed.
_MIN_LOST_ROWS = 5


class Learned(NamedTuple):
    """What the training rows gave."""

    fields: list[Field]
    terms: list[Term]
    inputs: dict[int | Levels, Array]
    #: By position, the share of the rows for which a column has no value that it knows.
    blank_shares: dict[int, float]
    messages: list[str]


def learn_terms(
    table: Any,
    specs: Sequence[ColumnSpec],
    pairs: Iterable[tuple[int, int]],
    weights: Array | None,
    schema: Sequence[Field] | None = None,
) -> Learned:
    """Read the training rows, under a schema if one has been learned already."""
    learned = Learned([], [], {}, {}, [])
    firsts: dict[int, Term] = {}
    for spec, raw in zip(specs, read_columns(table, range(len(specs))), strict=True):
        if schema is None:
            is_quantity = spec.is_linear or spec.is_cyclic or spec.is_offset
            field, messages = infer_field(
                spec.name, raw, weights, spec.is_categorical, is_quantity
            )
            learned.messages.extend(messages)
        else:
            field = schema[spec.position]
        column = field.read(raw, is_strict=False)[0] if field.kind != MISSING else raw
        learned.fields.append(field)
        if spec.is_offset:
            continue
        if schema is None:
            learned.messages.extend(_check_period(spec, column))
        terms = (
            [] if field.kind == MISSING else column_terms(spec, field, column, weights)
        )
        if schema is None:
            learned.messages.extend(_check_codes(spec, field, terms))
        if not terms:
            if schema is None and _varies(column, weights):
                learned.messages.append(_no_term(spec, field))
            continue
        firsts[spec.position] = terms[0]
        learned.terms.extend(terms)
        bases = [basis for term in terms for basis in term.parts.values()]
        if (most := max(map(width, bases))) > MAX_LEVELS:
            raise ValueError(
                f"Column {spec.name!r} has {most:,} levels, but the limit is "
                f"{MAX_LEVELS:,}; set max_categories, or leave the column out."
            )
        inputs, is_blank = _column_inputs(spec.position, field, column, bases)
        learned.inputs.update(inputs)
        share = float(np.average(is_blank, weights=weights))
        learned.blank_shares[spec.position] = share
        if field.is_categorical and spec.max_categories is None and share > 0.5:
            learned.messages.append(
                f"In column {spec.name!r}, {share:.0%} of the rows have a level of "
                "their own, which gets no effect. Convert it if it holds numbers or "
                "dates, or group its levels."
            )
    for first, second in pairs:
        if first in firsts and second in firsts:
            term = pair_term(firsts[first], firsts[second], learned.inputs, weights)
            learned.terms.extend([term] * bool(width(term.parts["pair"])))
    return learned


def read_inputs(
    table: Any,
    fields: dict[int, Field],
    bases: Iterable[Basis],
    blank_shares: dict[int, float],
) -> tuple[dict[int | Levels, Array], list[str]]:
    """Read new rows, given the fields of the columns that have terms, by position."""
    by_position = defaultdict(list)
    for basis in (factor for each in bases for factor in factors(each)):
        by_position[basis.position if isinstance(basis, Levels) else None].append(basis)
    inputs: dict[int | Levels, Array] = {}
    messages = []
    for (j, field), raw in zip(
        fields.items(), read_columns(table, fields), strict=True
    ):
        column, doubts = field.read(raw)
        own, is_blank = _column_inputs(j, field, column, by_position[j])
        inputs |= own
        messages += doubts
        # Most of the rows that would have had a value have none.
        is_lost = is_blank.mean() > (1 + blank_shares.get(j, 0.0)) / 2
        if is_lost and is_blank.sum() >= _MIN_LOST_ROWS and not doubts:
            messages.append(_lost_rows(field, column, is_blank))
    return inputs, messages


def _column_inputs(
    position: int, field: Field, column: Column, bases: Iterable[Basis]
) -> tuple[dict[int | Levels, Array], Array]:
    """Return a column's inputs, and mark the rows of which they tell nothing."""
    inputs: dict[int | Levels, Array] = {
        basis: field.match(column, basis.labels)
        for basis in dict.fromkeys(bases)
        if isinstance(basis, Levels)
    }
    if field.is_categorical and not field.order:
        return inputs, next(iter(inputs.values())) == NO_LEVEL
    inputs[position] = field.numbers(column)
    return inputs, np.isnan(inputs[position])


def _varies(column: Column, weights: Array | None) -> bool:
    is_used = slice(None) if weights is None else weights > 0
    if column.codes is None:
        values = column.cells[is_used]
        return bool((values != values[0]).any() and (values == values).any())
    return bool(np.ptp(column.as_categories()[1][is_used]))


def _no_term(spec: ColumnSpec, field: Field) -> str:
    cause = (
        "its values differ by no more than rounding. Name it in categorical if "
        "they are codes"
    )
    if field.is_categorical:
        cause = (
            "each row has a level of its own, as in an identifier or free text. "
            "Convert it if it holds numbers or dates, or else leave it out"
        )
    elif spec.is_cyclic:
        cause = "all its values have one phase. Check its period in cyclic"
    return f"Column {spec.name!r} varies, but gives no term: {cause}."


def _lost_rows(field: Field, column: Column, is_blank: Array) -> str:
    what = "are missing"
    if field.is_categorical and column.kind != MISSING:
        labels, codes = column.as_categories()
        if unseen := [labels[j] for j in np.unique(codes[is_blank]) if j != NO_LEVEL]:
            what = f"have levels that fit did not see, such as {examples(unseen)}"
    return (
        f"In column {field.name!r}, {is_blank.mean():.0%} of these rows {what}, so the "
        "column does little for them. Check that it is written as it was in fit."
    )


def _check_period(spec: ColumnSpec, column: Column) -> list[str]:
    """Refuse a period that does not suit its column, and warn of one with no unit."""
    is_timed = column.kind not in (NUMBERS, TEXT)
    if spec.period is None or column.kind == MISSING or spec.has_unit == is_timed:
        return []
    if spec.has_unit:
        raise ValueError(
            f"cyclic gives column {spec.name!r} a duration as its period, but it holds "
            f"{column.kind}; give a number in the column's own unit."
        )
    message = (
        f"Column {spec.name!r} holds {column.kind}, so its period of {spec.period:g} "
        "in cyclic is taken as seconds. Give it a unit, as in timedelta(days=14)."
    )
    steps = np.diff(np.unique(column.as_numbers()))
    if not (steps < spec.period).any():
        raise ValueError(message)
    return [message]


def _check_codes(spec: ColumnSpec, field: Field, terms: Sequence[Term]) -> list[str]:
    """Name declared codes that are idle, and guessed ones that escape a constraint."""
    is_number = field.kind == NUMBERS and not field.is_categorical
    if spec.codes and not is_number:
        return [
            f"special_values has no effect on column {spec.name!r}, which is not read "
            "as numbers; leave it out."
        ]
    codes = terms[0].parts.get("missing") if terms else None
    is_guessed = spec.codes is None or not is_number
    if not (spec.is_monotone and is_guessed and isinstance(codes, Values)):
        return []
    listed = ", ".join(name for name in codes.names if name != "missing")
    remedy = "Correct any that are wrong."
    if is_number:
        remedy = (
            f"If they are, declare them in special_values={{{spec.name!r}: "
            f"[{listed}]}}; if they are real values, give an empty list there."
        )
    return [
        f"In column {spec.name!r}, the values {listed} are taken for codes, so "
        f"monotonic_cst does not hold for them. {remedy}"
    ]

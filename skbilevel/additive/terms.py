"""Chooses the terms of an additive model, and the bases of each."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from skbilevel.additive.bases import (
    Basis,
    Combinations,
    Curve,
    Cycle,
    Inputs,
    Joined,
    Levels,
    Line,
    Missing,
    Product,
    Range,
    Sample,
    Values,
    without,
)
from skbilevel.additive.columns.cycles import (
    DATE_CYCLES,
    goes_round_the_clock,
    sampled_cycles,
)
from skbilevel.additive.columns.options import ColumnSpec
from skbilevel.additive.columns.sentinels import find_negative_codes, find_sentinels
from skbilevel.additive.splines import MAX_N_BASIS
from skbilevel.optim.arrays import Array
from skbilevel.tables.column import (
    DATES,
    NO_LEVEL,
    NUMBERS,
    SECONDS_PER_DAY,
    TIMES,
    Column,
    label_of,
)
from skbilevel.tables.schema import Field

# Of a column with more levels than this, those of a single row get no column. They
# would be most of the design, and an identifier has no others.
_MANY_LEVELS = 100
# Where weights are fractions, this many times the usual one counts as a whole row.
_HEAVY = 5
# At first, ordered levels are expected to leave their curve by this share of its size.
_DEPARTURE = 0.1
# The trend of a date that is named as linear goes on for a century, in seconds.
_FORECAST = 36_525.0 * SECONDS_PER_DAY
# Values that differ by less than this share of their range are taken for one.
_RESOLUTION = 1e-13


@dataclass(frozen=True, eq=False)
class Term:
    """The effect of one column or of a pair. Each of its parts has its own penalty."""

    #: The positions of its columns in the input.
    positions: tuple[int, ...]
    #: Its bases by kind: "linear", "curve", "levels", "missing" or "pair".
    parts: dict[str, Basis]
    #: Which of `DATE_CYCLES` it is, if it is one.
    cycle: str = ""

    def name(self, columns: Sequence[str] | Array) -> str:
        """Name the term, given the names of the input's columns."""
        name = " x ".join(columns[position] for position in self.positions)
        return f"{name}: {self.cycle}" if self.cycle else name


def column_terms(
    spec: ColumnSpec, field: Field, column: Column, weights: Array | None
) -> list[Term]:
    """Return the terms of a column that its field has read."""
    if not field.is_categorical:
        return _number_terms(spec, column.kind, column.as_numbers(), weights)
    levels, parts = _levels(spec, column, weights), {}
    if levels is not None and (
        len(field.order) > 2 - spec.is_monotone or spec.is_linear or spec.is_cyclic
    ):
        ranks = field.numbers(column)
        sample, _ = distinct_values(ranks, weights)
        parts = _number_parts(spec, NUMBERS, sample, ()) if len(sample.values) else {}
    if levels is not None and not (spec.is_linear or spec.is_cyclic):
        parts["levels"] = replace(levels, height=_DEPARTURE) if parts else levels
    return [Term((spec.position,), parts)] if parts else []


def _copies(codes: Array, weights: Array | None, size: int) -> tuple[Array, Array]:
    """Return the weight of each code, and the number of rows that it stands for."""
    totals = np.bincount(codes, weights, size)
    if weights is None:
        return totals, totals
    one_row = min(1.0, _HEAVY * float(np.median(weights[weights > 0])))
    return totals, np.maximum(np.bincount(codes, weights > 0, size), totals / one_row)


def _levels(spec: ColumnSpec, column: Column, weights: Array | None) -> Levels | None:
    labels, codes = column.as_categories()
    # Missing values are the last level.
    totals, copies = _copies(codes % (len(labels) + 1), weights, len(labels) + 1)
    is_kept = totals > 0
    if is_kept.sum() < 2:
        return None
    if is_kept.sum() > _MANY_LEVELS and not column.is_ordered:
        is_kept &= copies > 1.5
    if spec.max_categories is not None:
        is_kept[np.argsort(-totals, kind="stable")[spec.max_categories :]] = False
    kept = np.array([*labels, None], dtype=object)[is_kept].tolist()
    return Levels(spec.position, kept) if kept else None


def distinct_values(numbers: Array, weights: Array | None) -> tuple[Sample, Array]:
    """Return the finite values that have weight, and the number of rows of each."""
    is_kept = np.isfinite(numbers)
    if weights is None:
        values, copies = np.unique(numbers[is_kept], return_counts=True)
        return Sample(values, copies / (copies.sum() or 1)), copies
    if not (is_kept := is_kept & (weights > 0)).any():
        return distinct_values(numbers[:0], None)
    values, places = np.unique(numbers[is_kept], return_inverse=True)
    totals, copies = _copies(places, weights[is_kept], len(values))
    return Sample(values, totals / totals.sum()), copies


def _number_terms(
    spec: ColumnSpec, kind: str, numbers: Array, weights: Array | None
) -> list[Term]:
    (values, shares), copies = distinct_values(numbers, weights)
    if not len(values):
        return []
    sentinels, position = spec.codes if kind == NUMBERS else None, spec.position
    if sentinels is None:
        is_far = find_sentinels(values, copies)
        if spec.is_monotone:  # a free curve can follow codes that lie next to its range
            is_far |= find_negative_codes(values)
        sentinels = tuple(values[is_far].tolist())
    else:
        is_far = np.isnan(without(sentinels, values))
    sample = Sample(values[~is_far], shares[~is_far] / shares[~is_far].sum())
    parts = {} if is_far.all() else _number_parts(spec, kind, sample, sentinels)
    gaps = [np.nan] * bool(
        np.isnan(numbers if weights is None else numbers[weights > 0]).any()
    )
    if sentinels:
        parts["missing"] = _values(position, [*sentinels, *gaps], kind)
    elif gaps:
        parts["missing"] = Missing(position)
    terms = [Term((position,), parts)] if parts else []
    if kind == DATES and not (spec.is_monotone or spec.is_cyclic):
        span = Range(position, 0.0, 1.0, sentinels)
        for name in sampled_cycles(sample):
            if cycle := Cycle.fit(span, *DATE_CYCLES[name], sample, spec.n_basis):
                terms.append(Term((position,), {"curve": cycle}, name))
    return terms


def _values(position: int, values: Sequence[float], kind: str) -> Values:
    names = [
        f"{value:.7g}" if abs(value) > 1 / _RESOLUTION else label_of(value, kind)
        for value in values
    ]
    return Values(position, np.array(values), [name or "missing" for name in names])


def _number_parts(
    spec: ColumnSpec, kind: str, sample: Sample, sentinels: tuple[float, ...]
) -> dict[str, Basis]:
    values, shares = sample
    span = Range(spec.position, float(values[0]), float(values[-1]), sentinels)
    if span.high / 2 - span.low / 2 <= _RESOLUTION * max(-span.low, span.high):
        return {}
    if min(spec.n_basis, len(values)) > MAX_N_BASIS and not spec.is_linear:
        raise ValueError(
            f"n_basis is {spec.n_basis} for column {spec.name!r}, but a curve can have "
            f"at most {MAX_N_BASIS} columns; lower it."
        )
    is_daily = kind == TIMES and not spec.is_linear and goes_round_the_clock(sample)
    if spec.is_cyclic or is_daily:
        # After the last value comes the first, one usual step later.
        period = float(np.ptp(values) + np.median(np.diff(values)))
        period = spec.period or (SECONDS_PER_DAY if kind == TIMES else period)
        size = min(spec.n_basis, MAX_N_BASIS)
        cycle = Cycle.fit(span, span.low, period, sample, size)
        return {} if cycle is None else {"curve": cycle}
    units = replace(span, sentinels=()).unit(values)
    # Beside a huge outlier, the other values may round to one.
    if not (is_new := np.append(True, units[1:] > units[:-1])).all():
        units, shares = units[is_new], np.add.reduceat(shares, np.flatnonzero(is_new))
    line = Line.fit(span, units, shares)
    if kind == DATES and spec.is_linear:
        line = replace(
            line, margin=max(line.margin, _FORECAST / (span.high - span.low))
        )
    parts: dict[str, Basis] = {"linear": line}
    if len(units) > 2 and not spec.is_linear:
        parts["curve"] = Curve.fit(span, units, shares, spec.n_basis)
    return parts


def pair_term(first: Term, second: Term, inputs: Inputs, weights: Array | None) -> Term:
    """Return the interaction of two columns, given the first term of each."""
    is_used = slice(None) if weights is None else weights > 0
    terms = [first, second]
    levels = [_as_levels(term, inputs, is_used) for term in terms]
    basis: Basis
    if levels[0] is not None and levels[1] is not None:
        codes = Product(levels[0], levels[1])(inputs).codes[is_used]  # type: ignore[index]
        basis = Combinations(levels[0], levels[1], np.unique(codes[codes != NO_LEVEL]))
    elif by := levels[0] or levels[1]:
        basis = Product(by, _as_curve(terms[levels.index(None)], is_halved=False))
    else:
        basis = Product(*(_as_curve(term, is_halved=True) for term in terms))
    return Term(first.positions + second.positions, {"pair": basis})


def _as_levels(term: Term, inputs: Inputs, is_used: Array | slice) -> Basis | None:
    """Return a term's levels, if it has no curve. Two numbers are two levels."""
    if "curve" in term.parts:
        return None
    if "levels" in term.parts:
        return term.parts["levels"]
    (position,), line = term.positions, term.parts.get("linear")
    values = np.unique(inputs[position][is_used])
    if isinstance(line, Line) and len(np.unique(line.range.unit(values))) > 2 + (
        "missing" in term.parts
    ):
        return None
    return _values(position, values.tolist(), NUMBERS)


def _as_curve(term: Term, is_halved: bool) -> Basis:
    """Return a number's columns in a pair, with those of its missing values."""
    basis = term.parts.get("curve") or term.parts["linear"]
    if is_halved and isinstance(basis, Curve | Cycle):
        # The smoother half will do, since a surface has their square.
        kept = basis.coefs[:, : basis.coefs.shape[1] // 2 + 1]
        basis = replace(basis, coefs=np.ascontiguousarray(kept))
    missing, levels = term.parts.get("missing"), term.parts.get("levels")
    if isinstance(levels, Levels) and None in levels.labels:
        missing = Missing(levels.position)
    return basis if missing is None else Joined(basis, missing)

"""Chooses the terms of an additive model, and the bases of each."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skbilevel.additive.bases import (
    Basis,
    Curve,
    Cycle,
    Levels,
    Line,
    Missing,
    Product,
    Range,
)
from skbilevel.additive.columns import DATES, NO_LEVEL, Column
from skbilevel.optim.arrays import Array

_DAY = 86_400.0
#: The cycles of a date: a moment at which one begins, and its length, in seconds. The
#: fifth of January 1970 was a Monday.
DATE_CYCLES = {
    "time of year": (0.0, 365.2425 * _DAY),
    "day of week": (4 * _DAY, 7 * _DAY),
    "time of day": (0.0, _DAY),
}
# A cycle can be told from a trend once the rows span this many periods.
_MIN_PERIODS = 1.5
# Of a column with more levels than this, those of a single row get no column. They
# would be most of the design, and an identifier has no others.
_MANY_LEVELS = 100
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


class ColumnSpec(NamedTuple):
    """What the settings say of one column."""

    position: int
    name: str
    n_basis: int
    #: None for a period that the values are to tell.
    period: float | None
    is_linear: bool
    is_categorical: bool
    is_cyclic: bool


def level_terms(
    spec: ColumnSpec, column: Column, weights: Array | None, max_categories: int | None
) -> tuple[list[Term], Array]:
    """Return a categorical column's term if it has one, and each row's code."""
    labels, codes = column.as_categories()
    # Missing values are the last level, where their code of -1 points too.
    totals = np.roll(np.bincount(codes + 1, weights, len(labels) + 1), -1)
    is_kept = totals > 0
    if is_kept.sum() < 2:
        return [], codes
    if is_kept.sum() > _MANY_LEVELS:
        one_row = 1.0 if weights is None else min(weights[weights > 0].min(), 1.0)
        is_kept &= totals > 1.5 * one_row
    if max_categories is not None:
        is_kept[np.argsort(-totals, kind="stable")[max_categories:]] = False
    kept = np.append(labels, [None])[is_kept].tolist()
    term = Term((spec.position,), {"levels": Levels(spec.position, kept)})
    renumbered = np.where(is_kept, np.cumsum(is_kept) - 1, NO_LEVEL)
    return [term] if kept else [], renumbered[codes]


def number_terms(spec: ColumnSpec, column: Column, weights: Array | None) -> list[Term]:
    """Return the terms of a column of numbers or dates."""
    numbers, position = column.as_numbers(), spec.position
    if weights is not None:
        numbers, weights = numbers[weights > 0], weights[weights > 0]
    is_finite = np.isfinite(numbers)
    is_complete = bool(is_finite.all())
    values, shares = _distinct(numbers, weights, None if is_complete else is_finite)
    parts: dict[str, Basis] = {}
    if len(values) > 1:
        parts = (
            _cyclic(spec, values, shares)
            if spec.is_cyclic
            else _smooth(spec, values, shares)
        )
    if len(values) and not is_complete and np.isnan(numbers).any():
        parts["missing"] = Missing(position)
    terms = [Term((position,), parts)] if parts else []
    if column.kind == DATES and not (spec.is_linear or spec.is_cyclic):
        terms += _date_cycles(spec, values, shares)
    return terms


def _distinct(
    numbers: Array, weights: Array | None, is_kept: Array | None
) -> tuple[Array, Array]:
    if is_kept is not None:
        numbers, weights = (
            numbers[is_kept],
            None if weights is None else weights[is_kept],
        )
    if weights is None:
        values, totals = np.unique(numbers, return_counts=True)
    else:
        values, places = np.unique(numbers, return_inverse=True)
        totals = np.bincount(places, weights)
    return values, totals / (totals.sum() or 1)


def _smooth(spec: ColumnSpec, values: Array, shares: Array) -> dict[str, Basis]:
    span = Range(spec.position, float(values[0]), float(values[-1]))
    if span.high / 2 - span.low / 2 <= _RESOLUTION * max(-span.low, span.high):
        return {}
    units = span.unit(values)
    # Beside a huge outlier, the other values may round to one.
    if not (is_new := np.append(True, units[1:] > units[:-1])).all():
        units, shares = units[is_new], np.add.reduceat(shares, np.flatnonzero(is_new))
    parts: dict[str, Basis] = {"linear": Line.fit(span, units, shares)}
    if len(units) > 2 and not spec.is_linear:
        parts["curve"] = Curve.fit(span, units, shares, spec.n_basis)
    return parts


def _cyclic(spec: ColumnSpec, values: Array, shares: Array) -> dict[str, Basis]:
    # After the last value comes the first, one usual step later.
    period = spec.period or float(np.ptp(values) + np.median(np.diff(values)))
    origin = float(values[0])
    cycle = Cycle.fit(spec.position, origin, period, values, shares, spec.n_basis)
    return {} if cycle is None else {"curve": cycle}


def _date_cycles(spec: ColumnSpec, values: Array, shares: Array) -> list[Term]:
    cycles = {
        name: Cycle.fit(spec.position, origin, period, values, shares, spec.n_basis)
        for name, (origin, period) in DATE_CYCLES.items()
        if len(values) and np.ptp(values) >= _MIN_PERIODS * period
    }
    return [
        Term((spec.position,), {"curve": cycle}, name)
        for name, cycle in cycles.items()
        if cycle is not None
    ]


def pair_term(first: Term, second: Term) -> Term:
    """Return the interaction of two columns, given the first term of each."""
    bases = [_main_basis(term) for term in (first, second)]
    if not any(isinstance(basis, Levels) for basis in bases):
        bases = [_halved(basis) for basis in bases]
    bases.sort(key=lambda basis: not isinstance(basis, Levels))
    return Term(first.positions + second.positions, {"pair": Product(*bases)})


def _main_basis(term: Term) -> Basis:
    return term.parts.get("curve") or next(iter(term.parts.values()))


def _halved(basis: Basis) -> Basis:
    """Keep the smoother half of a curve's columns, since a surface has their square."""
    if not isinstance(basis, Curve | Cycle):
        return basis
    kept = basis.coefs[:, : basis.coefs.shape[1] // 2 + 1]
    return replace(basis, coefs=np.ascontiguousarray(kept))

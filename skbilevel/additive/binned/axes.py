"""The bins of one variable: a column, or a date's place in one of its cycles."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skbilevel.additive.bases import (
    Basis,
    Cycle,
    Inputs,
    Levels,
    Line,
    Missing,
    Values,
    without,
)
from skbilevel.additive.columns.cycles import WEEK
from skbilevel.additive.splines import warp
from skbilevel.additive.terms import Term, distinct_values
from skbilevel.optim.arrays import Array
from skbilevel.tables.column import NO_LEVEL
from skbilevel.tables.schema import Field

# With those for the margins and for missing values, the bins of a number fit in a byte.
_MAX_POINTS = 248
# Phases are rounded to so many digits, so that rounding makes no bins.
_PHASE_DIGITS = 9
_LARGEST = float(np.finfo(np.float64).max)


@dataclass(frozen=True, eq=False)
class Axis:
    """Where a value lies among the bins. A model holds it as a plain dict.

    First come the bins of `points`, between which values are interpolated. Then each
    of `specials` or of `labels` has a bin, and the last is for what fit did not see.
    """

    position: int
    #: Rising numbers, ranks or phases. The first and the last lie beyond all the rows.
    points: Array = field(default_factory=lambda: np.zeros(0))
    #: Codes for a missing value, and perhaps NaN.
    specials: list[float] = field(default_factory=list)
    labels: list[str | None] = field(default_factory=list)
    #: For a cycle, a value at which a period begins, and its length.
    cycle: list[float] = field(default_factory=list)
    #: If positive, the period has so many steps, and a phase is that of its step's
    #: start.
    n_steps: int = 0

    @property
    def n_bins(self) -> int:
        """The number of bins."""
        return len(self.points) + len(self.specials) + len(self.labels) + 1

    def numbers(self, values: Array) -> Array:
        """Return the values in the scale of `points`, and NaN where they have none."""
        values = without(tuple(v for v in self.specials if v == v), values)
        if not self.cycle:
            return values
        origin, period = self.cycle
        with np.errstate(invalid="ignore"):  # an infinity has no phase
            phases = (values - origin) % period / period
        if self.n_steps:
            phases = (
                np.floor(np.round(phases * self.n_steps, _PHASE_DIGITS)) / self.n_steps
            )
        return np.asarray(np.round(phases, _PHASE_DIGITS) % 1)

    @cached_property
    def levels(self) -> Levels:
        """The key of its codes among a table's inputs, if it has labels."""
        return Levels(self.position, self.labels)

    def locate(self, inputs: Inputs) -> Array:
        """Return each row's bin, with a fraction if it lies between two points."""
        if self.labels:
            return np.asarray(inputs[self.levels] % self.n_bins, dtype=np.float64)
        values = inputs[self.position]
        places = np.full(len(values), np.nan)
        if len(self.points):  # halves cannot overflow
            bins = np.arange(len(self.points))
            places = np.interp(self.numbers(values) / 2, self.points / 2, bins)
        return self.with_specials(places, values, np.isnan(places))

    def with_specials(self, places: Array, values: Array, is_special: Array) -> Array:
        """Fill in the bins of the rows that are at no point."""
        match = Values(0, np.array(self.specials), [])({0: values[is_special]}).codes
        places[is_special] = len(self.points) + match % (len(self.specials) + 1)  # type: ignore[operator]
        return places


class Binned(NamedTuple):
    """An axis, the bin of each training row, and a term's inputs in each bin."""

    axis: Axis
    codes: Array
    inputs: Inputs


def bin_term(
    term: Term, schema: Field, inputs: Inputs, weights: Array | None
) -> Binned:
    """Choose the bins of a term of one column."""
    (position,), levels = term.positions, term.parts.get("levels")
    if isinstance(levels, Levels) and len(term.parts) == 1:
        axis = Axis(position, labels=levels.labels)
        own = np.append(np.arange(len(levels.labels)), NO_LEVEL)
        return Binned(axis, _small(inputs[levels] % axis.n_bins), {levels: own})
    values, curve = inputs[position], term.parts.get("curve")
    cycle = [curve.origin, curve.period] if isinstance(curve, Cycle) else []
    missing, specials = term.parts.get("missing"), []
    if isinstance(missing, Values):
        specials = missing.values.tolist()
    elif isinstance(missing, Missing) or None in getattr(levels, "labels", ()):
        specials = [np.nan]
    elif isinstance(curve, Cycle):
        specials = list(curve.sentinels)
    # The hour has an axis of its own, so the week goes by whole days.
    axis = Axis(position, np.zeros(0), specials, [], cycle, 7 * (term.cycle == WEEK))
    numbers = axis.numbers(values)
    points, edges = np.zeros(0), np.zeros(0)
    if curve or "linear" in term.parts:
        points, edges = _points(numbers, weights, len(schema.order) * bool(levels))
        points = np.concatenate(_with_margins(points, term.parts.get("linear")))
    axis = replace(axis, points=points)
    is_special = np.isnan(numbers) | (not len(points))
    codes = axis.with_specials(
        1 + edges.searchsorted(numbers, "right"), values, is_special
    )
    at_points = cycle[0] + cycle[1] * points if cycle else points
    at_bins: dict[int | Levels, Array] = {
        position: np.concatenate([at_points, specials, [np.nan]])
    }
    if isinstance(levels, Levels):
        places = {label: code for code, label in enumerate(levels.labels)}
        own = np.array([places.get(label, NO_LEVEL) for label in [*schema.order, None]])
        ranks = np.nan_to_num(at_bins[position].clip(0, len(own) - 2), nan=-1)
        at_bins[levels] = np.append(own[ranks[:-1].astype(np.intp)], NO_LEVEL)
    return Binned(axis, _small(codes), at_bins)


def _points(numbers: Array, weights: Array | None, n_ranks: int) -> tuple[Array, Array]:
    """Return the mean of each bin, and where each but the first begins."""
    (values, shares), _ = distinct_values(numbers, weights)
    if n_ranks:
        values = np.arange(n_ranks, dtype=np.float64)
    if n_ranks or len(values) <= _MAX_POINTS:
        return values, values[:-1] / 2 + values[1:] / 2
    units = (values / 2 - values[0] / 2) / (values[-1] / 2 - values[0] / 2)
    places = warp(units, np.cumsum(shares) - shares / 2)
    starts = np.unique(places.searchsorted(np.arange(_MAX_POINTS) / _MAX_POINTS))
    ends = np.append(starts[1:], len(values)) - 1
    means = np.add.reduceat(shares * values, starts) / np.add.reduceat(shares, starts)
    return means.clip(values[starts], values[ends]), values[starts[1:]]


def _with_margins(points: Array, line: Basis | None) -> tuple[Array, Array, Array]:
    if not isinstance(line, Line):  # then it is a cycle
        return points[-1:] - 1, points, points[:1] + 1
    with np.errstate(over="ignore"):
        margin = 2 * line.margin * (points[-1] / 2 - points[0] / 2)
        low, high = np.clip(
            [points[:1] - margin, points[-1:] + margin], -_LARGEST, _LARGEST
        )
    return low, points, high


def _small(codes: Array) -> Array:
    return codes.astype(np.min_scalar_type(int(codes.max())))

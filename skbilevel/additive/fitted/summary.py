"""What a reviewer reads of an additive model: its summary, and its terms' tables."""

from __future__ import annotations

import html
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from skbilevel.additive.binned.axes import Axis
from skbilevel.additive.binned.components import interpolate
from skbilevel.additive.fitted.lookup import LookupTerm
from skbilevel.optim.arrays import Array
from skbilevel.tables.column import DATES, SECONDS_PER_DAY
from skbilevel.tables.schema import Field

_INDEPENDENT = "The tests take the rows to be independent."
_GROUPED = "The tests allow for correlation within each of {:,} groups or periods."
_FOUND = (
    "They are optimistic for a term that was found from the data, or whose detail was."
)
_MONOTONE = "The tests and the bands do not allow for the monotone constraints."
_WEEKDAYS = (
    "Monday",
    "Tuesday",
    "Wednesday",
    "Thursday",
    "Friday",
    "Saturday",
    "Sunday",
)
_LEAST_P = 1e-4


class Summary(dict[str, list[Any]]):
    """A dict of columns with a row for each term, which prints as a table."""

    # That of a summary which was saved before it had notes of its own.
    _notes: Sequence[str] = (_INDEPENDENT, _FOUND)

    def __init__(
        self, columns: Mapping[str, list[Any]], figures: Mapping[str, float]
    ) -> None:
        super().__init__(columns)
        self.held_out_loss = figures["held_out_loss"]
        self.deviance_explained = figures["deviance_explained"]
        self.dispersion = figures["dispersion"]
        n_groups = figures.get("n_groups")
        self._notes = [_GROUPED.format(n_groups) if n_groups else _INDEPENDENT, _FOUND]
        self._notes += [_MONOTONE] * bool(figures["is_monotone"])

    def _cells(self) -> list[list[str]]:
        rows = [["term", "kind", "dof", "importance", "p-value", "found"]]
        for term, kind, dof, size, p, is_found in zip(*self.values(), strict=True):
            level = f"<{_LEAST_P:.4f}" if p < _LEAST_P else f"{p:.4f}"
            rows.append(
                [term, kind, f"{dof:.1f}", f"{size:.3g}", level, "yes" * is_found]
            )
        return rows

    def _figures(self) -> str:
        return (
            f"held-out loss {self.held_out_loss:.4g}; deviance explained "
            f"{self.deviance_explained:.1%}; dispersion {self.dispersion:.4g}"
        )

    def __repr__(self) -> str:
        rows = self._cells()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join(
                cell.ljust(width) if j < 2 else cell.rjust(width)
                for j, (cell, width) in enumerate(zip(row, widths, strict=True))
            ).rstrip()
            for row in rows
        ]
        return "\n".join([*lines, self._figures(), *self._notes])

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))

    def _repr_html_(self) -> str:
        lines = [
            "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
            for number, row in enumerate(self._cells())
            for tag in ["td" if number else "th"]
        ]
        table = "".join(f"<tr>{line}</tr>" for line in lines)
        notes = " ".join(self._notes)
        return f"<table>{table}</table><p>{self._figures()}</p><p>{notes}</p>"


def term_columns(
    term: LookupTerm,
    names: Sequence[str],
    axes: Sequence[Axis],
    fields: Sequence[Field],
    suffixes: Sequence[str],
    has_factor: bool,
) -> dict[str, Any]:
    """Return a term's table, with one of `suffixes` for each output."""
    bins, values = [], []
    for side, (axis, field) in enumerate(zip(axes, fields, strict=True)):
        kept, own = _values(axis, field)
        is_knot = term.knots[side][kept] % 1 == 0 if term.knots else slice(None)
        bins.append(kept[is_knot])
        values.append(own[is_knot])
    grid = np.indices([len(own) for own in bins]).reshape(len(bins), -1)
    places = np.zeros((grid.shape[1], max(term.axes) + 1))
    places[:, term.axes] = np.transpose(
        [own[at] for own, at in zip(bins, grid, strict=True)]
    )
    effect = term.contributions(places)
    figures = {"effect": effect, "std": term.deviations(places)}
    figures |= {"factor": np.exp(effect)} if has_factor else {}
    columns = {
        title + suffix: own
        for title, by_output in figures.items()
        for suffix, own in zip(suffixes, by_output.T, strict=True)
    }
    if not term.knots:
        columns["weight"] = interpolate(term.weights, places[:, term.axes[0]])
    keys = [f"{name} (value)" if name in columns else name for name in names]
    # Not every library takes an array of objects.
    lists = [
        v[at].tolist() if v.dtype == object else v[at]
        for v, at in zip(values, grid, strict=True)
    ]
    return dict(zip(keys, lists, strict=True)) | columns


def _values(axis: Axis, field: Field) -> tuple[Array, Array]:
    """Return the bins that a table lists, and the value that each stands for."""
    if axis.labels:
        return np.arange(len(axis.labels)), np.array(axis.labels, dtype=object)
    bins, points = np.arange(axis.n_bins - 1), axis.points
    if len(points) and (field.order or axis.n_steps):  # nothing lies beyond their ends
        bins, points = np.delete(bins, [0, len(points) - 1]), points[1:-1]
        if axis.n_steps:
            labels = [_WEEKDAYS[round(axis.n_steps * phase)] for phase in points]
        else:
            ranks = axis.cycle[0] + axis.cycle[1] * points if axis.cycle else points
            labels = [field.order[round(rank)] for rank in ranks]
        return bins, np.array([*labels, *[None] * len(axis.specials)], dtype=object)
    if axis.cycle and field.kind == DATES:  # the days or the hours since it began
        unit = SECONDS_PER_DAY if axis.cycle[1] > SECONDS_PER_DAY else 3600
        points = points * axis.cycle[1] / unit
    elif axis.cycle:
        points = axis.cycle[0] + axis.cycle[1] * points
    values = np.append(points, axis.specials)
    if field.kind == DATES and not axis.cycle:
        return bins, np.rint(1e6 * values).astype("M8[us]")
    return bins, values

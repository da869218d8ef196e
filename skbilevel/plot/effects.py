"""Evaluates the terms of a fitted additive model along their columns."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import expit
from sklearn.base import BaseEstimator
from sklearn.utils import Bunch

from skbilevel.additive.bases import without
from skbilevel.additive.fitted.lookup import LookupTerm
from skbilevel.linear.family import Link
from skbilevel.optim.arrays import Array, Matrix
from skbilevel.plot.grid import (
    Grid,
    column_grid,
    made_up_rows,
    nearest_points,
    row_grid,
    take_rows,
)
from skbilevel.plot.scales import MAX_LABELS
from skbilevel.tables.column import TEXT, Column
from skbilevel.tables.containers import as_table, read_column
from skbilevel.tables.schema import Field
from skbilevel.tuning.data.transformed import model_input
from skbilevel.tuning.data.validation import read_weights
from skbilevel.tuning.model.preprocessor import input_names
from skbilevel.tuning.model.term_makers import LEVELS, LINEAR, MISSING, term_makers
from skbilevel.tuning.protocols import Table
from skbilevel.tuning.reporting.contributions import FittedTerm, by_columns

_CURVE_POINTS, _PAIR_POINTS = 200, 40
# The rug has a tick for each percentile.
_RUG = np.linspace(0, 1, 101)
# Residuals are averaged in this many bins, or in fewer if one would have too few rows.
_N_BINS, _MIN_BIN_ROWS = 12, 25
# Beyond this many rows, a sample gives the same picture.
_MAX_ROWS = 20_000
_HOUR = 3600.0
_WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_MONTHS = ("Jan", "Mar", "May", "Jul", "Sep", "Nov")
# By the length of a cycle in hours, the most first: the unit of its axis, its label,
# and the names of its equal stretches.
_CYCLE_AXES = (
    (8000, 365.2425 * 2 * _HOUR, "month", _MONTHS),
    (100, 24 * _HOUR, "weekday", _WEEKDAYS),
    (0, _HOUR, "hour", ()),
)


def _rug(seen: Array) -> Array:
    known = np.sort(seen[np.isfinite(seen)])
    return np.asarray(known[(_RUG * (len(known) - 1)).astype(int)])


class TermEffects:
    """The effects of a search's terms, over the range of some rows."""

    def __init__(
        self,
        search: BaseEstimator,
        X: Table,
        y: Table | None,
        sample_weight: Table | None,
    ) -> None:
        self._search, self._table, self._y = search, as_table(X), y
        n_rows = self._table.shape[0]
        if y is not None and len(np.asarray(y)) != n_rows:
            raise ValueError(f"y must have one entry for each of the {n_rows} rows.")
        self._weights = read_weights("sample_weight", sample_weight, n_rows)
        if n_rows > _MAX_ROWS:
            rows = np.random.default_rng(0).choice(n_rows, _MAX_ROWS, replace=False)
            self._table, self._weights = (
                take_rows(self._table, rows),
                self._weights[rows],
            )
            self._y = None if y is None else np.asarray(y)[rows]
        self._positions = {name: j for j, name in enumerate(input_names(search))}
        self._terms = self._read_terms()
        self._design = self._transform(self._table)

    def of(self, name: str) -> Bunch:
        """Return one term's effect, as `TermDisplay` takes it."""
        term = self._terms[name]
        positions = [self._position(column) for column in term.columns]
        if positions and None not in positions:
            grids, design = self._along_columns(term, positions)  # type: ignore[arg-type]
        else:
            grids = [self._own_grid(term)]
            design = self._design[grids[0].rows]
        shape, seen = [len(grid.values) for grid in grids], grids[0].seen
        effect = Bunch(
            name=name,
            grid_values=[grid.values for grid in grids],
            labels=self._labels(term) if len(grids) > 1 else [grids[0].label],
            effect=term.contributions(design).reshape(*shape, -1),
            std=term.deviations(design).reshape(*shape, -1),
            dof=self._search.term_dof_[name],
            ticks=[grid.ticks for grid in grids],
            ratio=self._ratio,
        )
        if len(grids) == 1 and seen is not None:
            effect.update(self._of_rows(term, seen))
        if len(grids) == 2:
            points = np.array([nearest_points(grid) for grid in grids])
            effect.counts, is_placed = np.zeros(shape), points.min(axis=0) >= 0
            np.add.at(
                effect.counts, tuple(points[:, is_placed]), self._weights[is_placed]
            )
            effect.rugs = [None if g.seen is None else _rug(g.seen) for g in grids]
        return effect

    def _read_terms(self) -> dict[str, Any]:
        return {name: FittedTerm(**t) for name, t in self._search._terms_.items()}

    def _transform(self, rows: Any) -> Matrix:
        return by_columns(model_input(self._search.best_estimator_, rows))

    def _labels(self, term: Any) -> list[str]:
        return list(term.columns)

    def _position(self, name: str) -> int | None:
        """Find a column of X, whose name a ColumnTransformer may have prefixed."""
        while name not in self._positions and "__" in name:
            name = name.partition("__")[2]
        return self._positions.get(name)

    def _along_columns(
        self, term: FittedTerm, positions: Sequence[int]
    ) -> tuple[list[Grid], Matrix]:
        n_points = _CURVE_POINTS if len(positions) == 1 else _PAIR_POINTS
        grids = [self._grid(term, j, n_points) for j in positions]
        indices = np.indices([len(grid.values) for grid in grids])
        points = zip(grids, indices.reshape(len(grids), -1), strict=True)
        rows = made_up_rows(self._table, dict(zip(positions, points, strict=True)))
        return grids, self._transform(rows)

    def _read(self, position: int) -> Column:
        """Read a column of X as the step that makes its terms does."""
        column = read_column(self._table, position)
        for _, step in term_makers(self._search.best_estimator_):
            for j, field in enumerate(getattr(step, "_fields", ())):
                is_named = hasattr(step, "feature_names_in_")
                if self._position(field["name"]) == position and (
                    is_named or step.n_features_in_ == len(self._positions)
                ):
                    with suppress(ValueError):  # an earlier step has converted it
                        return step._read_column(j, column)
        return column

    def _grid(self, term: Any, position: int, n_points: int) -> Grid:
        column = self._read(position)
        has_levels = column.kind == TEXT or any(
            LEVELS in other.kinds and self._position(other.columns[0]) == position
            for other in self._terms.values()
            if other.columns
        )
        if not term.cycle or has_levels:
            max_levels = MAX_LABELS if n_points == _PAIR_POINTS else _MAX_ROWS
            return column_grid(column, has_levels, n_points, max_levels)
        origin, period = term.cycle
        _, unit, label, names = next(a for a in _CYCLE_AXES if period > a[0] * _HOUR)
        grid = row_grid((column.as_numbers() - origin) % period / unit, n_points, label)
        if not names:
            return grid
        places = np.arange(len(names)) * round(period / unit) / len(names)
        if names is _WEEKDAYS:  # at the rows' usual time of day
            places += np.median(grid.values % 1)
        return grid._replace(ticks=(places, names))

    def _own_grid(self, term: FittedTerm) -> Grid:
        """Place the rows for a term whose columns an earlier step made."""
        if LINEAR in term.kinds:
            line: Any = self._design[:, [term.index[term.kinds.index(LINEAR)]]]
            places = line.toarray() if sparse.issparse(line) else line
            return row_grid(places[:, 0], _CURVE_POINTS, "standardised value")
        ranks = term.contributions(self._design)[:, 0].argsort().argsort()
        return row_grid(ranks / len(ranks), _CURVE_POINTS, "rows, by their effect")

    def _of_rows(self, term: FittedTerm, seen: Array) -> dict[str, object]:
        """Return the rug, the effect of a missing value, and the partial residuals."""
        (known,) = np.nonzero(np.isfinite(seen) & (self._weights > 0))
        order = known[np.argsort(seen[known], kind="stable")]
        found: dict[str, object] = {"rug": _rug(seen)}
        if MISSING in term.kinds and np.isnan(seen).any():
            row = self._design[[np.isnan(seen).argmax()]]
            found["missing"] = term.contributions(row)[0], term.deviations(row)[0]
        if self._residuals is not None:
            # Equal values share a bin.
            n_bins = min(_N_BINS, max(len(order) // _MIN_BIN_ROWS, 1))
            ranks = np.searchsorted(seen[order], seen[order])
            starts = np.unique(ranks * n_bins // len(order), return_index=True)[1]
            residuals, slopes = self._residuals
            partial = slopes * term.contributions(self._design)[:, 0] + residuals
            totals = [
                np.add.reduceat((v * self._weights)[order], starts)
                for v in (partial, slopes)
            ]
            middles = (starts + np.append(starts[1:], len(order))) // 2
            found["residuals"] = seen[order[middles]], totals[0] / totals[1]
        return found

    @cached_property
    def _margins(self) -> Array:
        terms = self._search.predict_terms(self._table)
        return np.asarray(self._search.term_intercept_ + sum(terms.values()))

    @cached_property
    def _ratio(self) -> str | None:
        """What the exponential of an effect is called, if it has a meaning."""
        search = self._search
        if hasattr(search, "classes_"):
            return "odds ratio" if hasattr(search, "predict_proba") else None
        return "rate ratio" if self._has_log_link() else None

    def _has_log_link(self) -> bool:
        margins = self._margins
        means = np.reshape(self._search.predict(self._table), margins.shape)
        rates = np.exp(np.fmin(margins, 700))
        return bool(np.abs(means - margins).max() > np.abs(means - rates).max())

    @cached_property
    def _residuals(self) -> tuple[Array, Array] | None:
        """Each row's residual, and the slope of its prediction in its margin."""
        search = self._search
        if self._y is None or np.ndim(search.term_intercept_):
            return None
        y = np.asarray(self._y).ravel()
        if hasattr(search, "predict_proba"):
            means = expit(self._margins)
            return (y == search.classes_[1]) - means, means * expit(-self._margins)
        if hasattr(search, "classes_"):
            return None
        means = np.ravel(search.predict(self._table))
        return y - means, means if self._ratio else np.ones(len(y))


class LookupEffects(TermEffects):
    """The same for an additive estimator, whose design is the places on its axes."""

    def _read_terms(self) -> dict[str, Any]:
        terms: dict[str, LookupTerm] = self._search._lookup_terms()
        self._mains = {t.axes[0]: (n, t) for n, t in terms.items() if not t.knots}
        return terms

    def _transform(self, rows: Any) -> Matrix:
        return np.asarray(self._search._places(rows, is_quiet=True))

    def _has_log_link(self) -> bool:
        return self._search._loss().family.link is Link.LOG

    def _labels(self, term: Any) -> list[str]:
        return [self._mains[axis][0] for axis in term.axes]

    def _along_columns(
        self, term: Any, positions: Sequence[int]
    ) -> tuple[list[Grid], Matrix]:
        # Each axis is placed by itself, since two may be cycles of one date.
        n_points, grids, places = (
            _CURVE_POINTS if len(positions) == 1 else _PAIR_POINTS,
            [],
            [],
        )
        for axis, j in zip(term.axes, positions, strict=True):
            grids.append(grid := self._grid(self._mains[axis][1], j, n_points))
            rows = made_up_rows(self._table, {j: (grid, np.arange(len(grid.values)))})
            places.append(self._transform(rows)[:, axis])
        meshes = np.reshape(np.meshgrid(*places, indexing="ij"), (len(places), -1))
        design = np.zeros((meshes.shape[1], len(self._mains)))
        design[:, term.axes] = meshes.T
        return grids, design

    def _read(self, position: int) -> Column:
        field = Field(**self._search._fields_[position])
        column = field.read(read_column(self._table, position), is_strict=False)[0]
        if field.is_categorical:
            return column
        axis = next(a for a in self._search._axes_ if a["position"] == position)
        sentinels = tuple(v for v in axis["specials"] if not np.isnan(v))
        return Column(column.kind, without(sentinels, column.as_numbers()))

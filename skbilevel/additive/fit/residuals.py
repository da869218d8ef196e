"""Fits the noise of a regressor to the rows that its folds held out."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from skbilevel.additive.binned.model import Model
from skbilevel.additive.fit.fitting import Fitted
from skbilevel.additive.fit.groups import nested_axes
from skbilevel.additive.fit.scale import fit_noise
from skbilevel.additive.fitted.margin_variance import MarginVariance
from skbilevel.linear.bands import Bands
from skbilevel.optim.arrays import Array

# The noise is fitted to at most so many held-out rows, and along so many axes.
_MAX_ROWS, _MAX_AXES = 20_000, 12
# Of about so many of those rows, this share have no more than the usual variance.
_N_PROBED, _USUAL = 500, 0.9


def describe_noise(
    fitted: Fitted,
    terms: Mapping[str, dict[str, Any]],
    bands: Bands,
    variance: MarginVariance,
    are_held_out: bool,
) -> dict[str, Any]:
    """Return the fitted attributes, given whether the folds held out whole groups."""
    model, (_, _, index, margins) = fitted.model, fitted.held_out
    kept = slice(None, None, 1 + len(index) // _MAX_ROWS)
    rows, margins = index[kept], margins[:, kept]
    counts = model.counts[rows] / np.bincount(rows)[rows]  # splits may repeat a row
    own = replace(model, rows=model.rows.take(rows), counts=counts)
    clusters, nested, column = bands.clusters, list[int](), None
    if clusters and are_held_out:
        nested, column = nested_axes(model, clusters.groups)
    # A scale that is fitted along a date says nothing of later dates.
    by_importance = dict.fromkeys(j for term in terms.values() for j in term["axes"])
    axes = [j for j in by_importance if j not in {*nested, *model.table.trends}]
    codes = own.rows.design.matrix.codes[: len(model.table.axes)]
    places = np.array(codes, float).T[:: 1 + len(rows) // _N_PROBED]
    new = places.copy()
    new[:, nested] = [model.table.axes[j].n_bins - 1 for j in nested]
    groups = clusters.groups[rows] if clusters else None
    found: dict[str, Any] = {"_noise_": _fit(own, axes, margins, groups, variance(new))}
    if column is not None:
        margins = _within_groups(bands)[:, rows]
        noise = _fit(own, axes, margins, None, variance(places))
        found["_known_groups_"] = [column, model.table.axes[column].n_bins - 1, noise]
    return found


def _fit(
    model: Model,
    axes: list[int],
    margins: Array,
    groups: Array | None,
    variances: Array,
) -> list[dict[str, Any]]:
    """Return the noise of each target."""
    usual = np.quantile(variances, _USUAL, axis=0).tolist()
    by_target = zip(model.loss.predict(margins), model.rows.target, usual, strict=True)
    return [
        vars(
            replace(fit_noise(model, axes[:_MAX_AXES], means, y, groups), included=own)
        )
        for means, y, own in by_target
    ]


def _within_groups(bands: Bands) -> Array:
    """Return the margins if each row had had no say in its own group's effect."""
    scatter, clusters = bands.scatter, bands.clusters
    assert clusters is not None, "X has the groups' column"
    totals = np.array([np.bincount(clusters.groups, own) for own in scatter.weights])
    others = totals[:, clusters.groups] - scatter.weights / scatter.counts
    steps = scatter.gradients / scatter.counts
    return np.asarray(
        scatter.state.image[0] + steps / (others + bands.penalty[clusters.columns[0]])
    )

"""The posterior variance of a whole margin, from arrays that a model can store."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from skbilevel.additive.binned.components import interpolate
from skbilevel.additive.binned.model import Model
from skbilevel.linear.bands import Bands
from skbilevel.optim.arrays import Array
from skbilevel.tuning.model.term_makers import LEVELS

_BATCH_ROWS = 1024


@dataclass(frozen=True, eq=False)
class MarginVariance:
    """An estimator holds it as a plain dict. Variances are for a dispersion of 1."""

    #: For each part but the wide categories: its columns, and for each of its axes the
    #: number, each bin's place in a table of factors, that table, and each column's
    #: factor.
    parts: list[tuple[Array, list[tuple[int, Array, Array, Array]]]]
    #: For each category: its axis, each bin's own variance, and if it was eliminated,
    #: what each bin takes off the joint columns.
    categories: list[tuple[int, Array, Array | None]]
    joint: Array
    #: A square root of the joint columns' covariance, and the others' variances.
    roots: Array
    variances: Array
    dispersions: Array
    #: For each axis, what a value in its last bin adds, and the number of that bin. In
    #: format 3, `categories` hold the first.
    unseen: Array | None = None
    lasts: Array | None = None

    @classmethod
    def of(cls, model: Model, bands: Bands, spreads: Array) -> MarginVariance:
        """Keep what the places of a row on the axes do not tell.

        `spreads` has the variance of each axis's terms over the rows. It is that of the
        error where a value is unlike any that fit saw.
        """
        factors, table = bands.factors, model.table
        parts: list[Any] = []
        categories: list[Any] = []
        unseen = spreads / bands.dispersions.mean()
        own = ~factors.hessian.joint * factors.own_variances
        for (key, block), span in zip(
            model.blocks.items(), model.spans.values(), strict=True
        ):
            if not key.axes:
                continue
            columns, first, j = (
                np.arange(span.start, span.stop),
                block.tables[0],
                key.axes[0],
            )
            if len(key.axes) == 2:
                sides = []
                for axis, pick in zip(key.axes, table.products(key)[1:], strict=True):
                    values, _, places = table.factors[axis]
                    pick = pick[: block.width]
                    sides.append(
                        (axis, places, values[: pick.max() + 1].T.copy(), pick)
                    )
                parts.append((columns, sides))
            elif not sparse.issparse(first):
                bins = np.arange(first.shape[1])
                parts.append((columns, [(j, bins, first.T.copy(), block.picks[0])]))
            if key.kind == LEVELS:
                by_bin, taken = np.zeros((table.axes[j].n_bins, len(own))), None
                if sparse.issparse(first):
                    by_bin += first.power(2).T @ factors.own_variances[:, columns].T
                if np.array_equal(columns, factors.hessian.levels):
                    taken = np.stack([first.T @ e for e in factors.eliminated], axis=1)
                if table.axes[j].labels:
                    spread = (bands.spread(columns) / bands.dispersions).mean()
                    unseen[j] = max(unseen[j], spread)
                categories.append((j, by_bin, taken))
        lasts = np.array([axis.n_bins - 1 for axis in table.axes])
        roots = bands.roots.astype(np.float32)
        return cls(
            parts,
            categories,
            factors.hessian.joint,
            roots,
            own,
            bands.dispersions,
            unseen,
            lasts,
        )

    def __call__(self, places: Array) -> Array:
        """Return shape (n_rows, n_outputs)."""
        tops = range(0, len(places), _BATCH_ROWS)
        return np.vstack([self._batch(places[top : top + _BATCH_ROWS]) for top in tops])

    def _batch(self, places: Array) -> Array:
        total = np.zeros((len(places), len(self.roots)))
        rows, numbers = (
            np.zeros((len(places), self.joint.sum())),
            np.cumsum(self.joint) - 1,
        )
        rows[:, -1] = 1.0
        for columns, sides in self.parts:
            values = np.ones((len(places), len(columns)))
            for axis, knots, table, pick in sides:
                values *= interpolate(table, interpolate(knots, places[:, axis]))[
                    :, pick
                ]
            is_joint = self.joint[columns]
            rows[:, numbers[columns[is_joint]]] = values[:, is_joint]
            total += np.square(values) @ self.variances[:, columns].T
        if self.unseen is not None:
            total += (places == self.lasts) @ self.unseen[:, None]
        by_block = rows[:, None]
        for axis, by_bin, taken in self.categories:
            total += interpolate(by_bin, places[:, axis])
            if taken is not None:
                by_block = by_block - interpolate(taken, places[:, axis])
        total += np.square(by_block.swapaxes(0, 1) @ self.roots).sum(axis=2).T
        return np.asarray(total * self.dispersions)

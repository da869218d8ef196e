"""Sorts checked chunks into the cells that the client takes for rows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from skbilevel.linear.design import make_design
from skbilevel.linear.sharded.cluster import Cluster
from skbilevel.linear.sharded.design import Chunk, Shards
from skbilevel.optim.arrays import Array
from skbilevel.tuning.adapter import InnerModel
from skbilevel.tuning.data import encode_target
from skbilevel.tuning.sharded.parts import Census
from skbilevel.tuning.sharded.splitting import Splitting
from skbilevel.tuning.shrinkage import N_TURNS
from skbilevel.tuning.weights import sum_by


class Cells(NamedTuple):
    """Sharded rows, with each cell's label or mean target, and its fold."""

    shards: Shards
    y: Array
    folds: Array


class _Tally(NamedTuple):
    """Sums over each of a chunk's cells."""

    keys: Array
    totals: Array
    counts: Array
    #: The weighted sums of a regression's targets; unweighted if each row is a cell.
    sums: Array
    extremes: Array


@dataclass(frozen=True, eq=False)
class Sorter:
    """A row's key is made of its turn or number, its fold and its class."""

    model: InnerModel
    classes: Array | None
    splitting: Splitting
    is_by_row: bool

    @property
    def _n_classes(self) -> int:
        return 1 if self.classes is None else len(self.classes)

    def _codes(self, labels: Array) -> Array:
        if self.classes is None:
            return np.zeros(len(labels), np.intp)
        return np.searchsorted(self.classes, labels)

    def sort(self, cluster: Cluster, checked: list[Any], census: list[Census]) -> Cells:
        """Return the cells of some chunks."""
        counts = np.zeros((len(census), self._n_classes), np.intp)
        strata = [self._codes(c.labels) * self.splitting.is_stratified for c in census]
        for row, own, each in zip(counts, strata, census, strict=True):
            np.add.at(row, own, each.counts)
        order = np.array(list(dict.fromkeys(np.concatenate(strata))))
        befores = [cluster.place(row) for row in np.cumsum(counts, axis=0) - counts]
        keyed = partial(self._keys, counts.sum(axis=0), order)
        keys = cluster.map(keyed, checked, befores)
        chunks = cluster.map(self._chunk, checked, keys)
        tallies = cluster.gather(cluster.map(self._tally, chunks, keys))
        return self._cells(cluster, chunks, census, tallies)

    def _keys(self, totals: Array, order: Array, checked: Any, before: Array) -> Array:
        codes = self._codes(checked[1])
        strata = codes * self.splitting.is_stratified
        folds = self.splitting.folds(strata, before, totals, order)
        numbers = before.sum() + np.arange(len(codes))
        kinds = folds * self._n_classes + codes
        if self.is_by_row:
            return np.asarray(numbers * self._n_kinds + kinds)
        return np.asarray(kinds * N_TURNS + numbers % N_TURNS)

    @property
    def _n_kinds(self) -> int:
        return self.splitting.n_splits * self._n_classes

    def _chunk(self, checked: Any, keys: Array) -> Chunk:
        X, y, weights = checked
        loss = self.model.convex_loss(self._n_classes)
        places = np.unique(keys, return_inverse=True)[1]
        target = encode_target(loss, self.classes, y)[0]
        return Chunk(make_design(X, False).matrix, target, weights, places)

    def _tally(self, chunk: Chunk, keys: Array) -> _Tally:
        keys, target = np.unique(keys), chunk.target
        add = partial(sum_by, chunk.places, size=len(keys))
        summed = target[: len(target) if self.classes is None else 1]
        return _Tally(
            keys,
            add(chunk.weights),
            add(chunk.weights > 0),
            add(summed if self.is_by_row else summed * chunk.weights),
            np.stack([target.min(axis=1), target.max(axis=1)], axis=1),
        )

    def _cells(
        self,
        cluster: Cluster,
        chunks: list[Any],
        census: list[Census],
        tallies: list[_Tally],
    ) -> Cells:
        listed, totals, counts, sums, extremes = (
            np.concatenate(column, axis=-1) for column in zip(*tallies, strict=True)
        )
        keys, cells = np.unique(listed, return_inverse=True)
        totals, counts, sums = (
            sum_by(cells, values, len(keys)) for values in (totals, counts, sums)
        )
        shards = Shards(
            cluster,
            chunks,
            np.split(cells, np.cumsum([len(tally.keys) for tally in tallies])[:-1]),
            totals,
            counts,
            (sum(each.shape[0] for each in census), census[0].shape[1]),
            sum(each.size for each in census),
            np.result_type(*{each.dtype for each in census}),
            np.stack([extremes.min(axis=1), extremes.max(axis=1)], axis=1),
        )
        kinds = keys % self._n_kinds if self.is_by_row else keys // N_TURNS
        folds, codes = np.divmod(kinds, self._n_classes)
        if self.classes is not None:
            return Cells(shards, self.classes[codes], folds)
        if not self.is_by_row:  # a cell of no weight needs some valid target
            means = sums / np.where(totals, totals, 1)
            sums = np.where(totals, means, shards.extremes[:, 1:])
        return Cells(shards, sums.T, folds)

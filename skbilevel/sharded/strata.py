"""Sorts checked chunks into the strata that the client takes for rows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from skbilevel.linear.design import make_design
from skbilevel.optim.arrays import Array, Matrix
from skbilevel.sharded.chunks import ChunkSummary
from skbilevel.sharded.cluster import Cluster, Future
from skbilevel.sharded.design import Chunk, Shards
from skbilevel.sharded.splitting import ChunkedKFold
from skbilevel.tuning.data.rows import encode_target
from skbilevel.tuning.hyperparameters.weight_map import sum_by
from skbilevel.tuning.model.adapter import ModelSpec
from skbilevel.tuning.objective.cross_validation import MIN_NESTED_SPLITS


class Strata(NamedTuple):
    """Sharded rows, with each stratum's label or mean target, and its fold."""

    shards: Shards
    y: Array
    folds: Array


class _StratumSums(NamedTuple):
    """Sums over each of a chunk's strata."""

    keys: Array
    totals: Array
    counts: Array
    #: The weighted sums of a regression's targets; unweighted if each row is a stratum.
    sums: Array
    extremes: Array


@dataclass(frozen=True, eq=False)
class Stratifier:
    """Gives each row the key of its stratum.

    The key is made of the row's fold, its class, and either its own number or, for
    nested cross-validation, the remainder of that number.
    """

    model: ModelSpec
    classes: Array | None
    splitter: ChunkedKFold
    is_by_row: bool

    @property
    def _n_classes(self) -> int:
        return 1 if self.classes is None else len(self.classes)

    def _codes(self, labels: Array) -> Array:
        if self.classes is None:
            return np.zeros(len(labels), np.intp)
        return np.searchsorted(self.classes, labels)

    def stratify(
        self, cluster: Cluster, checked: list[Future], summaries: list[ChunkSummary]
    ) -> Strata:
        """Return the strata of some chunks."""
        counts = np.zeros((len(summaries), self._n_classes), np.intp)
        by_class = [
            self._codes(c.labels) * self.splitter.is_stratified for c in summaries
        ]
        for row, own, each in zip(counts, by_class, summaries, strict=True):
            np.add.at(row, own, each.counts)
        order = np.array(list(dict.fromkeys(np.concatenate(by_class))))
        befores = [cluster.place(row) for row in np.cumsum(counts, axis=0) - counts]
        keyed = partial(self._keys, counts.sum(axis=0), order)
        keys = cluster.map(keyed, checked, befores)
        chunks = cluster.map(self._chunk, checked, keys)
        chunk_sums = cluster.gather(cluster.map(self._sum_up, chunks, keys))
        return self._strata(cluster, chunks, summaries, chunk_sums)

    def _keys(
        self,
        totals: Array,
        order: Array,
        checked: tuple[Matrix, Array, Array],
        before: Array,
    ) -> Array:
        codes = self._codes(checked[1])
        by_class = codes * self.splitter.is_stratified
        folds = self.splitter.folds(by_class, before, totals, order)
        numbers = before.sum() + np.arange(len(codes))
        kinds = folds * self._n_classes + codes
        if self.is_by_row:
            return np.asarray(numbers * self._n_kinds + kinds)
        return np.asarray(kinds * MIN_NESTED_SPLITS + numbers % MIN_NESTED_SPLITS)

    @property
    def _n_kinds(self) -> int:
        return self.splitter.n_splits * self._n_classes

    def _chunk(self, checked: tuple[Matrix, Array, Array], keys: Array) -> Chunk:
        X, y, weights = checked
        loss = self.model.convex_loss(self._n_classes)
        places = np.unique(keys, return_inverse=True)[1]
        target = encode_target(loss, self.classes, y)[0]
        return Chunk(make_design(X, False).matrix, target, weights, places)

    def _sum_up(self, chunk: Chunk, keys: Array) -> _StratumSums:
        keys, target = np.unique(keys), chunk.target
        add = partial(sum_by, chunk.places, size=len(keys))
        summed = target[: len(target) if self.classes is None else 1]
        return _StratumSums(
            keys,
            add(chunk.weights),
            add(np.ones(len(chunk.weights))),
            add(summed if self.is_by_row else summed * chunk.weights),
            np.stack([target.min(axis=1), target.max(axis=1)], axis=1),
        )

    def _strata(
        self,
        cluster: Cluster,
        chunks: list[Future],
        summaries: list[ChunkSummary],
        chunk_sums: list[_StratumSums],
    ) -> Strata:
        listed, totals, counts, sums, extremes = (
            np.concatenate(column, axis=-1) for column in zip(*chunk_sums, strict=True)
        )
        keys, strata = np.unique(listed, return_inverse=True)
        totals, counts, sums = (
            sum_by(strata, values, len(keys)) for values in (totals, counts, sums)
        )
        shards = Shards(
            cluster,
            chunks,
            np.split(strata, np.cumsum([len(each.keys) for each in chunk_sums])[:-1]),
            totals,
            counts,
            (sum(each.shape[0] for each in summaries), summaries[0].shape[1]),
            sum(each.size for each in summaries),
            np.result_type(*{each.dtype for each in summaries}),
            np.stack([extremes.min(axis=1), extremes.max(axis=1)], axis=1),
        )
        kinds = keys % self._n_kinds if self.is_by_row else keys // MIN_NESTED_SPLITS
        folds, codes = np.divmod(kinds, self._n_classes)
        if self.classes is not None:
            return Strata(shards, self.classes[codes], folds)
        if not self.is_by_row:  # a stratum of no weight needs some valid target
            means = sums / np.where(totals, totals, 1)
            sums = np.where(totals, means, shards.extremes[:, 1:])
        return Strata(shards, sums.T.reshape(-1, *summaries[0].target_shape), folds)

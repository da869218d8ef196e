"""Aligns the chunks of X, y and the weights, and checks them on the workers."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np
from sklearn.utils import check_array

from skbilevel.optim.arrays import Array, Matrix
from skbilevel.sharded.cluster import Cluster, Future
from skbilevel.sharded.collections import joint_blocks
from skbilevel.tuning.data.validation import X_FORMAT, read_target, read_weights
from skbilevel.tuning.model.adapter import ModelSpec
from skbilevel.tuning.protocols import Table


class Names(NamedTuple):
    """What error messages call the three arguments."""

    X: str
    y: str
    weights: str


class Chunks(NamedTuple):
    """Futures of the chunks that have rows, with the same rows in each list."""

    X: list[Future]
    y: list[Future]
    weights: list[Future]


class ChunkSummary(NamedTuple):
    """What the client learns of a checked chunk."""

    shape: tuple[int, int]
    size: int
    dtype: np.dtype[np.floating]
    #: The labels in the order in which they first appear, and how often each does.
    labels: Array
    counts: Array
    #: The shape of one row's target.
    target_shape: tuple[int, ...]


def align_chunks(
    cluster: Cluster, arguments: Mapping[str, Table | None]
) -> dict[str, list[Future]]:
    """Load the first argument in chunks, and cut the others where it is cut."""
    (first, X), *others = arguments.items()
    blocks = joint_blocks({k: v for k, v in arguments.items() if v is not None})
    computed = iter(cluster.client.compute([b for own in blocks.values() for b in own]))
    loaded = {name: [next(computed) for _ in own] for name, own in blocks.items()}
    if first not in loaded:
        loaded[first] = cluster.map(_same, [cluster.place(X)])
    every = [future for own in loaded.values() for future in own]
    measured = iter(cluster.gather(cluster.map(_length, every)))
    lengths = {name: [next(measured) for _ in own] for name, own in loaded.items()}
    if not sum(lengths[first]):
        raise ValueError(f"{first} has no rows; at least one is needed.")
    ends = np.cumsum(lengths[first])
    spans = [(end - n, end) for n, end in zip(lengths[first], ends, strict=True) if n]
    chunks = {first: list(compress(loaded[first], lengths[first]))}
    for name, values in others:
        if name in loaded:
            chunks[name] = _recut(cluster, name, loaded[name], lengths[name], spans)
        else:
            chunks[name] = _upload(cluster, name, values, spans)
    return chunks


def _same(values: Table) -> Table:
    return values


def _length(chunk: Table) -> int:
    return int(np.shape(chunk)[0])


def _upload(
    cluster: Cluster, name: str, values: Table | None, spans: list[tuple[int, int]]
) -> list[Future]:
    if values is None or np.isscalar(values):
        return [cluster.place(values)] * len(spans)
    array = np.asarray(values)
    _check_length(name, len(array), spans[-1][1])
    return [cluster.place(array[top:end]) for top, end in spans]


def _recut(
    cluster: Cluster,
    name: str,
    futures: list[Future],
    lengths: list[int],
    spans: list[tuple[int, int]],
) -> list[Future]:
    _check_length(name, sum(lengths), spans[-1][1])
    ends = np.cumsum(lengths)
    pieces, cuts = [], []
    for top, end in spans:
        first, last = np.searchsorted(ends, [top, end - 1], side="right")
        pieces.append(futures[first : last + 1])
        skipped = ends[first] - lengths[first]
        cuts.append(cluster.place(slice(top - skipped, end - skipped)))
    return cluster.map(_join, pieces, cuts)


def _join(pieces: list[Array], cut: slice) -> Array:
    return np.concatenate([np.asarray(piece) for piece in pieces if len(piece)])[cut]


def _check_length(name: str, length: int, n_rows: int) -> None:
    if length != n_rows:
        raise ValueError(
            f"{name} has {length} rows, which is inconsistent with the {n_rows} of its "
            "X; pass one entry for each row."
        )


def check_chunks(
    cluster: Cluster, model: ModelSpec, chunks: Chunks, names: Names
) -> tuple[list[Future], list[ChunkSummary]]:
    """Return futures of valid (X, y, weights), and a summary of each."""
    checked = cluster.map(partial(_check, model, names), *chunks)
    summaries = cluster.gather(
        cluster.map(partial(_count, model.is_classifier), checked)
    )
    if len(widths := {each.shape[1] for each in summaries}) > 1:
        raise ValueError(
            f"The chunks of {names.X} have {sorted(widths)} columns; give all of them "
            "the same ones."
        )
    return checked, summaries


def _check(
    model: ModelSpec, names: Names, X: Table, y: Table, weights: Table | None
) -> tuple[Matrix, Array, Array]:
    matrix = check_array(X, input_name=names.X, **X_FORMAT)
    weights = read_weights(names.weights, weights, matrix.shape[0], allow_all_zero=True)
    return matrix, read_target(model, y), weights


def _count(is_classifier: bool, checked: tuple[Matrix, Array, Array]) -> ChunkSummary:
    X, y, _ = checked
    labels, first, counts = np.unique(
        y if is_classifier else np.zeros(len(y)), return_index=True, return_counts=True
    )
    order = np.argsort(first)
    return ChunkSummary(
        X.shape, X.size, X.dtype, labels[order], counts[order], y.shape[1:]
    )

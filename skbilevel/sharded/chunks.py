"""Lines up the chunks of X, y and the weights, and checks them on the workers."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils import check_array

from skbilevel.optim.arrays import Array, Matrix
from skbilevel.sharded.cluster import Cluster, Future, is_dask
from skbilevel.tuning.data.dataset import Sample
from skbilevel.tuning.data.validation import read_target, read_weights
from skbilevel.tuning.model.adapter import ModelSpec
from skbilevel.tuning.model.pipeline import X_FORMAT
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


def check_collection(values: object) -> None:
    """Refuse a Dask collection that has no rows, such as a bag."""
    if is_dask(values) and not hasattr(type(values), "ndim"):
        raise TypeError(
            "Dask input must be an array, a frame or a series; got a "
            f"{type(values).__name__}."
        )


def row_blocks(X: Any) -> list[Any]:
    """Return a Dask collection as delayed blocks of whole rows."""
    check_collection(X)
    if not hasattr(X, "rechunk"):
        return list(X.to_delayed())
    if any(len(chunks) > 1 for chunks in X.chunks[1:]):
        X = X.rechunk(dict.fromkeys(range(1, X.ndim), -1))
    return list(X.to_delayed().ravel())


def align_chunks(cluster: Cluster, sample: Sample, names: Names) -> Chunks:
    """Load the chunks, and cut y and the weights where X is cut."""
    X, lengths = _load(cluster, sample.X)
    if not sum(lengths):
        raise ValueError(f"{names.X} has no rows; at least one is needed.")
    if sample.y is None:
        raise ValueError("fit requires y to be passed, but the target y is None.")
    ends = np.cumsum(lengths)
    spans = [(end - n, end) for n, end in zip(lengths, ends, strict=True) if n]
    return Chunks(
        [chunk for chunk, length in zip(X, lengths, strict=True) if length],
        _cut(cluster, names.y, sample.y, spans),
        _cut(cluster, names.weights, sample.weights, spans),
    )


def _load(cluster: Cluster, values: Table) -> tuple[list[Future], list[int]]:
    if is_dask(values):
        futures = cluster.client.compute(row_blocks(values))
    else:
        futures = cluster.map(_same, [cluster.place(values)])
    return futures, cluster.gather(cluster.map(_length, futures))


def _same(values: Table) -> Table:
    return values


def _length(chunk: Table) -> int:
    return int(np.shape(chunk)[0])


def _cut(
    cluster: Cluster, name: str, values: Table | None, spans: list[tuple[int, int]]
) -> list[Future]:
    if values is None or np.isscalar(values):
        return [cluster.place(values)] * len(spans)
    if not is_dask(values):
        values = np.asarray(values)
        _check_length(name, len(values), spans[-1][1])
        return [cluster.place(values[top:end]) for top, end in spans]
    futures, lengths = _load(cluster, values)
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
    return ChunkSummary(X.shape, X.size, X.dtype, labels[order], counts[order])

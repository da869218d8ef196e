"""Lines up the chunks of X, y and the weights, and checks them on the workers."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn.utils import check_array

from skbilevel.linear.sharded.cluster import Cluster, is_dask
from skbilevel.optim.arrays import Array
from skbilevel.tuning.adapter import InnerModel
from skbilevel.tuning.data import X_FORMAT, read_target, read_weights
from skbilevel.tuning.inputs import Sample


class Parts(NamedTuple):
    """Futures of the chunks that have rows, with the same rows in each list."""

    X: list[Any]
    y: list[Any]
    weights: list[Any]


class Census(NamedTuple):
    """What the client learns of a checked chunk."""

    shape: tuple[int, int]
    size: int
    dtype: Any
    #: The labels in the order in which they first appear, and how often each does.
    labels: Array
    counts: Array


def check_collection(values: Any) -> None:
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


def line_up(cluster: Cluster, sample: Sample, names: Sample) -> Parts:
    """Load the chunks, and cut y and the weights where X is cut."""
    X, lengths = _load(cluster, sample.X)
    if not sum(lengths):
        raise ValueError(f"{names.X} has no rows; at least one is needed.")
    if sample.y is None:
        raise ValueError("fit requires y to be passed, but the target y is None.")
    ends = np.cumsum(lengths)
    spans = [(end - n, end) for n, end in zip(lengths, ends, strict=True) if n]
    return Parts(
        [chunk for chunk, length in zip(X, lengths, strict=True) if length],
        _cut(cluster, names.y, sample.y, spans),
        _cut(cluster, names.weights, sample.weights, spans),
    )


def _load(cluster: Cluster, values: Any) -> tuple[list[Any], list[int]]:
    if is_dask(values):
        futures = cluster.client.compute(row_blocks(values))
    else:
        futures = cluster.map(_same, [cluster.place(values)])
    return futures, cluster.gather(cluster.map(_length, futures))


def _same(values: Any) -> Any:
    return values


def _length(chunk: Any) -> int:
    return int(np.shape(chunk)[0])


def _cut(
    cluster: Cluster, name: str, values: Any, spans: list[tuple[int, int]]
) -> list[Any]:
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


def _join(pieces: list[Any], cut: slice) -> Array:
    return np.concatenate([np.asarray(piece) for piece in pieces if len(piece)])[cut]


def _check_length(name: str, length: int, n_rows: int) -> None:
    if length != n_rows:
        raise ValueError(
            f"{name} has {length} rows, which is inconsistent with the {n_rows} of its "
            "X; pass one entry for each row."
        )


def check_parts(
    cluster: Cluster, model: InnerModel, parts: Parts, names: Sample
) -> tuple[list[Any], list[Census]]:
    """Return futures of valid (X, y, weights), and a census of each."""
    checked = cluster.map(partial(_check, model, names), *parts)
    census = cluster.gather(cluster.map(partial(_count, model.is_classifier), checked))
    if len(widths := {each.shape[1] for each in census}) > 1:
        raise ValueError(
            f"The chunks of {names.X} have {sorted(widths)} columns; give all of them "
            "the same ones."
        )
    return checked, census


def _check(
    model: InnerModel, names: Sample, X: Any, y: Any, weights: Any
) -> tuple[Any, Array, Array]:
    X = check_array(X, input_name=names.X, **X_FORMAT)
    weights = read_weights(names.weights, weights, X.shape[0], may_vanish=True)
    return X, read_target(model, y), weights


def _count(is_classifier: bool, checked: tuple[Any, Array, Array]) -> Census:
    X, y, _ = checked
    labels, first, counts = np.unique(
        y if is_classifier else np.zeros(len(y)), return_index=True, return_counts=True
    )
    size = X.nnz if sparse.issparse(X) else X.size
    order = np.argsort(first)
    return Census(X.shape, size, X.dtype, labels[order], counts[order])

"""The arguments of a search's ``fit``, when X is a Dask array or frame."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from skbilevel.linear.sharded.cluster import Cluster
from skbilevel.optim.arrays import Array
from skbilevel.optim.backends.base import Backend
from skbilevel.tuning.adapter import InnerModel
from skbilevel.tuning.data import read_classes, read_weights
from skbilevel.tuning.features import Features, frame_names, has_transformers
from skbilevel.tuning.inputs import (
    Checked,
    Data,
    Sample,
    check_validation,
    compare_targets,
)
from skbilevel.tuning.metadata import Metadata
from skbilevel.tuning.sharded.cells import Cells, Sorter
from skbilevel.tuning.sharded.parts import Parts, check_collection, check_parts, line_up
from skbilevel.tuning.sharded.splitting import Splitting, read_splitting
from skbilevel.tuning.sharded.transformers import apply_steps, check_steps, fit_steps

_TRAIN = Sample("X", "y", "sample_weight")
_VALIDATION = Sample("X_val", "y_val", "sample_weight_val")


@dataclass(frozen=True, eq=False)
class ShardedData(Data):
    """Its rows are cells, and its transformers have been applied once for all folds."""

    features: Features

    @property
    def transforms_by_fold(self) -> bool:
        return False

    def _fit_features(
        self, rows: Array, params: dict[str, Any]
    ) -> tuple[Features, Any]:
        return self.features, self.train.X

    def _transform(self, features: Features, X: Any) -> Any:
        return X

    def _both_samples(self, features: Features, validation: Checked) -> Any:
        return self.train.X.above(validation.X)


def check_request(estimator: Any, backend: Backend, metadata: Metadata) -> None:
    """Refuse what cannot be sharded, before any data is read."""
    if backend.is_noisy:
        raise ValueError(
            f"backend={type(backend).__name__} draws batches from all the rows, so it "
            "cannot take Dask input; use 'f2ba', 'aid' or 'itd'."
        )
    check_steps(estimator)
    if extra := {*metadata.splitter, *metadata.transformers} - {"sample_weight"}:
        raise ValueError(
            f"fit cannot hand on {sorted(extra)} with Dask input; leave that out, and "
            "pass X_val and y_val to keep groups of rows apart."
        )


def read_sharded(
    owner: Any, model: InnerModel, train: Sample, validation: Sample, is_by_row: bool
) -> ShardedData:
    """Validate the data for the search `owner`, and record its columns there."""
    check_validation(validation)
    for values in (*train, *validation):
        check_collection(values)
    splitting = Splitting()
    if validation.X is None:
        splitting = read_splitting(owner.cv, model.is_classifier)
    cluster, names = Cluster(), _record_columns(owner, train.X, validation.X)
    parts = line_up(cluster, train, _TRAIN)
    fitted, X = fit_steps(cluster, owner.estimator, parts.X)
    final_names = names
    if has_transformers(fitted):
        final_names = cluster.gather(cluster.map(frame_names, X[:1]))[0]
    checked, census = check_parts(cluster, model, parts._replace(X=X), _TRAIN)
    del parts, X  # the chunks as they were given can go
    labels = np.concatenate([each.labels for each in census])
    classes = read_classes(model, labels, np.ones(len(labels)))
    cells = Sorter(model, classes, splitting, is_by_row).sort(cluster, checked, census)
    rows = _as_rows(train, cells, _TRAIN)
    read_classes(model, rows.y, rows.weights)
    held_out, splits = None, []
    if validation.X is None:
        splits = _splits(cells, splitting.n_splits)
    else:
        sorter = Sorter(model, classes, splitting, is_by_row)
        parts = line_up(cluster, validation, _VALIDATION)
        parts = parts._replace(X=apply_steps(cluster, fitted, parts.X))
        held_out = _as_rows(validation, _held_out(sorter, parts, rows), _VALIDATION)
    features = Features(fitted, rows.X.shape[1], final_names, names)
    return ShardedData(
        owner.estimator, model, names, rows, classes, held_out, splits, features
    )


def _record_columns(owner: Any, X: Any, X_val: Any) -> Array | None:
    names, others = frame_names(X), frame_names(X_val)
    if X.ndim == 2:
        owner.n_features_in_ = X.shape[1]
    if names is not None:
        owner.feature_names_in_ = names
    if names is not None and others is not None and not np.array_equal(names, others):
        raise ValueError("X_val must have the columns of X, in the same order.")
    return names


def _as_rows(given: Sample, cells: Cells, names: Sample) -> Checked:
    weights = read_weights(names.weights, cells.shards.totals, len(cells.y))
    return Checked(given, cells.shards, cells.y, weights)


def _splits(cells: Cells, n_splits: int) -> list[tuple[Array, Array]]:
    if n_splits > (n_rows := cells.shards.shape[0]):
        raise ValueError(f"cv cannot make {n_splits} folds of {n_rows} rows; lower it.")
    return [
        (np.flatnonzero(cells.folds != fold), np.flatnonzero(cells.folds == fold))
        for fold in range(n_splits)
    ]


def _held_out(sorter: Sorter, parts: Parts, train: Checked) -> Cells:
    cluster, width = train.X.cluster, train.X.shape[1]
    checked, census = check_parts(cluster, sorter.model, parts, _VALIDATION)
    if census[0].shape[1] != width:
        raise ValueError(
            f"X_val has {census[0].shape[1]} features, but X has {width}; give both "
            "the same columns."
        )
    if sorter.classes is not None:
        labels = np.concatenate([each.labels for each in census])
        compare_targets(train.y, labels, sorter.classes)
    cells = sorter.sort(cluster, checked, census)
    compare_targets(train.y, cells.y, sorter.classes)
    return cells

"""The dataset of a Dask array or frame."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from skbilevel.optim.arrays import Array
from skbilevel.sharded.chunks import (
    Chunks,
    Names,
    align_chunks,
    check_chunks,
    check_collection,
)
from skbilevel.sharded.cluster import Cluster
from skbilevel.sharded.rows import ShardedTrainingSet
from skbilevel.sharded.splitting import ChunkedKFold, read_splitter
from skbilevel.sharded.strata import Strata, Stratifier
from skbilevel.sharded.transformers import apply_steps, fit_steps
from skbilevel.tuning.data.dataset import FitArguments, Splits
from skbilevel.tuning.data.folds import usable
from skbilevel.tuning.data.training_set import TrainingSet
from skbilevel.tuning.data.validation import compare_targets, read_classes, read_weights
from skbilevel.tuning.model.adapter import ModelSpec
from skbilevel.tuning.model.pipeline import Preprocessor, frame_names, has_transformers
from skbilevel.tuning.parallel import Workers

_TRAIN = Names("X", "y", "sample_weight")
_VALIDATION = Names("X_val", "y_val", "sample_weight_val")


@dataclass(frozen=True, eq=False)
class ShardedDataset:
    """A `Dataset` whose rows are strata. Its transformers serve all the folds."""

    model: ModelSpec
    classes: Array | None
    preprocessor: Preprocessor
    train: Strata
    validation: Strata | None
    n_splits: int
    #: The number and the names of the columns of X, as attributes of the search.
    columns: dict[str, object]

    @property
    def y(self) -> Array:
        return self.train.y

    @property
    def weights(self) -> Array:
        return self.train.shards.totals

    @property
    def has_validation(self) -> bool:
        return self.validation is not None

    def attributes(self) -> dict[str, object]:
        return self.columns | {"traffic_": dict(self.train.shards.cluster.traffic)}

    def split(self, workers: Workers, refit: bool) -> Splits:
        training = ShardedTrainingSet.encode(
            self.model, self.classes, self.train.shards, self.y, self.weights
        )
        if (held := self.validation) is None:
            folds = [
                training.split(k, self.train.folds != k, self.train.folds == k)
                for k in range(self.n_splits)
            ]
        else:
            weights, index = held.shards.totals, len(self.y) + np.arange(len(held.y))
            folds = [training.with_test_rows(0, held.shards, held.y, weights, index)]
        preprocessors = [self.preprocessor] * len(folds)
        return Splits(training, self.preprocessor, usable(folds), preprocessors)

    def with_validation_rows(self, splits: Splits) -> tuple[TrainingSet, Preprocessor]:
        held = self.validation
        assert held is not None, "tune has been checked against the data"
        training = ShardedTrainingSet.encode(
            self.model,
            self.classes,
            self.train.shards.above(held.shards),
            np.concatenate([self.y, held.y]),
            np.append(splits.training.rows.weights, held.shards.totals),
        )
        return training, self.preprocessor


def read_sharded(arguments: FitArguments, is_by_row: bool) -> ShardedDataset:
    """Validate the rows on the workers. With `is_by_row`, each row is a stratum."""
    search, model, train, validation, _ = arguments
    for values in (*train, *(validation or ())):
        check_collection(values)
    splitter = (
        ChunkedKFold() if validation else read_splitter(search.cv, model.is_classifier)
    )
    cluster, names = Cluster(), frame_names(train.X)
    others = frame_names(validation.X) if validation else None
    if names is not None and others is not None and not np.array_equal(names, others):
        raise ValueError("X_val must have the columns of X, in the same order.")
    chunks = align_chunks(cluster, train, _TRAIN)
    fitted, X = fit_steps(cluster, search.estimator, chunks.X)
    final_names = names
    if has_transformers(fitted):
        final_names = cluster.gather(cluster.map(frame_names, X[:1]))[0]
    checked, summaries = check_chunks(cluster, model, chunks._replace(X=X), _TRAIN)
    del chunks, X  # the chunks as they were given can go
    labels = np.concatenate([each.labels for each in summaries])
    classes = read_classes(model, labels, np.ones(len(labels)))
    stratifier = Stratifier(model, classes, splitter, is_by_row)
    strata, held_out = stratifier.stratify(cluster, checked, summaries), None
    _check_training_rows(strata, model, splitter.n_splits)
    if validation is not None:
        chunks = align_chunks(cluster, validation, _VALIDATION)
        chunks = chunks._replace(X=apply_steps(cluster, fitted, chunks.X))
        held_out = _read_held_out(stratifier, chunks, strata)
    columns: dict[str, object] = {"n_features_in_": np.shape(train.X)[-1]}
    if names is not None:
        columns["feature_names_in_"] = names
    preprocessor = Preprocessor(fitted, strata.shards.shape[1], final_names, names)
    return ShardedDataset(
        model, classes, preprocessor, strata, held_out, splitter.n_splits, columns
    )


def _check_training_rows(strata: Strata, model: ModelSpec, n_splits: int) -> None:
    weights = read_weights(_TRAIN.weights, strata.shards.totals, len(strata.y))
    read_classes(model, strata.y, weights)
    if n_splits > (n_rows := strata.shards.shape[0]):
        raise ValueError(f"cv cannot make {n_splits} folds of {n_rows} rows; lower it.")


def _read_held_out(stratifier: Stratifier, chunks: Chunks, train: Strata) -> Strata:
    cluster, width = train.shards.cluster, train.shards.shape[1]
    checked, summaries = check_chunks(cluster, stratifier.model, chunks, _VALIDATION)
    if summaries[0].shape[1] != width:
        raise ValueError(
            f"X_val has {summaries[0].shape[1]} features, but X has {width}; give both "
            "the same columns."
        )
    if stratifier.classes is not None:
        labels = np.concatenate([each.labels for each in summaries])
        compare_targets(train.y, labels, stratifier.classes)
    strata = stratifier.stratify(cluster, checked, summaries)
    compare_targets(train.y, strata.y, stratifier.classes)
    read_weights(_VALIDATION.weights, strata.shards.totals, len(strata.y))
    return strata

"""The dataset of a Dask array or frame."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from sklearn.base import BaseEstimator

from skbilevel.optim.arrays import Array
from skbilevel.sharded.chunks import (
    Chunks,
    Names,
    align_chunks,
    check_chunks,
)
from skbilevel.sharded.cluster import Cluster, is_dask
from skbilevel.sharded.collections import check_collection
from skbilevel.sharded.rows import ShardedTrainingSet
from skbilevel.sharded.splitting import ChunkedKFold, read_splitter
from skbilevel.sharded.strata import Strata, Stratifier
from skbilevel.sharded.transformers import apply_steps, fit_steps, weight_arguments
from skbilevel.tuning.data.dataset import FitArguments, FoldFeatures, Splits
from skbilevel.tuning.data.failures import sort_out
from skbilevel.tuning.data.validation import compare_targets, read_classes, read_weights
from skbilevel.tuning.model.adapter import ModelSpec
from skbilevel.tuning.model.pipeline import steps_of
from skbilevel.tuning.model.preprocessor import Preprocessor, frame_names
from skbilevel.tuning.parallel import Workers
from skbilevel.tuning.protocols import ErrorScore, Table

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
    sources: Table | None
    n_splits: int
    error_score: ErrorScore
    #: The number and the names of the columns of X, as attributes of the search.
    columns: dict[str, object]

    @property
    def y(self) -> Array:
        return self.train.y

    @property
    def weights(self) -> Array:
        return self.train.shards.totals

    @property
    def times(self) -> Array:
        raise NotImplementedError("Recency is refused with Dask input.")

    @property
    def is_leave_one_out(self) -> bool:
        return False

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
                training.split(
                    k, self.train.folds != k, self.train.folds == k, self.weights
                )
                for k in range(self.n_splits)
            ]
        else:
            weights, index = held.shards.totals, len(self.y) + np.arange(len(held.y))
            folds = [training.with_test_rows(0, held.shards, held.y, weights, index)]
        shared = FoldFeatures(self.preprocessor, held.shards if held else None)
        folds, errors = sort_out(folds, {}, self.error_score)
        features = dict.fromkeys(range(self.n_splits), shared)
        return Splits(
            training, self.preprocessor, folds, features, errors, self.n_splits
        )


def read_sharded(arguments: FitArguments) -> ShardedDataset:
    """Validate the rows on the workers. To tune weights, each row is a stratum."""
    search, model, spec, X, y, validation, sources, metadata, _ = arguments
    for values in (X, y, metadata.train_weights, *(validation or ())):
        check_collection(values)
    if y is None:
        raise ValueError("fit requires y to be passed, but the target y is None.")
    splitter = (
        ChunkedKFold() if validation else read_splitter(search.cv, model.is_classifier)
    )
    cluster, names = Cluster(), frame_names(X)
    others = frame_names(validation.X) if validation else None
    if names is not None and others is not None and not np.array_equal(names, others):
        raise ValueError("X_val must have the columns of X, in the same order.")
    fitted, chunks, sources = _load_training_rows(cluster, arguments)
    final_names = names
    if len(steps_of(fitted)) > 1:
        final_names = cluster.gather(cluster.map(frame_names, chunks.X[:1]))[0]
    checked, summaries = check_chunks(cluster, model, chunks, _TRAIN)
    del chunks  # the chunks as they were given can go
    labels = np.concatenate([each.labels for each in summaries])
    classes = read_classes(model, labels, np.ones(len(labels)))
    stratifier = Stratifier(model, classes, splitter, spec.weight is not None)
    strata, held_out = stratifier.stratify(cluster, checked, summaries), None
    _check_training_rows(strata, model, splitter.n_splits)
    if validation is not None:
        chunks = Chunks(
            *align_chunks(
                cluster, dict(zip(_VALIDATION, validation, strict=True))
            ).values()
        )
        chunks = chunks._replace(X=apply_steps(cluster, fitted, chunks.X))
        held_out = _read_held_out(stratifier, chunks, strata)
    width = strata.shards.shape[1]
    # Dask may not know the width of X, but the first step has seen it.
    n_given = getattr(steps_of(fitted)[0], "n_features_in_", width)
    columns: dict[str, object] = {"n_features_in_": n_given}
    if names is not None:
        columns["feature_names_in_"] = names
    preprocessor = Preprocessor(fitted, width, final_names, names)
    return ShardedDataset(
        model,
        classes,
        preprocessor,
        strata,
        held_out,
        sources,
        splitter.n_splits,
        search.error_score,
        columns,
    )


def _load_training_rows(
    cluster: Cluster, arguments: FitArguments
) -> tuple[BaseEstimator, Chunks, Table | None]:
    """Return the estimator with fitted steps, the rows after them, and the sources."""
    metadata, sources = arguments.metadata, arguments.sources
    rows = (arguments.X, arguments.y, metadata.train_weights)
    given = dict(zip(_TRAIN, rows, strict=True))
    by_step = {
        prefix: metadata.fit[name]
        for prefix, name in weight_arguments(metadata).items()
    }
    given |= {f"{prefix}sample_weight": values for prefix, values in by_step.items()}
    aligned = align_chunks(
        cluster, given | ({"sources": sources} if is_dask(sources) else {})
    )
    if is_dask(sources):
        sources = np.concatenate(cluster.gather(aligned["sources"]))
    weights = {prefix: aligned[f"{prefix}sample_weight"] for prefix in by_step}
    fitted, X = fit_steps(cluster, metadata.estimator, aligned[_TRAIN.X], weights)
    return fitted, Chunks(X, aligned[_TRAIN.y], aligned[_TRAIN.weights]), sources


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

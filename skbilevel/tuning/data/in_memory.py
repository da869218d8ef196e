"""The dataset of arrays, sparse matrices and frames that are in this process."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator, clone
from sklearn.model_selection import check_cv
from sklearn.utils import _safe_indexing, check_consistent_length, indexable
from sklearn.utils.validation import validate_data

from skbilevel.optim.arrays import Array
from skbilevel.tuning.data.dataset import FitArguments, Sample, Splits
from skbilevel.tuning.data.folds import Fold, usable
from skbilevel.tuning.data.training_set import TrainingSet
from skbilevel.tuning.data.validation import (
    compare_targets,
    read_classes,
    read_target,
    read_weights,
    read_xy,
)
from skbilevel.tuning.model.adapter import ModelSpec
from skbilevel.tuning.model.pipeline import (
    Preprocessor,
    fit_preprocessor,
    has_transformers,
    take,
)
from skbilevel.tuning.parallel import Workers
from skbilevel.tuning.protocols import Params, Splitter, Table


@dataclass(frozen=True, eq=False)
class _Rows:
    given: Sample
    X: Table
    y: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class InMemoryDataset:
    """A `Dataset`, whose transformers are fitted for each fold."""

    estimator: BaseEstimator
    model: ModelSpec
    names: Array | None
    classes: Array | None
    train: _Rows
    validation: _Rows | None
    #: Each side is a mask, or else the numbers of its rows.
    splits: list[tuple[Array, Array]]
    params: Params
    columns: dict[str, object]

    @property
    def y(self) -> Array:
        return self.train.y

    @property
    def weights(self) -> Array:
        return self.train.weights

    @property
    def n_splits(self) -> int:
        return len(self.splits) or 1

    @property
    def has_validation(self) -> bool:
        return self.validation is not None

    def attributes(self) -> dict[str, object]:
        return self.columns

    def test_sample(self, fold: Fold) -> Sample:
        """Return a fold's held-out rows in the form that scorers take."""
        source = self.validation or self.train
        rows = fold.test.index[fold.test_weights.to_array() > 0]
        rows = rows if self.validation is None else rows - len(self.y)
        # A frame stays one, since the fitted model expects its column names.
        X = source.given.X if hasattr(source.given.X, "columns") else source.X
        weights = None if source.given.weights is None else source.weights[rows]
        return Sample(_safe_indexing(X, rows), source.y[rows], weights)

    def split(self, workers: Workers, refit: bool) -> Splits:
        every_row = np.arange(len(self.y))
        if has_transformers(self.estimator) and self.validation is None:
            tasks = [(number, *split) for number, split in enumerate(self.splits)]
            made = workers.map(self._transformed_fold, tasks)
            training, preprocessor = self._fit(every_row) if refit else made[0][1:]
            folds, _, preprocessors = zip(*made, strict=True)
            return Splits(training, preprocessor, usable(folds), list(preprocessors))
        training, preprocessor = self._fit(every_row)
        if (held := self.validation) is None:
            listed = [training.split(n, *split) for n, split in enumerate(self.splits)]
        else:
            with _blaming("X_val"):
                X = preprocessor.transform(held.X)
            index = len(every_row) + np.arange(len(held.y))
            listed = [training.with_test_rows(0, X, held.y, held.weights, index)]
        return Splits(
            training, preprocessor, usable(listed), [preprocessor] * len(listed)
        )

    def with_validation_rows(self, splits: Splits) -> tuple[TrainingSet, Preprocessor]:
        held, preprocessor = self.validation, splits.preprocessor
        assert held is not None, "tune has been checked against the data"
        parts = [preprocessor.transform(rows.X) for rows in (self.train, held)]
        X = (sparse.vstack if any(map(sparse.issparse, parts)) else np.vstack)(parts)
        y = np.concatenate([self.y, held.y.reshape(-1, *self.y.shape[1:])])
        weights = np.append(splits.training.rows.weights, held.weights)
        return TrainingSet.encode(self.model, self.classes, X, y, weights), preprocessor

    def _fit(self, rows: Array) -> tuple[TrainingSet, Preprocessor]:
        X, y, weights = self.train.X, self.y[rows], self.weights[rows]
        if has_transformers(self.estimator):
            own = {
                k: take(value, rows, len(self.y)) for k, value in self.params.items()
            }
            preprocessor, X = fit_preprocessor(
                self.estimator, _safe_indexing(X, rows), y, own
            )
        else:
            preprocessor = Preprocessor(
                clone(self.estimator), np.shape(X)[1], self.names
            )
        training = TrainingSet.encode(self.model, self.classes, X, y, weights, rows)
        return training.with_total_weight(float(self.weights.sum())), preprocessor

    def _transformed_fold(
        self, number: int, train: Array, test: Array
    ) -> tuple[Fold, TrainingSet, Preprocessor]:
        train, test = (np.arange(len(self.y))[side] for side in (train, test))
        training, preprocessor = self._fit(train)
        X = preprocessor.transform(_safe_indexing(self.train.X, test))
        fold = training.with_test_rows(
            number, X, self.y[test], self.weights[test], test
        )
        return fold, training, preprocessor


@contextmanager
def _blaming(arguments: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{arguments} is not valid: {error}") from error


def read_in_memory(arguments: FitArguments) -> InMemoryDataset:
    """Validate and split the rows."""
    search, model, train, validation, metadata = arguments
    rows = _check(search, model, train, "sample_weight")
    classes = read_classes(model, rows.y, rows.weights)
    names, held_out, splits = getattr(search, "feature_names_in_", None), None, []
    if validation is None:
        splitter = check_cv(search.cv, rows.y, classifier=model.is_classifier)
        splits = _split(splitter, rows, metadata.splitter)
    else:
        with _blaming("X_val or y_val"):
            held_out = _check(search, model, validation, "sample_weight_val")
        compare_targets(rows.y, held_out.y, classes)
    return InMemoryDataset(
        search.estimator,
        model,
        names,
        classes,
        rows,
        held_out,
        splits,
        metadata.transformers,
        {k: v for k, v in vars(search).items() if k.endswith("_in_")},
    )


def _check(
    owner: BaseEstimator, model: ModelSpec, given: Sample, weights_name: str
) -> _Rows:
    reset = weights_name == "sample_weight"
    if has_transformers(owner.estimator):
        X, y = validate_data(
            owner, given.X, given.y, reset=reset, skip_check_array=True
        )
        (X,), y = indexable(X), read_target(model, y)
        check_consistent_length(X, y)
    else:
        X, y = read_xy(owner, model, given.X, given.y, reset=reset)
    return _Rows(given, X, y, read_weights(weights_name, given.weights, len(y)))


def _split(
    splitter: Splitter, rows: _Rows, params: Params
) -> list[tuple[Array, Array]]:
    index = np.arange(len(rows.y))
    X = rows.given.X if hasattr(rows.given.X, "columns") else rows.X
    try:
        splits = [
            (_read_side(index, train), _read_side(index, test))
            for train, test in splitter.split(X, rows.y, **params)
        ]
    except (ValueError, IndexError) as error:
        raise ValueError(f"cv cannot split these rows: {error}") from error
    if not splits:
        raise ValueError(
            "cv gave no splits; a generator can be read only once, so pass a list."
        )
    return splits


def _read_side(index: Array, side: Array) -> Array:
    """Return a side's rows; as a mask, which is smaller, if that loses nothing."""
    rows = index[side if len(side) else []]
    if (rows[1:] <= rows[:-1]).any():
        return np.asarray(rows)
    mask = np.zeros(len(index), dtype=bool)
    mask[rows] = True
    return mask

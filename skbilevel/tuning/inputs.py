"""The arguments of a search's ``fit``: checked first, then split and transformed."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn.base import clone
from sklearn.model_selection import check_cv
from sklearn.utils import _safe_indexing, check_consistent_length, indexable
from sklearn.utils.validation import validate_data

from skbilevel.linear.sharded.cluster import is_dask
from skbilevel.optim.arrays import Array
from skbilevel.tuning.adapter import InnerModel
from skbilevel.tuning.data import Task, read_classes, read_target, read_weights, read_xy
from skbilevel.tuning.features import Features, fit_features, has_transformers, take
from skbilevel.tuning.folds import Fold, usable
from skbilevel.tuning.workers import Workers


class Sample(NamedTuple):
    """Rows as the user gave them."""

    X: Any
    y: Any
    weights: Any


class Checked(NamedTuple):
    """Valid rows. X is an array, unless transformers are still to come."""

    given: Sample
    X: Any
    y: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class Inputs:
    """The training rows, and the folds that judge a model of them."""

    #: The rows that the refit uses, with the transformers that were fitted on them.
    task: Task
    features: Features
    folds: list[Fold]
    #: The transformers of each split, by its number.
    fold_features: list[Features]

    def model_of(self, fold: Fold, coef: Array, vessel: Any) -> Any:
        """Load a fold's model into `vessel`, and put its transformers in front."""
        self.task.export(vessel, fold.train.design, coef, 1)
        return self.fold_features[fold.number].around(vessel)


@dataclass(frozen=True, eq=False)
class Data:
    """Everything that ``fit`` was given, known to be valid."""

    estimator: Any
    model: InnerModel
    names: Array | None
    train: Checked
    classes: Array | None
    validation: Checked | None
    #: Each side is a mask, or else the numbers of its rows.
    splits: list[tuple[Array, Array]]

    @property
    def n_splits(self) -> int:
        """The number of splits, counting any that cannot judge a model."""
        return len(self.splits) or 1

    @property
    def transforms_by_fold(self) -> bool:
        """Whether each fold fits transformers of its own."""
        return has_transformers(self.estimator) and self.validation is None

    def held_out(self, fold: Fold) -> Sample:
        """Return a fold's held-out rows in the form that scorers take."""
        source, is_used = self.validation or self.train, fold.held_weights > 0
        rows = fold.held_out.index[is_used]
        rows = rows if self.validation is None else rows - len(self.train.y)
        # A frame stays one, since the fitted model expects its column names.
        X = source.given.X if hasattr(source.given.X, "columns") else source.X
        weights = None if source.given.weights is None else source.weights[rows]
        return Sample(_safe_indexing(X, rows), source.y[rows], weights)

    def prepare(self, params: dict[str, Any], refit: bool, workers: Workers) -> Inputs:
        """Fit the transformers, once for each fold and once for the refit."""
        everything = np.arange(len(self.train.y))
        if self.transforms_by_fold:
            jobs = [
                (number, *split, params) for number, split in enumerate(self.splits)
            ]
            made = workers.map(self._transformed_fold, jobs)
            task, features = self._task(everything, params) if refit else made[0][1:]
            totals = self.train.weights.sum()
            folds = [
                fold.scaled(totals / (t.total or 1)) if self.model.is_averaged else fold
                for fold, t, _ in made
            ]
            return Inputs(
                task.with_total(totals), features, usable(folds), [m[2] for m in made]
            )
        task, features = self._task(everything, params)
        if self.validation is None:
            folds = [
                task.fold(number, *split) for number, split in enumerate(self.splits)
            ]
        else:
            _, X, y, weights = self.validation
            X = self._transform(features, X)
            folds = [
                task.holdout_fold(0, X, y, weights, len(everything) + np.arange(len(y)))
            ]
        return Inputs(task, features, usable(folds), [features] * len(folds))

    def with_trusted(self, task: Task, features: Features) -> Task:
        """Return `task` with the held-out set added; transformers stay as fitted."""
        assert self.validation is not None, "the plan has been checked against the data"
        X = self._both_samples(features, self.validation)
        y_val = self.validation.y.reshape(-1, *self.train.y.shape[1:])
        y, weights = (
            np.concatenate([self.train.y, y_val]),
            np.append(task.rows.weights, self.validation.weights),
        )
        return Task(self.model, X, y, weights, self.classes, np.arange(len(y)))

    def _transform(self, features: Features, X: Any) -> Any:
        with _blaming("X_val"):
            return features.transform(X)

    def _both_samples(self, features: Features, validation: Checked) -> Any:
        parts = [features.transform(rows.X) for rows in (self.train, validation)]
        return (sparse.vstack if any(map(sparse.issparse, parts)) else np.vstack)(parts)

    def _fit_features(
        self, rows: Array, params: dict[str, Any]
    ) -> tuple[Features, Any]:
        _, X, y, _ = self.train
        if not has_transformers(self.estimator):
            return Features(clone(self.estimator), X.shape[1], self.names), X
        own = {name: take(value, rows, len(y)) for name, value in params.items()}
        return fit_features(self.estimator, _safe_indexing(X, rows), y[rows], own)

    def _task(self, rows: Array, params: dict[str, Any]) -> tuple[Task, Features]:
        (features, X), (_, _, y, weights) = self._fit_features(rows, params), self.train
        return Task(self.model, X, y[rows], weights[rows], self.classes, rows), features

    def _transformed_fold(
        self, number: int, train: Array, test: Array, params: dict[str, Any]
    ) -> tuple[Fold, Task, Features]:
        _, X, y, weights = self.train
        train, test = (np.arange(len(y))[side] for side in (train, test))
        task, features = self._task(train, params)
        X_test = features.transform(_safe_indexing(X, test))
        return (
            task.holdout_fold(number, X_test, y[test], weights[test], test),
            task,
            features,
        )


@contextmanager
def _blaming(arguments: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{arguments} is not valid: {error}") from error


def check_validation(validation: Sample) -> None:
    """Refuse a held-out set of which a part is missing."""
    if (validation.X is None) != (validation.y is None):
        raise ValueError("X_val and y_val go together; pass both or neither.")
    if validation.X is None and validation.weights is not None:
        raise ValueError("sample_weight_val needs X_val and y_val; pass those too.")


def read_data(
    owner: Any,
    model: InnerModel,
    train: Sample,
    validation: Sample,
    split_params: dict[str, Any],
) -> Data:
    """Validate the data for the search `owner`, and record its columns there."""
    check_validation(validation)
    if is_dask(validation.X):
        raise ValueError(
            "X_val is a Dask collection and X is not, so it would be collected here; "
            "pass both to Dask, or X_val.compute()."
        )
    checked = _check(owner, model, train, "sample_weight")
    classes = read_classes(model, checked.y, checked.weights)
    names, held_out, splits = getattr(owner, "feature_names_in_", None), None, []
    if validation.X is None:
        splits = _split(
            check_cv(owner.cv, checked.y, classifier=model.is_classifier),
            checked,
            split_params,
        )
    else:
        with _blaming("X_val or y_val"):
            held_out = _check(owner, model, validation, "sample_weight_val")
        compare_targets(checked.y, held_out.y, classes)
    return Data(owner.estimator, model, names, checked, classes, held_out, splits)


def _check(owner: Any, model: InnerModel, given: Sample, weights_name: str) -> Checked:
    reset = weights_name == "sample_weight"
    if has_transformers(owner.estimator):
        X, y = validate_data(
            owner, given.X, given.y, reset=reset, skip_check_array=True
        )
        (X,), y = indexable(X), read_target(model, y)
        check_consistent_length(X, y)
    else:
        X, y = read_xy(owner, model, given.X, given.y, reset=reset)
    return Checked(given, X, y, read_weights(weights_name, given.weights, len(y)))


def _split(
    splitter: Any, rows: Checked, params: dict[str, Any]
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


def _read_side(index: Array, side: Any) -> Array:
    """Return a side's rows; as a mask, which is smaller, if that loses nothing."""
    rows = index[side if len(side) else []]
    if (rows[1:] <= rows[:-1]).any():
        return np.asarray(rows)
    mask = np.zeros(len(index), dtype=bool)
    mask[rows] = True
    return mask


def compare_targets(y: Array, y_val: Array, classes: Array | None) -> None:
    """Refuse held-out targets that no model of `y` can predict."""
    if classes is None:
        if y_val.size * len(y) != y.size * len(y_val):
            raise ValueError(f"y_val must have {y.size // len(y)} targets, as y has.")
    elif unseen := set(y_val.tolist()) - set(classes.tolist()):
        raise ValueError(
            f"y_val holds the labels {sorted(unseen)}, which y lacks; remove those "
            "rows, or move some of them to X."
        )

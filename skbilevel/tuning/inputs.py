"""The arguments of a search's ``fit``, checked before any work is done."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from sklearn.model_selection import check_cv

from skbilevel.optim.arrays import Array
from skbilevel.tuning.adapter import InnerModel
from skbilevel.tuning.data import Task, read_weights, read_xy
from skbilevel.tuning.folds import Fold, holdout_fold, split_folds, usable


class Sample(NamedTuple):
    """Rows as the user gave them."""

    X: Any
    y: Any
    weights: Any


@dataclass(frozen=True, eq=False)
class Inputs:
    """The training rows, and the folds that judge a model of them."""

    task: Task
    folds: list[Fold]
    #: The number of splits, counting any that cannot judge a model.
    n_splits: int
    #: What the folds' held-out rows are drawn from, in a form that scorers take.
    held_out: Sample


def read_inputs(
    owner: Any,
    model: InnerModel,
    train: Sample,
    validation: Sample,
    cv: Any,
    split_params: dict[str, Any],
) -> Inputs:
    """Validate the data, record its columns on `owner`, and split it."""
    if (validation.X is None) != (validation.y is None):
        raise ValueError("X_val and y_val go together; pass both or neither.")
    if validation.X is None and validation.weights is not None:
        raise ValueError("sample_weight_val needs X_val and y_val; pass those too.")
    X, y = read_xy(owner, model, train.X, train.y)
    task = Task(model, X, y, read_weights("sample_weight", train.weights, len(y)))
    if validation.X is not None:
        return _with_validation(owner, task, validation)
    splitter = check_cv(cv, y, classifier=model.is_classifier)
    try:
        splits = list(splitter.split(X, y, **split_params))
    except ValueError as error:
        raise ValueError(f"cv cannot split these rows: {error}") from error
    folds = usable(split_folds(task, splits))
    return Inputs(task, folds, len(splits), _for_scorers(train, X, y))


def _with_validation(owner: Any, task: Task, validation: Sample) -> Inputs:
    try:
        X, y = read_xy(owner, task.model, validation.X, validation.y, reset=False)
    except ValueError as error:
        raise ValueError(f"X_val or y_val is not valid: {error}") from error
    if task.classes is not None:
        if unseen := set(y.tolist()) - set(task.classes.tolist()):
            raise ValueError(
                f"y_val holds the labels {sorted(unseen)}, which y lacks; remove "
                "those rows, or move some of them to X."
            )
    elif y.size != len(y) * len(task.rows.target):
        raise ValueError(f"y_val must have {len(task.rows.target)} targets, as y has.")
    weights = read_weights("sample_weight_val", validation.weights, len(y))
    index = len(task.rows.index) + np.arange(len(y))
    rows = task.encode(task.rows.design.on(X), y, weights, index)
    folds = usable([holdout_fold(task, rows)])
    return Inputs(task, folds, 1, _for_scorers(validation, X, y))


def _for_scorers(given: Sample, X: Any, y: Array) -> Sample:
    # A frame stays one, since the fitted model expects its column names.
    return Sample(given.X if hasattr(given.X, "columns") else X, y, given.weights)

"""The transformers in front of a linear model, and the columns that they make."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np
from sklearn import get_config
from sklearn.base import BaseEstimator, clone
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import FeatureUnion, Pipeline
from sklearn.utils import _safe_indexing, check_array
from sklearn.utils.metadata_routing import get_routing_for_object

from skbilevel.optim.arrays import Array, Matrix
from skbilevel.tuning.protocols import Params, Table

#: The options of `check_array` for what a linear model takes.
X_FORMAT = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}


def final_step(estimator: BaseEstimator) -> tuple[str, BaseEstimator]:
    """Return the prefix of the last step's parameters, and that step."""
    prefix = ""
    while isinstance(estimator, Pipeline) and estimator.steps:
        name, estimator = estimator.steps[-1]
        prefix += f"{name}__"
    return prefix, estimator


def with_final_step(estimator: BaseEstimator, model: BaseEstimator) -> BaseEstimator:
    """Return a pipeline of the same transformers that ends in `model`."""
    if not isinstance(estimator, Pipeline):
        return model
    name, last = estimator.steps[-1]
    steps = [*estimator.steps[:-1], (name, with_final_step(last, model))]
    return type(estimator)(**estimator.get_params(deep=False) | {"steps": steps})


def steps_of(estimator: BaseEstimator) -> list[BaseEstimator]:
    """Return the steps of nested pipelines in order, without those that do nothing."""
    if isinstance(estimator, Pipeline):
        return [inner for _, step in estimator.steps for inner in steps_of(step)]
    return [] if estimator is None or isinstance(estimator, str) else [estimator]


def has_transformers(estimator: BaseEstimator) -> bool:
    """Tell whether anything stands in front of the linear model."""
    return len(steps_of(estimator)) > 1


def take(values: Any, rows: Array, n_rows: int) -> Any:
    """Return some rows of `values`, if it has one entry per row."""
    shape = getattr(values, "shape", None)
    if shape is None and isinstance(values, list | tuple):
        shape = (len(values),)
    return _safe_indexing(values, rows) if shape and shape[0] == n_rows else values


@dataclass(frozen=True, eq=False)
class Preprocessor:
    """The columns that the linear model sees, and the estimator that makes them."""

    #: The user's estimator, with its transformers fitted and its model not.
    estimator: BaseEstimator
    n_features: int
    #: The names that the model is given with its input, if it gets a frame.
    frame_names: Array | None
    #: The names of the columns of X, and one row of it.
    input_names: Array | None = None
    first_row: Table | None = None

    def with_model(self, model: BaseEstimator) -> BaseEstimator:
        """Return the user's estimator, with a fitted `model` as its last step."""
        if self.frame_names is not None:
            model.feature_names_in_ = self.frame_names
        return with_final_step(self.estimator, model)

    def transform(self, X: Table) -> Matrix:
        """Return validated features of other rows."""
        for step in self._steps:
            X = step.transform(X)
        return check_array(X, input_name="X", **X_FORMAT)

    @cached_property
    def _steps(self) -> list[BaseEstimator]:
        return steps_of(self.estimator)[:-1]

    def _names_after(self, n_steps: int) -> Array | None:
        names = self.input_names
        for step in self._steps[:n_steps]:
            try:
                names = step.get_feature_names_out(names)
            except (AttributeError, ValueError):
                return None
        return names

    @cached_property
    def names(self) -> Array | None:
        """The columns' names, if they have any."""
        if self.frame_names is not None:
            return self.frame_names
        return self._names_after(len(self._steps))

    def blocks(self) -> list[str]:
        """Return, for each column, the name of the transformer that it comes from."""
        kinds = (ColumnTransformer, FeatureUnion)
        places = [i for i, step in enumerate(self._steps) if isinstance(step, kinds)]
        if not places:
            raise ValueError(
                "by='transformer' needs a Pipeline with a ColumnTransformer or a "
                "FeatureUnion as estimator; otherwise give by the groups' columns."
            )
        labels = self._labels(places[-1])
        if places[-1] == len(self._steps) - 1:
            return labels
        before, after = self._names_after(places[-1] + 1), self.names
        if (before is None or after is None) and len(labels) == self.n_features:
            later = self._steps[places[-1] + 1 :]
            if all(_keeps_columns(step) for step in later):
                return labels
        lookup = {} if before is None else dict(zip(before, labels, strict=True))
        if after is None or not all(name in lookup for name in after):
            raise ValueError(
                "by='transformer' cannot trace the columns through the steps after the "
                "ColumnTransformer or FeatureUnion; move those steps into its blocks."
            )
        return [lookup[name] for name in after]

    def _labels(self, place: int) -> list[str]:
        union = self._steps[place]
        if isinstance(union, ColumnTransformer):
            spans = sorted(
                union.output_indices_.items(), key=lambda item: item[1].start
            )
            return [name for name, span in spans for _ in range(span.start, span.stop)]
        row = self.first_row
        for step in self._steps[:place]:
            row = step.transform(row)
        labels = []
        for name, block in union.transformer_list:
            if not (isinstance(block, str) and block == "drop"):
                made = row if isinstance(block, str) else block.transform(row)
                labels += [name] * np.shape(cast(Array, made))[1]
        return labels


def _keeps_columns(step: BaseEstimator) -> bool:
    """Tell whether a transformer gives back the columns that it gets."""
    names = getattr(step, "feature_names_in_", None)
    try:
        if names is None:
            names = np.array(
                [f"x{j}" for j in range(step.n_features_in_)], dtype=object
            )
        return np.array_equal(step.get_feature_names_out(names), names)
    except AttributeError:
        return False


def fit_preprocessor(
    estimator: BaseEstimator, X: Table, y: Array, params: Params
) -> tuple[Preprocessor, Matrix]:
    """Fit a clone's transformers, and return them with the validated features."""
    fitted, made = clone(estimator), X
    level, prefix = fitted, ""
    while isinstance(level, Pipeline):
        for name, step in level.steps[:-1]:
            if step is not None and not isinstance(step, str):
                own = _params_of(step, f"{prefix}{name}__", params)
                made = _fit_transform(step, made, y, own)
        name, level = level.steps[-1]
        prefix += f"{name}__"
    checked = check_array(made, input_name="X", **X_FORMAT)
    first_row = _safe_indexing(X, [0])
    return Preprocessor(
        fitted, checked.shape[1], frame_names(made), frame_names(X), first_row
    ), checked


def _fit_transform(step: BaseEstimator, X: Table, y: Array, params: Params) -> Any:
    if hasattr(step, "fit_transform"):
        return step.fit_transform(X, y, **params)
    return step.fit(X, y, **params).transform(X)


def _params_of(step: BaseEstimator, prefix: str, params: Params) -> Params:
    if get_config()["enable_metadata_routing"]:
        wanted = get_routing_for_object(step).consumes("fit", list(params))
        return {name: params[name] for name in wanted}
    return {
        k.removeprefix(prefix): v for k, v in params.items() if k.startswith(prefix)
    }


def frame_names(X: Table) -> Array | None:
    """Return the names of a frame's columns, if they are strings."""
    columns = list(getattr(X, "columns", ()))
    is_named = columns and all(isinstance(name, str) for name in columns)
    return np.array(columns, dtype=object) if is_named else None

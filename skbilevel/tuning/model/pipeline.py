"""Learns what a pipeline gives its last step, by letting the pipeline do the work.

The linear model is swapped for a probe that records its arguments. So the pipeline's
own class, cache, samplers and routing all act as they would in a grid search.
"""

from __future__ import annotations

from contextlib import suppress
from copy import copy
from typing import NamedTuple

import numpy as np
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.pipeline import Pipeline
from sklearn.utils import Tags, get_tags
from sklearn.utils.metadata_routing import MetadataRequest, get_routing_for_object

from skbilevel.optim.arrays import Array
from skbilevel.tuning.model.term_makers import Schemas, presetting
from skbilevel.tuning.protocols import Params, Table

# What the probe predicts: values that no clipping, rounding or link leaves alone.
_PREDICTIONS = (-1e6 - 0.123, 0.123, 1e6 + 0.123)


class UnsupportedPipelineError(ValueError):
    """The search cannot follow a pipeline on any rows, so this is no failed fit."""


def final_step(estimator: BaseEstimator) -> tuple[str, BaseEstimator]:
    """Return the prefix of the last step's parameters, and that step."""
    prefix = ""
    while isinstance(estimator, Pipeline) and estimator.steps:
        name, estimator = estimator.steps[-1]
        prefix += f"{name}__"
    return prefix, estimator


def with_final_step(estimator: BaseEstimator, model: BaseEstimator) -> BaseEstimator:
    """Return a pipeline that shares the transformers, and ends in `model`."""
    if not isinstance(estimator, Pipeline):
        return model
    pipeline, (name, last) = copy(estimator), estimator.steps[-1]
    pipeline.steps = [*estimator.steps[:-1], (name, with_final_step(last, model))]
    return pipeline


def named_steps(estimator: BaseEstimator, prefix: str = "") -> dict[str, BaseEstimator]:
    """Return the steps of nested pipelines by their parameters' prefix, in order."""
    if not isinstance(estimator, Pipeline):
        is_passthrough = estimator is None or isinstance(estimator, str)
        return {} if is_passthrough else {prefix: estimator}
    return {
        path: inner
        for name, step in estimator.steps
        for path, inner in named_steps(step, f"{prefix}{name}__").items()
    }


def steps_of(estimator: BaseEstimator) -> list[BaseEstimator]:
    """Return the steps of nested pipelines in order, without those that do nothing."""
    return list(named_steps(estimator).values())


def pipeline_classes(estimator: BaseEstimator) -> set[type[Pipeline]]:
    """Return the classes of the nested pipelines that lead to the last step."""
    if not isinstance(estimator, Pipeline):
        return set()
    return {type(estimator)} | pipeline_classes(estimator.steps[-1][1])


def has_preprocessing(estimator: BaseEstimator) -> bool:
    """Tell whether the linear model may get anything other than the given rows."""
    return len(steps_of(estimator)) > 1 or bool(
        pipeline_classes(estimator) - {Pipeline}
    )


def is_sampler(step: BaseEstimator) -> bool:
    """Tell whether a step is one of imbalanced-learn's, which add or remove rows."""
    return hasattr(step, "fit_resample")


class ModelInput(NamedTuple):
    """The arguments that a pipeline gives to the ``fit`` of its last step."""

    X: Table
    y: Table
    weights: Table | None


def fit_steps(
    estimator: BaseEstimator,
    X: Table,
    y: Table,
    params: Params,
    schemas: Schemas | None,
    weights: Array | None,
) -> tuple[BaseEstimator, ModelInput]:
    """Fit a clone of a pipeline, all but its last step.

    Any `AdditiveFeatures` in it obey the `schemas`, and get the `weights`.
    """
    pipeline = clone(estimator)
    model = final_step(pipeline)[1]
    pipeline = with_final_step(pipeline, _Probe(model))
    with presetting(pipeline, schemas, weights):
        pipeline.fit(X, y, **params)
    seen = getattr(final_step(pipeline)[1], "seen_", [])
    if len(seen) != 1:
        raise _unsupported(estimator, "does not fit its last step exactly once")
    return with_final_step(pipeline, model), seen[0]


def apply_steps(fitted: BaseEstimator, X: Table) -> Table:
    """Return what a pipeline gives its last step in order to predict X."""
    probe = _Probe(final_step(fitted)[1])
    probe.seen_ = []
    with suppress(_InputRecordedError):
        predictions = with_final_step(fitted, probe).predict(X)
        if not np.array_equal(predictions, np.resize(_PREDICTIONS, len(predictions))):
            raise _unsupported(fitted, "changes the predictions of its last step")
    if len(probe.seen_) != 1:
        raise _unsupported(fitted, "does not predict with its last step exactly once")
    return probe.seen_[0].X


def _unsupported(pipeline: BaseEstimator, cause: str) -> UnsupportedPipelineError:
    return UnsupportedPipelineError(
        f"estimator {type(pipeline).__name__} {cause}, so the search cannot follow "
        "it. Put the search inside, as the last step, or use GridSearchCV."
    )


class _InputRecordedError(Exception):
    """Ends a prediction of which only the input was wanted."""


class _Probe(BaseEstimator):  # type: ignore[misc]
    """Takes the place of `model`, with its tags and its requests for metadata."""

    seen_: list[ModelInput]

    def __init__(self, model: BaseEstimator) -> None:
        self.model = model

    def fit(self, X: Table, y: Table, sample_weight: Table | None = None) -> _Probe:
        self.seen_ = [*getattr(self, "seen_", []), ModelInput(X, y, sample_weight)]
        return self

    def predict(self, X: Table) -> Array:
        self.seen_.append(ModelInput(X, [], None))
        # A classifier's criterion does not depend on what becomes of its labels.
        if is_classifier(self.model):
            raise _InputRecordedError
        return np.resize(_PREDICTIONS, X.shape[0] if hasattr(X, "shape") else len(X))  # type: ignore[arg-type]

    predict_proba = predict_log_proba = decision_function = predict

    def get_metadata_routing(self) -> MetadataRequest:
        return get_routing_for_object(self.model)

    def __sklearn_tags__(self) -> Tags:
        return get_tags(self.model)

"""The transformers that can be fitted and applied chunk by chunk."""

from __future__ import annotations

from collections.abc import Mapping
from copy import deepcopy
from functools import partial

import numpy as np
from sklearn import get_config
from sklearn.base import BaseEstimator, clone
from sklearn.preprocessing import MaxAbsScaler, MinMaxScaler, StandardScaler
from sklearn.utils import get_tags

from skbilevel.optim.arrays import Array
from skbilevel.sharded.cluster import Cluster, Future, with_config
from skbilevel.tuning.model.pipeline import (
    is_sampler,
    named_steps,
    pipeline_classes,
    steps_of,
)
from skbilevel.tuning.model.routing import Metadata, weight_request
from skbilevel.tuning.protocols import Table

# Their partial_fit gives the result of one fit, and they never see the labels.
_SCALERS = (StandardScaler, MinMaxScaler, MaxAbsScaler)


def check_steps(estimator: BaseEstimator) -> None:
    """Refuse a pipeline with a step that needs all the rows at once."""
    for kind in pipeline_classes(estimator):
        # imbalanced-learn's pipeline differs only for samplers, refused below.
        if not all(
            method.__module__.startswith(("sklearn.", "imblearn."))
            for method in (kind.fit, kind.predict)
        ):
            raise ValueError(
                f"estimator {kind.__name__} has a fit or a predict of its own, which "
                "cannot be run chunk by chunk; use a plain Pipeline with Dask input."
            )
    for step in steps_of(estimator)[:-1]:
        is_stateless = (
            isinstance(step, BaseEstimator) and not get_tags(step).requires_fit
        )
        if is_sampler(step) or not (is_stateless or isinstance(step, _SCALERS)):
            raise ValueError(
                f"{type(step).__name__} in estimator cannot be fitted chunk by chunk, "
                "so it cannot take Dask input. Apply it with Dask beforehand; a "
                "pipeline may hold StandardScaler, MinMaxScaler, MaxAbsScaler and "
                "stateless transformers."
            )


def weight_arguments(metadata: Metadata) -> dict[str, str]:
    """Name the argument of ``fit`` that each scaler takes as weights, by its prefix."""
    names = {}
    for prefix, step in list(named_steps(metadata.estimator).items())[:-1]:
        if isinstance(step, StandardScaler):  # the others take no weights
            alias = weight_request(step)
            name = "sample_weight" if alias is True else alias or ""
            if not get_config()["enable_metadata_routing"]:
                name = f"{prefix}sample_weight"
            if name in metadata.fit:
                names[prefix] = name
    return names


def fit_steps(
    cluster: Cluster,
    estimator: BaseEstimator,
    X: list[Future],
    weights: Mapping[str, list[Future]],
) -> tuple[BaseEstimator, list[Future]]:
    """Return a clone with its transformers fitted, and the chunks that they make."""
    fitted = clone(estimator)
    for prefix, step in list(named_steps(fitted).items())[:-1]:
        state = [cluster.place(step)]
        columns = [X, weights[prefix]] if prefix in weights else [X]
        for number in range(len(X) if isinstance(step, _SCALERS) else 1):
            state = cluster.map(
                with_config(_learn), state, *([c[number]] for c in columns)
            )
        vars(step).update(vars(cluster.gather(state)[0]))
        X = cluster.map(with_config(partial(_transform, step)), X)
    return fitted, X


def apply_steps(
    cluster: Cluster, fitted: BaseEstimator, X: list[Future]
) -> list[Future]:
    """Return the chunks that fitted transformers make of others."""
    for step in steps_of(fitted)[:-1]:
        X = cluster.map(with_config(partial(_transform, step)), X)
    return X


def _learn(
    step: BaseEstimator, X: Table, weights: Array | None = None
) -> BaseEstimator:
    step = deepcopy(step)  # a task may be run again, on the same input
    if weights is None:
        return step.partial_fit(X) if isinstance(step, _SCALERS) else step.fit(X)
    return step.partial_fit(X, sample_weight=weights) if np.any(weights) else step


def _transform(step: BaseEstimator, X: Table) -> Table:
    made: Table = step.transform(X if getattr(step, "copy", True) else deepcopy(X))
    return made

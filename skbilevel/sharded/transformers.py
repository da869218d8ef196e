"""The transformers that can be fitted and applied chunk by chunk."""

from __future__ import annotations

from copy import deepcopy
from functools import partial
from typing import Any

from sklearn.base import BaseEstimator, clone
from sklearn.preprocessing import MaxAbsScaler, MinMaxScaler, StandardScaler
from sklearn.utils import get_tags

from skbilevel.sharded.cluster import Cluster, Future
from skbilevel.tuning.model.pipeline import steps_of
from skbilevel.tuning.protocols import Table

# Their partial_fit gives the result of one fit, and they never see the labels.
_SCALERS = (StandardScaler, MinMaxScaler, MaxAbsScaler)


def check_steps(estimator: BaseEstimator) -> None:
    """Refuse a pipeline with a step that needs all the rows at once."""
    for step in steps_of(estimator)[:-1]:
        is_stateless = (
            isinstance(step, BaseEstimator) and not get_tags(step).requires_fit
        )
        if not (is_stateless or isinstance(step, _SCALERS)):
            raise ValueError(
                f"{type(step).__name__} in estimator cannot be fitted chunk by chunk, "
                "so it cannot take Dask input. Apply it with Dask beforehand; a "
                "pipeline may hold StandardScaler, MinMaxScaler, MaxAbsScaler and "
                "stateless transformers."
            )


def fit_steps(
    cluster: Cluster, estimator: BaseEstimator, X: list[Future]
) -> tuple[BaseEstimator, list[Future]]:
    """Return a clone with its transformers fitted, and the chunks that they make."""
    fitted = clone(estimator)
    for step in steps_of(fitted)[:-1]:
        state = [cluster.place(step)]
        for chunk in X if isinstance(step, _SCALERS) else X[:1]:
            state = cluster.map(_learn, state, [chunk])
        vars(step).update(vars(cluster.gather(state)[0]))
        X = cluster.map(partial(_transform, step), X)
    return fitted, X


def apply_steps(
    cluster: Cluster, fitted: BaseEstimator, X: list[Future]
) -> list[Future]:
    """Return the chunks that fitted transformers make of others."""
    for step in steps_of(fitted)[:-1]:
        X = cluster.map(partial(_transform, step), X)
    return X


def _learn(step: BaseEstimator, X: Table) -> BaseEstimator:
    step = deepcopy(step)  # a task may be run again, on the same input
    return step.partial_fit(X) if isinstance(step, _SCALERS) else step.fit(X)


def _transform(step: BaseEstimator, X: Any) -> Any:
    works_in_place = not getattr(step, "copy", True)
    return step.transform(X.copy() if works_in_place else X)

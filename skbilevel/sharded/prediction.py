"""Applies a fitted model to a Dask array or frame. No cluster is needed."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from skbilevel.optim.arrays import Array
from skbilevel.sharded.chunks import row_blocks
from skbilevel.tuning.model.pipeline import steps_of
from skbilevel.tuning.protocols import Table


def on_margins(estimator: BaseEstimator) -> BaseEstimator:
    """Return the linear model that gives the same answers, from their margins."""
    model = copy(steps_of(estimator)[-1])
    n_outputs = len(np.atleast_2d(model.coef_))
    identity = np.eye(n_outputs, dtype=model.coef_.dtype)
    model.coef_ = identity if model.coef_.ndim == 2 else identity[0]
    model.intercept_, model.n_features_in_ = 0 * model.intercept_, n_outputs
    vars(model).pop("feature_names_in_", None)
    return model


def apply_lazily(estimator: BaseEstimator, method: str, X: Table) -> Any:
    """Return a Dask array of what one of the estimator's methods gives."""
    model = on_margins(estimator)
    probe = np.zeros((1, model.n_features_in_), model.coef_.dtype)
    return _by_block(getattr(estimator, method), X, getattr(model, method)(probe)[:0])


def collect_margins(estimator: BaseEstimator, X: Table) -> Array:
    """Return the rows' margins, from which `on_margins` can be scored."""
    empty = np.zeros((0, on_margins(estimator).n_features_in_))
    return np.asarray(_by_block(partial(_margins, estimator), X, empty).compute())


def _margins(estimator: BaseEstimator, X: Any) -> Array:
    *transformers, model = steps_of(estimator)
    for step in transformers:
        X = step.transform(X)
    model.predict(X[:1])  # it checks the columns' number and names
    X = X.to_numpy(float) if hasattr(X, "to_numpy") else X
    return np.asarray(X @ np.atleast_2d(model.coef_).T + model.intercept_)


def _by_block(function: Callable[[Table], Array], X: Any, empty: Array) -> Any:
    import dask
    import dask.array

    blocks = row_blocks(X)
    lengths = X.chunks[0] if hasattr(X, "rechunk") else [np.nan] * len(blocks)
    shared = dask.delayed([function], traverse=False)
    arrays = [
        dask.array.from_delayed(
            dask.delayed(_apply)(shared, block, empty),
            (length, *empty.shape[1:]),
            meta=empty,
        )
        for block, length in zip(blocks, lengths, strict=True)
    ]
    return dask.array.concatenate(arrays)


def _apply(shared: list[Callable[[Table], Array]], block: Any, empty: Array) -> Array:
    return np.asarray(shared[0](block), empty.dtype) if block.shape[0] else empty

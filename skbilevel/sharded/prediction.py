"""Applies a fitted model to a Dask array or frame. No cluster is needed."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator

from skbilevel.optim.arrays import Array
from skbilevel.sharded.cluster import with_config
from skbilevel.sharded.collections import joint_blocks, row_blocks
from skbilevel.tuning.model.export import on_margins
from skbilevel.tuning.model.pipeline import apply_steps, steps_of
from skbilevel.tuning.protocols import Params, Table


def apply_lazily(estimator: BaseEstimator, method: str, X: Table) -> Any:
    """Return a Dask array of what one of the estimator's methods gives."""
    model = on_margins(estimator)
    probe = np.zeros((1, model.n_features_in_), model.coef_.dtype)
    return _by_block(getattr(estimator, method), X, getattr(model, method)(probe)[:0])


def collect(
    estimator: BaseEstimator | None, X: Table, others: Params
) -> tuple[Table, Params]:
    """Compute X, or an estimator's margins of it, together with other arguments."""
    import dask

    blocks = joint_blocks({"X": X, **others})
    if estimator is not None:
        shared = dask.delayed(
            [with_config(partial(_margins, estimator))], traverse=False
        )
        empty = np.zeros((0, on_margins(estimator).n_features_in_))
        blocks["X"] = [dask.delayed(_apply)(shared, b, empty) for b in blocks["X"]]
    (computed,) = dask.compute(blocks)
    joined = {name: _concatenate(own) for name, own in computed.items()}
    return joined.pop("X"), {**others, **joined}


def _concatenate(blocks: list[Any]) -> Table:
    if hasattr(blocks[0], "iloc"):
        import pandas as pd

        concatenate = pd.concat
    else:
        concatenate = sparse.vstack if sparse.issparse(blocks[0]) else np.concatenate
    joined: Table = concatenate(blocks)
    return joined


def _margins(estimator: BaseEstimator, X: Any) -> Array:
    model = steps_of(estimator)[-1]
    if model is not estimator:
        X = apply_steps(estimator, X)
    # This checks the columns' number and names. A frame's slices may go by label.
    model.predict(getattr(X, "iloc", X)[:1])
    X = X.to_numpy(float) if hasattr(X, "to_numpy") else X
    return np.asarray(X @ np.atleast_2d(model.coef_).T + model.intercept_)


def _by_block(function: Callable[[Table], Array], X: Any, empty: Array) -> Any:
    import dask
    import dask.array

    blocks = row_blocks(X)
    lengths = X.chunks[0] if hasattr(X, "rechunk") else [np.nan] * len(blocks)
    shared = dask.delayed([with_config(function)], traverse=False)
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
    # The block may be Dask's own, which a step with copy=False would overwrite.
    return np.asarray(shared[0](block.copy()), empty.dtype) if block.shape[0] else empty

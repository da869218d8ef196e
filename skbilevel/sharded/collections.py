"""Cuts Dask collections into blocks of rows, so that rows and targets stay together.

After a merge or a shuffle, Dask does not fix the order of a frame's rows, and two
computations of it can differ. X, y and the weights must therefore come from one.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from skbilevel.sharded.cluster import is_dask
from skbilevel.tuning.protocols import Table

# How the names of the tasks begin that deal a frame's rows out to other partitions.
_REORDERING = (
    "hash-join-transfer",
    "shuffle-transfer",
    "broadcastjoin",
    "diskshuffle",
    "simpleshuffle",
    "taskshuffle",
)


def check_collection(values: object) -> None:
    """Refuse a Dask collection that has no rows, such as a bag."""
    if is_dask(values) and not hasattr(type(values), "ndim"):
        raise TypeError(
            "Dask input must be an array, a frame or a series; got a "
            f"{type(values).__name__}."
        )


def row_blocks(X: Any, optimize: bool = True) -> list[Any]:
    """Return a Dask collection as delayed blocks of whole rows."""
    check_collection(X)
    if not hasattr(X, "rechunk"):
        return list(X.to_delayed(optimize_graph=optimize))
    if X.ndim == 2 and X.numblocks[1] > 1:
        import dask

        # Unlike rechunking, this works where the widths of the blocks are unknown.
        if np.isnan(X.shape[1]):
            rows = X.to_delayed(optimize_graph=optimize)
            return [dask.delayed(np.hstack)(list(row)) for row in rows]
        X = X.rechunk({1: -1})
    return list(X.to_delayed(optimize_graph=optimize).ravel())


def joint_blocks(arguments: Mapping[str, Table]) -> dict[str, list[Any]]:
    """Return the blocks of each Dask argument, to be computed in one call.

    Optimising would give each argument its own copy of a shuffle that they share.
    """
    blocks = {
        name: row_blocks(values, optimize=False)
        for name, values in arguments.items()
        if is_dask(values)
    }
    shuffles = {name: _shuffles(own) for name, own in blocks.items()}
    if not any(shuffles.values()):
        return {name: row_blocks(arguments[name]) for name in blocks}
    first, *others = (name for name, values in arguments.items() if np.ndim(values))  # type: ignore[arg-type]
    for name in others:
        is_shared = shuffles.get(name, set()) == shuffles.get(first, set())
        if not is_shared and any(
            shuffles.get(each)
            and not getattr(arguments[each], "known_divisions", False)
            for each in (first, name)
        ):
            raise ValueError(
                f"{first} and {name} do not come from the same merge or shuffle, after "
                "which Dask does not fix the order of the rows, so they would not "
                "match. Pass both as columns of one Dask frame, or call persist() on "
                "that frame before you take them from it."
            )
    return blocks


def _shuffles(blocks: list[Any]) -> set[str]:
    """Return the names of the tasks that reorder rows on the way to some blocks."""
    names = {key[0] if isinstance(key, tuple) else key for key in blocks[0].dask}
    return {name for name in map(str, names) if name.startswith(_REORDERING)}

"""Rows that come in groups: which group each is in, and an effect for each group."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from skbilevel.additive.binned.binning import GROUP_PART, group_block
from skbilevel.additive.binned.model import Model
from skbilevel.linear.binned import BinnedDesign
from skbilevel.optim.arrays import Array
from skbilevel.tuning.hyperparameters.feature_groups import group_by_label
from skbilevel.tuning.protocols import Table


def read_groups(groups: Table | None, weights: Array) -> Array | None:
    """Return the number of each row's group, if there is a label for each row."""
    if groups is None or np.shape(groups) != weights.shape:
        return None
    return group_by_label("groups", groups, len(weights), "row").index


def runs_in_time(splits: Sequence[tuple[Array, Array]]) -> Array | None:
    """Return blocks of consecutive rows, if each split tests on later rows.

    Neighbours in time err alike. With as many blocks as a block has rows, both numbers
    grow with the table, as in the method of batch means.
    """
    for train, test in splits:
        if not np.flatnonzero(train).max(initial=0) < np.argmax(test > 0):
            return None
    n_rows = len(splits[0][0])
    return np.arange(n_rows) // math.isqrt(n_rows) if len(splits) > 1 else None


def are_held_out(
    index: Array, splits: Sequence[tuple[Array, Array]], weights: Array
) -> bool:
    """Tell whether the splits test on new groups."""
    sides = ([np.bincount(index, side * weights) > 0 for side in s] for s in splits)
    return not any((train & test).any() for train, test in sides)


def nested_axes(model: Model, index: Array) -> tuple[list[int], int | None]:
    """Return the categories whose levels each lie in a group, and any of groups."""
    table, is_used = model.table, model.rows.weights > 0
    nested, column = [], None
    for j, axis in enumerate(table.axes):
        if axis.labels:
            is_level = is_used & (table.codes[j] < len(axis.labels))
            levels, own = table.codes[j][is_level], index[is_level]
            n_cells = len(np.unique(own * axis.n_bins + levels))
            if n_cells == len(np.unique(levels)):
                nested.append(j)
                column = j if n_cells == len(np.unique(own)) else column
    return nested, column


def with_group_effects(model: Model, index: Array) -> list[Model]:
    """Return the model, and then one with an effect for each group unless X has that.

    A category whose levels each lie within one group tells nothing of a new group, so
    no pair of it is sought.
    """
    table, (nested, column) = model.table, nested_axes(model, index)
    plain = replace(model, table=replace(table, unpaired=nested))
    block = group_block(len(table.codes), index, model.counts)
    if column is not None or not block.width:
        return [plain]
    mains = table.mains | {GROUP_PART: block}
    table = replace(plain.table, codes=[*table.codes, index], mains=mains)
    matrix = replace(
        model.rows.design.matrix, codes=table.codes, blocks=[*mains.values()]
    )
    rows = replace(model.rows, design=BinnedDesign(matrix, True))
    return [plain, replace(model, table=table, rows=rows)]

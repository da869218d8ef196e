"""Rows that come in groups: which group each is in, and an effect for each group."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from skbilevel.additive.binned.binning import GROUP_PART
from skbilevel.additive.binned.model import Model
from skbilevel.linear.binned import BinnedDesign, Block
from skbilevel.linear.schur import MANY_LEVELS
from skbilevel.optim.arrays import Array
from skbilevel.tuning.hyperparameters.feature_groups import group_by_label
from skbilevel.tuning.protocols import Table


def held_out_groups(
    groups: Table | None, splits: Sequence[tuple[Array, Array]], weights: Array
) -> Array | None:
    """Return the number of each row's group, if the splits test on new groups."""
    if groups is None or np.shape(groups) != weights.shape:
        return None
    index = group_by_label("groups", groups, len(weights), "row").index
    for split in splits:
        train, test = (np.bincount(index, side * weights) > 0 for side in split)
        if (train & test).any():
            return None
    return index


def with_group_effects(model: Model, index: Array) -> list[Model]:
    """Return the model, and then one with an effect for each group unless X has that.

    A category whose levels each lie within one group tells nothing of a new group, so
    no pair of it is sought.
    """
    table, is_used = model.table, model.rows.weights > 0
    is_shared = np.bincount(index, model.counts * is_used) > 1
    nested, has_column = list[int](), False
    for j, axis in enumerate(table.axes):
        if axis.labels:
            is_level = is_used & (table.codes[j] < len(axis.labels))
            levels, own = table.codes[j][is_level], index[is_level]
            n_cells = len(np.unique(own * axis.n_bins + levels))
            if n_cells == len(np.unique(levels)):
                nested.append(j)
                has_column |= n_cells == len(np.unique(own))
    plain = replace(model, table=replace(table, unpaired=nested))
    if has_column or not is_shared.any():
        return [plain]
    indicators = sparse.csc_array(sparse.eye(len(is_shared), format="csr")[is_shared])
    if is_shared.sum() <= MANY_LEVELS:
        indicators = indicators.toarray()
    mains = table.mains | {GROUP_PART: Block.of(len(table.codes), indicators)}
    table = replace(plain.table, codes=[*table.codes, index], mains=mains)
    matrix = replace(
        model.rows.design.matrix, codes=table.codes, blocks=[*mains.values()]
    )
    rows = replace(model.rows, design=BinnedDesign(matrix, True))
    return [plain, replace(model, table=table, rows=rows)]

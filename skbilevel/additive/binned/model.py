"""The parts that an additive model has at one time, on some binned rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from skbilevel.additive.binned.binning import GROUP_PART, BinnedTable, PartKey
from skbilevel.linear.binned import BinnedDesign, Block
from skbilevel.linear.data_fit import RowDataFit
from skbilevel.linear.losses import ConvexLoss
from skbilevel.optim.arrays import Array
from skbilevel.tuning.data.rows import Rows
from skbilevel.tuning.hyperparameters.penalty_map import PenaltyMap
from skbilevel.tuning.model.term_makers import (
    CURVE,
    DETAIL,
    LEVELS,
    LINEAR,
    MISSING,
    PAIR,
)
from skbilevel.tuning.penalties.likelihood import Likelihood

#: The kinds of parts, which the folds can move apart.
KINDS = (LINEAR, CURVE, MISSING, LEVELS, DETAIL, PAIR, GROUP_PART.kind)


@dataclass(frozen=True, eq=False)
class Model:
    """The main parts of a table, and some details and pairs."""

    table: BinnedTable
    #: Their design has the columns of all the parts, and then the intercept.
    rows: Rows
    loss: ConvexLoss
    #: The number of independent observations in each row.
    counts: Array
    #: The width of each detail and each pair.
    sizes: Mapping[PartKey, int] = field(default_factory=dict)
    #: For each axis along which the margin must be monotone, 1 or -1.
    signs: Mapping[int, int] = field(default_factory=dict)

    def resized(self, sizes: Mapping[PartKey, int]) -> Model:
        """Return the model with other details and pairs."""
        others = (self.table.block(key, size) for key, size in sizes.items())
        blocks = [*self.table.mains.values(), *others]
        design = BinnedDesign(self.rows.design.matrix.with_blocks(blocks), True)
        return replace(self, rows=replace(self.rows, design=design), sizes=sizes)

    def reweighted(self, factors: Array) -> Model:
        """Return the model of some rows, or of some of their copies."""
        (kept,) = np.nonzero(weights := factors * self.rows.weights)
        counts = np.maximum(self.counts * np.minimum(factors, 1), 1)[kept]
        rows = replace(self.rows, weights=weights).take(kept)
        return replace(self, rows=rows, counts=counts)

    @property
    def keys(self) -> list[PartKey]:
        """The parts, in the order of their columns."""
        return [*self.table.mains, *self.sizes]

    @property
    def blocks(self) -> dict[PartKey, Block]:
        """The columns of each part."""
        return dict(zip(self.keys, self.rows.design.matrix.blocks, strict=True))

    @property
    def spans(self) -> dict[PartKey, slice]:
        """Where those lie in the design."""
        return dict(zip(self.keys, self.rows.design.matrix.spans, strict=True))

    @property
    def kinds(self) -> Array:
        """The number of each part's kind."""
        return np.array([KINDS.index(self.table.family(key)) for key in self.keys])

    @cached_property
    def penalties(self) -> PenaltyMap:
        """Gives each part a penalty, and the intercept none."""
        return PenaltyMap.of_widths(self.rows.design.matrix.widths)

    @property
    def data_fit(self) -> RowDataFit:
        """The weighted loss of the rows."""
        return self.rows.data_fit(self.loss, [self.rows.weights])

    def likelihood(self, bounds: tuple[Array | float, float]) -> Likelihood:
        """Return the marginal likelihood of the parts' penalties."""
        return Likelihood(self.data_fit, self.counts, self.penalties, bounds)

    def by_part(self, values: Array) -> dict[PartKey, float]:
        """Sum a value for each column over each part."""
        sums = np.bincount(self.penalties.index[:-1, 0], values[:-1])
        return dict(zip(self.keys, sums.tolist(), strict=True))

    def for_new_groups(self, coef: Array) -> Array:
        """Return the coefficients without any effects of the groups."""
        coef = coef.copy()
        coef[:, self.spans.get(GROUP_PART, slice(0))] = 0
        return coef

    def carried(self, other: Model, coef: Array) -> Array:
        """Return the coefficients of another model, with zeros for new columns."""
        own = np.zeros((1, self.rows.design.n_columns, coef.shape[2]))
        own[:, -1], spans = coef[:, -1], other.spans
        for key, span in self.spans.items():
            if key in spans:
                kept = coef[:, spans[key]][:, : span.stop - span.start]
                own[:, span.start : span.start + kept.shape[1]] = kept
        return own

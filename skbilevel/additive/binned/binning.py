"""A table as bins, and the columns that any model of it may have.

Nothing here reads y, so all the folds share it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skbilevel.additive.bases import Basis, Inputs, width
from skbilevel.additive.binned.axes import Axis, bin_term
from skbilevel.additive.binned.components import (
    Components,
    level_components,
    number_components,
)
from skbilevel.additive.columns.options import ColumnSpec
from skbilevel.additive.reading import Learned
from skbilevel.additive.terms import Term
from skbilevel.linear.binned import Block
from skbilevel.linear.schur import MANY_LEVELS
from skbilevel.optim.arrays import Array, Matrix
from skbilevel.tables.column import DATES, NO_LEVEL
from skbilevel.tuning.model.term_makers import CURVE, DETAIL, LEVELS, LINEAR, PAIR
from skbilevel.tuning.parallel import Workers

# The most columns of one pair.
_MAX_PAIR_WIDTH = 1024
# A curve through fewer points than this, its margins included, lacks no detail.
_MIN_POINTS = 6


class PartKey(NamedTuple):
    """The columns of a term that share a penalty."""

    #: The numbers of its one or two axes.
    axes: tuple[int, ...]
    kind: str


#: The part that gives each group of rows an effect. It has no axis, and so no term.
GROUP_PART = PartKey((), "group")


def group_block(variable: int, groups: Array, counts: Array) -> Block:
    """Return an indicator for each group of more than one observation."""
    is_shared = np.bincount(groups, counts) > 1
    indicators = sparse.csc_array(sparse.eye(len(is_shared), format="csr")[is_shared])
    is_wide = is_shared.sum() > MANY_LEVELS
    return Block.of(variable, indicators if is_wide else indicators.toarray())


@dataclass(frozen=True, eq=False)
class BinnedTable:
    """Each axis has a term of its own, may have finer detail, and may be in pairs."""

    axes: list[Axis]
    terms: list[Term]
    #: Each axis's share of the weight in each bin, and the whole weight.
    shares: list[Array]
    total: float
    #: The rows' bins on each axis, and then any coarser ones for pairs.
    codes: list[Array]
    #: The parts that every model has.
    mains: dict[PartKey, Block]
    details: dict[int, Components]
    factors: list[Components]
    #: For each axis, which of `codes` its pairs read, and its factors in those bins.
    pair_tables: list[tuple[int, Array]]
    #: The axes of which no pair is sought.
    unpaired: Sequence[int] = ()
    #: Those that follow a date, and are none of its cycles.
    trends: Sequence[int] = ()
    _products: dict[PartKey, tuple[Array, Array, Array]] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        learned: Learned,
        specs: Sequence[ColumnSpec],
        weights: Array | None,
        workers: Workers,
    ) -> BinnedTable:
        """Bin the rows that `learn_terms` has read."""
        terms = learned.terms
        tasks = [
            (t, learned.fields[t.positions[0]], learned.inputs, weights) for t in terms
        ]
        n_rows = len(next(iter(learned.inputs.values())))
        total = float(n_rows if weights is None else weights.sum())
        trends = [
            j
            for j, term in enumerate(terms)
            if learned.fields[term.positions[0]].kind == DATES and LINEAR in term.parts
        ]
        table = cls([], terms, [], total, [], {}, {}, [], [], trends=trends)
        coarser: list[Array] = []
        for j, (axis, codes, inputs) in enumerate(workers.map(bin_term, tasks)):
            shares, parts = np.bincount(codes, weights, axis.n_bins), terms[j].parts
            shares = shares / shares.sum()
            for kind, basis in parts.items():
                table.mains[PartKey((j,), kind)] = Block.of(j, _tabulate(basis, inputs))
            if axis.labels:
                factors = level_components(shares)
            else:
                is_line = specs[axis.position].is_linear and not terms[j].cycle
                factors = number_components(axis, shares, is_line=is_line)
            if (
                CURVE in parts
                and LEVELS not in parts
                and len(axis.points) >= _MIN_POINTS
            ):
                table.details[j] = number_components(axis, shares, is_detail=True)
            if axis.labels and factors.values.shape[1] < axis.n_bins:
                table.pair_tables.append((len(terms) + len(coarser), factors.values))
                coarser.append(
                    factors.places.astype(
                        np.min_scalar_type(int(factors.places.max()))
                    )[codes]
                )
            else:
                table.pair_tables.append((j, factors.at_bins()))
            table.axes.append(axis)
            table.shares.append(shares)
            table.codes.append(codes)
            table.factors.append(factors)
        table.codes.extend(coarser)
        return table

    def family(self, key: PartKey) -> str:
        """Return the kind of the parts with which one shares a prior."""
        is_ordered = key.kind == LEVELS and CURVE in self.terms[key.axes[0]].parts
        return CURVE if is_ordered else key.kind

    def variances(self, key: PartKey) -> Array:
        """Return those of all the columns that a detail or a pair may have."""
        if key.kind == DETAIL:
            return self.details[key.axes[0]].variances
        return self.products(key)[0]

    def products(self, key: PartKey) -> tuple[Array, Array, Array]:
        """Return the variance of each column of a pair, and its two factors."""
        if key not in self._products:
            variances = np.outer(*(self.factors[j].variances for j in key.axes))
            # Rounding must not decide between products that are alike.
            order = np.argsort(-variances.astype(np.float32), None, kind="stable")
            left, right = np.divmod(order[:_MAX_PAIR_WIDTH], variances.shape[1])
            self._products[key] = variances[left, right], left, right
        return self._products[key]

    def block(self, key: PartKey, size: int) -> Block:
        """Return the leading columns of a detail or a pair."""
        if key.kind != PAIR:
            return Block.of(key.axes[0], self.details[key.axes[0]].at_bins(size))
        variables, tables = zip(*(self.pair_tables[j] for j in key.axes), strict=True)
        return Block(variables, tables, self.products(key)[1:]).take(slice(size))


def _tabulate(basis: Basis, inputs: Inputs) -> Matrix:
    """Return a basis in each bin. That of unseen values gets nothing."""
    values, codes = basis(inputs)
    values[-1] = 0.0
    if codes is None:
        return values.T.copy()
    (bins,) = np.nonzero(codes != NO_LEVEL)
    entries = values[bins, 0], (codes[bins], bins)
    table = sparse.csc_array(entries, shape=(width(basis), len(codes)))
    return table if width(basis) > MANY_LEVELS else table.toarray()

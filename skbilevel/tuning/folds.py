"""Folds, as weights on rows that are shared and never copied."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from skbilevel.linear.design import Design
from skbilevel.linear.losses import RowLoss
from skbilevel.linear.metrics import is_narrow
from skbilevel.linear.reduction import merge_columns, row_space
from skbilevel.linear.sharded.terms import make_term
from skbilevel.linear.terms import RowTerm
from skbilevel.optim.arrays import Array
from skbilevel.tuning.variables import PenaltyMap

# Folds are solved in one stack while a pass over one costs fewer multiplications
# than this, so that Python's overhead rules. Larger ones make several tasks.
_SMALL = 2**22
# The most values in a stack's margins, and in its Gram matrices.
_STACK = 2**20
# A pass over large rows waits for memory, and serves this many vectors as fast as one.
_VECTORS = 3


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows that share a design matrix."""

    design: Design
    target: Array
    weights: Array
    #: Each row's class number; None in regression.
    codes: Array | None
    #: Each row's number in the input, where X_val follows X.
    index: Array

    def term(self, loss: RowLoss, weights: ArrayLike) -> RowTerm:
        """Return the summed loss of a stack of models, with each one's row weights."""
        return make_term(self.design, loss, self.target, np.asarray(weights, float))

    def for_output(self, output: int) -> Rows:
        """Return the rows with one output of the target."""
        design, target = (
            self.design.for_output(output),
            self.target[output : output + 1],
        )
        return replace(self, design=design, target=target)


@dataclass(frozen=True, eq=False)
class Fold:
    """One split. A row takes part on a side where its weight there is positive."""

    #: The position among the splits that ``cv`` gave.
    number: int
    train: Rows
    train_weights: Array
    held_out: Rows
    held_weights: Array
    #: Set once the columns have been given their groups.
    penalties: PenaltyMap | None = None

    def scaled(self, factors: Array | float) -> Fold:
        """Return the fold with its training weights multiplied."""
        return replace(self, train_weights=self.train_weights * factors)

    def heard(self, factors: Array) -> Fold:
        """Return the fold with each held-out weight multiplied by its row's factor."""
        return replace(
            self, held_weights=self.held_weights * factors[self.held_out.index]
        )

    def evened(self) -> Fold:
        """Give each class a held-out weight in proportion to the root of its own.

        That is halfway to equal weights, which would trade much accuracy on a large
        class for a little on a small one.
        """
        if (codes := self.held_out.codes) is None:
            return self
        totals = np.bincount(codes, self.held_weights)
        roots = np.sqrt(totals)
        factors = totals.sum() / roots.sum() / np.where(roots, roots, 1)
        return replace(self, held_weights=self.held_weights * factors[codes])

    def restricted(self, train: Array | bool, held_out: Array | bool) -> Fold | None:
        """Keep the marked rows, or return None if that empties a side.

        A held-out row whose class is missing from the training rows has an infinite
        loss whatever is tuned, so it is left out too.
        """
        train_weights = self.train_weights * train
        held_weights = self.held_weights * held_out
        if self.train.codes is not None and self.held_out.codes is not None:
            n_classes = max(len(self.train.target), 2)
            is_seen = np.bincount(self.train.codes, train_weights, n_classes) > 0
            held_weights *= is_seen[self.held_out.codes]
        if not (train_weights.any() and held_weights.any()):
            return None
        return replace(self, train_weights=train_weights, held_weights=held_weights)


def usable(folds: Iterable[Fold]) -> list[Fold]:
    """Return the folds that can judge a model."""
    kept = [kept for fold in folds if (kept := fold.restricted(True, True))]
    if not kept:
        raise ValueError(
            "No split has training rows and held-out rows of positive weight with a "
            "class in common; check cv and sample_weight, and shuffle sorted rows."
        )
    return kept


def narrowed(folds: list[Fold], log_scales: Array | None) -> list[Fold]:
    """Return equal folds on fewer columns; `log_scales` is None unless one penalty."""
    made: dict[tuple[Rows, Rows], Fold] = {}
    for fold in folds:
        if (fold.train, fold.held_out) not in made:
            made[fold.train, fold.held_out] = _narrowed(fold, log_scales)
    return [
        replace(
            fold, train=like.train, held_out=like.held_out, penalties=like.penalties
        )
        for fold in folds
        for like in [made[fold.train, fold.held_out]]
    ]


def _narrowed(fold: Fold, log_scales: Array | None) -> Fold:
    assert fold.penalties is not None, "the columns have been given their groups"
    train, held_out, whole = fold.train, fold.held_out, fold.train.design
    ratios = None if log_scales is None else np.ones(whole.n_features)
    design = None
    if log_scales is not None and train is held_out:
        design = row_space(whole, log_scales)
    if design is not None:
        # The features are all alike, so any of them will do; the intercept stays last.
        kept = np.arange(-design.n_columns, 0)
    elif design := merge_columns(whole, ratios):
        kept = design.sources
        if held_out is not train:
            held_out = replace(held_out, design=design.beside(held_out.design))
    else:
        return fold
    narrow = replace(train, design=design)
    return replace(
        fold,
        train=narrow,
        held_out=narrow if held_out is train else held_out,
        penalties=PenaltyMap(fold.penalties.index[kept], fold.penalties.shares[kept]),
    )


def held_out_weights(folds: Sequence[Fold]) -> Array:
    """Return the weight with which each input row is ever held out."""
    n_rows = 1 + max(max(f.train.index.max(), f.held_out.index.max()) for f in folds)
    weights = np.zeros(n_rows)
    for fold in folds:
        index = fold.held_out.index
        weights[index] = np.maximum(weights[index], fold.held_weights)
    return weights


def is_small(rows: Rows) -> bool:
    """Tell whether a pass over `rows` is too short to share among threads."""
    return rows.design.size * len(rows.target) < _SMALL


def stacks(folds: Sequence[Fold], is_quadratic: bool) -> list[list[Fold]]:
    """Group the folds that are solved together.

    The data alone decide, so the answer does not depend on ``n_jobs``.
    """
    grouped: list[list[Fold]] = []
    for fold in folds:
        rows = fold.train
        # One round trip serves all sharded folds, and one sweep makes all the Grams.
        if not rows.design.is_local or (is_quadratic and is_narrow(rows.design)):
            height = len(folds)
        elif is_small(rows):
            height = _STACK // max(rows.target.size, rows.design.n_columns**2)
        else:
            height = _VECTORS // len(rows.target) if is_narrow(rows.design) else 1
        last = grouped[-1] if grouped else []
        is_shared = last and last[0].train is rows and last[0].held_out is fold.held_out
        if is_shared and len(last) < height:
            last.append(fold)
        else:
            grouped.append([fold])
    return grouped

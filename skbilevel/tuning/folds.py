"""Folds, as weights on rows that are shared and never copied."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, pairwise

import numpy as np
from numpy.typing import ArrayLike

from skbilevel.linear.data_fit import RowDataFit
from skbilevel.linear.design import Design
from skbilevel.linear.losses import RowLoss
from skbilevel.linear.reduction import merge_columns, row_space
from skbilevel.linear.sharded.terms import make_term
from skbilevel.optim.arrays import Array
from skbilevel.tuning.fold_weights import FoldWeights
from skbilevel.tuning.variables import PenaltyMap

# Folds are solved in one stack while a pass over one costs fewer multiplications
# than this, so that Python's overhead rules. Larger ones make several tasks.
_SMALL = 2**22
# The most values in the Gram matrices of a stack of small folds.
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

    def term(self, loss: RowLoss, weights: ArrayLike) -> RowDataFit:
        """Return the summed loss of a stack of models, with each one's row weights."""
        return make_term(self.design, loss, self.target, np.asarray(weights, float))

    def take(self, rows: Array | slice) -> Rows:
        """Return some of the rows."""
        return Rows(
            self.design.rows(rows),
            self.target[:, rows],
            self.weights[rows],
            None if self.codes is None else self.codes[rows],
            self.index[rows],
        )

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
    fitting: FoldWeights
    held_out: Rows
    judging: FoldWeights
    #: Set once the columns have been given their groups.
    penalties: PenaltyMap | None = None

    @property
    def train_weights(self) -> Array:
        """Each training row's weight."""
        return self.fitting.of()

    @property
    def held_weights(self) -> Array:
        """Each held-out row's weight."""
        return self.judging.of()

    def scaled(self, factor: float) -> Fold:
        """Return the fold with all its training weights multiplied."""
        return replace(self, fitting=self.fitting.scaled(factor))

    def weighed(self, factors: Array) -> Fold:
        """Return the fold with each training weight multiplied by its row's factor."""
        return replace(self, fitting=self.fitting.times(factors, self.train.index))

    def heard(self, factors: Array) -> Fold:
        """Return the fold with each held-out weight multiplied by its row's factor."""
        return replace(self, judging=self.judging.times(factors, self.held_out.index))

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
        return replace(self, judging=self.judging.times(factors, codes))

    def if_usable(self) -> Fold | None:
        """Return the fold as it can judge a model, or None if a side is empty.

        A held-out row whose class is missing from the training rows has an infinite
        loss whatever is tuned, so it is left out.
        """
        fold, weights = self, self.train_weights
        if self.train.codes is not None and self.held_out.codes is not None:
            n_classes = max(len(self.train.target), 2)
            is_seen = np.bincount(self.train.codes, weights, n_classes) > 0
            if not is_seen.all():
                judging = self.judging.times(is_seen, self.held_out.codes)
                fold = replace(self, judging=judging)
        return fold if weights.any() and fold.held_weights.any() else None


def usable(folds: Iterable[Fold]) -> list[Fold]:
    """Return the folds that can judge a model."""
    kept = [kept for fold in folds if (kept := fold.if_usable())]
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


def allowance(rows: Rows) -> int:
    """Return the most values in a stack's margins; a solve holds ten such arrays."""
    return max(rows.design.size // 32, 2**17)


def stacks(folds: Sequence[Fold], is_quadratic: bool) -> list[list[Fold]]:
    """Group the folds that are solved together, as evenly as can be.

    The data alone decide, so the answer does not depend on ``n_jobs``.
    """
    grouped: list[list[Fold]] = []
    for (rows, _), run in groupby(folds, lambda fold: (fold.train, fold.held_out)):
        alike = list(run)
        # One round trip serves all sharded folds, and one sweep makes all the Grams.
        is_one = not rows.design.is_local or (is_quadratic and rows.design.is_narrow)
        count = 1 if is_one else math.ceil(len(alike) / _height(rows))
        cuts = [math.ceil(len(alike) * i / count) for i in range(count + 1)]
        grouped += [alike[top:end] for top, end in pairwise(cuts)]
    return grouped


def _height(rows: Rows) -> int:
    if is_small(rows):
        height = _STACK // rows.design.n_columns**2
    else:
        height = _VECTORS // len(rows.target) if rows.design.is_narrow else 1
    return max(min(height, allowance(rows) // rows.target.size), 1)

"""Folds, as weights on rows that are shared and never copied."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from skbilevel.linear.design import Design
from skbilevel.linear.reduction import MergedDesign, merge_columns, row_space
from skbilevel.linear.schur import SplitHessian
from skbilevel.optim.arrays import Array
from skbilevel.tuning.data.fold_weights import FoldWeights
from skbilevel.tuning.data.rows import Rows
from skbilevel.tuning.hyperparameters.penalty_map import ElasticNetMap, PenaltyMap
from skbilevel.tuning.model.scale import LossScale


@dataclass(frozen=True, eq=False)
class Fold:
    """One split. A row is on the side where its weight is positive."""

    #: The position among the splits that ``cv`` gave.
    number: int
    train: Rows
    train_weights: FoldWeights
    test: Rows
    test_weights: FoldWeights
    #: Which penalty each of this fold's columns gets.
    penalties: PenaltyMap
    #: What its summed criterion is divided by, if not by its own held-out weight.
    test_total: float | None = None
    #: The Hessian of an additive model that has been fitted to it already.
    hessian: SplitHessian | None = None

    @property
    def train_index(self) -> Array:
        """The numbers of the input rows that train."""
        return np.asarray(self.train.index[self.train_weights.to_array() > 0])

    @property
    def test_index(self) -> Array:
        """The numbers of the input rows that are held out."""
        return np.asarray(self.test.index[self.test_weights.to_array() > 0])

    @property
    def train_classes(self) -> Array:
        """The numbers of a classifier's classes that have training rows."""
        assert self.train.codes is not None, "the model is a classifier"
        return np.flatnonzero(
            np.bincount(self.train.codes, self.train_weights.counts[:])
        )

    def reweight_train(self, factors: Array) -> Fold:
        """Multiply each training weight by the factor of its input row."""
        weights = self.train_weights.times(factors, self.train.index)
        return replace(self, train_weights=weights)

    def reweight_test(self, factors: Array) -> Fold:
        """Multiply each test weight by the factor of its input row."""
        weights = self.test_weights.times(factors, self.test.index)
        return replace(self, test_weights=weights)

    def rescale_train(self, scale: LossScale) -> Fold:
        """Bring the training weights to the scale of the estimator's loss."""
        factor = float(scale.weight_factor(self.train_weights.to_array().sum()))
        return replace(self, train_weights=self.train_weights.scaled(factor))

    def balance_test(self, power: float) -> Fold:
        """Divide each class's test weight by this power of itself; 1 balances them."""
        if (codes := self.test.codes) is None:
            return self
        totals = np.bincount(codes, self.test_weights.to_array())
        factors = np.where(totals, totals, 1) ** -power
        factors *= totals.sum() / (totals @ factors)
        return replace(self, test_weights=self.test_weights.times(factors, codes))

    def if_usable(self) -> Fold | None:
        """Return the fold as it can score a model, or None if a side is empty.

        A test row whose class is missing from the training rows has an infinite loss
        whatever is tuned, so it is left out.
        """
        train, test = self.train_weights.to_array(), self.test_weights
        if self.train.codes is not None and self.test.codes is not None:
            n_classes = max(len(self.train.target), 2)
            is_seen = np.bincount(self.train.codes, train, n_classes) > 0
            if not is_seen.all():
                test = test.times(is_seen, self.test.codes)
        if not (train.any() and test.to_array().any()):
            return None
        return replace(self, test_weights=test)


def usable(folds: Iterable[Fold]) -> list[Fold]:
    """Return the folds that can score a model."""
    kept = [kept for fold in folds if (kept := fold.if_usable())]
    if not kept:
        raise ValueError(
            "No split has training rows and held-out rows of positive weight with a "
            "class in common; check cv and sample_weight, and shuffle sorted rows."
        )
    return kept


def held_out_weights(folds: Sequence[Fold]) -> Array:
    """Return the greatest weight with which each input row is held out."""
    n_rows = 1 + max(max(f.train.index.max(), f.test.index.max()) for f in folds)
    weights = np.zeros(n_rows)
    for fold in folds:
        index = fold.test.index
        weights[index] = np.maximum(weights[index], fold.test_weights.to_array())
    return weights


def reduce_columns(folds: list[Fold], log_variances: Array | None) -> list[Fold]:
    """Return folds that give the same models from fewer columns.

    With one penalty for all features, pass their `log_variances`: more can go then.
    """
    reduced: dict[tuple[Rows, Rows], Fold] = {}
    for fold in folds:
        if (fold.train, fold.test) not in reduced:
            reduced[fold.train, fold.test] = _reduce_columns(fold, log_variances)
    return [
        replace(fold, train=like.train, test=like.test, penalties=like.penalties)
        for fold in folds
        for like in [reduced[fold.train, fold.test]]
    ]


def _reduce_columns(fold: Fold, log_variances: Array | None) -> Fold:
    train, test = fold.train, fold.test
    if (found := _smaller_design(fold, log_variances)) is None:
        return fold
    design, penalties = found
    reduced = replace(train, design=design)
    if test is not train:
        test = replace(test, design=cast(MergedDesign, design).beside(test.design))
    return replace(
        fold,
        train=reduced,
        test=reduced if test is train else test,
        penalties=penalties,
    )


def _smaller_design(
    fold: Fold, log_variances: Array | None
) -> tuple[Design, PenaltyMap] | None:
    whole, penalties = fold.train.design, fold.penalties
    if isinstance(penalties, ElasticNetMap):
        return penalties.merged(whole)
    may_rotate = log_variances is not None and fold.train is fold.test
    if may_rotate and (design := row_space(whole, cast(Array, log_variances))):
        # The features are all alike, so any of them will do; the intercept stays last.
        return design, penalties.for_columns(np.arange(-design.n_columns, 0))
    ratios = None if log_variances is None else np.ones(whole.n_features)
    merged = merge_columns(whole, ratios)
    return None if merged is None else (merged, penalties.for_columns(merged.sources))

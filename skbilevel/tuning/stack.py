"""Folds that are solved together, as one part of a bilevel problem."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from skbilevel.linear.losses import ConvexLoss
from skbilevel.linear.objective import Objective, Unchained
from skbilevel.linear.terms import RowTerm, Term
from skbilevel.optim.arrays import Array
from skbilevel.optim.point import Point
from skbilevel.optim.problem import Part
from skbilevel.tuning.criteria import Criterion
from skbilevel.tuning.folds import Fold
from skbilevel.tuning.variables import PenaltyChain, PenaltyMap
from skbilevel.tuning.weights import RowWeights, WeightChain, WeightMap


@dataclass(frozen=True, eq=False)
class Reweighting:
    """Makes the upper variable the rows' weights, under fixed penalties."""

    weights: WeightMap
    log_penalties: Array
    is_averaged: bool


@dataclass(frozen=True, eq=False)
class Stack(Part):
    """Folds on the same rows. The upper variable holds their log penalties."""

    train: Term
    #: The folds' share of the mean criterion.
    held_out: Term
    #: The same two terms by rows, where those above are compressed.
    rows: tuple[RowTerm, RowTerm]
    #: The training rows' numbers in the input.
    index: Array
    penalties: PenaltyMap
    reweighting: Reweighting | None

    @classmethod
    def of(
        cls,
        folds: list[Fold],
        share: float,
        loss: ConvexLoss,
        criterion: Criterion,
        reweighting: Reweighting | None,
    ) -> Stack:
        """Stack folds, each of which has this `share` in the mean criterion."""
        first = folds[0]
        assert first.penalties is not None, "the columns have been given their groups"
        train = first.train.term(loss, [fold.train_weights for fold in folds])
        weights = np.array([fold.held_weights for fold in folds], dtype=float)
        weights *= share * criterion.factor / weights.sum(axis=1, keepdims=True)
        rows = first.held_out
        held_out = rows.term(criterion.loss, weights)
        # Few rows are quicker to evaluate than to compress, and keep more digits.
        is_long = rows.design.n_rows > 20 * rows.design.n_columns + 1000
        terms = (
            train if reweighting else train.compressed(),
            held_out.compressed() if is_long else held_out,
        )
        return cls(
            *terms, (train, held_out), first.train.index, first.penalties, reweighting
        )

    @property
    def baseline(self) -> Array:
        """The folds' models that ignore the features."""
        return self.rows[0].baseline

    @property
    def n_samples(self) -> int:
        return max(term.design.n_rows for term in self.rows)

    @property
    def first_batch(self) -> int:
        # A batch says nothing of the weights of the rows that it leaves out.
        by_row = self.reweighting and isinstance(self.reweighting.weights, RowWeights)
        return self.n_samples if by_row else super().first_batch

    def batch(self, rng: np.random.Generator, size: int) -> Part:
        (train, rows), (held_out, _) = (term.batch(rng, size) for term in self.rows)
        terms = (train, held_out)
        return replace(
            self, train=train, held_out=held_out, rows=terms, index=self.index[rows]
        )

    def block_size(self, y: Array) -> int:
        return int(y[0].size)

    def upper_at(self, x: Array, y: Array, calls: Counter[str]) -> Point:
        return Objective(self.held_out, None, Unchained(len(x)), "upper", calls).at(y)

    def lower_at(self, x: Array, y: Array, calls: Counter[str]) -> Point:
        return replace(self._lower(x), calls=calls).at(y)

    def _lower(self, x: Array) -> Objective:
        if (fixed := self.reweighting) is None:
            penalty = self.penalties.penalty(x)
            return Objective(
                self.train, penalty, PenaltyChain(self.penalties.index, penalty, len(x))
            )
        chain = WeightChain(
            self.rows[0], self.index, fixed.weights, x, fixed.is_averaged
        )
        return Objective(chain.term, self.penalties.penalty(fixed.log_penalties), chain)

    def fit(self, x: Array, start: Array) -> Array:
        """Return the folds' coefficients at x, exactly enough to compare them."""
        return self._lower(x).fit(start, tol=1e-4, max_iter=10_000).point.y

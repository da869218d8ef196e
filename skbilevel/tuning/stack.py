"""Folds that are solved together, as one part of a bilevel problem."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from skbilevel.linear.losses import ConvexLoss
from skbilevel.linear.objective import Objective, ZeroDerivatives
from skbilevel.linear.regularizers import L2Regularizer
from skbilevel.optim.arrays import Array
from skbilevel.optim.point import Point
from skbilevel.optim.problem import Part
from skbilevel.tuning.criteria import Criterion
from skbilevel.tuning.folds import Fold
from skbilevel.tuning.sides import Side
from skbilevel.tuning.variables import PenaltyMap
from skbilevel.tuning.weights import RowWeights, WeightChain, WeightMap
from skbilevel.tuning.workers import Workers


@dataclass(frozen=True, eq=False)
class Reweighting:
    """Makes the upper variable the rows' weights, under fixed penalties."""

    weights: WeightMap
    log_penalties: Array
    is_averaged: bool


@dataclass(frozen=True, eq=False)
class Stack(Part):
    """Folds on the same rows. The upper variable holds their log penalties."""

    train: Side
    #: The folds' share of the mean criterion.
    held_out: Side
    #: The folds' models that ignore the features.
    baseline: Array
    #: The floor of the held-out term.
    floor: float
    penalties: PenaltyMap
    reweighting: Reweighting | None

    @classmethod
    def of(
        cls,
        folds: list[Fold],
        n_folds: int,
        loss: ConvexLoss,
        criterion: Criterion,
        reweighting: Reweighting | None,
        workers: Workers,
    ) -> Stack:
        """Stack some of the `n_folds` folds that the mean criterion is taken over."""
        first, share = folds[0], criterion.factor / n_folds
        assert first.penalties is not None, "the columns have been given their groups"
        train = Side(first.train, loss, [fold.fitting for fold in folds]).held(n_folds)
        shares = [f.judging.scaled(share / f.held_weights.sum()) for f in folds]
        held_out = Side(first.held_out, criterion.loss, shares).held(n_folds)
        # Few rows are quicker to evaluate than to compress, and keep more digits.
        design = first.held_out.design
        if design.n_rows > 20 * design.n_columns + 1000:
            held_out = held_out.compressed(workers)
        return cls(
            train if reweighting else train.compressed(workers),
            held_out,
            train.baseline,
            held_out.floor,
            first.penalties,
            reweighting,
        )

    @property
    def n_samples(self) -> int:
        return max(side.rows.design.n_rows for side in (self.train, self.held_out))

    @property
    def first_batch(self) -> int:
        # A batch says nothing of the weights of the rows that it leaves out.
        by_row = self.reweighting and isinstance(self.reweighting.weights, RowWeights)
        return self.n_samples if by_row else super().first_batch

    def batch(self, rng: np.random.Generator, size: int) -> Part:
        train, held_out = (s.batch(rng, size) for s in (self.train, self.held_out))
        return replace(self, train=train, held_out=held_out)

    def block_size(self, y: Array) -> int:
        return int(y[0].size)

    def upper_at(self, x: Array, y: Array, calls: Counter[str]) -> Point:
        term = self.held_out.term
        return Objective(term, None, ZeroDerivatives(len(x)), "upper", calls).at(y)

    def lower_at(self, x: Array, y: Array, calls: Counter[str]) -> Point:
        return replace(self._lower(x), calls=calls).at(y)

    def _lower(self, x: Array) -> Objective:
        if (fixed := self.reweighting) is None:
            penalty = self.penalties.penalty(x)
            through = L2Regularizer(penalty, self.penalties.index, len(x))
            return Objective(self.train.term, through, through)
        given, index = self.train.by_rows, self.train.rows.index
        chain = WeightChain(given, index, fixed.weights, x, fixed.is_averaged)
        return Objective(
            chain.term,
            L2Regularizer.of(self.penalties.penalty(fixed.log_penalties)),
            chain,
        )

    def shares(self, y: Array) -> Array:
        """Return each fold's share of the mean criterion."""
        return self.held_out.term.at(y).values

    def fit(self, x: Array, start: Array) -> Array:
        """Return the folds' coefficients at x, exactly enough to compare them."""
        return self._lower(x).fit(start, tol=1e-4, max_iter=10_000).point.y

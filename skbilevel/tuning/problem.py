"""Cross-validation as a bilevel problem."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias, TypeVar

import numpy as np

from skbilevel.linear.losses import ConvexLoss
from skbilevel.linear.objective import Objective
from skbilevel.linear.terms import RowTerm, Term
from skbilevel.optim.arrays import Array, dot
from skbilevel.optim.point import Point
from skbilevel.optim.problem import Accuracy, Part, Problem
from skbilevel.tuning.criteria import Criterion
from skbilevel.tuning.folds import Fold, held_out_weights, stacks
from skbilevel.tuning.variables import PenaltyMap, Settings
from skbilevel.tuning.workers import Workers

T = TypeVar("T")

#: Takes an iterate, its objective, each fold's coefficients and criterion, and
#: whether those are solved exactly enough to compare.
Observer: TypeAlias = Callable[[Array, float, list[Array], Array, bool], None]


@dataclass(frozen=True, eq=False)
class Stack(Part):
    """Folds on the same rows, whose models are solved as one."""

    train: Term
    #: The folds' share of the mean criterion.
    held_out: Term
    penalties: PenaltyMap
    #: The same two terms by rows, where those above are compressed.
    rows: tuple[RowTerm, RowTerm]

    @property
    def baseline(self) -> Array:
        """The folds' models that ignore the features."""
        return self.rows[0].baseline

    @property
    def n_samples(self) -> int:
        return max(term.design.n_rows for term in self.rows)

    def batch(self, rng: np.random.Generator, size: int) -> Part:
        train, held_out = (term.batch(rng, size) for term in self.rows)
        return Stack(train, held_out, self.penalties, (train, held_out))

    def block_size(self, y: Array) -> int:
        return int(y[0].size)

    def upper_at(self, x: Array, y: Array, calls: Counter[str]) -> Point:
        settings = Settings(self.penalties, x)
        return Objective(self.held_out, None, settings, "upper", calls).at(y)

    def lower_at(self, x: Array, y: Array, calls: Counter[str]) -> Point:
        settings = Settings(self.penalties, x)
        return Objective(self.train, settings.penalty, settings, "lower", calls).at(y)

    def fit(self, x: Array, start: Array) -> Array:
        """Return the folds' coefficients at x, exactly enough to compare them."""
        objective = Objective(self.train, self.penalties.penalty(x))
        return objective.fit(start, tol=1e-5, max_iter=10_000).point.y


def _stack(
    folds: list[Fold],
    share: float,
    loss: ConvexLoss,
    criterion: Criterion,
    penalties: PenaltyMap,
) -> Stack:
    rows, weights = folds[0].train, np.stack([fold.train_weights for fold in folds])
    train = RowTerm(rows.design, loss, rows.target, weights)
    rows, weights = folds[0].held_out, np.stack([fold.held_weights for fold in folds])
    weights *= share * criterion.factor / weights.sum(axis=1, keepdims=True)
    held_out = RowTerm(rows.design, criterion.loss, rows.target, weights)
    return Stack(
        train.compressed(), held_out.compressed(), penalties, (train, held_out)
    )


@dataclass(frozen=True, eq=False)
class FoldProblem(Problem):
    """The mean held-out criterion, plus the prior that ties the penalties.

    The upper variable holds the logarithms of the penalties. The inner variable is
    a list with each fold's coefficients.
    """

    # The landscape is flat at both ends, and a longer step can land there.
    max_step = 2.0

    folds: list[Fold]
    stacks: list[Stack]
    loss: ConvexLoss
    criterion: Criterion
    workers: Workers
    #: The summed weight of the held-out rows, which sets the prior's strength.
    n_held_out: float
    shrinkage: float = 0.0
    #: The prior ties x minus this.
    centre: Array | float = 0.0
    observer: Observer | None = None

    @classmethod
    def build(
        cls,
        folds: list[Fold],
        loss: ConvexLoss,
        criterion: Criterion,
        penalties: PenaltyMap,
        workers: Workers,
    ) -> FoldProblem:
        """Prepare each fold's training and held-out loss."""
        settings = (1 / len(folds), loss, criterion, penalties)
        parts = workers.map(_stack, [(group, *settings) for group in stacks(folds)])
        n_held_out = float(held_out_weights(folds).sum())
        return cls(folds, parts, loss, criterion, workers, n_held_out)

    def on(self, folds: list[Fold]) -> FoldProblem:
        """Return the same kind of problem on other folds."""
        penalties = self.stacks[0].penalties
        other = self.build(folds, self.loss, self.criterion, penalties, self.workers)
        return replace(other, centre=self.centre)

    def tied(self) -> FoldProblem:
        """Return the problem of one penalty for all groups."""
        parts = [
            replace(s, penalties=s.penalties.tied(self.centre)) for s in self.stacks
        ]
        return replace(self, stacks=parts, shrinkage=0.0, centre=0.0)

    @property
    def baseline(self) -> list[Array]:
        """Each fold's model that ignores the features."""
        return self.join([stack.baseline for stack in self.stacks])

    def fit(self, x: Array, start: list[Array]) -> list[Array]:
        """Return each fold's coefficients at x."""
        pairs = zip(self.stacks, self.split(start), strict=True)
        return self.join(self.map(Stack.fit, [(stack, x, y) for stack, y in pairs]))

    @property
    def row_weights(self) -> Array:
        """The weights that go with `row_criteria`."""
        return np.concatenate([f.held_weights[f.held_weights > 0] for f in self.folds])

    def row_criteria(self, coefs: list[Array]) -> Array:
        """Return the criterion of every fold's held-out rows of positive weight."""
        losses = []
        for fold, coef in zip(self.folds, coefs, strict=True):
            margins = fold.held_out.design.margins(coef[None])
            values = self.criterion.loss.value(margins, fold.held_out.target)
            losses.append(values[0, fold.held_weights > 0])
        return np.asarray(self.criterion.factor * np.concatenate(losses))

    @property
    def parts(self) -> Sequence[Part]:
        return self.stacks

    def split(self, y: list[Array]) -> list[Array]:
        coefs = iter(y)
        return [np.stack([next(coefs) for _ in s.baseline]) for s in self.stacks]

    def join(self, ys: list[Array]) -> list[Array]:
        return [coef for stacked in ys for coef in stacked]

    def total(self, x: Array, value: float, gradient: Array) -> tuple[float, Array]:
        if not self.shrinkage:
            return value, gradient
        strength, spread = self.shrinkage / self.n_held_out, x - self.centre
        spread -= spread.mean()
        value, in_mean, in_prior = self.criterion.with_prior(
            value, 0.5 * strength * dot(spread, spread)
        )
        return value, in_mean * gradient + in_prior * strength * spread

    def known_curvature(self, value: float) -> float:
        in_prior = self.criterion.with_prior(self.scale(abs(value)), 0.0)[2]
        return in_prior * self.shrinkage / self.n_held_out

    @property
    def floor(self) -> float:
        return sum(stack.held_out.floor for stack in self.stacks)

    def scale(self, value: float) -> float:
        return value + self.floor

    def accuracy(self, tol: float) -> Accuracy:
        tol = min(max(tol, 1e-11), 1e-4)
        return Accuracy(inner=tol / 3, adjoint=100 * tol)

    def map(
        self, function: Callable[..., T], tasks: Sequence[tuple[Any, ...]]
    ) -> list[T]:
        return self.workers.map(function, tasks)

    def visit(self, x: Array, ys: list[Array], value: float, is_settled: bool) -> None:
        if self.observer is not None:
            pairs = zip(self.stacks, ys, strict=True)
            shares = np.concatenate([s.held_out.at(y).values for s, y in pairs])
            self.observer(x, value, self.join(ys), shares * len(self.folds), is_settled)

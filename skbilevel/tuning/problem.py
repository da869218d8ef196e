"""Cross-validation as a bilevel problem."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias, TypeVar

import numpy as np

from skbilevel.linear.losses import ConvexLoss
from skbilevel.optim.arrays import Array, dot
from skbilevel.optim.problem import Accuracy, Part, Problem
from skbilevel.tuning.criteria import Criterion
from skbilevel.tuning.folds import Fold, held_out_weights, stacks
from skbilevel.tuning.stack import Reweighting, Stack
from skbilevel.tuning.workers import Workers

T = TypeVar("T")

#: Takes an iterate, its objective, each fold's coefficients and criterion, and
#: whether those are solved exactly enough to compare.
Observer: TypeAlias = Callable[[Array, float, list[Array], Array, bool], None]
#: As `RowDataFit.falls` returns it.
Falls: TypeAlias = Callable[[float], Array]


@dataclass(frozen=True, eq=False)
class FoldProblem(Problem):
    """The mean held-out criterion, plus the prior that ties the upper variables.

    The upper variable holds the logarithms of the penalties, or else what sets the
    rows' weights. The inner variable is a list with each fold's coefficients.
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
    #: If given, the prior holds each entry at `centre` this firmly, not at the mean.
    anchors: Array | None = None
    #: How many times less exactly than usual the inner problems may be solved.
    roughness: float = 1.0
    observer: Observer | None = None
    #: Whether scorers judge every point, so that none may be solved in haste.
    is_scored: bool = False

    @classmethod
    def build(
        cls,
        folds: list[Fold],
        loss: ConvexLoss,
        criterion: Criterion,
        workers: Workers,
        reweighting: Reweighting | None = None,
    ) -> FoldProblem:
        """Prepare each fold's training and held-out loss."""
        groups = stacks(folds, loss.is_quadratic and reweighting is None)
        if workers.is_remote:  # whoever brings a cluster means it to be used
            groups = [[fold] for fold in folds]
        # A lone stack leaves the workers free to share its rows.
        helpers = workers if len(groups) == 1 and not workers.is_remote else Workers()
        settings = (len(folds), loss, criterion, reweighting, helpers)
        parts = workers.map(Stack.of, [(group, *settings) for group in groups])
        n_held_out = float(held_out_weights(folds).sum())
        return cls(folds, parts, loss, criterion, workers, n_held_out)

    def on(self, folds: list[Fold]) -> FoldProblem:
        """Return the same kind of problem on other folds."""
        other = self.build(folds, self.loss, self.criterion, self.workers)
        return replace(other, centre=self.centre)

    def held(self, x: Array, shrinkage: float) -> FoldProblem:
        """Return the problem whose prior is centred on the best tied penalties x."""
        return replace(self, shrinkage=shrinkage, centre=x)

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

    def loss_decreases(self, before: list[Array], after: list[Array]) -> list[Falls]:
        """Return what sums the falls of the held-out rows' criterion, for each fold."""
        return [
            fold.held_out.term(self.criterion.loss, [fold.held_weights]).loss_decreases(
                old[None], new[None]
            )
            for fold, old, new in zip(self.folds, before, after, strict=True)
        ]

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
        if self.anchors is None:
            # Free penalties make the held-out rows look easy, which would drag the
            # common level down without end. So only a rise of it is free.
            spread -= max(spread.mean(), 0.0)
        pull = strength * (spread if self.anchors is None else self.anchors * spread)
        value, in_mean, in_prior = self.criterion.with_prior(
            value, 0.5 * dot(pull, spread)
        )
        return value, in_mean * gradient + in_prior * pull

    def known_curvature(self, value: float) -> float:
        in_prior = self.criterion.with_prior(self.scale(abs(value)), 0.0)[2]
        return in_prior * self.shrinkage / self.n_held_out

    def precondition(self, value: float, gradient: Array) -> Array:
        if self.anchors is not None:
            return gradient
        # The prior lets the common level rise, and it curves as one penalty does.
        ratio = self.known_curvature(value) * len(gradient) / (0.1 * self.scale(value))
        return gradient + max(ratio - 1, 0) * float(gradient.mean())

    def has_stalled(self, value: float, gain: float, tol: float) -> bool:
        # Thousands of tied variables can creep on, with no effect on the predictions.
        return self.shrinkage > 0 and gain <= tol * self.scale(value)

    @property
    def floor(self) -> float:
        return sum(stack.floor for stack in self.stacks)

    def scale(self, value: float) -> float:
        return value + self.floor

    def accuracy(self, tol: float) -> Accuracy:
        tol = min(max(tol, 1e-11), 1e-4)
        return Accuracy(tol / 3 * self.roughness, 30 * tol * min(self.roughness, 16))

    def relaxed(self, accuracy: Accuracy, slope: float) -> Accuracy:
        if self.is_scored:
            return accuracy
        inner = min(slope / 3, 100 * accuracy.inner, 3e-3)
        adjoint = min(30 * inner, 3 * accuracy.adjoint, 0.05)
        return Accuracy(max(inner, accuracy.inner), max(adjoint, accuracy.adjoint))

    def map(
        self, function: Callable[..., T], tasks: Sequence[tuple[Any, ...]]
    ) -> list[T]:
        return self.workers.map(function, tasks)

    def observe(
        self, x: Array, ys: list[Array], value: float, is_settled: bool
    ) -> None:
        if self.observer is not None:
            pairs = list(zip(self.stacks, ys, strict=True))
            shares = np.concatenate(self.map(Stack.shares, pairs))
            self.observer(x, value, self.join(ys), shares * len(self.folds), is_settled)

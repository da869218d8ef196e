"""Held-out rows as a bilevel problem, with the tolerances that suit a search."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from skbilevel.linear.data_fit import RowDataFit
from skbilevel.linear.gram_fit import GRAM_ROUNDING
from skbilevel.optim.arrays import Array, dot
from skbilevel.optim.problem import Accuracy, Estimate, Part, Problem
from skbilevel.tuning.hyperparameters.prior import Prior
from skbilevel.tuning.objective.base import (
    Coefs,
    Evaluation,
    HeldOutPart,
    Observer,
    Precision,
)
from skbilevel.tuning.objective.criteria import Criterion
from skbilevel.tuning.parallel import Workers

T = TypeVar("T")

# The criterion is flat at both ends, and a longer step in a log penalty can land there.
_MAX_STEP = 2.0
# The criterion's curvature in one common log penalty is about this share of its value.
_LEVEL_CURVATURE = 0.1
# Inner solves follow tol within this range. Below it rounding rules, and above it
# the values would be too rough to compare.
_TOL_RANGE = (1e-11, 1e-4)
# The inner error is kept this many times below the hypergradient that it disturbs.
_INNER_MARGIN = 3
# The adjoint's error only scales the hypergradient, so it can be this many times tol.
_ADJOINT_FACTOR = 30
# With the default tol, more slack than this would leave the adjoint over 5% off.
_MAX_ADJOINT_SLACK = 16
# Far from the optimum, the two tolerances may rise by these factors,
_MAX_RELAXATION = Accuracy(inner=100, adjoint=3)
# but no higher than this, at which a hypergradient still points the right way.
_LOOSEST = Accuracy(inner=3e-3, adjoint=0.05)
_MESSAGES = {
    "stalled": (
        "No step lowered the held-out criterion, although its slope is not small; "
        "loosen tol, or narrow Penalty(bounds=...). With a Loss of your own, check its "
        "gradient and its curvature."
    ),
    "inner": (
        "A fit of the model did not converge, so the result is not reliable; scale the "
        "columns of X, raise the lower of Penalty(bounds=...), or allow more steps, as "
        "in backend=AID(inner=AGD(max_iter=50_000))."
    ),
}


@dataclass(frozen=True, eq=False)
class SearchProblem(Problem):
    """The mean held-out criterion plus the prior, as `minimize` takes it."""

    max_step = _MAX_STEP
    has_known_units = True
    messages = _MESSAGES

    batches: Sequence[HeldOutPart]
    criterion: Criterion
    prior: Prior
    n_test: float
    workers: Workers
    precision: Precision
    observer: Observer | None

    @property
    def parts(self) -> Sequence[Part]:
        return self.batches

    @property
    def has_kinks(self) -> bool:
        return self.batches[0].has_kinks

    def split(self, y: Coefs) -> list[Array]:
        coefs = iter(y)
        return [np.stack([next(coefs) for _ in b.baseline]) for b in self.batches]

    def join(self, ys: list[Array]) -> Coefs:
        return [coef for batch in ys for coef in batch]

    def total(self, x: Array, value: float, gradient: Array) -> tuple[float, Array]:
        if not self.prior.shrinkage:
            return value, gradient
        prior, prior_gradient = self.prior.per_row(x, self.n_test)
        value, in_mean, in_prior = self.criterion.with_prior(value, prior)
        return value, in_mean * gradient + in_prior * prior_gradient

    def known_curvature(self, value: float) -> float:
        in_prior = self.criterion.with_prior(self.scale(abs(value)), 0.0)[2]
        return in_prior * self.prior.shrinkage / self.n_test

    def precondition(self, value: float, gradient: Array) -> Array:
        if (tied := self.prior.free_level) is None:
            return gradient
        # The prior lets the common level rise, and it curves as one penalty does.
        of_prior = self.known_curvature(value) * len(gradient[tied])
        ratio = of_prior / (_LEVEL_CURVATURE * self.scale(value))
        scaled = gradient.copy()
        scaled[tied] += max(ratio - 1, 0) * float(gradient[tied].mean())
        return scaled

    def has_stalled(self, value: float, gain: float, tol: float) -> bool:
        # Thousands of tied variables can move on with no effect on the predictions.
        may_stall = self.prior.shrinkage > 0 or self.has_kinks
        return may_stall and gain <= tol * self.scale(value)

    @property
    def floor(self) -> float:
        return sum(batch.floor for batch in self.batches)

    def scale(self, value: float) -> float:
        return value + self.floor

    def accuracy(self, tol: float) -> Accuracy:
        tol, slack = min(max(tol, _TOL_RANGE[0]), _TOL_RANGE[1]), self.precision.slack
        return Accuracy(
            inner=tol / _INNER_MARGIN * slack,
            adjoint=_ADJOINT_FACTOR * tol * min(slack, _MAX_ADJOINT_SLACK),
        )

    def relaxed(self, accuracy: Accuracy, slope: float) -> Accuracy:
        if self.precision.is_uniform or self.has_kinks:
            return accuracy
        inner = min(
            slope / _INNER_MARGIN,
            _MAX_RELAXATION.inner * accuracy.inner,
            _LOOSEST.inner,
        )
        adjoint = min(
            _ADJOINT_FACTOR * inner,
            _MAX_RELAXATION.adjoint * accuracy.adjoint,
            _LOOSEST.adjoint,
        )
        return Accuracy(max(inner, accuracy.inner), max(adjoint, accuracy.adjoint))

    def map(
        self, function: Callable[..., T], tasks: Sequence[tuple[object, ...]]
    ) -> list[T]:
        return self.workers.map(function, tasks)

    def observe(
        self, x: Array, value: float, estimates: Sequence[Estimate], is_settled: bool
    ) -> None:
        if self.observer is not None:
            self.observer(self.evaluation(x, value, estimates, is_settled))

    def criteria(self, estimates: Sequence[Estimate]) -> Array:
        """Return the criterion of each split."""
        return self.evaluation(np.empty(0), 0.0, estimates, True).criteria

    def baseline_criterion(self) -> float:
        """Return the criterion of the models that ignore the features."""
        parts = self.batches
        return sum(float(p.data_fits[1].at(p.baseline).values.sum()) for p in parts)

    def training_share(self, estimates: Sequence[Estimate]) -> float:
        """Return the models' training loss, over that of their baselines."""
        pairs = zip(self.batches, estimates, strict=True)
        left = sum(float(p.data_fits[0].at(e.y).values.sum()) for p, e in pairs)
        return max(left, 0.0) / self._baseline_training_loss

    @cached_property
    def _baseline_training_loss(self) -> float:
        fits = ((part.data_fits[0], part.baseline) for part in self.batches)
        return sum(float(fit.at(y).values.sum()) + fit.floor for fit, y in fits)

    @cached_property
    def coefficients_per_row(self) -> float:
        """The size of the last model, over the number of its training rows."""
        part = self.batches[-1]
        return float(part.baseline[-1].size / np.count_nonzero(part.last_training[1]))

    def reducible_share(self, estimates: Sequence[Estimate]) -> float:
        """Return how much of the last model's training loss is due to its penalty.

        That is the Newton decrement without one, unless the columns can fit anything.
        """
        part, y = self.batches[-1], estimates[-1].y
        design, weights = part.last_training
        if design.n_columns >= np.count_nonzero(weights):
            return 1.0
        if isinstance(train := part.data_fits[0], RowDataFit):
            train, y = replace(train, weights=train.weights[-1:]), y[-1:]
        state = train.at(y)
        gradient, free = state.gradient(), np.zeros((design.n_columns, 1))
        # A constant column is left with the rounding of its offset, of either sign.
        free[: design.n_features, 0] = GRAM_ROUNDING * design.offset**2 * weights.sum()
        decrement = dot(
            gradient[-1], state.preconditioner(free, None).solve(gradient)[-1]
        )
        value = float(state.values[-1])
        return min(abs(decrement) / 2, value) / (value or 1.0)

    def evaluation(
        self, x: Array, value: float, estimates: Sequence[Estimate], is_settled: bool
    ) -> Evaluation:
        """Describe an iterate."""
        tasks = [(*pair, x) for pair in zip(self.batches, estimates, strict=True)]
        reports = self.map(type(self.batches[0]).report, tasks)
        shares = np.concatenate([report.shares for report in reports])
        coefs, margins = self.join([each.y for each in estimates]), reports[0].margins
        return Evaluation(x, value, coefs, shares * len(shares), is_settled, margins)

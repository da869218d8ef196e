"""Leave-one-out as the upper objective, from one model in place of one for each row."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skbilevel.linear.data_fit import DataFit, RowDataFit
from skbilevel.linear.design import Design
from skbilevel.linear.direct.exact import column_slopes, leave_one_out
from skbilevel.linear.direct.newton import one_newton_step
from skbilevel.linear.direct.spectrum import MAX_DIRECT_SIDE, Spectrum, factorize
from skbilevel.linear.losses import RowLoss, SquaredLoss
from skbilevel.linear.objective import Objective
from skbilevel.optim.adaptive import Geometry
from skbilevel.optim.agd import AGD
from skbilevel.optim.arrays import Array, dot
from skbilevel.optim.problem import Estimate, Oracle
from skbilevel.tuning.data.folds import Fold
from skbilevel.tuning.data.rows import Rows
from skbilevel.tuning.data.training_set import TrainingSet
from skbilevel.tuning.objective.base import FoldObjective, Report
from skbilevel.tuning.objective.criteria import Criterion
from skbilevel.tuning.objective.direct import (
    DirectObjective,
    DirectPart,
    DirectState,
    RidgePart,
)

# A row that is scored but not fitted gets this share of the mean weight, so that the
# formula for the others covers it.
_LEAST_WEIGHT = 1e-12
# Beside the leverages, an error of the fit changes the criterion and its slopes little.
# After a Newton correction, it may be this many times that of a fold's.
_SLACK = 10


@dataclass(frozen=True, eq=False)
class _Scored:
    """The criterion of the rows' margins. Each row is a split, so all count alike."""

    rows: Rows
    loss: RowLoss
    #: Each row's weight in the mean criterion.
    shares: Array

    @property
    def data_fit(self) -> DataFit:
        return self.rows.data_fit(self.loss, [self.shares])

    def report(self, margins: Array) -> Report:
        losses = self.loss.value(margins[None], self.rows.target)[0] * self.shares
        if self.shares.all():
            return Report(losses, margins)
        return Report(losses[self.shares > 0], margins[:, self.shares > 0])

    def gradient(self, rows: slice, margins: Array) -> Array:
        gradient = self.loss.gradient(margins[None], self.rows.target[:, rows])[0]
        return np.asarray(gradient * self.shares[rows])


@dataclass(frozen=True, eq=False)
class _Exact(RidgePart):
    scored: _Scored

    @cached_property
    def floor(self) -> float:  # type: ignore[override]
        return self.scored.data_fit.floor

    @property
    def data_fits(self) -> tuple[DataFit, DataFit]:
        return self.train.data_fit(SquaredLoss(), [self.weights]), self.scored.data_fit

    def _curves(
        self, spectrum: Spectrum, multiples: Array, targets: Array | slice
    ) -> tuple[Array, Array]:
        errors, _, slopes = leave_one_out(spectrum, multiples, targets)
        shares = self.scored.shares
        return np.square(errors) @ shares / 2, (errors * slopes) @ shares

    def estimate(
        self, oracle: Oracle, x: Array, y: Array, inner: AGD, geometry: Geometry
    ) -> Estimate:
        is_on_path = len(x) == 1 or self.penalties.index.shape[1] > 1
        coef, margins, gradient = (self._on_path if is_on_path else self._by_group)(x)
        report = self.scored.report(margins)
        value = float(report.shares.sum())
        return Estimate(value, gradient, coef[None], True, DirectState(report))

    def _on_path(self, x: Array) -> tuple[Array, Array, Array]:
        target, places = self.train.target, self.log_multiples(x)
        margins, slopes = np.empty((2, *target.shape))
        coef = np.empty((self.train.design.n_columns, len(target)))
        for _, targets, spectrum, multiples in self.blocks(
            np.broadcast_to(places, len(target)), np.arange(len(target))
        ):
            found = leave_one_out(spectrum, multiples, targets)
            margins[targets] = target[targets] - found.errors
            slopes[targets] = found.slopes
            coef[:, targets] = spectrum.fit(multiples, targets)
        in_margins = self.scored.gradient(slice(None), margins)
        in_places = -np.einsum("kn,kn->k", in_margins, slopes)
        return coef, margins, self.in_x(in_places, len(x))

    def _by_group(self, x: Array) -> tuple[Array, Array, Array]:
        rows, penalty = self.train, self.penalties.penalty(x)[:, 0]
        spectrum = factorize(
            rows.design, self.weights, rows.target, penalty, rotate=False
        )
        found = leave_one_out(spectrum, np.ones(1))
        margins = rows.target - found.errors
        slopes = column_slopes(
            spectrum, found, -self.scored.gradient(slice(None), margins)
        )
        gradient = np.bincount(self.penalties.index[:, 0], slopes * penalty, len(x))
        return spectrum.fit(np.ones(1)), margins, gradient


@dataclass(frozen=True, eq=False)
class _Approximate(DirectPart):
    data_fit: RowDataFit
    scored: _Scored

    @cached_property
    def floor(self) -> float:  # type: ignore[override]
        return self.scored.data_fit.floor

    @property
    def data_fits(self) -> tuple[DataFit, DataFit]:
        return self.data_fit, self.scored.data_fit

    @property
    def last_training(self) -> tuple[Design, Array]:
        return self.data_fit.design, self.data_fit.weights[0]

    @property
    def baseline(self) -> Array:  # type: ignore[override]
        return self.data_fit.baseline

    @property
    def has_kinks(self) -> bool:
        return self.data_fit.convex_loss.family.has_curvature_jumps

    def estimate(
        self, oracle: Oracle, x: Array, y: Array, inner: AGD, geometry: Geometry
    ) -> Estimate:
        regularizer = self.penalties.regularizer(x)
        start = Objective(self.data_fit, regularizer, calls=oracle.calls).at(y)
        solution = inner.solve(start, geometry, _SLACK * oracle.accuracy.inner)
        coef, penalty = solution.point.y, regularizer.curvature[:, 0]
        found = one_newton_step(self.data_fit, coef[0], penalty, self.scored.gradient)
        oracle.calls["hessian"] += 1
        report = self.scored.report(found.margins)
        # This is the Newton correction of the other backends, spread over the rows.
        value, error = report.shares.sum(), dot(found.adjoint, solution.point.gradient)
        if abs(error) < value:
            report = report._replace(shares=report.shares * (1 - error / value))
        gradient = np.bincount(
            self.penalties.index[:, 0], found.slopes * penalty, len(x)
        )
        geometry = (
            solution.geometry if found.hessian is None else Geometry(found.hessian)
        )
        state = DirectState(report, geometry)
        return Estimate(
            float(report.shares.sum()), gradient, coef, solution.converged, state
        )


def leaving_one_out(
    whole: Fold,
    training: TrainingSet,
    criterion: Criterion,
    make_folds: Callable[[], FoldObjective],
) -> DirectObjective:
    """Return the objective of a fold that has the same rows on both sides."""
    rows, loss = whole.train, training.loss
    weights = whole.train_weights.to_array()
    test_weights = whole.test_weights.to_array()
    side = rows.direct_side * (len(rows.target) if loss.is_redundant else 1)
    if side > MAX_DIRECT_SIDE:
        raise ValueError(
            f"cv='loo' would factorise a matrix of side {side}, and the limit is "
            f"{MAX_DIRECT_SIDE}; use folds, as in cv=5."
        )
    is_scored, n_test = test_weights > 0, float(test_weights.sum())
    # A loss that is averaged spreads the weight of the row left out over the others.
    total = training.scale.total_weight
    weights *= training.scale.weight_factor(total - total / np.count_nonzero(weights))
    if not weights.all():
        used = np.flatnonzero(is_scored | (weights > 0))
        rows, is_scored = rows.take(used), is_scored[used]
        weights = np.where(weights > 0, weights, _LEAST_WEIGHT * weights.mean())[used]
    scored = _Scored(
        rows, criterion.loss, is_scored * (criterion.factor / is_scored.sum())
    )
    part: DirectPart
    if loss.is_quadratic:
        part = _Exact(whole.penalties, rows, weights, scored)
    else:
        part = _Approximate(whole.penalties, rows.data_fit(loss, [weights]), scored)
    return DirectObjective([part], criterion, n_test, make_folds)

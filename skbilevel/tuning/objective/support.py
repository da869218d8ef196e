"""Hypergradients of an elastic net, from the smooth problem on its support."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from skbilevel.linear.objective import Objective
from skbilevel.linear.proximal.solver import solve_elastic_net
from skbilevel.linear.proximal.support import restrict_to_support, solve_on_support
from skbilevel.linear.regularizers import ElasticNetRegularizer, FixedSigns
from skbilevel.optim.arrays import Array, dot
from skbilevel.optim.backends.base import Backend
from skbilevel.optim.point import NotConvexError, Point
from skbilevel.optim.problem import Accuracy, Estimate, Oracle, Part
from skbilevel.tuning.hyperparameters.penalty_map import ElasticNetMap
from skbilevel.tuning.hyperparameters.upper_variable import InnerProblem
from skbilevel.tuning.objective.fold_batch import FoldBatch

# The sparse solver takes one more Newton step than it measures, and the smooth one then
# polishes the result. So the first can stop this much sooner, up to a limit.
_SLACK = 100
_LOOSEST = 1e-2
# A squared error is always solved to this. That costs hardly more, and where the model
# nearly fits every row, a column that gains little still moves the predictions.
_QUADRATIC_TOL = 1e-4
# An adjoint of this tolerance or more needs no smooth solver, and its sparse solve has
# the next one. After its last step, a value is mostly right to four digits.
_ROUGH_ADJOINT = 0.04
_ROUGH_TOL = 0.05
#: A rough solve has this many times the tolerances of an exact one.
ROUGHNESS = 60
# A correction above this share of the value asks for a solve that is so much tighter.
_MAX_CORRECTION = 3e-3
_TIGHTENING = 10
_MAX_SOLVES = 3


def roughened(accuracy: Accuracy) -> Accuracy:
    """Return the accuracy of a point that only shows where to look.

    With the default tol, `OnSupport` then needs no smooth solver.
    """
    return Accuracy(*(ROUGHNESS * tol for tol in accuracy))


def _elastic_net(inner: InnerProblem) -> ElasticNetRegularizer:
    return cast(ElasticNetMap, inner.penalties).elastic_net(inner.log_penalties)


@dataclass(frozen=True)
class SmoothPart(Part):
    """Both levels at one x."""

    lower: Objective
    upper: Objective

    def upper_at(self, x: Array, y: Array, calls: Counter[str]) -> Point:
        return replace(self.upper, calls=calls).at(y)

    def lower_at(self, x: Array, y: Array, calls: Counter[str]) -> Point:
        return replace(self.lower, calls=calls).at(y)


@dataclass(frozen=True, repr=False)
class OnSupport(Backend):
    """Solves the inner problem, and lets `smooth` differentiate on its support."""

    smooth: Backend

    def pilot(self) -> Backend:
        return OnSupport(self.smooth.pilot())

    def estimate(self, oracle: Oracle, x: Array, y: Array, state: None) -> Estimate:
        # The plan gives this backend only to folds under an elastic net.
        batch = cast(FoldBatch, oracle.part)
        accuracy = oracle.accuracy
        if accuracy.adjoint >= _ROUGH_ADJOINT and self.smooth == self.smooth.pilot():
            return self._by_last_hessians(oracle, x, y, _ROUGH_TOL)
        inner = batch.inner_at(x)
        data_fit, regularizer = inner.data_fit, _elastic_net(inner)
        loosest = _QUADRATIC_TOL if data_fit.is_quadratic else _LOOSEST
        tol = min(_SLACK * accuracy.inner, loosest)
        limits = tol, self.smooth.inner_solver.max_iter
        solution = solve_elastic_net(data_fit, regularizer, y, *limits, oracle.calls)
        lower, columns = restrict_to_support(data_fit, regularizer, solution)
        on_support = inner._replace(data_fit=lower.data_fit)
        signs = cast(FixedSigns, lower.regularizer)
        derivatives = batch.variable.derivatives(x, on_support, signs)
        lower = replace(lower, derivatives=derivatives)
        test, direct = batch.variable.criterion(x, batch.test.data_fit.columns(columns))
        upper = Objective(test, None, direct, "upper")
        smooth = replace(oracle, part=SmoothPart(lower, upper))
        try:
            found = self.smooth.estimate(smooth, x, solution.coef[:, columns], None)
        except NotConvexError:  # past a zero, fixed signs reward a separating column
            return self._by_last_hessians(oracle, x, solution.coef, accuracy.inner)
        coef = np.zeros(y.shape)
        coef[:, columns] = found.y
        is_exact = solution.converged and found.converged
        return Estimate(found.value, found.gradient, coef, is_exact, None)

    def _by_last_hessians(
        self, oracle: Oracle, x: Array, y: Array, tol: float
    ) -> Estimate:
        """Find the adjoint with the solver's own factors, which lag by a step.

        The value and y get the correction of `with_newton_correction`. While that is
        large, the solve goes on.
        """
        batch = cast(FoldBatch, oracle.part)
        max_iter = self.smooth.inner_solver.max_iter
        inner = batch.inner_at(x)
        data_fit, regularizer = inner.data_fit, _elastic_net(inner)
        tol = min(tol, _QUADRATIC_TOL) if data_fit.is_quadratic else tol
        test, direct = batch.variable.criterion(x, batch.test.data_fit)
        for _ in range(_MAX_SOLVES):
            found = solve_elastic_net(
                data_fit, regularizer, y, tol, max_iter, oracle.calls
            )
            y, upper = found.coef, test.at(found.coef)
            oracle.calls.update(["upper_gradient", "lower_gradient", "cross"])
            target = upper.gradient()
            adjoint = solve_on_support(
                regularizer, found, target, data_fit.is_quadratic
            )
            smooth = regularizer.near(y, np.zeros(()), slice(None))
            derivatives = batch.variable.derivatives(x, inner, smooth)
            gradient = direct.grad_x(y, upper) - derivatives.cross(
                y, found.state, adjoint
            )
            value, curvature = float(upper.values.sum()), dot(adjoint, target)
            correction = dot(adjoint, found.state.gradient() + smooth.gradient(y))
            if abs(correction) <= _MAX_CORRECTION * value:
                if curvature > 0:
                    value, y = value - correction, y - correction / curvature * adjoint
                break
            tol /= _TIGHTENING
        return Estimate(value, gradient, y, found.converged, None)

"""Hypergradients of an elastic net, from the smooth problem on its support."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from skbilevel.linear.objective import Objective, ZeroDerivatives
from skbilevel.linear.proximal.solver import solve_elastic_net
from skbilevel.linear.proximal.support import restrict_to_support
from skbilevel.optim.arrays import Array
from skbilevel.optim.backends.base import Backend
from skbilevel.optim.point import Point
from skbilevel.optim.problem import Estimate, Oracle, Part
from skbilevel.tuning.hyperparameters.penalty_map import ElasticNetMap
from skbilevel.tuning.objective.fold_batch import FoldBatch

# The sparse solver takes one more Newton step than it measures, and the smooth one then
# polishes the result. So the first can stop this much sooner, up to a limit.
_SLACK = 100
_LOOSEST = 1e-2


@dataclass(frozen=True)
class _SmoothPart(Part):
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
        penalties = cast(ElasticNetMap, batch.penalties)
        data_fit, regularizer = batch.train.data_fit, penalties.elastic_net(x)
        tol = min(_SLACK * oracle.accuracy.inner, _LOOSEST)
        limits = tol, self.smooth.inner_solver.max_iter
        solution = solve_elastic_net(data_fit, regularizer, y, *limits, oracle.calls)
        lower, columns = restrict_to_support(data_fit, regularizer, solution)
        derivatives = ZeroDerivatives(regularizer.ridge.n_groups)
        upper = Objective(
            batch.test.data_fit.columns(columns), None, derivatives, "upper"
        )
        smooth = replace(oracle, part=_SmoothPart(lower, upper))
        found = self.smooth.estimate(smooth, x, solution.coef[:, columns], None)
        coef = np.zeros(y.shape)
        coef[:, columns] = found.y
        gradient = penalties.pull_back(x, found.gradient)
        is_exact = solution.converged and found.converged
        return Estimate(found.value, gradient, coef, is_exact, None)

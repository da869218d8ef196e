"""Hypergradients of an elastic net, from the smooth problem on its support."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from skbilevel.linear.objective import Objective, ZeroDerivatives
from skbilevel.linear.proximal.solver import solve_elastic_net
from skbilevel.linear.proximal.support import restrict_to_support
from skbilevel.optim.arrays import Array
from skbilevel.optim.backends.aid import AID
from skbilevel.optim.backends.base import Backend
from skbilevel.optim.backends.f2ba import F2BA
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

    def __post_init__(self) -> None:
        if not isinstance(self.smooth, AID | F2BA):
            raise ValueError(
                f"backend={type(self.smooth).__name__} takes plain gradient steps, "
                "which cannot follow an L1 penalty or positive=True; use 'aid' or "
                "'f2ba'."
            )
        solvers = self.smooth.inner, getattr(self.smooth, "penalized", None)
        if any(solver and solver.n_steps for solver in solvers):
            raise ValueError(
                "A fixed number of inner steps cannot find the support of an L1 "
                "penalty or of positive=True; leave n_steps and step out of the "
                "backend's AGD."
            )

    def pilot(self) -> Backend:
        return OnSupport(self.smooth.pilot())

    def estimate(self, oracle: Oracle, x: Array, y: Array, state: None) -> Estimate:
        batch = oracle.part
        assert isinstance(batch, FoldBatch), "a search's parts are batches of folds"
        assert isinstance(batch.penalties, ElasticNetMap), "the model is not smooth"
        data_fit, regularizer = batch.train.data_fit, batch.penalties.elastic_net(x)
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
        gradient = batch.penalties.pull_back(x, found.gradient)
        is_exact = solution.converged and found.converged
        return Estimate(found.value, gradient, coef, is_exact, None)

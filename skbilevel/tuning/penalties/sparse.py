"""Tunes a model that has an L1 penalty or a constraint: its ratio, then its groups."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import cast

import numpy as np

from skbilevel.optim.arrays import Array
from skbilevel.optim.optimizers.base import Optimizer
from skbilevel.optim.optimizers.ratio import RatioSearch
from skbilevel.optim.result import Result
from skbilevel.tuning.hyperparameters.blocks import (
    RATIO_BOUNDS,
    Penalties,
    Ratio,
)
from skbilevel.tuning.hyperparameters.prior import Prior
from skbilevel.tuning.hyperparameters.spec import PenaltySpec
from skbilevel.tuning.hyperparameters.upper_variable import UpperVariable
from skbilevel.tuning.objective.base import (
    Coefs,
    Evaluation,
    FoldObjective,
    Observer,
    Precision,
)
from skbilevel.tuning.objective.support import ROUGHNESS
from skbilevel.tuning.outer.kinks import KinkedSearch
from skbilevel.tuning.outer.l1_space import find_l1_scale, space_at_ratio
from skbilevel.tuning.outer.options import OuterOptions, minimize_objective
from skbilevel.tuning.outer.path import Visitor
from skbilevel.tuning.outer.rough import Roughly
from skbilevel.tuning.penalties.problem import PenaltyProblem, TunedPenalties

# The lasso's side is known by then, so the descent starts on the other.
_PROBE_RATIO = 0.3
# That lasso is only a start, so its look has this for `n_errors` and for `reach`.
_PILOT_CARE = 0.25


def tune_at_own_ratio(problem: PenaltyProblem, observer: Observer) -> TunedPenalties:
    """Tune the penalties at the estimator's l1_ratio."""
    ratio = problem.setup.training.model.l1_ratio or 0.0
    return _SparseSearch(problem).at_ratio(ratio, observer)


def tune_with_ratio(problem: PenaltyProblem, observer: Observer) -> TunedPenalties:
    """Tune one penalty and the ratio together."""
    search = _SparseSearch(problem)
    found = search.with_ratio(problem.solver.options, observer)
    if problem.adds_path:
        search.follow_path(found.result, observer)
    return found


def tune_ratio_then_groups(
    problem: PenaltyProblem, observer: Observer
) -> TunedPenalties:
    """Find the ratio under one penalty, and keep it while the groups are tuned."""
    search = _SparseSearch(problem)
    ratio = float(search.with_ratio(problem.solver.options.pilot(), None).result.x[1])
    found = search.at_ratio(ratio, _adding_ratio(observer, ratio))
    x, jac = np.append(found.result.x, ratio), np.append(found.result.jac, 0.0)
    at_bound = np.append(found.result.at_bound, 0)
    return found._replace(result=replace(found.result, x=x, jac=jac, at_bound=at_bound))


def _adding_ratio(observer: Observer, ratio: float) -> Observer:
    return lambda point: observer(point._replace(x=np.append(point.x, ratio)))


class _SparseSearch:
    """Adapts a problem whose search space suits the L2 part alone."""

    def __init__(self, problem: PenaltyProblem) -> None:
        self._problem, self._ridge = problem, problem.solver.space
        self._scale = find_l1_scale(
            problem.setup.training.data_fit(),
            self._ridge.varies,
            problem.setup.penalties.shares[:, 0],
        )
        self._bounds = cast(PenaltySpec, problem.setup.spec.penalty).log_bounds

    def _objective(
        self, ratio: float | None, units: tuple[float, float] = (1.0, 1.0)
    ) -> FoldObjective:
        return self._problem.objective.on_folds().with_penalties(
            lambda own: replace(own, l1_ratio=ratio, units=units)
        )

    def _roughly(self, search: Optimizer) -> Optimizer:
        """Let a search solve roughly, unless its points are scored or counted."""
        options = self._problem.solver.options
        is_free = options.is_default and not options.precision.is_uniform
        return Roughly(search) if is_free else search

    def at_ratio(self, ratio: float, observer: Observer) -> TunedPenalties:
        """Tune the groups' penalties at one ratio."""
        shares, problem = (ratio, 1 - ratio), self._problem
        space = space_at_ratio(self._ridge, self._scale, shares, self._bounds)
        space = space._replace(scalar_search=self._roughly(space.scalar_search))
        solver, objective = replace(problem.solver, space=space), self._objective(ratio)
        return replace(problem, objective=objective, solver=solver).solve(observer)

    def with_ratio(
        self, options: OuterOptions, observer: Observer | None
    ) -> TunedPenalties:
        """Tune one penalty and the ratio, from the best lasso.

        That is found by a global search, and its sparse models are cheap to fit.
        """
        bounds, objective = self._bounds, self._objective(1.0).tied()
        space = space_at_ratio(self._ridge, self._scale, (1.0, 0.0), bounds)
        visited: list[tuple[float, float]] = []
        # The best point that has any columns, whose size gives the L2 part its unit.
        sized = (math.inf, space.start, objective.baseline)

        def note(point: Evaluation) -> None:
            nonlocal sized
            visited.append((point.x[0], point.value))
            if point.value < sized[0] and self._slopes(point.coefs).any():
                sized = point.value, point.x[0], point.coefs

        start = np.array([space.start])
        pilot = replace(
            options.pilot(),
            optimizer=KinkedSearch(
                top=self._scale.top, n_errors=_PILOT_CARE, reach=_PILOT_CARE
            ),
            precision=Precision(slack=ROUGHNESS),
        )
        lasso = minimize_objective(
            objective, start, objective.start(start), space.bounds, pilot, note
        )
        l1, l2 = self._balanced(*sized[1:])
        units = (1.0, 1.0) if bounds else (l1, l2)  # bounds are on the parts' sum
        middle = _PROBE_RATIO * l1 / units[0], (1 - _PROBE_RATIO) * l2 / units[1]
        probe = math.log(sum(middle)), middle[0] / sum(middle)
        low, high = bounds or np.subtract(space.bounds, math.log(l1))

        def watch(point: Evaluation) -> None:
            if observer is not None:
                observer(point._replace(x=_in_own_units(point.x, units)))

        search = RatioSearch(probe=probe, curvature=_curvature(lasso, visited))
        level = Penalties(lasso.x - math.log(units[0]), (low, high))
        both = UpperVariable((level, self._problem.setup.variable[Ratio.name]))
        result = minimize_objective(
            self._objective(None, units).over(both).tied(),
            both.start,
            lasso.y,
            both.bounds,
            replace(options, optimizer=options.optimizer or self._roughly(search)),
            watch,
        )
        x = _in_own_units(result.x, units)
        low, high = x[0] + (np.array([low, high]) - result.x[0])
        result = replace(result, x=x, jac=_gradient_in_own_units(result, units))
        return TunedPenalties(result, Prior(), (low, high))

    def follow_path(self, best: Result, observer: Observer) -> None:
        """Evaluate the penalties above the best, at the best ratio."""
        ratio, options = float(best.x[1]), self._problem.solver.options
        space = space_at_ratio(
            self._ridge, self._scale, (ratio, 1 - ratio), self._bounds
        )
        visitor = Visitor(
            self._objective(ratio), options, _adding_ratio(observer, ratio)
        )
        visitor.follow_path(replace(best, x=best.x[:1]), np.ones(1, bool), space.top)

    def _balanced(self, log_l1: float, coefs: Coefs) -> tuple[float, float]:
        """Return an L1 penalty, and an L2 penalty that costs its models as much."""
        l1 = math.exp(min(log_l1, self._scale.top))
        if not (slopes := self._slopes(coefs)).any():
            return l1, math.exp(self._ridge.start)
        return l1, 2 * l1 * float(np.abs(slopes).sum() / (slopes @ slopes))

    def _slopes(self, coefs: Coefs) -> Array:
        pairs = zip(self._problem.setup.folds, coefs, strict=True)
        return np.concatenate(
            [f.train.design.expand(f.penalties.shares * c).ravel() for f, c in pairs]
        )


def _curvature(result: Result, visited: list[tuple[float, float]]) -> float:
    """Return that of a parabola from a minimum to the point nearest to 1 away.

    Of the two sides, the steeper counts, since the other may be a plateau.
    """
    gaps, rises = (np.array(visited) - [result.x[0], result.fun]).T
    curvatures = [0.0]
    for side in (gaps < 0, gaps > 0):
        if side.any():
            nearest = np.abs(np.log(np.abs(gaps[side]))).argmin()
            curvatures.append(2 * rises[side][nearest] / gaps[side][nearest] ** 2)
    return float(max(curvatures))


def _in_own_units(x: Array, units: tuple[float, float]) -> Array:
    """Return the log penalty and the ratio of a point in balanced units."""
    l1, l2 = x[1] * units[0], (1 - x[1]) * units[1] * (x[1] < RATIO_BOUNDS[1])
    return np.array([x[0] + math.log(l1 + l2), l1 / (l1 + l2)])


def _gradient_in_own_units(result: Result, units: tuple[float, float]) -> Array:
    """Apply the chain rule of `_in_own_units` to a result's gradient."""
    (of_penalty, of_ratio), (l1, l2) = result.jac, units
    total = result.x[1] * l1 + (1 - result.x[1]) * l2
    of_ratio = (of_ratio * total - of_penalty * (l1 - l2)) * (total / l1) / l2
    return np.array([of_penalty, of_ratio])

"""Tunes a model that has an L1 penalty or a constraint: its ratio, then its groups."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from skbilevel.optim.arrays import Array
from skbilevel.optim.box import Box
from skbilevel.optim.optimizers.kinks import RatioSearch
from skbilevel.optim.result import Result
from skbilevel.tuning.hyperparameters.spec import PenaltySpec
from skbilevel.tuning.objective.base import Coefs, Evaluation, Observer
from skbilevel.tuning.objective.criteria import Criterion
from skbilevel.tuning.objective.cross_validation import CrossValidation
from skbilevel.tuning.stages.l1_space import L1Scale, find_l1_scale, space_at_ratio
from skbilevel.tuning.stages.outer import PenaltySolver, minimize_objective
from skbilevel.tuning.stages.penalties import tune_penalties
from skbilevel.tuning.stages.setup import Setup

# In balanced units, less L1 than the first changes nothing but costs many changes of
# sign. The second is a lasso, but it has the slope in the ratio that 1 would lack.
_RATIO_BOUNDS = (1e-3, 1 - 1e-9)
# The lasso's side is known by then, so the descent starts on the other.
_PROBE_RATIO = 0.3


class SparseOutcome(NamedTuple):
    """The result, whose x is as `CandidateModels` takes it, and how it came about."""

    result: Result
    floor: float
    shrinkage: float
    bounds: tuple[float, float]


def tune_elastic_net(
    setup: Setup,
    spec: PenaltySpec,
    criterion: Criterion,
    ridge: PenaltySolver,
    observer: Observer,
    walks_on: bool,
) -> SparseOutcome:
    """Tune the penalties, given the solver that would suit their L2 part alone."""
    scale = find_l1_scale(setup.training.data_fit(), setup.penalties.shares[:, 0] > 0)
    stage = _Stage(setup, spec, criterion, ridge, scale)
    if (ratio := setup.training.model.l1_ratio) is not None:
        return stage.at_ratio(ratio, observer)
    if len(setup.groups.names) == 1:
        return stage.with_ratio(observer)
    pilot = replace(stage, ridge=ridge.with_options(ridge.options.pilot()))
    ratio = float(pilot.with_ratio(None).result.x[-1])
    found = stage.at_ratio(
        ratio, lambda point: observer(point._replace(x=np.append(point.x, ratio)))
    )
    x, jac = np.append(found.result.x, ratio), np.append(found.result.jac, 0.0)
    at_bound = np.append(found.result.at_bound, 0)
    return found._replace(result=replace(found.result, x=x, jac=jac, at_bound=at_bound))


@dataclass(frozen=True, eq=False)
class _Stage:
    setup: Setup
    spec: PenaltySpec
    criterion: Criterion
    ridge: PenaltySolver
    scale: L1Scale

    def _objective(self, is_tied: bool, **changes: object) -> CrossValidation:
        setup, folds = self.setup, []
        for fold in setup.folds:
            own = fold.penalties.tied(0.0) if is_tied else fold.penalties
            folds.append(replace(fold, penalties=replace(own, **changes)))  # type: ignore[arg-type]
        return CrossValidation.of(folds, setup.training.loss, self.criterion, setup.workers)

    def at_ratio(self, ratio: float, observer: Observer) -> SparseOutcome:
        """Tune the groups' penalties at one ratio."""
        shares, bounds = (ratio, 1 - ratio), self.spec.log_bounds
        space = space_at_ratio(self.ridge.space, self.scale, shares, bounds)
        objective, setup = self._objective(False, l1_ratio=ratio), self.setup
        result, shrinkage = tune_penalties(
            objective,
            setup.penalties,
            len(setup.groups.names),
            self.spec.shrinkage,
            replace(self.ridge, space=space),
            observer,
        )
        return SparseOutcome(result, objective.floor, shrinkage, space.bounds)

    def with_ratio(self, observer: Observer | None) -> SparseOutcome:
        """Tune one penalty and the ratio, from the best lasso.

        That is found by a global search, and its sparse models are cheap to fit.
        """
        bounds, options = self.spec.log_bounds, self.ridge.options
        objective = self._objective(True, l1_ratio=1.0)
        space = space_at_ratio(self.ridge.space, self.scale, (1.0, 0.0), bounds)
        visited: list[tuple[float, float]] = []
        lasso = PenaltySolver(options.pilot(), space).minimize(
            objective,
            np.array([space.start]),
            objective.baseline,
            lambda point: visited.append((point.x[0], point.value)),
        )
        l1, l2 = self._balanced(float(lasso.x[0]), lasso.y)
        units = (1.0, 1.0) if bounds else (l1, l2)  # bounds are on the parts' sum
        middle = _PROBE_RATIO * l1 / units[0], (1 - _PROBE_RATIO) * l2 / units[1]
        probe = math.log(sum(middle)), middle[0] / sum(middle)
        low, high = bounds or np.subtract(space.bounds, math.log(l1))
        objective = objective.with_penalties(partial(replace, l1_ratio=None, units=units))

        def watch(point: Evaluation) -> None:
            if observer is not None:
                observer(point._replace(x=_in_own_units(point.x, units)))

        result = minimize_objective(
            objective,
            np.array([lasso.x[0] - math.log(units[0]), _RATIO_BOUNDS[1]]),
            lasso.y,
            Box(*np.transpose([(low, high), _RATIO_BOUNDS])),
            replace(options, optimizer=options.optimizer or RatioSearch(probe=probe, curvature=_curvature(lasso, visited))),
            watch,
        )
        x = _in_own_units(result.x, units)
        low, high = x[0] + (np.array([low, high]) - result.x[0])
        return SparseOutcome(replace(result, x=x), objective.floor, 0.0, (low, high))

    def _balanced(self, log_l1: float, coefs: Coefs) -> tuple[float, float]:
        """Return an L1 penalty, and an L2 penalty that costs its models as much."""
        l1 = math.exp(min(log_l1, self.scale.top))
        pairs = zip(self.setup.folds, coefs, strict=True)
        slopes = np.concatenate([(f.penalties.shares * c).ravel() for f, c in pairs])
        if not slopes.any():
            return l1, math.exp(self.ridge.space.start)
        return l1, 2 * l1 * float(np.abs(slopes).sum() / (slopes @ slopes))


def _curvature(result: Result, visited: list[tuple[float, float]]) -> float:
    """Return that of a parabola from a minimum to the point nearest to 1 away."""
    gaps, rises = (np.array(visited) - [result.x[0], result.fun]).T
    gaps, rises = np.abs(gaps[gaps != 0]), rises[gaps != 0]
    return float((2 * rises / gaps**2)[abs(np.log(gaps)).argmin()]) if len(gaps) else 0.0


def _in_own_units(x: Array, units: tuple[float, float]) -> Array:
    """Return the log penalty and the ratio that a point in balanced units stands for."""
    l1, l2 = x[1] * units[0], (1 - x[1]) * units[1] * (x[1] < _RATIO_BOUNDS[1])
    return np.array([x[0] + math.log(l1 + l2), l1 / (l1 + l2)])

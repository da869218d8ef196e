"""Tunes a model that has an L1 penalty or a constraint: its ratio, then its groups."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skbilevel.optim.arrays import Array
from skbilevel.optim.box import Box
from skbilevel.optim.optimizers.kinks import RatioSearch
from skbilevel.optim.result import Result
from skbilevel.tuning.hyperparameters.spec import PenaltySpec
from skbilevel.tuning.objective.base import Evaluation, Observer
from skbilevel.tuning.objective.criteria import Criterion
from skbilevel.tuning.objective.cross_validation import CrossValidation
from skbilevel.tuning.stages.l1_space import L1Scale, find_l1_scale, space_at_ratio
from skbilevel.tuning.stages.outer import PenaltySolver, minimize_objective
from skbilevel.tuning.stages.penalties import tune_penalties
from skbilevel.tuning.stages.setup import Setup

# In balanced units, less L1 than the first changes nothing but costs many changes of
# sign. The second is a lasso, but it has the slope in the ratio that 1 would lack.
_RATIO_BOUNDS = (1e-3, 1 - 1e-9)
_FIRST_RATIO = 0.5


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
        """Tune one penalty and the ratio, in units in which both parts act alike."""
        bounds, options = self.spec.log_bounds, self.ridge.options
        l1, l2 = math.exp(self.scale.start), math.exp(self.ridge.space.start)
        first = _FIRST_RATIO
        units = (1.0, 1.0) if bounds else (l1, l2)
        shares = first * units[0], (1 - first) * units[1]
        space = space_at_ratio(self.ridge.space, self.scale, shares, bounds)
        objective = self._objective(True, units=units)

        def watch(point: Evaluation) -> None:
            if observer is not None:
                observer(point._replace(x=_in_own_units(point.x, units)))

        result = minimize_objective(
            objective,
            np.array([space.start, first]),
            objective.baseline,
            Box(*np.transpose([space.bounds, _RATIO_BOUNDS])),
            replace(options, optimizer=options.optimizer or RatioSearch(along=space.scalar_search)),
            watch,
        )
        x = _in_own_units(result.x, units)
        low, high = x[0] + (np.array(space.bounds) - result.x[0])
        return SparseOutcome(replace(result, x=x), objective.floor, 0.0, (low, high))


def _in_own_units(x: Array, units: tuple[float, float]) -> Array:
    """Return the log penalty and the ratio that a point in balanced units stands for."""
    l1, l2 = x[1] * units[0], (1 - x[1]) * units[1] * (x[1] < _RATIO_BOUNDS[1])
    return np.array([x[0] + math.log(l1 + l2), l1 / (l1 + l2)])

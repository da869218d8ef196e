"""Tunes a model that has an L1 penalty or a constraint: its ratio, then its groups."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from skbilevel.linear.proximal.solver import penalize_constants
from skbilevel.optim.arrays import Array
from skbilevel.optim.box import Box
from skbilevel.optim.optimizers.kinks import RatioSearch
from skbilevel.optim.result import Result
from skbilevel.tuning.hyperparameters.penalty_map import ElasticNetMap, PenaltyMap
from skbilevel.tuning.hyperparameters.spec import PenaltySpec
from skbilevel.tuning.objective.base import Coefs, Evaluation, Observer, Precision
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
# The path to the empty model has steps of this length in the log penalty, as glmnet's
# has, unless it would then have more points than this.
_PATH_STEP = 0.1
_MAX_PATH_POINTS = 50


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
    *,
    adds_path: bool,
) -> SparseOutcome:
    """Tune the penalties, given the solver that would suit their L2 part alone.

    With `adds_path`, one penalty is then raised in steps until no column is left.
    """
    scale = find_l1_scale(setup.training.data_fit(), ridge.space.varies)
    stage = _Stage(setup, spec, criterion, ridge, scale)
    ratio, is_one = setup.training.model.l1_ratio, len(setup.groups.names) == 1
    if ratio is not None:
        found = stage.at_ratio(ratio, observer)
    elif is_one:
        found = stage.with_ratio(observer)
        ratio = float(found.result.x[-1])
        observer = partial(_observe_with_ratio, observer, ratio)
    else:
        return _tune_groups_and_ratio(stage, observer)
    if adds_path and is_one and ratio:
        stage.follow_path(found, ratio, observer)
    return found


def _observe_with_ratio(observer: Observer, ratio: float, point: Evaluation) -> None:
    observer(point._replace(x=np.append(point.x, ratio)))


def _tune_groups_and_ratio(stage: _Stage, observer: Observer) -> SparseOutcome:
    """Find the ratio under one penalty, and keep it while the groups are tuned."""
    pilot = replace(stage, ridge=stage.ridge.with_options(stage.ridge.options.pilot()))
    ratio = float(pilot.with_ratio(None).result.x[-1])
    found = stage.at_ratio(ratio, partial(_observe_with_ratio, observer, ratio))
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

    def _objective(self, ratio: float, *, is_tied: bool = False) -> CrossValidation:
        setup, folds = self.setup, []
        for fold in setup.folds:
            own = fold.penalties.tied(0.0) if is_tied else fold.penalties
            weights = fold.train_weights.to_array()
            shares = penalize_constants(own.shares, fold.train.design, weights)
            own = own if shares is own.shares else replace(own, shares=shares)
            folds.append(replace(fold, penalties=_with_ratio(ratio, (1.0, 1.0), own)))
        return CrossValidation.of(
            folds, setup.training.loss, self.criterion, setup.workers
        )

    def at_ratio(self, ratio: float, observer: Observer) -> SparseOutcome:
        """Tune the groups' penalties at one ratio."""
        shares, bounds = (ratio, 1 - ratio), self.spec.log_bounds
        space = space_at_ratio(self.ridge.space, self.scale, shares, bounds)
        objective, setup = self._objective(ratio), self.setup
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
        objective = self._objective(1.0, is_tied=True)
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
        objective = objective.with_penalties(partial(_with_ratio, None, units))

        def watch(point: Evaluation) -> None:
            if observer is not None:
                observer(point._replace(x=_in_own_units(point.x, units)))

        search = RatioSearch(probe=probe, curvature=_curvature(lasso, visited))
        result = minimize_objective(
            objective,
            np.array([lasso.x[0] - math.log(units[0]), _RATIO_BOUNDS[1]]),
            lasso.y,
            Box(*np.transpose([(low, high), _RATIO_BOUNDS])),
            replace(options, optimizer=options.optimizer or search),
            watch,
        )
        x = _in_own_units(result.x, units)
        low, high = x[0] + (np.array([low, high]) - result.x[0])
        result = replace(result, x=x, jac=_gradient_in_own_units(result, units))
        return SparseOutcome(result, objective.floor, 0.0, (low, high))

    def follow_path(
        self, found: SparseOutcome, ratio: float, observer: Observer
    ) -> None:
        """Evaluate the penalties above the best, among which are the sparser models."""
        first, coefs = float(found.result.x[0]), found.result.y
        last = self.scale.top - math.log(ratio) + _PATH_STEP
        if self.spec.log_bounds:
            last = min(last, self.spec.log_bounds[1])
        n_points = min(max(int((last - first) / _PATH_STEP), 0), _MAX_PATH_POINTS)
        precision, objective = Precision(is_uniform=True), self._objective(ratio)
        options = replace(self.ridge.options.without_steps(), precision=precision)
        bounds = first, last
        for x in np.linspace(*bounds, n_points + 1)[1:, None]:
            coefs = minimize_objective(objective, x, coefs, bounds, options, observer).y

    def _balanced(self, log_l1: float, coefs: Coefs) -> tuple[float, float]:
        """Return an L1 penalty, and an L2 penalty that costs its models as much."""
        l1 = math.exp(min(log_l1, self.scale.top))
        pairs = zip(self.setup.folds, coefs, strict=True)
        slopes = np.concatenate([(f.penalties.shares * c).ravel() for f, c in pairs])
        if not slopes.any():
            return l1, math.exp(self.ridge.space.start)
        return l1, 2 * l1 * float(np.abs(slopes).sum() / (slopes @ slopes))


def _with_ratio(
    ratio: float | None, units: tuple[float, float], penalties: PenaltyMap
) -> PenaltyMap:
    assert isinstance(penalties, ElasticNetMap), "the model is not smooth"
    return replace(penalties, l1_ratio=ratio, units=units)


def _curvature(result: Result, visited: list[tuple[float, float]]) -> float:
    """Return that of a parabola from a minimum to the point nearest to 1 away."""
    gaps, rises = (np.array(visited) - [result.x[0], result.fun]).T
    gaps, rises = np.abs(gaps[gaps != 0]), rises[gaps != 0]
    return (
        float((2 * rises / gaps**2)[abs(np.log(gaps)).argmin()]) if len(gaps) else 0.0
    )


def _in_own_units(x: Array, units: tuple[float, float]) -> Array:
    """Return the log penalty and the ratio of a point in balanced units."""
    l1, l2 = x[1] * units[0], (1 - x[1]) * units[1] * (x[1] < _RATIO_BOUNDS[1])
    return np.array([x[0] + math.log(l1 + l2), l1 / (l1 + l2)])


def _gradient_in_own_units(result: Result, units: tuple[float, float]) -> Array:
    """Apply the chain rule of `_in_own_units` to a result's gradient."""
    (of_penalty, of_ratio), (l1, l2) = result.jac, units
    total = result.x[1] * l1 + (1 - result.x[1]) * l2
    of_ratio = (of_ratio * total - of_penalty * (l1 - l2)) * (total / l1) / l2
    return np.array([of_penalty, of_ratio])

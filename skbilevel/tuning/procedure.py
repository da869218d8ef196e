"""The order in which a search tunes weights and penalties."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from skbilevel.optim.arrays import Array
from skbilevel.optim.result import Result
from skbilevel.tuning.criteria import (
    Criterion,
    criterion_of,
)
from skbilevel.tuning.data import Task
from skbilevel.tuning.folds import Fold, narrowed, usable
from skbilevel.tuning.groups import Groups, align, by_target
from skbilevel.tuning.inputs import Data, Inputs
from skbilevel.tuning.landscape import survey
from skbilevel.tuning.penalty import Penalty
from skbilevel.tuning.plan import Plan, read_bounds, read_shrinkage
from skbilevel.tuning.problem import FoldProblem
from skbilevel.tuning.report import Report, Visit
from skbilevel.tuning.sample_weight import SampleWeight
from skbilevel.tuning.solver import Method, Solver
from skbilevel.tuning.tuner import tune_penalties
from skbilevel.tuning.weighing import Weighed, Weigher, Weighing
from skbilevel.tuning.workers import Workers

#: Makes the report of the last stage, from its folds and its columns for one x.
Reporter: TypeAlias = Callable[
    [list[Fold], Callable[[Array], dict[str, float]]], Report
]

_DOUBTED_SAY = 0.1


class Stage(NamedTuple):
    """How a stage ended."""

    result: Result
    report: Report
    shrinkage: float


@dataclass
class Procedure:
    """One search: weights first, if any, and then penalties under those weights."""

    plan: Plan
    data: Data
    inputs: Inputs
    sources: Groups | None
    criterion: str
    method: Method
    workers: Workers

    def __post_init__(self) -> None:
        self.task = self.inputs.task
        self.groups, fold_groups, self._fixed = self._read_groups()
        maps = {id(g.index): g.penalty_map(self.task.model) for g in fold_groups}
        self.folds = [
            replace(fold, penalties=maps[id(fold_groups[fold.number].index)])
            for fold in self.inputs.folds
        ]
        self.penalties = self.groups.penalty_map(self.task.model)
        self.bounds: tuple[float, float] | None = None
        self.weighed: Weighed | None = None
        self._weighing: Weighing | None = None

    def _read_groups(self) -> tuple[Groups, list[Groups], Array | None]:
        """Group the columns; without a Penalty, also read the estimator's own."""
        model, inputs, fixed = self.task.model, self.inputs, None
        penalty, n_targets = self.plan.penalty, len(self.task.rows.target)
        if penalty is None:
            size = inputs.features.n_features if model.is_per_feature else n_targets
            fixed = model.own_penalty(self.task.total, size)
            if not (fixed.any() or self.task.loss.is_quadratic):
                raise ValueError(
                    f"estimator has no penalty at {model.parameter}={model.setting!r}, "
                    "so reweighted rows may have no best fit; give it one, or tune it."
                )
            by = "feature" if model.is_per_feature else "target"
            penalty = Penalty(by if len(fixed) > 1 else None)
        if not (isinstance(penalty.by, str) and penalty.by == "target"):
            return *align(penalty, inputs.features, inputs.fold_features), fixed
        if (
            model.is_per_feature
            or not model.is_multi_output
            or penalty.unpenalized is not None
        ):
            raise ValueError(
                "A penalty for each target needs a Ridge, and no unpenalized columns; "
                "otherwise wrap the search in MultiOutputRegressor."
            )
        widths = [f.n_features for f in (inputs.features, *inputs.fold_features)]
        by_width = {width: by_target(n_targets, width) for width in widths}
        return by_width[widths[0]], [by_width[width] for width in widths[1:]], fixed

    def run(self, reporter: Reporter) -> Stage:
        """Run the stages, and return the last."""
        if self.plan.weight is None:
            assert self.plan.penalty is not None, "a plan tunes something"
            return self._tune_penalties(self.plan.penalty, self.criterion, reporter)
        if self.plan.penalty is None:
            return self._tune_weights(self.plan.weight, reporter)
        first = self._tune_weights(
            self.plan.weight, partial(Report, n_splits=self.data.n_splits)
        )
        self.adopt_weights(first.report.best)
        # A robust criterion would drive the penalty to 0 for the sake of confidence.
        criterion = "auto" if self.criterion == "robust" else self.criterion
        last = self._tune_penalties(self.plan.penalty, criterion, reporter)
        if first.result.success:
            return last
        failure = {
            name: getattr(first.result, name)
            for name in ("success", "status", "message")
        }
        return last._replace(result=replace(last.result, **failure))

    def log_penalties(self, best: Visit) -> Array:
        """Return the logarithms of the groups' final penalties."""
        if self.plan.penalty is not None:
            return best.x
        return self._first_penalties(self.task)

    def _solver(self, penalty: Penalty) -> Solver:
        is_penalized = self.penalties.shares[:, 0] > 0
        landscape = survey(self.task.term(), is_penalized, read_bounds(penalty.bounds))
        return Solver(self.method, landscape)

    def _problem(self, criterion: Criterion) -> FoldProblem:
        return FoldProblem.build(self.folds, self.task.loss, criterion, self.workers)

    def _tune_penalties(self, penalty: Penalty, name: str, reporter: Reporter) -> Stage:
        solver, size = self._solver(penalty), len(self.groups.names)
        self.bounds = solver.landscape.bounds
        start = np.full(size, solver.landscape.start)
        criterion = criterion_of(self.task, name).with_scale(
            lambda: self._weigher(start).robust_start()[1]
        )
        is_one = size == 1 and self.groups.is_uniform
        self.folds = narrowed(
            self.folds, solver.landscape.log_scales if is_one else None
        )
        report = reporter(self.folds, _describe_penalties)
        problem = replace(self._problem(criterion), is_scored=report.is_scored)
        shrinkage = read_shrinkage(penalty.shrinkage)
        result, used = tune_penalties(
            problem, self.penalties, size, shrinkage, solver, report.observe
        )
        report.settle(result, problem.floor)
        return Stage(result, report, used)

    def _first_penalties(self, task: Task) -> Array:
        """Return the log penalties under which the weights are learned."""
        size = len(self.groups.names)
        if self.plan.penalty is None:
            assert self._fixed is not None, "read with the groups"
            unit = task.total / self.inputs.task.total if task.model.is_averaged else 1
            with np.errstate(divide="ignore"):
                return np.asarray(np.log(np.resize(self._fixed * unit, size)))
        pilot = self._solver(self.plan.penalty).pilot()
        x = np.full(size, pilot.landscape.start)
        if not task.model.is_classifier:  # gross errors would ask for a huge penalty
            return x
        problem = self._problem(criterion_of(task, "auto"))
        # A model that fits any labels, or none, cannot tell the right from the wrong.
        tied = pilot.tied(problem, x, problem.baseline, widely=True)
        return np.asarray(np.clip(tied.x, x - 5, x + 5))

    def _weigher(self, log_penalties: Array) -> Weigher:
        return Weigher(self.data, self.task, self.folds, log_penalties, self.workers)

    def _tune_weights(self, weight: SampleWeight, reporter: Reporter) -> Stage:
        weigher = self._weigher(self._first_penalties(self.task))
        self._weighing = weighing = weigher.prepare(
            weight, self.sources, self.criterion, self.method
        )
        report = reporter(weighing.problem.folds, weighing.describe)
        result, used = weighing.run(self.method, report.observe)
        report.settle(result, weighing.problem.floor)
        return Stage(result, report, used)

    def adopt_weights(self, best: Visit) -> None:
        """Make the weights at `best` those of the task and of the folds."""
        assert self._weighing is not None, "the weights have been tuned"
        self.weighed = self._weighing.outcome(best, self.task)
        factors = self.weighed.factors
        self.task = self.task.reweighted(
            factors, float(self.data.train.weights @ factors)
        )
        # A row that is not trusted to train a model has little say in judging one.
        # With none, the labels left would be separable, and ask for no penalty.
        says = np.maximum(factors, _DOUBTED_SAY * self.task.model.is_classifier)
        self.folds = usable(self._reweighted(f, factors, says) for f in self.folds)

    def _reweighted(self, fold: Fold, factors: Array, says: Array) -> Fold:
        fold = fold.weighed(factors)
        if self.task.model.is_averaged:
            fold = fold.scaled(self.task.total / fold.train_weights.sum())
        if self.data.validation is not None or self.plan.is_by_class:
            return fold
        return fold.heard(says)


def _describe_penalties(x: Array) -> dict[str, float]:
    if len(x) == 1:
        return {}
    low, middle, high = np.exp([x.min(), np.median(x), x.max()]).tolist()
    return {"min_penalty": low, "median_penalty": middle, "max_penalty": high}

"""The order in which a search tunes weights and penalties."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from skbilevel.optim.arrays import Array
from skbilevel.optim.result import Result
from skbilevel.tuning.cleaning import out_of_fold, start_rows, tune_weights
from skbilevel.tuning.criteria import Criterion, label_probability, read_criterion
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
from skbilevel.tuning.stack import Reweighting
from skbilevel.tuning.tuner import tune_penalties
from skbilevel.tuning.weights import GroupWeights, RowWeights, WeightMap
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


class Weighed(NamedTuple):
    """What the learned weights come to."""

    factors: Array
    #: Each class's or source's factor, by its name.
    by_group: dict[object, float] | None
    label_quality: Array | None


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
        self._weights: tuple[WeightMap, FoldProblem] | None = None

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

    def _criterion(self, name: str) -> Criterion:
        task = self.task
        return read_criterion(
            name, task.loss, len(task.rows.target), task.model.is_classifier
        )

    def _solver(self, penalty: Penalty) -> Solver:
        is_penalized = self.penalties.shares[:, 0] > 0
        landscape = survey(self.task.term(), is_penalized, read_bounds(penalty.bounds))
        return Solver(self.method, landscape)

    def _problem(
        self,
        folds: list[Fold],
        criterion: Criterion,
        reweighting: Reweighting | None = None,
    ) -> FoldProblem:
        return FoldProblem.build(
            folds, self.task.loss, criterion, self.workers, reweighting
        )

    def _tune_penalties(self, penalty: Penalty, name: str, reporter: Reporter) -> Stage:
        solver, size = self._solver(penalty), len(self.groups.names)
        self.bounds = solver.landscape.bounds
        start = np.full(size, solver.landscape.start)
        criterion = self._criterion(name).with_scale(
            lambda: self._robust_start(start)[1]
        )
        if size == 1 and self.groups.is_uniform:
            self.folds = narrowed(self.folds, solver.landscape.log_scales)
        problem, report = (
            self._problem(self.folds, criterion),
            reporter(self.folds, _describe_penalties),
        )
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
        scout = self._solver(self.plan.penalty).scout()
        x = np.full(size, scout.landscape.start)
        if not task.model.is_classifier:  # gross errors would ask for a huge penalty
            return x
        problem = self._problem(self.folds, self._criterion("auto"))
        # A model that fits any labels, or none, cannot tell the right from the wrong.
        tied = scout.tied(problem, x, problem.baseline, widely=True)
        return np.asarray(np.clip(tied.x, x - 5, x + 5))

    def _row_weights(self) -> RowWeights:
        given, y, classes = (
            self.data.train.weights,
            self.data.train.y,
            self.task.classes,
        )
        codes = (
            np.zeros(len(y), np.intp)
            if classes is None
            else np.searchsorted(classes, y)
        )
        return RowWeights(given, codes)

    def _robust_start(self, log_penalties: Array) -> tuple[Array, float]:
        weights, y = self._row_weights(), self.data.train.y
        reweighting = Reweighting(weights, log_penalties, self.task.model.is_averaged)
        problem = self._problem(self.folds, self._criterion("auto"), reweighting)
        return start_rows(problem, y.reshape(len(y), -1).T, weights.given)

    def _weight_groups(self, weight: SampleWeight) -> Groups | None:
        if weight.by != "class" or self.task.classes is None:
            return self.sources
        return Groups(self.task.classes.tolist(), self._row_weights().codes)

    def _tune_weights(self, weight: SampleWeight, reporter: Reporter) -> Stage:
        penalties, groups = (
            self._first_penalties(self.task),
            self._weight_groups(weight),
        )
        weights: WeightMap = self._row_weights()
        is_trusted = self.data.validation is not None or weight.by == "class"
        name = (
            "robust" if self.criterion == "auto" and not is_trusted else self.criterion
        )
        x, scale = None, 1.0
        if not self.task.model.is_classifier:
            x, scale = self._robust_start(penalties)
        if groups is not None:
            weights = GroupWeights(weights.given, weights.codes, groups.index)
            # A whole source of noise is no gross error, and inflates the median loss.
            scale /= 10
        # Else a bounded criterion gains most by giving up a small class.
        folds = [f.evened() for f in self.folds] if name == "robust" else self.folds
        reweighting = Reweighting(weights, penalties, self.task.model.is_averaged)
        criterion = self._criterion(name).with_scale(lambda: scale)
        shrinkage = read_shrinkage(weight.shrinkage)
        problem = self._problem(folds, criterion, reweighting)
        if self.plan.is_by_source and not is_trusted:
            # A bad source's own held-out rows vouch for it, so judge again without.
            first, _ = tune_weights(problem, weights, x, shrinkage, self.method.scout())
            says = weights.at(first.x)[0]
            problem = self._problem(
                [f.heard(says) for f in folds], criterion, reweighting
            )
        self._weights = weights, problem

        def describe(x: Array) -> dict[str, float]:
            return {
                "mean_weight": float(
                    np.average(weights.at(x)[0], weights=weights.given)
                )
            }

        report = reporter(folds, describe)
        observed = replace(problem, observer=report.observe)
        result, used = tune_weights(observed, weights, x, shrinkage, self.method)
        report.settle(result, problem.floor)
        return Stage(result, report, used)

    def adopt_weights(self, best: Visit) -> None:
        """Make the weights at `best` those of the task and of the folds."""
        assert self._weights is not None and self.plan.weight is not None  # noqa: PT018
        (weights, problem), task = self._weights, self.task
        factors, by_group, quality = weights.at(best.x)[0], None, None
        groups = self._weight_groups(self.plan.weight)
        if isinstance(weights, GroupWeights) and groups is not None:
            by_group = dict(
                zip(groups.names, weights.of_groups(best.x).tolist(), strict=True)
            )
        elif task.classes is not None:
            margins = out_of_fold(problem, best.coefs, len(factors))
            target = task.loss.encode(weights.codes, len(task.classes))
            quality = label_probability(task.loss, margins, target)[0]
        self.weighed = Weighed(factors, by_group, quality)
        self.task = task.reweighted(factors, float(weights.given @ factors))
        self.folds = usable(self._reweighted(fold, factors) for fold in self.folds)

    def _reweighted(self, fold: Fold, factors: Array) -> Fold:
        fold = fold.scaled(factors[fold.train.index])
        if self.task.model.is_averaged:
            fold = fold.scaled(self.task.total / fold.train_weights.sum())
        if self.data.validation is not None or self.plan.is_by_class:
            return fold
        # A row that is not trusted to train a model has little say in judging one.
        # With none, the labels left would be separable, and ask for no penalty.
        least = _DOUBTED_SAY if self.task.model.is_classifier else 0.0
        return fold.heard(np.maximum(factors, least))


def _describe_penalties(x: Array) -> dict[str, float]:
    if len(x) == 1:
        return {}
    low, middle, high = np.exp([x.min(), np.median(x), x.max()]).tolist()
    return {"min_penalty": low, "median_penalty": middle, "max_penalty": high}

"""Sets up the problem of the rows' weights, and reads its solution."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skbilevel.optim.arrays import Array
from skbilevel.optim.result import Result
from skbilevel.tuning.cleaning import out_of_fold, start_rows, tune_weights
from skbilevel.tuning.criteria import Criterion, criterion_of, label_probability
from skbilevel.tuning.data import Task
from skbilevel.tuning.folds import Fold
from skbilevel.tuning.groups import Groups
from skbilevel.tuning.inputs import Data
from skbilevel.tuning.plan import read_shrinkage
from skbilevel.tuning.problem import FoldProblem, Observer
from skbilevel.tuning.report import Visit
from skbilevel.tuning.sample_weight import SampleWeight
from skbilevel.tuning.solver import Method
from skbilevel.tuning.stack import Reweighting
from skbilevel.tuning.weights import GroupWeights, RowWeights, WeightMap
from skbilevel.tuning.workers import Workers


class Weighed(NamedTuple):
    """What the learned weights come to."""

    factors: Array
    #: Each class's or source's factor, by its name.
    by_group: dict[object, float] | None = None
    label_quality: Array | None = None


class Weighing(NamedTuple):
    """A problem over weights, ready to be solved."""

    problem: FoldProblem
    weights: WeightMap
    groups: Groups | None
    start: Array | None
    shrinkage: float | None

    def run(
        self, method: Method, observer: Observer | None = None
    ) -> tuple[Result, float]:
        """Return the result, and the shrinkage that was used."""
        problem = replace(self.problem, observer=observer)
        return tune_weights(problem, self.weights, self.start, self.shrinkage, method)

    def describe(self, x: Array) -> dict[str, float]:
        """Return the columns of ``cv_results_`` for one x."""
        mean = np.average(self.weights.at(x)[0], weights=self.weights.given)
        return {"mean_weight": float(mean)}

    def outcome(self, best: Visit, task: Task) -> Weighed:
        """Return the weights at `best`, with what else they tell."""
        weights, factors = self.weights, self.weights.at(best.x)[0]
        if isinstance(weights, GroupWeights) and self.groups is not None:
            pairs = zip(
                self.groups.names, weights.of_groups(best.x).tolist(), strict=True
            )
            return Weighed(factors, by_group=dict(pairs))
        if task.classes is None:
            return Weighed(factors)
        margins = out_of_fold(self.problem, best.coefs, len(factors))
        target = task.loss.encode(weights.codes, len(task.classes))
        return Weighed(factors, None, label_probability(task.loss, margins, target)[0])


@dataclass(frozen=True)
class Weigher:
    """Builds problems over the weights of some folds, under fixed penalties."""

    data: Data
    task: Task
    folds: list[Fold]
    log_penalties: Array
    workers: Workers

    @cached_property
    def _by_row(self) -> RowWeights:
        y, classes = self.data.train.y, self.task.classes
        codes = np.zeros(len(y), int) if classes is None else classes.searchsorted(y)
        return RowWeights(self.data.train.weights, codes)

    def _problem(
        self, folds: list[Fold], criterion: Criterion, weights: WeightMap
    ) -> FoldProblem:
        fixed = Reweighting(weights, self.log_penalties, self.task.model.is_averaged)
        return FoldProblem.build(folds, self.task.loss, criterion, self.workers, fixed)

    def robust_start(self) -> tuple[Array, float]:
        """Return the first logits of a regression's rows, and its losses' scale."""
        _, _, y, given = self.data.train
        problem = self._problem(
            self.folds, criterion_of(self.task, "auto"), self._by_row
        )
        return start_rows(problem, y.reshape(len(y), -1).T, given)

    def prepare(
        self, weight: SampleWeight, sources: Groups | None, name: str, method: Method
    ) -> Weighing:
        """Return the problem that `weight` describes, under the criterion `name`."""
        weights: WeightMap = self._by_row
        groups, classes = sources, self.task.classes
        if weight.by == "class" and classes is not None:
            groups = Groups(classes.tolist(), weights.codes)
        is_trusted = self.data.validation is not None or weight.by == "class"
        if name == "auto" and not is_trusted:
            name = "robust"
        start, scale = self.robust_start() if classes is None else (None, 1.0)
        if groups is not None:
            weights = GroupWeights(weights.given, weights.codes, groups.index)
            # A whole source of noise is no gross error, and inflates the median loss.
            scale /= 10
        # Else a bounded criterion gains most by giving up a small class.
        folds = [f.evened() for f in self.folds] if name == "robust" else self.folds
        criterion = criterion_of(self.task, name).with_scale(lambda: scale)
        problem, shrinkage = (
            self._problem(folds, criterion, weights),
            read_shrinkage(weight.shrinkage),
        )
        weighing = Weighing(problem, weights, groups, start, shrinkage)
        if sources is None or is_trusted:
            return weighing
        # A bad source's own held-out rows vouch for it, so judge again without them.
        says = weights.at(weighing.run(method.pilot())[0].x)[0]
        heard = [fold.heard(says) for fold in folds]
        return weighing._replace(problem=self._problem(heard, criterion, weights))

"""Learns the weights of the training rows, under fixed penalties."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from skbilevel.optim.arrays import Array
from skbilevel.optim.optimizers.adam import Adam
from skbilevel.optim.optimizers.base import Optimizer, Outcome, Steps
from skbilevel.optim.result import Result
from skbilevel.optim.run import Run, Trial
from skbilevel.tuning.data.folds import Fold
from skbilevel.tuning.hyperparameters.feature_groups import Groups
from skbilevel.tuning.hyperparameters.spec import WeightSpec
from skbilevel.tuning.hyperparameters.weight_map import (
    GroupWeights,
    RowWeights,
    WeightMap,
)
from skbilevel.tuning.objective.base import Observer, Precision
from skbilevel.tuning.objective.criteria import (
    Criterion,
    criterion_of,
    label_probability,
    robust_scale,
)
from skbilevel.tuning.objective.cross_validation import CrossValidation
from skbilevel.tuning.objective.fold_batch import WeightTuning
from skbilevel.tuning.objective.prior import Prior
from skbilevel.tuning.reporting.history import Candidate
from skbilevel.tuning.stages.outer import OuterOptions, minimize_objective
from skbilevel.tuning.stages.setup import Setup

# Run to convergence, one weight per row fits the held-out rows' own noise. A fixed
# budget of steps moves every logit far enough to keep or drop its row, and no more.
_BUDGET_STEPS = 12
_BUDGET_RATE = 0.5
# Adam goes by little more than the sign of each hypergradient, so solves can be loose.
_BUDGET_SLACK = 90
# Rows start low, so that each has to earn its weight while the model is still too
# firmly penalised to learn the wrong labels by heart.
_FIRST_LOGIT = -3.0
# The logit at which a regression row with an ordinary error starts: a weight of 0.999.
_CLEAN_LOGIT = 7.0
# The default priors: on a row's logit, and on the logarithm of a group's weight.
_ROW_SHRINKAGE = 0.01
_GROUP_SHRINKAGE = 0.1
# The lowest logit cancels even the squared error of a target that is 1e8 times off.
_LOGIT_BOUNDS = (-40.0, 10.0)
_LOG_WEIGHT_BOUNDS = (-10.0, 10.0)
# A regression row starts at half weight if its loss is this many robust scales,
_HALF_WEIGHT_LOSS = 2
# and beyond that its weight falls as this power of the loss, faster than that grows.
_OUTLIER_DECAY = 4
_MAX_REFITS = 30
# Refitting ends when it leaves more than this share of the robust scale.
_SETTLED_SCALE = 0.98
# A whole source of noise is no gross error, and inflates the median loss this much.
_SOURCE_SCALE_FACTOR = 10


@dataclass(frozen=True)
class _FixedBudget(Optimizer):
    """A set number of Adam's steps, whose end is the answer."""

    def descend(self, run: Run, here: Trial) -> Steps:
        # Among many rows each gradient is small from the start, so tol is no guide.
        last, run.min_steps = here, run.n_steps + _BUDGET_STEPS
        for last in islice(Adam(step=_BUDGET_RATE).descend(run, here), _BUDGET_STEPS):
            yield last
        return Outcome(last, "course")


class WeightProblem(NamedTuple):
    """An objective over weights, with where and how to minimise it."""

    objective: CrossValidation
    weight_map: WeightMap
    #: The classes or sources, if those have one weight each.
    groups: Groups | None
    start: Array
    bounds: tuple[float, float]
    options: OuterOptions

    def solve(self, observer: Observer | None = None) -> Result:
        """Run the outer loop."""
        baseline = self.objective.baseline
        return minimize_objective(
            self.objective, self.start, baseline, self.bounds, self.options, observer
        )

    def describe(self, x: Array) -> dict[str, float]:
        """Return the columns of ``cv_results_`` for one x."""
        mean = np.average(self.weight_map.at(x)[0], weights=self.weight_map.given)
        return {"mean_weight": float(mean)}


class LearnedWeights(NamedTuple):
    """What multiplies each row's given weight, and what else was learned."""

    factors: Array
    #: Each class's or source's factor, by its name.
    by_group: dict[object, float] | None = None
    label_quality: Array | None = None


def weight_problem(
    setup: Setup, spec: WeightSpec, log_penalties: Array, options: OuterOptions
) -> WeightProblem:
    """Return the problem that `spec` describes."""
    rows, classes = _row_weights(setup), setup.training.classes
    is_trusted = setup.dataset.has_validation or spec.by == "class"
    name = "robust" if setup.criterion == "auto" and not is_trusted else setup.criterion
    # Else a bounded criterion gains most by giving up a small class.
    folds = (
        [f.rebalance_test() for f in setup.folds] if name == "robust" else setup.folds
    )
    start, scale = (
        robust_start(setup, log_penalties) if classes is None else (None, 1.0)
    )
    if spec.by == "row":
        criterion = criterion_of(setup.training, name).with_scale(lambda: scale)
        objective = _objective(setup, folds, criterion, rows, log_penalties)
        return _row_problem(objective, rows, start, spec.shrinkage, options)
    groups = setup.sources or Groups(np.asarray(classes).tolist(), rows.codes)
    weight_map = GroupWeights(rows.given, rows.codes, groups.index)
    criterion = criterion_of(setup.training, name)
    criterion = criterion.with_scale(lambda: scale / _SOURCE_SCALE_FACTOR)
    prior = Prior(_GROUP_SHRINKAGE if spec.shrinkage is None else spec.shrinkage)

    def on(folds: list[Fold], options: OuterOptions) -> WeightProblem:
        objective = _objective(setup, folds, criterion, weight_map, log_penalties)
        objective, x = objective.with_prior(prior), np.zeros(groups.index.max() + 1)
        return WeightProblem(
            objective, weight_map, groups, x, _LOG_WEIGHT_BOUNDS, options
        )

    if not is_trusted:
        # A bad source's own held-out rows speak for it, so score again without them.
        factors = weight_map.at(on(folds, options.pilot()).solve().x)[0]
        folds = [fold.reweight_test(factors) for fold in folds]
    return on(folds, options)


def learned_weights(
    problem: WeightProblem, best: Candidate, setup: Setup
) -> LearnedWeights:
    """Return the weights at `best`, with what else they tell."""
    weight_map, training = problem.weight_map, setup.training
    factors = weight_map.at(best.x)[0]
    if isinstance(weight_map, GroupWeights) and problem.groups is not None:
        values = weight_map.of_groups(best.x).tolist()
        return LearnedWeights(
            factors, dict(zip(problem.groups.names, values, strict=True))
        )
    if training.classes is None:
        return LearnedWeights(factors)
    margins = problem.objective.out_of_fold(best.coefs, len(factors))
    target = training.loss.encode(weight_map.codes, len(training.classes))
    quality = label_probability(training.loss, margins, target)[0]
    return LearnedWeights(factors, label_quality=quality)


def robust_start(setup: Setup, log_penalties: Array) -> tuple[Array, float]:
    """Return the first logits of a regression's rows, and the scale of its losses.

    A gross error can outweigh all other rows, and hide from the gradient behind one
    of the other sign. So a row starts low if its loss is far above the median, in
    models that are fitted again until that settles.
    """
    rows, criterion = _row_weights(setup), criterion_of(setup.training, "auto")
    objective = _objective(setup, setup.folds, criterion, rows, log_penalties)
    target = setup.dataset.y.reshape(len(rows.given), -1).T
    x, coefs, scale = np.full(len(rows.given), _CLEAN_LOGIT), objective.baseline, np.inf
    for _ in range(_MAX_REFITS):
        coefs = objective.fit(x, coefs)
        losses = objective.loss.value(objective.out_of_fold(coefs, len(x)), target)[0]
        previous, scale = scale, robust_scale(losses, rows.given)
        excess = np.maximum(losses / (_HALF_WEIGHT_LOSS * scale), np.finfo(float).tiny)
        x = np.clip(-_OUTLIER_DECAY * np.log(excess), _LOGIT_BOUNDS[0], _CLEAN_LOGIT)
        if scale > _SETTLED_SCALE * previous:
            break
    return x, scale


def _row_weights(setup: Setup) -> RowWeights:
    y, classes = setup.dataset.y, setup.training.classes
    codes = np.zeros(len(y), int) if classes is None else classes.searchsorted(y)
    return RowWeights(setup.dataset.weights, codes)


def _objective(
    setup: Setup,
    folds: list[Fold],
    criterion: Criterion,
    weight_map: WeightMap,
    log_penalties: Array,
) -> CrossValidation:
    training = setup.training
    tuning = WeightTuning(weight_map, log_penalties, training.scale)
    return CrossValidation.of(folds, training.loss, criterion, setup.workers, tuning)


def _row_problem(
    objective: CrossValidation,
    rows: RowWeights,
    start: Array | None,
    shrinkage: float | None,
    options: OuterOptions,
) -> WeightProblem:
    if shrinkage is None and options.optimizer is None:
        start = np.full(len(rows.given), _FIRST_LOGIT) if start is None else start
        precision = Precision(_BUDGET_SLACK)
        options = replace(options, optimizer=_FixedBudget(), precision=precision)
    else:
        start = np.zeros(len(rows.given)) if start is None else start
        shrinkage = _ROW_SHRINKAGE if shrinkage is None else shrinkage
        objective = objective.with_prior(Prior(shrinkage, start, rows.given))
    return WeightProblem(objective, rows, None, start, _LOGIT_BOUNDS, options)

"""An objective over weights, with where and how to minimise it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skbilevel.optim.arrays import Array
from skbilevel.optim.box import Box
from skbilevel.optim.result import Result
from skbilevel.tuning.data.folds import Fold
from skbilevel.tuning.hyperparameters.feature_groups import Groups
from skbilevel.tuning.hyperparameters.weight_map import WeightMap
from skbilevel.tuning.model.scale import LossScale
from skbilevel.tuning.objective.base import Observer
from skbilevel.tuning.objective.criteria import Criterion, criterion_of
from skbilevel.tuning.objective.cross_validation import CrossValidation
from skbilevel.tuning.objective.fold_batch import WeightTuning
from skbilevel.tuning.objective.prior import Prior
from skbilevel.tuning.outer.options import OuterOptions, Start
from skbilevel.tuning.outer.solver import PenaltySolver
from skbilevel.tuning.reporting.history import History
from skbilevel.tuning.setup import Setup
from skbilevel.tuning.weights.wrong_labels import LabelNoise

#: Where the held-out rows do not choose it, a log weight may move by about 1.
DEFAULT_SHRINKAGE = 1.0
#: A class or a source is as good as dropped at a ratio of exp(-20) to another.
LOG_WEIGHT_BOUNDS = (-10.0, 10.0)
#: A row that is not trusted to train a classifier has little weight in testing one. It
#: keeps this much, or the labels left would be separable, and ask for no penalty.
MIN_TEST_FACTOR = 0.1
# A model that fits any labels, or none, cannot tell the right from the wrong. So the
# weights are learned under a log penalty within this distance of the search's start.
_MAX_PILOT_MOVE = 5


class LearnedWeights(NamedTuple):
    """What multiplies each row's given weight, and what else was learned."""

    factors: Array
    #: Each class's or source's factor, by its name.
    by_group: dict[object, float] | None = None
    noise: LabelNoise | None = None
    half_life: float | None = None


@dataclass(frozen=True, eq=False)
class WeightProblem:
    """The weights of the training rows as the upper variable."""

    setup: Setup
    objective: CrossValidation
    start: Start
    bounds: tuple[float, float] | Box = LOG_WEIGHT_BOUNDS
    #: The classes or sources, if those have one weight each.
    groups: Groups | None = None
    noise: LabelNoise | None = None
    #: Half of a regression's dispersion among the training rows, if that is known.
    typical_loss: float = 0.0

    @property
    def tuning(self) -> WeightTuning:
        """How x sets the weights, and perhaps the penalties."""
        tuning = self.objective.batches[0].weight_tuning
        assert tuning is not None, "the objective is over weights"
        return tuning

    def solve(self, observer: Observer | None = None) -> Result:
        """Take hypergradient steps from the start."""
        return self.start.minimize(self.objective, self.bounds, observer)

    def conclude(self, result: Result, history: History) -> tuple[Result, History]:
        """Return the answer, given all the points that the steps have seen."""
        return result, history

    def pilot(self) -> Result:
        """Solve by the default method, to prepare a later stage."""
        return self.with_options(self.start.options.pilot()).solve()

    def evaluate(self) -> Result:
        """Return the objective and its hypergradient at the start."""
        return self.with_options(self.start.options.pilot().without_steps()).solve()

    def with_options(self, options: OuterOptions) -> WeightProblem:
        """Return the problem under other options of the outer loop."""
        return replace(self, start=self.start._replace(options=options))

    def without_steps(self) -> WeightProblem:
        """Return the problem whose start is its answer."""
        return self.with_options(self.start.options.without_steps())

    def factors(self, x: Array) -> Array:
        """Return the factors of the rows that the refit trains on."""
        return self.tuning.weight_map.at(self.tuning.split(x)[0])[0]

    def folds(self, x: Array) -> list[Fold]:
        """Return the setup's folds, with their training rows under the factors."""
        factors = self.factors(x)
        return [fold.reweight_train(factors) for fold in self.setup.folds]

    def penalty_prior(self, x: Array) -> Prior | None:
        """Return a prior on the common log penalty, if too few rows are held out."""
        return None

    def describe(self, x: Array) -> dict[str, float]:
        """Return the columns of ``cv_results_`` for one x."""
        given = self.setup.dataset.weights
        factors = self.factors(x)[: len(given)]
        mean = np.average(factors, weights=given)
        deviation = np.sqrt(np.average(np.square(factors - mean), weights=given))
        return {"mean_weight": float(mean), "std_weight": float(deviation)}

    def learned(self, x: Array) -> LearnedWeights:
        """Return the weights at x, with what else they tell."""
        factors, by_group = self.factors(x), None
        if self.groups is not None:
            first_rows = np.unique(self.groups.index, return_index=True)[1]
            values = factors[first_rows].tolist()
            by_group = dict(zip(self.groups.names, values, strict=True))
        return LearnedWeights(factors, by_group, self.noise)


def over_weights(
    setup: Setup,
    folds: list[Fold],
    criterion: Criterion,
    weight_map: WeightMap,
    log_penalties: Array,
    moves_penalties: bool = False,
) -> CrossValidation:
    """Return the objective in which x sets weights, and perhaps the penalties too."""
    training, scale = setup.training, setup.training.scale
    if moves_penalties:  # the best penalty on a summed loss varies least with the rows
        scale = LossScale(scale.total_weight)
    tuning = WeightTuning(weight_map, log_penalties, scale, moves_penalties)
    return CrossValidation.of(folds, training.loss, criterion, setup.workers, tuning)


def pilot_penalties(setup: Setup, options: OuterOptions) -> Array:
    """Return the best tied log penalties, unless those are far from the start."""
    solver, training = PenaltySolver(options, setup.search_space), setup.training
    x = np.full(len(setup.groups.names), solver.space.start)
    criterion = criterion_of(training, "auto")
    objective = CrossValidation.of(setup.folds, training.loss, criterion, setup.workers)
    tied = solver.minimize_tied(objective, x, objective.baseline, is_global=True)
    return np.asarray(np.clip(tied.x, x - _MAX_PILOT_MOVE, x + _MAX_PILOT_MOVE))


def with_penalty_level(
    setup: Setup, log_penalties: Array, x: Array, box: Box
) -> tuple[Array, Box]:
    """Append the variable that moves the penalties to a start and its bounds."""
    low, high = setup.search_space.bounds - log_penalties.mean()
    box = Box(np.append(box.low, low), np.append(box.high, high))
    return box.clip(np.append(x, 0.0)), box


def weighted_folds(setup: Setup, folds: list[Fold], criterion: str) -> list[Fold]:
    """Weigh the held-out classes as the estimator does, or the weights would undo that.

    A bounded criterion gains most by giving up a small class. So it goes halfway to
    equal classes; all the way would trade much accuracy for a little on that class.
    """
    training = setup.training
    if training.model.is_balanced:
        return [fold.balance_test(1.0) for fold in folds]
    if (factors := training.class_factors) is not None:
        return [
            replace(
                fold, test_weights=fold.test_weights.times(factors, fold.test.codes)
            )
            for fold in folds
        ]
    return (
        [fold.balance_test(0.5) for fold in folds] if criterion == "robust" else folds
    )

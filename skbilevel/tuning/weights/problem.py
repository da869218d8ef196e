"""An objective over weights, with where and how to minimise it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np

from skbilevel.optim.arrays import Array
from skbilevel.optim.box import Box
from skbilevel.optim.result import Result
from skbilevel.tuning.data.folds import Fold
from skbilevel.tuning.data.rows import Rows
from skbilevel.tuning.hyperparameters.blocks import (
    PenaltyLevel,
    Weights,
)
from skbilevel.tuning.hyperparameters.feature_groups import Groups
from skbilevel.tuning.hyperparameters.prior import Prior
from skbilevel.tuning.hyperparameters.upper_variable import UpperVariable
from skbilevel.tuning.hyperparameters.weight_map import WeightMap
from skbilevel.tuning.model.scale import LossScale
from skbilevel.tuning.objective.base import Observer
from skbilevel.tuning.objective.criteria import Criterion, criterion_of
from skbilevel.tuning.objective.cross_validation import CrossValidation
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
#: Rows with this share of the others' leverage change the fit next to nothing.
NO_LEVERAGE = 0.01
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
    bounds: Box
    #: The classes or sources, if those have one weight each.
    groups: Groups | None = None
    noise: LabelNoise | None = None
    #: Half of a regression's dispersion among the training rows, if that is known.
    typical_loss: float = 0.0

    @property
    def variable(self) -> UpperVariable:
        """The weights, and perhaps the level of the penalties."""
        return self.objective.variable

    @property
    def block(self) -> Weights:
        """The block of the weights."""
        return cast(Weights, self.variable[Weights.name])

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
        return self.block.weight_map.at(self.variable.split(x)[Weights.name])[0]

    def folds(self, x: Array) -> list[Fold]:
        """Return the setup's folds, with their training rows under the factors."""
        factors = self.factors(x)
        return [fold.reweight_train(factors) for fold in self.setup.folds]

    def penalty_prior(self, x: Array) -> Prior | None:
        """Return a prior on the common log penalty, if too few rows are held out."""
        return None

    def learned(self, x: Array) -> LearnedWeights:
        """Return the weights at x, with what else they tell."""
        factors, by_group = self.factors(x), None
        if self.groups is not None:
            first_rows = np.unique(self.groups.index, return_index=True)[1]
            values = factors[first_rows].tolist()
            by_group = dict(zip(self.groups.names, values, strict=True))
        return LearnedWeights(factors, by_group, self.noise)


def weight_variable(
    setup: Setup,
    weight_map: WeightMap,
    prior: Prior,
    log_penalties: Array,
    bounds: tuple[float, float] | Box = LOG_WEIGHT_BOUNDS,
) -> UpperVariable:
    """Return the variable of weights alone, which starts at the prior's centre."""
    block = Weights(
        np.asarray(prior.centre),
        bounds,
        prior,
        weight_map=weight_map,
        scale=setup.training.scale,
        given=setup.dataset.weights,
    )
    return UpperVariable((block,), log_penalties)


def with_penalty_level(
    setup: Setup, variable: UpperVariable, precision: float = 0.0
) -> UpperVariable:
    """Add the block that moves all the penalties, under a prior of this precision."""
    # The best penalty on a summed loss varies least with the rows.
    summed = LossScale(setup.training.scale.total_weight)
    weights = replace(cast(Weights, variable[Weights.name]), scale=summed)
    low, high = setup.search_space.bounds - variable.log_penalties.mean()
    x = np.clip([0.0], low, high)
    level = PenaltyLevel(x, (low, high), Prior(precision, x, np.ones(1)))
    return replace(variable, blocks=(weights, level))


def over_weights(
    setup: Setup, folds: list[Fold], criterion: Criterion, variable: UpperVariable
) -> CrossValidation:
    """Return the objective of a variable that sets weights."""
    loss = setup.training.loss
    return CrossValidation.of(folds, loss, criterion, setup.workers, variable)


def pilot_penalties(setup: Setup, options: OuterOptions) -> Array:
    """Return the best tied log penalties, unless those are far from the start."""
    solver, training = PenaltySolver(options, setup.search_space), setup.training
    x = np.full(len(setup.groups.names), solver.space.start)
    criterion = criterion_of(training, "auto")
    objective = CrossValidation.of(setup.folds, training.loss, criterion, setup.workers)
    tied = solver.minimize_tied(objective, x, objective.baseline, is_global=True)
    return np.asarray(np.clip(tied.x, x - _MAX_PILOT_MOVE, x + _MAX_PILOT_MOVE))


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


def variances_of(rows: Rows, is_chosen: Array) -> Array:
    """Return each feature's variance among some of the rows."""
    if not (weights := rows.weights * is_chosen).any():
        return np.zeros(rows.design.n_features)
    shares = weights[None] / weights.sum()
    return np.asarray(rows.design.centred(weights).moment(shares, 2)[0])

"""An objective over weights, with where and how to minimise it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skbilevel.optim.arrays import Array
from skbilevel.optim.result import Result
from skbilevel.tuning.data.folds import Fold
from skbilevel.tuning.hyperparameters.feature_groups import Groups
from skbilevel.tuning.hyperparameters.weight_map import GroupWeights, WeightMap
from skbilevel.tuning.objective.base import Observer
from skbilevel.tuning.objective.criteria import Criterion
from skbilevel.tuning.objective.cross_validation import CrossValidation
from skbilevel.tuning.objective.fold_batch import WeightTuning
from skbilevel.tuning.outer.options import OuterOptions, Start
from skbilevel.tuning.setup import Setup
from skbilevel.tuning.weights.wrong_labels import LabelNoise

# A class or a source is as good as dropped at a ratio of exp(-20) to another.
_LOG_WEIGHT_BOUNDS = (-10.0, 10.0)


class LearnedWeights(NamedTuple):
    """What multiplies each row's given weight, and what else was learned."""

    factors: Array
    #: Each class's or source's factor, by its name.
    by_group: dict[object, float] | None = None
    noise: LabelNoise | None = None


@dataclass(frozen=True, eq=False)
class WeightProblem:
    """The weights of rows, classes or sources as the upper variable."""

    objective: CrossValidation
    weight_map: WeightMap
    start: Start
    bounds: tuple[float, float] = _LOG_WEIGHT_BOUNDS
    #: The classes or sources, if those have one weight each.
    groups: Groups | None = None
    noise: LabelNoise | None = None

    def solve(self, observer: Observer | None = None) -> Result:
        """Take hypergradient steps from the start."""
        return self.start.minimize(self.objective, self.bounds, observer)

    def with_options(self, options: OuterOptions) -> WeightProblem:
        """Return the problem under other options of the outer loop."""
        return replace(self, start=self.start._replace(options=options))

    def describe(self, x: Array) -> dict[str, float]:
        """Return the columns of ``cv_results_`` for one x."""
        factors, given = self.weight_map.at(x)[0], self.weight_map.given
        mean = np.average(factors, weights=given)
        deviation = np.sqrt(np.average(np.square(factors - mean), weights=given))
        return {"mean_weight": float(mean), "std_weight": float(deviation)}

    def learned(self, x: Array) -> LearnedWeights:
        """Return the weights at x, with what else they tell."""
        weight_map, by_group = self.weight_map, None
        if isinstance(weight_map, GroupWeights) and self.groups is not None:
            values = weight_map.of_groups(x).tolist()
            by_group = dict(zip(self.groups.names, values, strict=True))
        return LearnedWeights(weight_map.at(x)[0], by_group, self.noise)


def over_weights(
    setup: Setup,
    folds: list[Fold],
    criterion: Criterion,
    weight_map: WeightMap,
    log_penalties: Array,
) -> CrossValidation:
    """Return the objective in which x sets weights, under fixed penalties."""
    training = setup.training
    tuning = WeightTuning(weight_map, log_penalties, training.scale)
    return CrossValidation.of(folds, training.loss, criterion, setup.workers, tuning)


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

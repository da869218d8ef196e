"""The blocks of the upper variable, and the list of those that follow the penalties."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from skbilevel.linear.data_fit import RowDataFit
from skbilevel.linear.objective import Partials
from skbilevel.linear.regularizers import FixedSigns, Regularizer, UpperDerivatives
from skbilevel.optim.arrays import Array, dot
from skbilevel.tuning.hyperparameters.loss_parameter import LossParameter
from skbilevel.tuning.hyperparameters.penalty_map import ElasticNetMap
from skbilevel.tuning.hyperparameters.upper_variable import (
    Block,
    InnerProblem,
    UpperVariable,
)
from skbilevel.tuning.hyperparameters.weight_map import (
    Pullback,
    WeightDerivatives,
    WeightMap,
)
from skbilevel.tuning.model.adapter import ModelSpec
from skbilevel.tuning.model.scale import LossScale

#: In balanced units, less L1 than the first changes nothing but costs many changes of
#: sign. The second is a lasso, but it has the slope in the ratio that 1 would lack.
RATIO_BOUNDS = (1e-3, 1 - 1e-9)


class Penalties(Block):
    """The log penalties, which each fold's `PenaltyMap` gives to its columns."""

    name = "penalties"
    sets_data_fit = False

    def apply(self, x: Array, inner: InnerProblem) -> InnerProblem:
        return inner._replace(log_penalties=x)

    def derivatives(
        self, x: Array, inner: InnerProblem, regularizer: Regularizer
    ) -> UpperDerivatives:
        return regularizer

    def report(self, x: Array) -> dict[str, float]:
        if len(x) == 1:
            return {}
        low, middle, high = np.exp([x.min(), np.median(x), x.max()]).tolist()
        return {"min_penalty": low, "median_penalty": middle, "max_penalty": high}


class PenaltyLevel(Penalties):
    """One entry, which adds to all the log penalties."""

    def apply(self, x: Array, inner: InnerProblem) -> InnerProblem:
        tied = inner.penalties.tied(inner.log_penalties)
        return inner._replace(penalties=tied, log_penalties=x)


class Ratio(Block):
    """The share of the penalty that is L1."""

    name = "ratio"
    sets_data_fit = False

    @classmethod
    def find(cls, model: ModelSpec, data_fit: RowDataFit) -> Ratio | None:
        """Return the block, if the model leaves its ratio open."""
        if model.l1_ratio is not None:
            return None
        return cls(np.array(RATIO_BOUNDS[1:]), RATIO_BOUNDS)

    def apply(self, x: Array, inner: InnerProblem) -> InnerProblem:
        own = cast(ElasticNetMap, inner.penalties)
        return inner._replace(penalties=replace(own, l1_ratio=x[0]))

    def derivatives(
        self, x: Array, inner: InnerProblem, regularizer: Regularizer
    ) -> UpperDerivatives:
        smooth, (ratio,) = cast(FixedSigns, regularizer), x
        of_l1, ridge = smooth.slopes / ratio, smooth.ridge
        return Partials(
            lambda coef: [dot(of_l1, coef) - ridge.value(coef) / (1 - ratio)],
            lambda coef: [of_l1 - ridge.gradient(coef) / (1 - ratio)],
        )

    def params(self, x: Array) -> dict[str, Any]:
        return {"l1_ratio": float(x[0])}

    def is_held_by(self, model: ModelSpec) -> bool:
        return model.ratio_settings is not None


@dataclass(frozen=True, eq=False, kw_only=True)
class Weights(Block):
    """The variables that a `WeightMap` turns into a factor for each training row."""

    weight_map: WeightMap
    scale: LossScale
    #: The given weights of the rows of X, which any trusted rows follow.
    given: Array

    name = "weights"

    def _in_models(self, x: Array, inner: InnerProblem) -> tuple[Array, Pullback]:
        given = cast(RowDataFit, inner.given).weights
        return self.weight_map.in_models(x, given, inner.rows, self.scale)

    def apply(self, x: Array, inner: InnerProblem) -> InnerProblem:
        own, weights = cast(RowDataFit, inner.data_fit), self._in_models(x, inner)[0]
        return inner._replace(data_fit=replace(own, weights=weights))

    def derivatives(
        self, x: Array, inner: InnerProblem, regularizer: Regularizer
    ) -> UpperDerivatives:
        return WeightDerivatives(self._in_models(x, inner)[1])

    @property
    def suits_batches(self) -> bool:
        return self.weight_map.suits_batches

    def report(self, x: Array) -> dict[str, float]:
        factors = self.weight_map.at(x)[0][: len(self.given)]
        mean = np.average(factors, weights=self.given)
        deviation = np.sqrt(np.average(np.square(factors - mean), weights=self.given))
        return {"mean_weight": float(mean), "std_weight": float(deviation)}


@dataclass(frozen=True, eq=False, kw_only=True)
class HalfLife(Weights):
    """The variable of `RecencyWeights`, whose unit of time is `span`."""

    span: float

    def report(self, x: Array) -> dict[str, float]:
        return {"half_life": self.span / math.expm1(x[0]) if x[0] else math.inf}


#: The blocks that follow the penalties, in the order of x. Each function returns its
#: block, given the model and the loss of all the rows, or None if the model has none.
AFTER_PENALTIES: list[Callable[[ModelSpec, RowDataFit], Block | None]] = [
    Ratio.find,
    LossParameter.find,
]

#: The variable that holds nothing but log penalties, however many.
ONLY_PENALTIES = UpperVariable((Penalties(np.empty(0)),))


def penalty_variable(
    n_groups: int, model: ModelSpec, data_fit: RowDataFit
) -> UpperVariable:
    """Return the variable of a search over penalties, which chooses their start."""
    found = (find(model, data_fit) for find in AFTER_PENALTIES)
    return UpperVariable((Penalties(np.zeros(n_groups)), *filter(None, found)))

"""From the upper variable to the weights of the training rows, and back."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from skbilevel.linear.data_fit import DataFitState, RowDataFit, RowState
from skbilevel.optim.arrays import Array
from skbilevel.tuning.model.scale import LossScale

#: Turns gradients in the input rows' factors (on the last axis) into ones in x.
Pullback: TypeAlias = Callable[[Array], Array]


def sum_by(index: Array, values: Array, size: int) -> Array:
    """Sum the last axis of `values` into the `size` places that `index` names."""
    flat = values.reshape(-1, len(index))
    sums = np.array([np.bincount(index, row, size) for row in flat])
    return sums.reshape(*values.shape[:-1], size)


@dataclass(frozen=True, eq=False)
class WeightMap(ABC):
    """Gives each input row a factor, and keeps the total weight as it was.

    A common level would do nothing but change the penalty that the user has set.
    """

    #: Each row's given weight.
    given: Array

    @abstractmethod
    def at(self, x: Array) -> tuple[Array, Pullback]:
        """Return the factors with their chain rule."""


@dataclass(frozen=True, eq=False)
class RowWeights(WeightMap):
    """x holds each row's log factor, of which only differences in a stratum count."""

    strata: Array
    #: The weight that each stratum keeps.
    totals: Array

    @classmethod
    def like(cls, given: Array, factors: Array, strata: Array) -> RowWeights:
        """Return the map that keeps the strata's weights as `factors` make them."""
        return cls(given, strata, np.bincount(strata, given * factors))

    def at(self, x: Array) -> tuple[Array, Pullback]:
        strata, raw = self.strata, np.exp(x)
        sums = np.bincount(strata, self.given * raw)
        factors = (
            raw * np.divide(self.totals, sums, out=sums * 0 + 1, where=sums > 0)[strata]
        )
        shares = self.given * raw / np.where(sums, sums, 1)[strata]

        def pull_back(gradient: Array) -> Array:
            in_logs = gradient * factors
            in_levels = sum_by(strata, in_logs, len(sums))
            return np.asarray(in_logs - in_levels[..., strata] * shares)

        return factors, pull_back


@dataclass(frozen=True, eq=False)
class GroupWeights(WeightMap):
    """x holds each group's log factor, of which only the differences count."""

    index: Array
    n_groups: int

    @cached_property
    def _groups(self) -> RowWeights:
        totals = np.bincount(self.index, self.given, self.n_groups)
        return RowWeights.like(totals, np.ones(len(totals)), np.zeros(len(totals), int))

    def of_groups(self, x: Array) -> Array:
        """Return each group's factor."""
        return self._groups.at(x)[0]

    def at(self, x: Array) -> tuple[Array, Pullback]:
        factors, pull_back = self._groups.at(x)
        return factors[self.index], lambda gradient: pull_back(
            sum_by(self.index, gradient, len(x))
        )


class Reweighted:
    """A data fit under the weights that x sets, and its derivatives in x."""

    def __init__(
        self,
        given: RowDataFit,
        index: Array,
        weight_map: WeightMap,
        x: Array,
        scale: LossScale,
    ) -> None:
        factors, self._pull_back = weight_map.at(x)
        self._index, self._n_rows, self._scale = index, len(factors), scale
        rescaling = scale.weight_factor(given.weights @ factors[index])
        self._unit_weights = given.weights * np.reshape(rescaling, (-1, 1))
        self.data_fit = replace(given, weights=self._unit_weights * factors[index])

    def _to_x(self, by_row: Array) -> Array:
        """Apply the chain rule to derivatives in the rows' weights, model by model."""
        shape = (len(by_row), *[1] * (by_row.ndim - 2), -1)
        weights = self.data_fit.weights.reshape(shape)
        by_row = self._scale.before_rescaling(by_row, weights)
        in_factors = by_row * self._unit_weights.reshape(shape)
        return self._pull_back(sum_by(self._index, in_factors, self._n_rows))

    def grad_x(self, coef: Array, state: DataFitState) -> Array:
        return np.asarray(self._to_x(_by_rows(state).losses).sum(axis=0))

    def cross(self, coef: Array, state: DataFitState, vector: Array) -> Array:
        return np.asarray(self._to_x(_by_rows(state).slopes(vector)).sum(axis=0))

    def cross_matrix(self, coef: Array, state: DataFitState) -> Array:
        residuals = self.data_fit.loss.gradient(state.image, self.data_fit.target)
        columns = self.data_fit.image(np.eye(coef.shape[1])[None])[0]
        return self._to_x(residuals[:, None] * columns[:, None])


def _by_rows(state: DataFitState) -> RowState:
    assert isinstance(state, RowState), "a reweighted data fit is never compressed"
    return state

"""From the upper variable to the weights of the training rows, and back."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from scipy.special import expit, logsumexp

from skbilevel.linear.data_fit import DataFitState, RowDataFit, RowState
from skbilevel.optim.arrays import Array
from skbilevel.tuning.model.scale import LossScale

#: Turns gradients in the input rows' factors (on the last axis) into ones in x.
Pullback: TypeAlias = Callable[[Array], Array]

#: Every class keeps at least this share of its weight, or no model could predict it.
MIN_CLASS_SHARE = 0.04
# The power of the norm that stands in for the greatest weight, to keep it smooth.
_NORM_POWER = 32.0


def sum_by(index: Array, values: Array, size: int) -> Array:
    """Sum the last axis of `values` into the `size` places that `index` names."""
    flat = values.reshape(-1, len(index))
    sums = np.array([np.bincount(index, row, size) for row in flat])
    return sums.reshape(*values.shape[:-1], size)


@dataclass(frozen=True, eq=False)
class WeightMap(ABC):
    """Gives each input row a factor between 0 and 1."""

    #: Each row's given weight, and its class (0 for all in regression).
    given: Array
    codes: Array

    @abstractmethod
    def raw(self, x: Array) -> tuple[Array, Pullback]:
        """Return the factors before any floor is applied, with their chain rule."""

    def at(self, x: Array) -> tuple[Array, Pullback]:
        """Return the factors with their chain rule.

        A class that would keep too little has all its factors moved towards 1.
        """
        raw, pull_back = self.raw(x)
        totals = np.bincount(self.codes, self.given)
        shares = self.given / np.where(totals, totals, 1)[self.codes]
        means = np.where(totals, np.bincount(self.codes, shares * raw), 1)
        is_low = means < self.floor
        if not is_low.any():
            return raw, pull_back
        lost = 1 - np.minimum(means, self.floor)
        raises = (1 - (1 - self.floor) / lost)[self.codes]
        response = is_low * -(1 - self.floor) / lost**2

        def through_floor(gradient: Array) -> Array:
            in_raises = sum_by(self.codes, gradient * (1 - raw), len(totals)) * response
            return pull_back(
                gradient * (1 - raises) + in_raises[..., self.codes] * shares
            )

        return raw + (1 - raw) * raises, through_floor

    @property
    def floor(self) -> float:
        """The least share that a class keeps."""
        return MIN_CLASS_SHARE


class RowWeights(WeightMap):
    """x holds each row's logit."""

    def raw(self, x: Array) -> tuple[Array, Pullback]:
        factors = expit(x)
        slopes = factors * expit(-x)
        return factors, lambda gradient: gradient * slopes


@dataclass(frozen=True, eq=False)
class GroupWeights(WeightMap):
    """x holds each group's log weight, of which only the differences count.

    A common level would do nothing but change the penalty that the user has set.
    """

    index: Array

    def of_groups(self, x: Array) -> Array:
        """Return each group's factor."""
        return np.asarray(np.exp(x - logsumexp(_NORM_POWER * x) / _NORM_POWER))

    def raw(self, x: Array) -> tuple[Array, Pullback]:
        factors = self.of_groups(x)

        def pull_back(gradient: Array) -> Array:
            in_logs = sum_by(self.index, gradient, len(x)) * factors
            return np.asarray(
                in_logs - in_logs.sum(-1, keepdims=True) * factors**_NORM_POWER
            )

        return factors[self.index], pull_back

    @property
    def floor(self) -> float:
        return 0.0  # the bounds on x keep every group's weight positive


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

"""From the upper variable to the weights of the training rows, and back."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, TypeAlias

import numpy as np

from skbilevel.linear.data_fit import DataFitState, RowState
from skbilevel.optim.arrays import Array
from skbilevel.tuning.model.scale import LossScale

#: A factor of exp(-40) cancels even a target that is 1e8 off.
MIN_LOG_FACTOR = -40.0
#: Turns gradients in the input rows' factors (on the last axis) into ones in x.
Pullback: TypeAlias = Callable[[Array], Array]


def sum_by(index: Array, values: Array, size: int) -> Array:
    """Sum the last axis of `values` into the `size` places that `index` names."""
    flat = values.reshape(-1, len(index))
    sums = np.array([np.bincount(index, row, size) for row in flat])
    return sums.reshape(*values.shape[:-1], size)


@dataclass(frozen=True, eq=False)
class WeightMap(ABC):
    """Gives each input row a factor.

    Unless trusted rows set the unit, the total weight stays as it was. A common level
    would do nothing but change the penalty that the user has set.
    """

    #: Each row's given weight.
    given: Array

    #: Whether a mini-batch tells of all of x. It says nothing of the weights of rows
    #: that it leaves out, and little if a few rows hold most of the weight.
    suits_batches: ClassVar[bool] = False

    @abstractmethod
    def at(self, x: Array) -> tuple[Array, Pullback]:
        """Return the factors with their chain rule."""

    def in_models(
        self, x: Array, given: Array, index: Array, scale: LossScale
    ) -> tuple[Array, Pullback]:
        """Return each model's weights of the input rows `index`, with their chain rule.

        That takes derivatives of shape (n_models, ..., n_rows).
        """
        factors, pull_back = self.at(x)
        rescaling = scale.weight_factor(given @ factors[index])
        units = given * np.reshape(rescaling, (-1, 1))
        weights = units * factors[index]

        def to_x(by_row: Array) -> Array:
            shape = (len(by_row), *[1] * (by_row.ndim - 2), -1)
            by_row = scale.before_rescaling(by_row, weights.reshape(shape))
            return pull_back(sum_by(index, by_row * units.reshape(shape), len(factors)))

        return weights, to_x


@dataclass(frozen=True, eq=False)
class RowWeights(WeightMap):
    """x holds each row's log factor, of which only differences in a stratum count."""

    strata: Array
    #: The weight that each stratum keeps.
    totals: Array
    #: Marks the rows that are not dropped, whatever x is.
    is_kept: Array

    @classmethod
    def like(cls, given: Array, factors: Array, strata: Array) -> RowWeights:
        """Return the map that keeps the strata's weights as `factors` make them."""
        return cls(given, strata, np.bincount(strata, given * factors), factors > 0)

    @classmethod
    def with_total_of(cls, given: Array) -> RowWeights:
        """Return the map that keeps the total of all the rows."""
        return cls.like(given, np.ones(len(given)), np.zeros(len(given), np.intp))

    def at(self, x: Array) -> tuple[Array, Pullback]:
        strata, raw = self.strata, np.exp(x) * self.is_kept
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

    suits_batches = True

    @cached_property
    def _groups(self) -> RowWeights:
        totals = np.bincount(self.index, self.given, self.n_groups)
        return RowWeights.with_total_of(totals)

    def at(self, x: Array) -> tuple[Array, Pullback]:
        factors, pull_back = self._groups.at(x)
        return factors[self.index], lambda gradient: pull_back(
            sum_by(self.index, gradient, len(x))
        )


@dataclass(frozen=True, eq=False)
class BorrowedWeights(WeightMap):
    """The last entry of x is the logarithm of a factor on all the borrowed rows.

    The entries before it are those of `among`, whose factors are rescaled on each side
    to add up to their effective sample size (Kish, 1965). So where some rows drop out,
    the others do not take over their weight. Any rows beyond those of `among` are
    trusted rows, which keep their weights. If there are none, the total is kept.
    """

    among: WeightMap
    is_borrowed: Array

    def at(self, x: Array) -> tuple[Array, Pullback]:
        (among, pull_back), given = self.among.at(x[:-1]), self.given
        sides, n_trusted = self.is_borrowed.astype(np.intp), len(given) - len(among)
        raw = np.append(among, np.ones(n_trusted))
        sums, squares = (np.bincount(sides, given * raw**power) for power in (1, 2))
        levels = (sums / squares * np.exp([0.0, x[-1]]))[sides]
        if not n_trusted:
            levels *= given.sum() / (given @ (raw * levels))
        factors = raw * levels

        def to_x(gradient: Array) -> Array:
            if not n_trusted:
                in_total = (gradient @ factors)[..., None]
                gradient = gradient - in_total * given / given.sum()
            in_sides = sum_by(sides, gradient * factors, 2)
            slopes = given * (1 / sums[sides] - 2 * raw / squares[sides])
            in_raw = gradient * levels + in_sides[..., sides] * slopes
            in_among = pull_back(in_raw[..., : len(among)])
            return np.concatenate([in_among, in_sides[..., 1:]], axis=-1)

        return factors, to_x


@dataclass(frozen=True, eq=False)
class RecencyWeights(WeightMap):
    """Weights that decay with age. x is log(1 + the half-lives in a unit of time).

    That is like minus the log half-life where this is short. But equal weights lie at
    0, and not at the end of a flat tail.
    """

    times: Array

    def at(self, x: Array) -> tuple[Array, Pullback]:
        factors, slopes = self._decay(x, self.given[None], np.arange(len(self.given)))
        return factors[0], lambda gradient: gradient @ (factors * slopes).T

    def in_models(
        self, x: Array, given: Array, index: Array, scale: LossScale
    ) -> tuple[Array, Pullback]:
        factors, slopes = self._decay(x, given, index)
        weights = given * factors
        return weights, lambda by_row: np.einsum(
            "m...n,mn->m...", by_row, weights * slopes
        )[..., None]

    def _decay(self, x: Array, given: Array, index: Array) -> tuple[Array, Array]:
        """Return factors that keep each model's total, and their logarithms' slopes."""
        times, totals = self.times[index], given.sum(axis=1, keepdims=True)
        newest = np.where(given > 0, times, times.min()).max(axis=1, keepdims=True)
        slopes = np.log(2) * np.minimum(times - newest, 0)
        logs = np.expm1(x[0]) * slopes
        factors = np.exp(np.maximum(logs, MIN_LOG_FACTOR))
        factors *= totals / np.einsum("mn,mn->m", given, factors)[:, None]
        slopes *= np.exp(x[0]) * (logs > MIN_LOG_FACTOR)
        slopes -= np.einsum("mn,mn,mn->m", given, factors, slopes)[:, None] / totals
        return factors, slopes


@dataclass(frozen=True, eq=False)
class WeightDerivatives:
    """A data fit's derivatives in x, given the chain rule of its weights."""

    to_x: Pullback

    def grad_x(self, coef: Array, state: DataFitState) -> Array:
        return np.asarray(self.to_x(_by_rows(state).losses).sum(axis=0))

    def cross(self, coef: Array, state: DataFitState, vector: Array) -> Array:
        return np.asarray(self.to_x(_by_rows(state).slopes(vector)).sum(axis=0))

    def cross_matrix(self, coef: Array, state: DataFitState) -> Array:
        data_fit = _by_rows(state).data_fit
        residuals = data_fit.loss.gradient(state.image, data_fit.target)
        columns = data_fit.image(np.eye(coef.shape[1])[None])[0]
        return self.to_x(residuals[:, None] * columns[:, None])


def _by_rows(state: DataFitState) -> RowState:
    assert isinstance(state, RowState), "a reweighted data fit is never compressed"
    return state

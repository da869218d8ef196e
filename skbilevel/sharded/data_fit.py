"""A sum of losses over sharded rows. Margins never leave the workers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from skbilevel.linear.data_fit import RowDataFit, RowState
from skbilevel.linear.design import Design
from skbilevel.linear.losses import RowLoss
from skbilevel.linear.preconditioners.base import (
    FRESH_PENALTY_SLACK,
    LinearPreconditioner,
)
from skbilevel.linear.preconditioners.choice import has_drifted, sampled
from skbilevel.linear.preconditioners.cholesky import cholesky_preconditioner
from skbilevel.linear.preconditioners.wide import DiagonalPreconditioner, column_moments
from skbilevel.linear.schur import SplitHessian
from skbilevel.optim.arrays import Array, dot
from skbilevel.sharded.cluster import Future
from skbilevel.sharded.design import Chunk, ShardedDesign

# Outputs get a Gram matrix each while one model's hold no more values than this.
_MAX_GRAMS = 2**20


@dataclass(frozen=True, eq=False)
class ShardedDataFit(RowDataFit):
    """The weights and the target are those of strata; the workers have the rows'."""

    design: ShardedDesign

    # Each length that a line search tries is a round trip.
    line_tolerance = 0.3

    def image(self, vector: Array) -> Array:
        return np.empty(0)

    def at(self, coef: Array, image: Array | None = None) -> RowState:
        return _ShardedState(self, coef)

    @property
    def extremes(self) -> Array:
        shards = self.design.matrix
        return np.asarray(shards.extremes[shards.outputs])

    @cached_property
    def _factors(self) -> list[Future]:
        return self.design.scatter_weights(self.weights)

    def submit(
        self, function: Callable[..., object], *arguments: object
    ) -> list[Future]:
        """Start ``function(data_fit, *arguments)`` with each chunk's own data fit."""
        outputs = self.design.matrix.outputs
        task = partial(_with_data_fit, function, arguments, self.loss, outputs)
        return self.design.submit(task, self._factors)

    def total(self, function: Callable[..., object], *arguments: object) -> Any:
        """Return the sum over the chunks of what `submit` starts."""
        return self.design.matrix.cluster.totals([self.submit(function, *arguments)])[0]

    def by_row(self, function: Callable[..., Array], *arguments: object) -> Array:
        """Like `total`, for results with the rows on their last axis."""
        results = self.design.matrix.cluster.gather(self.submit(function, *arguments))
        return np.concatenate(results, axis=-1)

    def loss_decreases(self, before: Array, after: Array) -> Callable[[float], Array]:
        return partial(self.total, _loss_decreases, before, after)


class _ShardedState(RowState):
    data_fit: ShardedDataFit

    def __init__(self, data_fit: ShardedDataFit, coef: Array) -> None:
        super().__init__(data_fit, coef, np.empty(0))
        self._cluster = data_fit.design.matrix.cluster
        self._answer: tuple[Array, Array] | None = None

    def prefetch(self) -> None:
        if self._answer is None and self not in self._cluster.prefetched:
            self._cluster.prefetched.append(self)

    def _fetch(self) -> tuple[Array, Array]:
        if self._answer is None:
            self.prefetch()
            waiting, self._cluster.prefetched = self._cluster.prefetched, []
            tasks = [each.data_fit.submit(_evaluate, each._coef) for each in waiting]
            for each, answer in zip(waiting, self._cluster.totals(tasks), strict=True):
                each._answer = answer
        assert self._answer is not None, "it was prefetched"
        return self._answer

    @cached_property
    def values(self) -> Array:
        return self._fetch()[0]

    def gradient(self) -> Array:
        return self._fetch()[1]

    def slope(self, vector: Array, image: Array) -> float:
        return dot(self.gradient(), vector)

    def hvp(self, vector: Array) -> Array:
        return np.asarray(self.data_fit.total(_hvp, self._coef, vector))

    @cached_property
    def losses(self) -> Array:
        return self.data_fit.by_row(_losses, self._coef)

    def slopes(self, vector: Array) -> Array:
        return self.data_fit.by_row(_slopes, self._coef, vector)

    def preconditioner(
        self,
        penalty: Array,
        previous: LinearPreconditioner | None,
        known: SplitHessian | None = None,
    ) -> LinearPreconditioner:
        data_fit, design = self.data_fit, self.data_fit.design
        weights = data_fit.weights
        if (
            previous is not None
            and data_fit.convex_loss.is_quadratic
            and not has_drifted(weights, previous.sample)
            and not self.has_faded(previous)
        ):
            return previous.with_penalty(penalty, FRESH_PENALTY_SLACK)
        preconditioner: LinearPreconditioner
        if design.is_narrow:
            is_shared = len(data_fit.target) * design.n_columns**2 > _MAX_GRAMS
            preconditioner = cholesky_preconditioner(
                partial(data_fit.total, _grams, self._coef, is_shared),
                design.n_columns,
                penalty,
                data_fit.convex_loss.is_redundant,
                previous,
            )
        else:
            moments = data_fit.total(_moments, self._coef)
            preconditioner = DiagonalPreconditioner(design, *moments)
            preconditioner.factorize(penalty)
        preconditioner.sample, preconditioner.row_weights = weights, sampled(weights)
        return preconditioner


def _with_data_fit(
    function: Callable[..., object],
    arguments: tuple[object, ...],
    loss: RowLoss,
    outputs: slice,
    design: Design,
    chunk: Chunk,
    factors: Array,
) -> object:
    data_fit = RowDataFit(design, loss, chunk.target[outputs], chunk.by_row(factors))
    return function(data_fit, *arguments)


def _evaluate(data_fit: RowDataFit, coef: Array) -> tuple[Array, Array]:
    state = data_fit.at(coef)
    return state.values, state.gradient()


def _hvp(data_fit: RowDataFit, coef: Array, vector: Array) -> Array:
    return data_fit.at(coef).hvp(vector)


def _losses(data_fit: RowDataFit, coef: Array) -> Array:
    return data_fit.at(coef).losses


def _slopes(data_fit: RowDataFit, coef: Array, vector: Array) -> Array:
    return data_fit.at(coef).slopes(vector)


def _loss_decreases(
    data_fit: RowDataFit, before: Array, after: Array, limit: float
) -> Array:
    return data_fit.loss_decreases(before, after)(limit)


def _grams(data_fit: RowDataFit, coef: Array, is_shared: bool, dtype: type) -> Array:
    weighted = data_fit.at(coef).curvature.weighted
    blocks = weighted.mean(axis=1, keepdims=True) if is_shared else weighted
    with np.errstate(over="ignore", invalid="ignore"):
        return data_fit.grams.by_output(blocks, dtype)


def _moments(data_fit: RowDataFit, coef: Array) -> tuple[Array, Array]:
    return column_moments(data_fit.design, data_fit.at(coef).curvature.weighted)

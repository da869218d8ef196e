"""A sum of losses over sharded rows. Margins never leave the workers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from skbilevel.linear.design import Design
from skbilevel.linear.losses import RowLoss
from skbilevel.linear.metrics import LinearMetric, cholesky_metric, is_narrow
from skbilevel.linear.sharded.design import Chunk, ShardedDesign
from skbilevel.linear.terms import RowLocal, RowTerm
from skbilevel.linear.wide_metrics import DiagonalMetric, column_moments
from skbilevel.optim.arrays import Array, dot

# Outputs get a Gram matrix each while one model's hold no more values than this.
_MAX_GRAMS = 2**20


@dataclass(frozen=True, eq=False)
class ShardedTerm(RowTerm):
    """The weights and the target are those of cells; the workers have the rows'."""

    design: ShardedDesign

    # Each length that a line search tries is a round trip.
    line_tolerance = 0.3

    def image(self, vector: Array) -> Array:
        return np.empty(0)

    def at(self, coef: Array, image: Array | None = None) -> RowLocal:
        return _ShardedLocal(self, coef)

    @property
    def extremes(self) -> Array:
        shards = self.design.matrix
        return np.asarray(shards.extremes[shards.outputs])

    @cached_property
    def _factors(self) -> list[Any]:
        return self.design.spread(self.weights)

    def start(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """Start ``function(term, *arguments)`` with each chunk's own term."""
        outputs = self.design.matrix.outputs
        task = partial(_with_term, function, arguments, self.loss, outputs)
        return self.design.start(task, self._factors)

    def total(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Return the sum over the chunks of what `start` starts."""
        return self.design.matrix.cluster.totals([self.start(function, *arguments)])[0]

    def by_row(self, function: Callable[..., Array], *arguments: Any) -> Array:
        """Like `total`, for results with the rows on their last axis."""
        results = self.design.matrix.cluster.gather(self.start(function, *arguments))
        return np.concatenate(results, axis=-1)

    def falls(self, before: Array, after: Array) -> Callable[[float], Array]:
        return partial(self.total, _falls, before, after)


class _ShardedLocal(RowLocal):
    term: ShardedTerm

    def __init__(self, term: ShardedTerm, coef: Array) -> None:
        super().__init__(term, np.empty(0))
        self._coef, self._cluster = coef, term.design.matrix.cluster
        self._answer: tuple[Array, Array] | None = None

    def announce(self) -> None:
        if self._answer is None and self not in self._cluster.announced:
            self._cluster.announced.append(self)

    def _fetch(self) -> tuple[Array, Array]:
        if self._answer is None:
            self.announce()
            waiting, self._cluster.announced = self._cluster.announced, []
            tasks = [each.term.start(_evaluate, each._coef) for each in waiting]
            for each, answer in zip(waiting, self._cluster.totals(tasks), strict=True):
                each._answer = answer
        assert self._answer is not None, "it was announced"
        return self._answer

    @cached_property
    def values(self) -> Array:
        return self._fetch()[0]

    def gradient(self) -> Array:
        return self._fetch()[1]

    def slope(self, vector: Array, image: Array) -> float:
        return dot(self.gradient(), vector)

    def hvp(self, vector: Array) -> Array:
        return np.asarray(self.term.total(_hvp, self._coef, vector))

    @cached_property
    def losses(self) -> Array:
        return self.term.by_row(_losses, self._coef)

    def slopes(self, vector: Array) -> Array:
        return self.term.by_row(_slopes, self._coef, vector)

    def metric(self, penalty: Array, previous: LinearMetric | None) -> LinearMetric:
        term, design = self.term, self.term.design
        if previous is not None and term.convex_loss.is_quadratic:
            return previous.with_penalty(penalty, slack=1.01)
        if is_narrow(design):
            is_shared = len(term.target) * design.n_columns**2 > _MAX_GRAMS
            return cholesky_metric(
                partial(term.total, _grams, self._coef, is_shared),
                design.n_columns,
                penalty,
                term.convex_loss.is_redundant,
                previous,
            )
        metric = DiagonalMetric(design, *term.total(_moments, self._coef))
        metric.factorize(penalty)
        return metric


def _with_term(
    function: Callable[..., Any],
    arguments: tuple[Any, ...],
    loss: RowLoss,
    outputs: slice,
    design: Design,
    chunk: Chunk,
    factors: Array,
) -> Any:
    term = RowTerm(design, loss, chunk.target[outputs], chunk.by_row(factors))
    return function(term, *arguments)


def _evaluate(term: RowTerm, coef: Array) -> tuple[Array, Array]:
    local = term.at(coef)
    return local.values, local.gradient()


def _hvp(term: RowTerm, coef: Array, vector: Array) -> Array:
    return term.at(coef).hvp(vector)


def _losses(term: RowTerm, coef: Array) -> Array:
    return term.at(coef).losses


def _slopes(term: RowTerm, coef: Array, vector: Array) -> Array:
    return term.at(coef).slopes(vector)


def _falls(term: RowTerm, before: Array, after: Array, limit: float) -> Array:
    return term.falls(before, after)(limit)


def _grams(term: RowTerm, coef: Array, is_shared: bool, dtype: type) -> Array:
    weighted = term.at(coef).curvatures * term.weights[:, None]
    blocks = weighted.mean(axis=1, keepdims=True) if is_shared else weighted
    with np.errstate(over="ignore", invalid="ignore"):
        return term.grams.by_output(blocks, dtype)


def _moments(term: RowTerm, coef: Array) -> tuple[Array, Array]:
    return column_moments(term.design, term.at(coef).curvatures * term.weights[:, None])


def make_term(design: Design, loss: RowLoss, target: Array, weights: Array) -> RowTerm:
    """Return the weighted sum of a loss over the rows of any design."""
    if isinstance(design, ShardedDesign):
        return ShardedTerm(design, loss, target, weights)
    return RowTerm(design, loss, target, weights)

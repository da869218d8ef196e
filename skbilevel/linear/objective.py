"""A term plus a penalty, in the form that the solvers take."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np

from skbilevel.linear.metrics import LinearMetric
from skbilevel.linear.terms import Local, Term
from skbilevel.optim.agd import AGD, Geometry, Solution
from skbilevel.optim.arrays import Array, dot
from skbilevel.optim.cancel import stop_if_cancelled
from skbilevel.optim.point import Blocks, Direction, Metric, Point


class Chain(Protocol):
    """An objective's derivatives in the upper variable, at given coefficients."""

    def gradient(self, coef: Array, local: Local) -> Array:
        """Return the gradient in x."""

    def cross(self, coef: Array, local: Local, vector: Array) -> Array:
        """Return the gradient in x of the slope along `vector`."""

    def cross_matrix(self, coef: Array, local: Local) -> Array:
        """Return the mixed second derivatives, with x on a new last axis."""


@dataclass(frozen=True)
class Unchained:
    """The chain of an objective that does not depend on x."""

    size: int = 0

    def gradient(self, coef: Array, local: Local) -> Array:
        return np.zeros(self.size)

    def cross(self, coef: Array, local: Local, vector: Array) -> Array:
        return np.zeros(self.size)

    def cross_matrix(self, coef: Array, local: Local) -> Array:
        return np.zeros((*coef.shape, self.size))


@dataclass(frozen=True, eq=False)
class Objective:
    """``term(coef) + sum(penalty * coef**2) / 2``.

    `penalty` has a row for each column, and one column or one for each output.
    """

    term: Term
    penalty: Array | None
    chain: Chain = field(default_factory=Unchained)
    level: str = "lower"
    calls: Counter[str] = field(default_factory=Counter)

    def at(self, coef: Array) -> Point:
        """Return the objective at `coef`."""
        return _LinearPoint(self, coef, self.term.at(coef))

    def fit(self, start: Array, tol: float, max_iter: int) -> Solution:
        """Minimise from `start`."""
        return AGD(max_iter=max_iter).solve(self.at(start), Geometry(), tol)


class _LinearPoint(Point):
    def __init__(self, objective: Objective, coef: Array, local: Local) -> None:
        self._objective, self._local = objective, local
        self.y, self.line_tolerance = coef, objective.term.line_tolerance

    def announce(self) -> None:
        self._local.announce()

    @cached_property
    def _restoring(self) -> Array | None:
        """The gradient of the penalty."""
        penalty = self._objective.penalty
        return None if penalty is None else penalty * self.y

    @cached_property
    def value(self) -> float:
        value = float(self._local.values.sum())
        if self._restoring is None:
            return value
        return value + 0.5 * dot(self._restoring, self.y)

    @cached_property
    def gradient(self) -> Array:
        stop_if_cancelled()
        self._objective.calls[f"{self._objective.level}_gradient"] += 1
        gradient = self._local.gradient()
        return gradient if self._restoring is None else gradient + self._restoring

    @property
    def grad_x(self) -> Array:
        return self._objective.chain.gradient(self.y, self._local)

    def direction(self, vector: Array) -> Direction:
        return Direction(vector, (self._objective.term.image(vector),))

    def moved(self, direction: Direction, length: float) -> Point:
        coef, image = length * direction.vector, length * direction.images[0]
        coef += self.y
        image += self._local.image
        return _LinearPoint(self._objective, coef, self._objective.term.at(coef, image))

    def slope(self, direction: Direction) -> float:
        slope = self._local.slope(direction.vector, direction.images[0])
        if self._restoring is None:
            return slope
        return slope + dot(self._restoring, direction.vector)

    def hvp(self, vector: Array) -> Array:
        stop_if_cancelled()
        self._objective.calls["hvp"] += 1
        product, penalty = self._local.hvp(vector), self._objective.penalty
        return product if penalty is None else product + penalty * vector

    def cross(self, vector: Array) -> Array:
        self._objective.calls["cross"] += 1
        return self._objective.chain.cross(self.y, self._local, vector)

    def blocks(self) -> Blocks:
        objective, (n_models, n_columns, n_outputs) = self._objective, self.y.shape
        assert objective.penalty is not None, "only the lower level has blocks"
        objective.calls["hessian"] += 1
        side = n_columns * n_outputs
        hessian = self._local.hessian(n_outputs).reshape(n_models, side, side)
        hessian += np.diag(np.broadcast_to(objective.penalty, self.y.shape[1:]).ravel())
        cross = objective.chain.cross_matrix(self.y, self._local)
        return Blocks(hessian, cross.reshape(n_models, side, -1))

    def metric(self, previous: Metric | None = None, *, fresh: bool = False) -> Metric:
        penalty = self._objective.penalty
        assert penalty is not None, "only a penalised objective is minimised"
        known = previous if isinstance(previous, LinearMetric) else None
        if known is not None and not fresh:
            known = known.with_penalty(penalty, slack=1.5)
            if not known.is_coarse:
                return known
        metric = self._local.metric(penalty, known)
        self._objective.calls["metric"] += metric is not previous
        return metric

    def unit(self, step: float) -> float:
        return abs(self.value) + self._objective.term.floor

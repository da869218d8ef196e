"""A data fit plus a regularizer, in the form that the solvers take."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from skbilevel.linear.data_fit import DataFit, DataFitState
from skbilevel.linear.preconditioners.base import LinearPreconditioner
from skbilevel.linear.regularizers import Regularizer, UpperDerivatives
from skbilevel.linear.schur import SplitHessian
from skbilevel.optim.adaptive import Geometry
from skbilevel.optim.agd import AGD, Solution
from skbilevel.optim.arrays import Array, dot
from skbilevel.optim.cancel import stop_if_cancelled
from skbilevel.optim.point import Blocks, Direction, Point, Preconditioner

# A preconditioner whose penalty is off by this factor adds about one iteration to a
# solve, which is less than factorising it again would cost. One whose curvatures are
# stale too loses no more by the second factor.
_PENALTY_SLACK = 1.5
_STALE_PENALTY_SLACK = 3


@dataclass(frozen=True)
class ZeroDerivatives:
    """The derivatives of an objective that does not depend on x."""

    size: int

    def grad_x(self, coef: Array, state: DataFitState) -> Array:
        return np.zeros(self.size)

    def cross(self, coef: Array, state: DataFitState, vector: Array) -> Array:
        return np.zeros(self.size)

    def cross_matrix(self, coef: Array, state: DataFitState) -> Array:
        return np.zeros((*coef.shape, self.size))


@dataclass(frozen=True, eq=False)
class Partials:
    """The derivatives in a few variables, from functions of the coefficients."""

    #: Each returns one derivative for each variable.
    of_value: Callable[[Array], list[float]]
    of_gradient: Callable[[Array], list[Array]]

    def grad_x(self, coef: Array, state: DataFitState) -> Array:
        return np.array(self.of_value(coef))

    def cross(self, coef: Array, state: DataFitState, vector: Array) -> Array:
        return np.array([dot(each, vector) for each in self.of_gradient(coef)])

    def cross_matrix(self, coef: Array, state: DataFitState) -> Array:
        return np.stack(self.of_gradient(coef), axis=-1)


@dataclass(frozen=True, eq=False)
class JointDerivatives:
    """The derivatives in an x whose parts, one after another, set different terms."""

    parts: tuple[UpperDerivatives, ...]

    def grad_x(self, coef: Array, state: DataFitState) -> Array:
        return np.concatenate([part.grad_x(coef, state) for part in self.parts])

    def cross(self, coef: Array, state: DataFitState, vector: Array) -> Array:
        return np.concatenate([part.cross(coef, state, vector) for part in self.parts])

    def cross_matrix(self, coef: Array, state: DataFitState) -> Array:
        matrices = [part.cross_matrix(coef, state) for part in self.parts]
        return np.concatenate(matrices, axis=-1)


@dataclass(frozen=True, eq=False)
class Objective:
    """``data_fit(coef) + regularizer(coef)``; a held-out loss has no regularizer."""

    data_fit: DataFit
    regularizer: Regularizer | None
    #: Its derivatives in the upper variable.
    derivatives: UpperDerivatives = field(default_factory=lambda: ZeroDerivatives(0))
    #: The level of the bilevel problem, under which `calls` counts the gradients.
    level: str = "lower"
    calls: Counter[str] = field(default_factory=Counter)
    #: The objective that this one is a rough form of, if it is.
    original: Objective | None = None
    #: An additive model's Hessian near the minimum, from which to precondition.
    hessian: SplitHessian | None = None

    def at(self, coef: Array) -> Point:
        """Return the objective at `coef`."""
        return LinearPoint(self, coef, self.data_fit.at(coef))

    def fit(
        self, start: Array, tol: float, max_iter: int, geometry: Geometry | None = None
    ) -> Solution:
        """Minimise from `start`, perhaps with the `geometry` of a like problem."""
        return AGD(max_iter=max_iter).solve(self.at(start), geometry or Geometry(), tol)


class LinearPoint(Point):
    """An `Objective` at given coefficients."""

    def __init__(self, objective: Objective, coef: Array, state: DataFitState) -> None:
        self._objective, self._state = objective, state
        self._regularizer = objective.regularizer
        self.y, self.line_tolerance = coef, objective.data_fit.line_tolerance
        self._rough: Point | None = None

    def prefetch(self) -> None:
        self._state.prefetch()

    @cached_property
    def _penalty_gradient(self) -> Array | None:
        return None if self._regularizer is None else self._regularizer.gradient(self.y)

    @cached_property
    def value(self) -> float:
        value = float(self._state.values.sum())
        if self._regularizer is None:
            return value
        return value + self._regularizer.value(self.y)

    @cached_property
    def gradient(self) -> Array:
        stop_if_cancelled()
        self._objective.calls[f"{self._objective.level}_gradient"] += 1
        gradient, of_penalty = self._state.gradient(), self._penalty_gradient
        return gradient if of_penalty is None else gradient + of_penalty

    @property
    def grad_x(self) -> Array:
        return self._objective.derivatives.grad_x(self.y, self._state)

    def block_values(self, step: Array) -> Array | None:
        return np.asarray(self._state.values + (self.gradient * step).sum(axis=(1, 2)))

    def rough(self) -> Point | None:
        objective = self._objective
        if self._rough is None and (data_fit := objective.data_fit.in_float32):
            rough = replace(objective, data_fit=data_fit, original=objective)
            self._rough = rough.at(self.y)
        return self._rough

    def exact(self, *, keeps_gradient: bool = False) -> Point:
        if (objective := self._objective.original) is None:
            return self
        point = type(self)(objective, self.y, objective.data_fit.at(self.y))
        point._rough = self
        if keeps_gradient:
            point.gradient = self.gradient
        return point

    def direction(self, vector: Array) -> Direction:
        return Direction(vector, (self._objective.data_fit.image(vector),))

    def moved(self, direction: Direction, length: float) -> Point:
        length = float(length)  # a NumPy scalar would turn float32 into float64
        coef, image = length * direction.vector, length * direction.images[0]
        coef += self.y
        image += self._state.image
        state = self._objective.data_fit.at(coef, image)
        return type(self)(self._objective, coef, state)

    def slope(self, direction: Direction) -> float:
        slope = self._state.slope(direction.vector, direction.images[0])
        if self._penalty_gradient is None:
            return slope
        return slope + dot(self._penalty_gradient, direction.vector)

    def hvp(self, vector: Array) -> Array:
        stop_if_cancelled()
        self._objective.calls["hvp"] += 1
        product = self._state.hvp(vector)
        if self._regularizer is None:
            return product
        return np.asarray(product + self._regularizer.curvature * vector)

    def cross(self, vector: Array) -> Array:
        self._objective.calls["cross"] += 1
        return self._objective.derivatives.cross(self.y, self._state, vector)

    def blocks(self) -> Blocks:
        assert self._regularizer is not None, "only the lower level has blocks"
        n_models, n_columns, n_outputs = self.y.shape
        self._objective.calls["hessian"] += 1
        side = n_columns * n_outputs
        hessian = self._state.hessian().reshape(n_models, side, side)
        diagonal = np.broadcast_to(self._regularizer.curvature, self.y.shape[1:])
        hessian += np.diag(diagonal.ravel())
        cross = self._objective.derivatives.cross_matrix(self.y, self._state)
        return Blocks(hessian, cross.reshape(n_models, side, -1))

    def preconditioner(
        self, previous: Preconditioner | None = None, *, fresh: bool = False
    ) -> Preconditioner:
        assert self._regularizer is not None, "only a penalised objective is minimised"
        penalty = self._regularizer.curvature
        known = previous if isinstance(previous, LinearPreconditioner) else None
        if known is not None and not (fresh or self._state.has_faded(known)):
            is_exact = self._objective.data_fit.is_quadratic
            slack = _PENALTY_SLACK if is_exact else _STALE_PENALTY_SLACK
            known = known.with_penalty(penalty, slack)
            if not known.is_coarse:
                return known
        preconditioner = self._state.preconditioner(
            penalty, known, self._objective.hessian
        )
        # The key is public, in Result.oracle_calls.
        self._objective.calls["metric"] += preconditioner is not previous
        return preconditioner

    @cached_property
    def _unit(self) -> float:
        return abs(self.value) + self._objective.data_fit.floor

    def decrement_scale(self, preconditioner: Preconditioner) -> float:
        return self._unit

    def displacement(self, gradient: Array, ascent: Array, step: float) -> float:
        return math.sqrt(abs(dot(ascent, gradient)) * step / self._unit)

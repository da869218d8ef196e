"""The penalty on a linear model's coefficients."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from skbilevel.linear.data_fit import DataFitState
from skbilevel.optim.arrays import Array, dot


class UpperDerivatives(Protocol):
    """An objective's derivatives in the upper variable x, at given coefficients."""

    def grad_x(self, coef: Array, state: DataFitState) -> Array:
        """Return the gradient in x."""

    def cross(self, coef: Array, state: DataFitState, vector: Array) -> Array:
        """Return the gradient in x of the slope along `vector`."""

    def cross_matrix(self, coef: Array, state: DataFitState) -> Array:
        """Return the mixed second derivatives, with x on a new last axis."""


class Regularizer(UpperDerivatives, Protocol):
    """A convex penalty, with its derivatives in the variables that set its strength."""

    @property
    def curvature(self) -> Array:
        """Its diagonal Hessian, of shape (n_columns, 1) or (n_columns, n_outputs)."""

    def value(self, coef: Array) -> float:
        """Return the penalty, summed over the models."""

    def gradient(self, coef: Array) -> Array:
        """Return the gradient in the coefficients."""


@dataclass(frozen=True, eq=False)
class L2Regularizer:
    """``sum(curvature * coef**2) / 2``, with ``curvature ~ exp(x[groups])``."""

    curvature: Array
    groups: Array
    n_groups: int
    #: If the groups' log penalties are a linear function of x, its Jacobian.
    jacobian: Array | None = None

    @classmethod
    def of(cls, penalty: Array) -> L2Regularizer:
        """Return the regularizer of given penalties, which form one group."""
        return cls(penalty, np.zeros(penalty.shape, np.intp), 1)

    def value(self, coef: Array) -> float:
        return 0.5 * dot(self.gradient(coef), coef)

    def gradient(self, coef: Array) -> Array:
        gradient: Array = self.curvature * coef
        return gradient

    def grad_x(self, coef: Array, state: DataFitState) -> Array:
        return self.cross(coef, state, 0.5 * coef)

    def cross(self, coef: Array, state: DataFitState, vector: Array) -> Array:
        kept = "c" if self.groups.shape[1] == 1 else "ck"
        products = np.einsum(f"mck,mck->{kept}", coef, vector).ravel()
        by_group = np.bincount(
            self.groups.ravel(), products * self.curvature.ravel(), self.n_groups
        )
        return by_group if self.jacobian is None else by_group @ self.jacobian

    def cross_matrix(self, coef: Array, state: DataFitState) -> Array:
        if self.jacobian is None:
            slopes = self.groups[..., None] == np.arange(self.n_groups)
        else:
            slopes = self.jacobian[self.groups]
        return np.asarray(self.gradient(coef)[..., None] * slopes)


@dataclass(frozen=True, eq=False)
class ElasticNetRegularizer:
    """``sum(l1 * abs(coef))`` plus `ridge`, with the same groups.

    The arrays have shape (n_columns, 1).
    """

    l1: Array
    ridge: L2Regularizer
    #: Marks the columns whose coefficients may not be negative.
    is_positive: Array

    def flattened(self, n_outputs: int) -> tuple[Array, Array, Array]:
        """Return the L1 and the L2 penalty and the constraint of each coefficient."""
        l1, l2 = self.l1.repeat(n_outputs), self.ridge.curvature.repeat(n_outputs)
        return l1, l2, self.is_positive.repeat(n_outputs)

    def near(self, coef: Array, damping: Array, columns: Array | slice) -> FixedSigns:
        """Return the penalty on some columns, while `coef` keeps its signs."""
        own = self.ridge
        ridge = L2Regularizer(own.curvature[columns], own.groups[columns], own.n_groups)
        slopes = self.l1[columns] * np.sign(coef)
        return FixedSigns(slopes, ridge, damping, coef)


@dataclass(frozen=True, eq=False)
class FixedSigns:
    """The `Regularizer` that an elastic net is while no coefficient changes sign."""

    slopes: Array
    ridge: L2Regularizer
    #: A slight pull towards `centre`, which makes the minimum unique.
    damping: Array
    centre: Array

    @property
    def curvature(self) -> Array:
        return np.asarray(self.ridge.curvature + self.damping)

    def value(self, coef: Array) -> float:
        pull = dot(self.damping, np.square(coef - self.centre)) / 2
        return dot(self.slopes, coef) + self.ridge.value(coef) + pull

    def gradient(self, coef: Array) -> Array:
        pull = self.damping * (coef - self.centre)
        return np.asarray(self.slopes + self.ridge.gradient(coef) + pull)

    def grad_x(self, coef: Array, state: DataFitState) -> Array:
        return np.asarray(self._of_l1(coef) + self.ridge.grad_x(coef, state))

    def cross(self, coef: Array, state: DataFitState, vector: Array) -> Array:
        return np.asarray(self._of_l1(vector) + self.ridge.cross(coef, state, vector))

    def cross_matrix(self, coef: Array, state: DataFitState) -> Array:
        is_own = self.ridge.groups[..., None] == np.arange(self.ridge.n_groups)
        of_l1 = self.slopes[..., None] * is_own
        return np.asarray(of_l1 + self.ridge.cross_matrix(coef, state))

    def _of_l1(self, vector: Array) -> Array:
        products = np.einsum("mck,mck->c", self.slopes, vector)
        return np.bincount(self.ridge.groups.ravel(), products, self.ridge.n_groups)

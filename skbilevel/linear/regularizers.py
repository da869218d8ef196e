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
        return np.bincount(
            self.groups.ravel(), products * self.curvature.ravel(), self.n_groups
        )

    def cross_matrix(self, coef: Array, state: DataFitState) -> Array:
        is_own = self.groups[..., None] == np.arange(self.n_groups)
        matrix: Array = self.gradient(coef)[..., None] * is_own
        return matrix

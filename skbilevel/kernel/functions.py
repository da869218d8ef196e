"""Kernels of columns that have been divided by their length scales."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from skbilevel.optim.arrays import Array, Matrix

# Below this exponent a kernel counts as zero. Products of smaller values would be
# subnormal numbers, on which processors are slow.
_MIN_EXPONENT = -100.0


class Kernel(ABC):
    """A kernel whose gamma, as in scikit-learn, is ``gamma / length_scale**power``."""

    gamma: ClassVar[float] = 0.5
    power: ClassVar[int] = 2
    #: Whether it has a length scale at all.
    has_scale: ClassVar[bool] = True
    #: Whether it depends on the differences of rows alone.
    is_stationary: ClassVar[bool] = True
    #: Whether the size of a column is its spread about its mean, and not about zero.
    is_centred: ClassVar[bool] = True
    takes_sparse: ClassVar[bool] = True

    @abstractmethod
    def matrix(self, left: Matrix, right: Matrix) -> Array:
        """Return the kernel of each row of `left` with each row of `right`."""

    @abstractmethod
    def slopes(
        self, left: Matrix, right: Matrix, matrix: Array, weights: Array, groups: Array
    ) -> Array:
        """Return the gradient of ``sum(weights * matrix)`` in the log length scales.

        `groups` numbers each column's length scale, and `weights` is overwritten.
        """

    def gamma_at(self, log_scale: float) -> float:
        """Return the gamma of a log length scale."""
        return float(self.gamma * np.exp(-self.power * log_scale))

    def log_scale_at(self, gamma: float) -> float:
        """Return the log length scale of a gamma."""
        return float(np.log(self.gamma / gamma) / self.power)


@dataclass(frozen=True)
class RBF(Kernel):
    """The exponential of minus half the squared distance."""

    def matrix(self, left: Matrix, right: Matrix) -> Array:
        first, second = (-np.ravel(_times(X, X).sum(axis=1)) / 2 for X in (left, right))
        if sparse.issparse(left):
            exponents = _products(left, right) + first[:, None] + second
        else:  # two more columns save two passes over the matrix
            left = np.column_stack([left, first, np.ones(len(first))])
            exponents = left @ np.column_stack([right, np.ones(len(second)), second]).T
        return np.asarray(
            np.exp(exponents.clip(_MIN_EXPONENT, 0, exponents), exponents)
        )

    def slopes(
        self, left: Matrix, right: Matrix, matrix: Array, weights: Array, groups: Array
    ) -> Array:
        weights *= matrix
        squares = weights.sum(axis=1) @ _times(left, left)
        squares += weights.sum(axis=0) @ _times(right, right)
        return np.bincount(groups, squares - 2 * _column_products(left, weights, right))


@dataclass(frozen=True)
class Laplacian(Kernel):
    """The exponential of minus the Manhattan distance."""

    gamma, power, takes_sparse = 1.0, 1, False

    def matrix(self, left: Matrix, right: Matrix) -> Array:
        exponents = np.maximum(-cdist(left, right, "cityblock"), _MIN_EXPONENT)
        return np.asarray(np.exp(exponents, exponents))

    def slopes(
        self, left: Matrix, right: Matrix, matrix: Array, weights: Array, groups: Array
    ) -> Array:
        weights *= matrix
        masks = (groups == group for group in range(groups.max() + 1))
        distances = (cdist(left[:, own], right[:, own], "cityblock") for own in masks)
        return np.array([np.vdot(weights, each) for each in distances])


@dataclass(frozen=True)
class Polynomial(Kernel):
    """A whole power of `coef0` plus half the inner product."""

    degree: int
    coef0: float

    is_stationary = is_centred = False

    def _power(self, left: Matrix, right: Matrix, degree: int) -> Array:
        base = _products(self.gamma * left, right)
        base += self.coef0
        power = np.ones_like(base)
        for _ in range(degree):  # NumPy's own power is many times slower
            power *= base
        return power

    def matrix(self, left: Matrix, right: Matrix) -> Array:
        return self._power(left, right, self.degree)

    def slopes(
        self, left: Matrix, right: Matrix, matrix: Array, weights: Array, groups: Array
    ) -> Array:
        weights *= self._power(left, right, self.degree - 1)
        factor = -self.power * self.gamma * self.degree
        return factor * np.bincount(groups, _column_products(left, weights, right))


@dataclass(frozen=True)
class Linear(Kernel):
    """The inner product, whose scale is that of the penalty."""

    gamma, has_scale, is_stationary = 1.0, False, False

    def matrix(self, left: Matrix, right: Matrix) -> Array:
        return _products(left, right)

    def slopes(
        self, left: Matrix, right: Matrix, matrix: Array, weights: Array, groups: Array
    ) -> Array:
        return np.zeros(0)


def _products(left: Matrix, right: Matrix) -> Array:
    products: Any = left @ right.T
    return np.asarray(products.toarray() if sparse.issparse(products) else products)


def _times(left: Any, right: Matrix) -> Matrix:
    """Multiply entry by entry."""
    return left.multiply(right) if sparse.issparse(left) else left * right


def _column_products(left: Any, weights: Array, right: Any) -> Array:
    """Return the diagonal of ``left.T @ weights @ right``."""
    if sparse.issparse(left):  # only the columns that both sides use
        used = np.intersect1d(left.indices, right.indices)
        products = np.zeros(left.shape[1])
        mixed = left[:, used].multiply(weights @ right[:, used])
        products[used] = np.ravel(mixed.sum(axis=0))
        return products
    return np.asarray(np.einsum("ij,ij->j", left, weights @ right))

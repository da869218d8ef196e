"""One model's Hessian in some of its coefficients, in the form that is cheapest.

Coefficients are numbered as `Curvature` numbers them.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np
from scipy.linalg import lapack

from skbilevel.linear.curvature import Curvature
from skbilevel.linear.design import MAX_SIDE, DenseDesign
from skbilevel.linear.factors import upper_factors
from skbilevel.linear.float32 import is_in_range
from skbilevel.linear.woodbury import RowGram, Woodbury
from skbilevel.optim.arrays import Array

#: Multiplies a vector by the inverse of a matrix.
Inverse: TypeAlias = Callable[[Array], Array]

# This share of the diagonal is added before a factorisation, since columns may be
# collinear. It is a little above the rounding of a Gram matrix.
_JITTER = 1e-12
# A pivot that shrinks by this factor shows that columns are collinear.
_MAX_INFLATION = 1e10
# Conjugate gradients and the form in the rows round more, and need this share of the
# diagonal as a penalty.
_DAMPING = 1e-7
# An inexact Newton step leaves this share of the gradient, or ends after these steps.
_CG_TOL = 0.02
_MAX_CG_STEPS = 200
# A Newton step by conjugate gradients costs about this many multiplications of a dense
# factorisation for each stored value, since its products wait for memory.
_CG_COST = 1000
# Up to this side, a factorisation costs less than the calls of conjugate gradients, of
# which a nearly singular Hessian needs hundreds.
_CHEAP_SIDE = 1000
# With this many coefficients for each row, their Gram matrix is clearly the smaller.
_KERNEL_RATIO = 1.3
# Under an L2 penalty of this share of that matrix's mean eigenvalue or more, conjugate
# gradients need so few steps that they beat its factorisation.
_FIRM_PENALTY = 0.1
# The rows are taken straight from X if they have this share of its columns.
_MIN_DIRECT_SHARE = 0.3
_TINY = 1e-100


class Hessian(ABC):
    """The Hessian of the data fit. Its methods add an L2 penalty, `ridge`."""

    diagonal: Array
    #: Whether `inverse` is exact.
    is_direct = True

    @abstractmethod
    def times(self, vectors: Array) -> Array:
        """Multiply each vector, given along the last axis."""

    @abstractmethod
    def inverse(self, free: Array, ridge: Array) -> Inverse:
        """Invert the block of some positions, with damping where it is singular."""

    def preconditioner(
        self, free: Array, ridge: Array
    ) -> tuple[Inverse, Array | float]:
        """Return an inverse of a block for other solvers, and the damping they need."""
        return self.inverse(free, ridge), 0.0

    def suited_to(self, ridge: Array) -> Hessian:
        """Return the form that is quickest under this penalty."""
        return self


class MatrixHessian(Hessian):
    """A Hessian that is stored."""

    def __init__(self, matrix: Array) -> None:
        self._matrix, self.diagonal = matrix, matrix.diagonal() + _TINY
        self._last: dict[bytes, Array] = {}

    def times(self, vectors: Array) -> Array:
        return np.asarray(vectors @ self._matrix)

    def _block(self, free: Array, ridge: Array, jitter: float = 0.0) -> Array:
        block = self._matrix.take(free, 0).take(free, 1)
        block.flat[:: len(free) + 1] = (self.diagonal + ridge)[free] * (1 + jitter)
        return block

    def _factor(self, free: Array, ridge: Array) -> Array:
        """Factorise a block, unless it was the last. The penalty never changes."""
        if (key := free.tobytes()) not in self._last:
            # A search makes thousands of these factors, and nearly all succeed at once.
            # Working in place, with no copy for a retry, saves a tenth of its time.
            block = self._block(free, ridge, _JITTER)
            lower, failure = lapack.dpotrf(block.T, lower=1, clean=0, overwrite_a=1)
            if failure:
                lower = upper_factors(self._block(free, ridge), 0.0, _JITTER).T
            self._last = {key: lower}
        return self._last[key]

    def inverse(self, free: Array, ridge: Array) -> Inverse:
        return partial(_solve, self._factor(free, ridge))

    def preconditioner(self, free: Array, ridge: Array) -> tuple[Inverse, float]:
        factor, diagonal = self._factor(free, ridge), (self.diagonal + ridge)[free]
        if (diagonal < _MAX_INFLATION * np.square(factor.diagonal())).all():
            return partial(_solve, factor), 0.0
        return _pseudo_inverse(self._block(free, ridge)), 0.0


def _solve(lower: Array, vector: Array) -> Array:
    return np.asarray(lapack.dpotrs(lower, vector, lower=1)[0])


def _pseudo_inverse(matrix: Array) -> Inverse:
    """Invert a singular matrix. Of many solutions, this follows that of least norm."""
    scales = matrix.diagonal() ** -0.5
    matrix = matrix * scales * scales[:, None]
    factor, pivots, rank, _ = lapack.dpstrf(matrix.T, _JITTER, lower=1, overwrite_a=1)
    basic, others = np.split(pivots - 1, [rank])
    square = np.asfortranarray(factor[:rank, :rank])
    null = np.zeros((len(matrix), len(others)))
    if len(others):
        below = factor[rank:, :rank]
        null[basic] = -lapack.dtrtrs(square, below.T, lower=1, trans=1)[0]
        null[others] = np.eye(len(others))
        null = np.linalg.qr(null)[0]

    def inverse(vector: Array) -> Array:
        vector, result = scales * vector, np.zeros(len(scales))
        in_range = vector - null @ (vector @ null)
        result[basic] = _solve(square, in_range[basic])
        return np.asarray(scales * (result - null @ (result @ null)))

    return inverse


class RowGramHessian(Hessian):
    """``rows.T @ rows`` for few rows, which are already weighted."""

    def __init__(self, rows: Array) -> None:
        self._rows, self._design = rows, DenseDesign(rows, intercept=False)
        self.diagonal = np.einsum("ij,ij->j", rows, rows) + _TINY
        # The rows' last Gram matrix, and the scale that each coefficient has in it.
        self._matrix = np.zeros((len(rows), len(rows)))
        self._scales = np.zeros(rows.shape[1])
        self._last: dict[bytes, Woodbury] = {}

    def times(self, vectors: Array) -> Array:
        return np.asarray(vectors @ self._rows.T @ self._rows)

    def suited_to(self, ridge: Array) -> Hessian:
        (damped,) = np.nonzero(ridge)
        eigenvalue = (self.diagonal[damped] / ridge[damped]).sum() / len(self._rows)
        is_firm = len(damped) >= len(ridge) - 1 and _FIRM_PENALTY * eigenvalue < 1
        if is_firm and is_in_range(math.sqrt(self.diagonal.max())):
            return _Float32Rows(self._rows, self.diagonal)
        return self

    def _smaller(self, free: Array, ridge: Array) -> MatrixHessian | None:
        """Return the stored block, if the rows' Gram matrix would not serve better."""
        n_damped = np.count_nonzero((ridge > _DAMPING * self.diagonal)[free])
        if n_damped > len(self._rows) > len(free) - n_damped:
            return None
        columns = self._rows[:, free]
        return MatrixHessian(columns.T @ columns)

    def _woodbury(self, free: Array, ridge: Array) -> Woodbury:
        """Update the rows' Gram matrix by the few columns that have come or gone."""
        if (key := free.tobytes()) in self._last:
            return self._last[key]
        self._last.clear()
        is_damped = (ridge > _DAMPING * self.diagonal)[free]
        scales, apart = np.zeros(len(ridge)), free[~is_damped]
        scales[free[is_damped]] = 1 / ridge[free[is_damped]]
        change, self._scales = scales - self._scales, scales
        for sign in (1, -1):
            if len(own := np.flatnonzero(sign * change > 0)):
                scaled = self._rows[:, own]
                scaled *= np.sqrt(sign * change[own])
                self._matrix += sign * (scaled @ scaled.T)
        row_gram, roots = RowGram(self._design, scales, apart), np.ones(len(self._rows))
        self._last[key] = Woodbury(
            row_gram, roots[None, None], ridge[apart], self._matrix
        )
        return self._last[key]

    def preconditioner(self, free: Array, ridge: Array) -> tuple[Inverse, float]:
        if (block := self._smaller(free, ridge)) is None:
            return self.inverse(free, ridge), 0.0
        return block.preconditioner(np.arange(len(free)), ridge[free])

    def inverse(self, free: Array, ridge: Array) -> Inverse:
        if (block := self._smaller(free, ridge)) is not None:
            return block.inverse(np.arange(len(free)), ridge[free])
        woodbury = self._woodbury(free, ridge)

        def inverse(vector: Array) -> Array:
            gradient = np.zeros((1, len(ridge), 1))
            gradient[0, free, 0] = vector
            return np.asarray(woodbury.solve(gradient)[0, free, 0])

        return inverse


class _IterativeHessian(Hessian):
    """A Hessian that is inverted by conjugate gradients."""

    is_direct = False

    def preconditioner(self, free: Array, ridge: Array) -> tuple[Inverse, Array]:
        diagonal = (self.diagonal + ridge)[free]
        return lambda vector: vector / diagonal, _DAMPING * diagonal

    def inverse(self, free: Array, ridge: Array) -> Inverse:
        return partial(self._conjugate_gradients, free, ridge)

    def _conjugate_gradients(self, free: Array, ridge: Array, target: Array) -> Array:
        scales, ridge = np.zeros(len(ridge)), ridge + _DAMPING * self.diagonal
        scales[free] = 1 / (self.diagonal + ridge)[free]
        solution, residual = np.zeros((2, len(ridge)))
        residual[free] = target
        direction = scales * residual
        size = first = direction @ residual
        for _ in range(_MAX_CG_STEPS):
            if size <= _CG_TOL**2 * first:
                break
            product = self.times(direction) + ridge * direction
            length = size / (direction @ product)
            solution += length * direction
            residual -= length * product
            before, size = size, (scaled := scales * residual) @ residual
            direction = scaled + size / before * direction
        return np.asarray(solution[free])


class OperatorHessian(_IterativeHessian):
    """A Hessian that is known by its products with the rows."""

    def __init__(self, curvature: Curvature, index: Array) -> None:
        self._curvature, self._index = curvature, index
        self._shape = curvature.design.n_columns, curvature.n_outputs
        diagonal = np.broadcast_to(curvature.diagonal().T, self._shape)
        self.diagonal = diagonal.ravel()[index] + _TINY

    def times(self, vectors: Array) -> Array:
        coef = np.zeros((vectors.size // len(self._index), *self._shape))
        coef.reshape(len(coef), -1)[:, self._index] = vectors
        product = self._curvature.times(coef).reshape(len(coef), -1)
        return product[:, self._index].reshape(vectors.shape)


class _Float32Rows(_IterativeHessian):
    """The rows of a `RowGramHessian` in float32, which is enough for inexact steps."""

    def __init__(self, rows: Array, diagonal: Array) -> None:
        self._rows, self.diagonal = rows.astype(np.float32), diagonal

    def times(self, vectors: Array) -> Array:
        size = np.abs(vectors).max() or 1.0  # they may be beyond the range of float32
        product = (vectors / size).astype(np.float32) @ self._rows.T @ self._rows
        return np.multiply(product, size, dtype=np.float64)


def hessian_of_gram(gram: Array, index: Array, n_outputs: int) -> Hessian:
    """Return the Hessian of a quadratic loss, whose outputs share a Gram matrix."""
    if n_outputs == 1:
        return MatrixHessian(gram.take(index, 0).take(index, 1))
    return _SeparateOutputs(gram, index, n_outputs)


class _SeparateOutputs(Hessian):
    """A block for each output."""

    def __init__(self, gram: Array, index: Array, n_outputs: int) -> None:
        self._gram, self._shape = gram, (n_outputs, len(gram))
        self._columns, self._outputs = np.divmod(index, n_outputs)
        self.diagonal = gram.diagonal()[self._columns] + _TINY

    def times(self, vectors: Array) -> Array:
        coef = np.zeros((*vectors.shape[:-1], *self._shape))
        coef[..., self._outputs, self._columns] = vectors
        return np.asarray((coef @ self._gram)[..., self._outputs, self._columns])

    def inverse(self, free: Array, ridge: Array) -> Inverse:
        return self._by_output(free, ridge, MatrixHessian.inverse)

    def preconditioner(self, free: Array, ridge: Array) -> tuple[Inverse, float]:
        return self._by_output(free, ridge, lambda h, *a: h.preconditioner(*a)[0]), 0.0

    def _by_output(
        self, free: Array, ridge: Array, invert: Callable[..., Inverse]
    ) -> Inverse:
        blocks, outputs = [], self._outputs[free]
        for output in np.unique(outputs):
            (own,) = np.nonzero(outputs == output)
            block = hessian_of_gram(self._gram, self._columns[free[own]], 1)
            blocks.append((own, invert(block, np.arange(len(own)), ridge[free[own]])))

        def inverse(vector: Array) -> Array:
            result = np.empty(len(free))
            for own, solve in blocks:
                result[own] = solve(vector[own])
            return result

        return inverse


def hessian_of_rows(curvature: Curvature, index: Array) -> Hessian:
    """Return the Hessian of the one model of `curvature`."""
    design, n_outputs = curvature.design, curvature.n_outputs
    (values,), (weights,) = curvature.values, curvature.weights
    columns, outputs = np.divmod(index, n_outputs)
    is_used = np.zeros(design.n_columns, dtype=bool)
    is_used[columns] = is_used[design.n_features :] = is_used[0] = True
    rows, side = np.flatnonzero(weights), len(index)
    is_wide = n_outputs == 1 and side > _KERNEL_RATIO * len(rows)
    is_dense = design.size == design.n_rows * design.n_features
    if not (is_wide and is_dense and side > _MIN_DIRECT_SHARE * design.n_columns):
        design = design.columns(is_used[: design.n_features])
        columns = (np.cumsum(is_used) - 1)[columns]
        curvature = replace(curvature, design=design)
        index = columns * n_outputs + outputs
    short = len(rows) if is_wide else side
    cost = short**2 * (side / 3 + (n_outputs > 1 or is_dense) * max(len(rows), side))
    is_costly = short > _CHEAP_SIDE and cost > _CG_COST * design.size * n_outputs
    if short > MAX_SIDE or is_costly or (is_wide and side > MAX_SIDE and not is_dense):
        return OperatorHessian(curvature, index)
    if len(values) > 1:  # each output has its own curvature
        return MatrixHessian(curvature.block(index))
    by_row = values[0, rows] * weights[rows]
    if is_wide:
        block = design.block(rows, columns)
        block *= np.sqrt(by_row)[:, None]
        return RowGramHessian(block)
    return hessian_of_gram(design.gram(rows, by_row), index, n_outputs)

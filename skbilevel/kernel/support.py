"""The hypergradient of support vector machines, from their support.

The margins of the free support vectors are fixed, the other coefficients stay at their
bounds, and each machine's signed coefficients add up to zero. So the adjoint is one
solve with the kernel on the free vectors, bordered by ones. This is the method of
Keerthi, Sindhwani and Chapelle (2007).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.sparse.linalg import LinearOperator, minres

from skbilevel.kernel.machines import Machines
from skbilevel.kernel.matrix import MAX_STORED_ROWS, KernelMatrix, Slopes
from skbilevel.optim.arrays import Array
from skbilevel.optim.factor import cholesky
from skbilevel.optim.point import NotConvexError

# Copies of a row make the matrix singular. This share of its diagonal is added to it,
# which is below the rounding of libsvm, whose kernel is in float32.
_JITTER = 1e-9
_RETRIES = 3
# A matrix that is too large to factorise is multiplied at most so many times.
_MAX_PRODUCTS = 500


class Solution(NamedTuple):
    """Fitted machines, with a row for each of their support vectors."""

    machines: Machines
    support: Array
    coef: Array
    #: Marks the coefficients that are neither zero nor at their bound.
    is_free: Array

    def margins(self, matrix: KernelMatrix, rows: Array) -> Array:
        """Return the margins of some rows, without the intercepts."""
        return _apply(self.machines, matrix, rows, self.support, self.coef)


def _apply(
    machines: Machines, matrix: KernelMatrix, rows: Array, columns: Array, coef: Array
) -> Array:
    margins = np.zeros((len(rows), coef.shape[1]))
    for span, strip in matrix.strips(rows, columns):
        margins[span] = machines.margins(strip, rows[span], columns, coef)
    return margins


def hypergradient(
    matrix: KernelMatrix, solution: Solution, test: Array, in_margins: Array
) -> tuple[Slopes, bool]:
    """Return the slopes of a function of the margins of the rows `test`.

    That in epsilon is not yet in its logarithm. The flag tells if the solves converged.
    """
    machines, support, coef, is_free = solution
    has_free = is_free.any(axis=1)
    free, is_free, converged = support[has_free], is_free[has_free], True
    in_coef = _apply(machines, matrix, free, test, in_margins)
    stored = matrix.block(free, free) if len(free) <= MAX_STORED_ROWS else None
    adjoint = np.zeros(in_coef.shape)
    for (places, columns, signs), held_out in zip(
        machines.members(free, is_free),
        machines.members(test, in_margins != 0),
        strict=True,
    ):
        if not len(places):  # then no margin fixes the intercept, and it is held
            continue
        target = signs * in_coef[places, columns]
        total = float(held_out.signs @ in_margins[held_out.places, held_out.columns])
        if stored is not None:
            solved = _solve(stored.take(places, 0).take(places, 1), target, total)
        elif len(places) <= MAX_STORED_ROWS:
            solved = _solve(matrix.block(free[places], free[places]), target, total)
        else:
            solved, is_solved = _iterate(matrix, free[places], target, total)
            converged &= is_solved
        adjoint[places, columns] = signs * solved
    rows, left = np.append(test, free), np.vstack([in_margins, -adjoint])
    slopes = matrix.slopes(
        rows, support, lambda s: machines.weights(rows[s], left[s], support, coef)
    )
    of_epsilon = -float(np.vdot(adjoint, np.sign(coef[has_free])))
    return slopes._replace(epsilon=of_epsilon), converged


def _solve(block: Array, target: Array, total: float) -> Array:
    """Return the v of sum `total` for which ``block @ v - target`` is constant."""
    # A constant changes no such v, and gives a linear kernel the rank that it lacks.
    block += block.trace() / len(block) or 1.0
    upper = cholesky(block, jitter=_JITTER, n_retries=_RETRIES)
    if upper is None:
        raise NotConvexError
    sides = np.array([target, np.ones(len(target))]).T
    of_target, of_ones = lapack.dpotrs(upper.T, sides, lower=1)[0].T
    return np.asarray(of_target + (total - of_target.sum()) / of_ones.sum() * of_ones)


def _iterate(
    matrix: KernelMatrix, rows: Array, target: Array, total: float
) -> tuple[Array, bool]:
    """Do `_solve` by MINRES, with no more than a strip of the matrix at a time."""

    def times(vector: Array) -> Array:
        parts = [strip @ vector for _, strip in matrix.strips(rows, rows)]
        return np.asarray(np.concatenate(parts))

    def projected(vector: Array) -> Array:
        product = times(vector - vector.mean())
        return np.asarray(product - product.mean())

    even = np.full(len(rows), total / len(rows))
    rest = target - times(even)
    operator = LinearOperator((len(rows), len(rows)), projected, dtype=np.float64)
    change, failure = minres(operator, rest - rest.mean(), maxiter=_MAX_PRODUCTS)
    return even + change - change.mean(), not failure

"""The held-out errors of kernel ridge regression and their hypergradient, exactly.

The dual coefficients solve ``(K + diag(ridge)) @ coef = target``, where `ridge` is the
penalty over each row's weight. The criterion is ``sum(shares * errors**2)``.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from skbilevel.kernel.matrix import KernelMatrix, Slopes
from skbilevel.optim.arrays import Array
from skbilevel.optim.factor import cholesky
from skbilevel.optim.point import NotConvexError

# The jitter starts at the rounding of the diagonal, and can grow to 1e-9 of it.
_JITTER, _RETRIES = 1e-15, 3


class HeldOutRows(NamedTuple):
    """The numbers of some rows, and the share of each in the criterion."""

    rows: Array
    shares: Array


def _factor(matrix: KernelMatrix, rows: Array, ridge: Array) -> Array:
    """Return the lower Cholesky factor, in the order of LAPACK."""
    block = matrix.block(rows, rows)
    block.flat[:: len(rows) + 1] += ridge
    factor, failure = lapack.dpotrf(block.T, lower=1, overwrite_a=1)
    return _jittered(matrix.block(rows, rows), ridge) if failure else np.asarray(factor)


def _jittered(block: Array, ridge: Array | float = 0.0) -> Array:
    upper = cholesky(block, ridge, jitter=_JITTER, n_retries=_RETRIES)
    if upper is None:
        raise NotConvexError
    return upper.T


def _solve(factor: Array, target: Array) -> Array:
    return np.asarray(lapack.dpotrs(factor, target, lower=1)[0])


def _inverse_root(matrix: KernelMatrix, rows: Array, ridge: Array) -> Array:
    """Return the R for which ``R @ R.T`` is the inverse."""
    factor = _factor(matrix, rows, ridge)
    return np.asarray(lapack.dtrtri(factor, lower=1, overwrite_c=1)[0].T)


def _slopes(
    matrix: KernelMatrix, rows: Array, columns: Array, left: Array, right: Array
) -> Array:
    """Return the slopes in the length scales, for the weights ``left @ right.T``."""
    return matrix.slopes(rows, columns, lambda s: left[s] @ right.T).length_scales


def one_fold(
    matrix: KernelMatrix, target: Array, train: Array, ridge: Array, test: HeldOutRows
) -> tuple[list[Array], Slopes]:
    """Fit the rows `train`, and return the errors of the others with the slopes."""
    factor = _factor(matrix, train, ridge)
    coef, between = _solve(factor, target[train]), matrix.block(test.rows, train)
    errors = between @ coef - target[test.rows]
    in_errors = 2 * test.shares[:, None] * errors
    adjoint = _solve(factor, between.T @ in_errors)
    rows, left = np.append(test.rows, train), np.vstack([in_errors, -adjoint])
    of_penalty = -float(np.vdot(adjoint, ridge[:, None] * coef))
    return [errors], Slopes(of_penalty, _slopes(matrix, rows, train, left, coef))


def leaving_out(
    matrix: KernelMatrix,
    target: Array,
    rows: Array,
    ridge: Array,
    tests: Sequence[HeldOutRows],
) -> tuple[list[Array], Slopes]:
    """Do `one_fold` for folds that each train on all the `rows` that they do not test.

    With P the inverse for all of those, a fold's errors are
    ``-inv(P[test, test]) @ (P @ target)[test]``, so one factorisation serves them all.
    """
    root = _inverse_root(matrix, rows, ridge)
    whole, errors, coefs, adjoints = root.T @ target[rows], [], [], []
    for test in tests:
        strip = root[np.searchsorted(rows, test.rows)]
        factor = _jittered(strip @ strip.T)
        errors.append(-_solve(factor, strip @ whole))
        coefs.append(whole + strip.T @ errors[-1])
        adjoints.append(strip.T @ _solve(factor, 2 * test.shares[:, None] * errors[-1]))
    coef, adjoint = np.hsplit(root @ np.hstack(coefs + adjoints), 2)
    of_penalty = float(np.vdot(adjoint, ridge[:, None] * coef))
    return errors, Slopes(of_penalty, _slopes(matrix, rows, rows, adjoint, coef))


def leaving_one_out(
    matrix: KernelMatrix, target: Array, rows: Array, ridge: Array, test: HeldOutRows
) -> tuple[list[Array], Slopes]:
    """Do `leaving_out` with a fold for each of the rows `test`."""
    root = _inverse_root(matrix, rows, ridge)
    inverse = root @ root.T
    whole, diagonal = inverse @ target[rows], inverse.diagonal()[:, None]
    errors, shares = -whole / diagonal, np.zeros(len(rows))
    shares[places := np.searchsorted(rows, test.rows)] = test.shares
    solved = 2 * shares[:, None] * errors / diagonal
    left = np.hstack([inverse @ solved, inverse * (solved * errors).sum(axis=1)])
    right = np.hstack([whole, inverse])
    of_penalty = float(np.einsum("ij,ij,i->", left, right, ridge))
    return [errors[places]], Slopes(
        of_penalty, _slopes(matrix, rows, rows, left, right)
    )

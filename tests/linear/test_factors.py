"""The Cholesky factorisation with a jitter, against NumPy's dense solvers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skbilevel.linear.factors import Factors
from skbilevel.optim.factor import HessianFactor, cholesky
from skbilevel.optim.point import NotConvexError


def with_least_eigenvalue(least, rng):
    axes = np.linalg.qr(rng.normal(size=(6, 6)))[0]
    return axes * np.r_[least, np.ones(5)] @ axes.T


@pytest.mark.parametrize("n_columns", [1, 3])
@pytest.mark.parametrize("side", [5, 120])
def test_factors_match_dense_algebra(side, n_columns, rng):
    roots = rng.normal(size=(2, 3, side, side))
    matrices, diagonal = roots @ roots.swapaxes(2, 3), rng.uniform(1, 2, (3, side))
    totals = matrices + diagonal[..., None] * np.eye(side)
    columns = rng.normal(size=(2, 3, side, n_columns))
    factors = Factors(matrices, diagonal)
    assert_allclose(factors.solve(columns), np.linalg.solve(totals, columns), atol=1e-9)
    assert_allclose(factors.inverses(), np.linalg.inv(totals), atol=1e-9)
    assert_allclose(np.log(factors.pivots).sum(-1), np.linalg.slogdet(totals)[1])


@pytest.mark.parametrize("invert", [False, True])
@pytest.mark.parametrize(("dtype", "error"), [(np.float32, 1e-4), (np.float64, 1e-12)])
def test_one_matrix_takes_a_vector(dtype, error, invert, rng):
    matrix, vector = with_least_eigenvalue(0.5, rng), rng.normal(size=6)
    solved = Factors(matrix.astype(dtype), 0.0, invert=invert).solve(vector)
    assert solved.dtype == dtype
    assert_allclose(solved, np.linalg.solve(matrix, vector), atol=error)


def test_a_retry_spoils_no_column_of_small_units(rng):
    """The first six columns are slightly indefinite, and the last one is empty."""
    matrix = np.diag(np.r_[np.zeros(6), 1e-30, 0])
    matrix[:6, :6] = with_least_eigenvalue(-1e-9, rng)
    right = matrix @ np.r_[rng.normal(size=6), 1, 0]
    factors = Factors(matrix, 0.0)
    solved = factors.solve(right)
    assert_allclose(matrix @ solved, right, atol=1e-5)
    assert_allclose(solved[6:], [1, 0], atol=1e-5)
    assert factors.inflation > 1e6


def test_only_rounding_excuses_an_indefinite_hessian(rng):
    slightly, plainly = (with_least_eigenvalue(v, rng)[None] for v in (-1e-9, -1e-3))
    assert cholesky(slightly) is None
    right = slightly[0] @ rng.normal(size=6)
    assert_allclose(
        slightly[0] @ HessianFactor(slightly).solve(right), right, atol=1e-5
    )
    with pytest.raises(NotConvexError):
        HessianFactor(plainly)


def test_an_empty_row_is_singular_but_not_indefinite():
    upper = cholesky(np.diag([4.0, 0.0]))
    assert_allclose(upper, np.diag([2.0, 0.0]), atol=1e-8)
    assert cholesky(np.array([[4.0, 1.0], [1.0, 0.0]])) is None

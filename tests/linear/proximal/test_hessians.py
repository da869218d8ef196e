"""Blocks of a stored Hessian, against NumPy's solver."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skbilevel.linear.proximal.hessians import MatrixHessian


def test_each_block_is_solved_with_its_own_factor():
    rng = np.random.default_rng(0)
    rows, ridge = rng.normal(size=(20, 6)), rng.random(6)
    hessian, matrix = MatrixHessian(rows.T @ rows), rows.T @ rows + np.diag(ridge)
    for free in map(np.array, ([0, 2, 5], [1, 2, 5], range(6), [0, 2, 5])):
        vector = rng.normal(size=len(free))
        expected = np.linalg.solve(matrix[np.ix_(free, free)], vector)
        assert_allclose(hessian.inverse(free, ridge)(vector), expected, rtol=1e-9)


@pytest.mark.parametrize("excess", [1e-11, 1e-9])
def test_a_block_that_rounding_has_made_indefinite_still_leads_downhill(excess):
    matrix = np.array([[1, 1 + excess], [1 + excess, 1]])
    inverse = MatrixHessian(matrix).inverse(np.arange(2), np.zeros(2))
    assert_allclose(matrix @ inverse(np.ones(2)), 1, rtol=1e-5)
    assert np.array([1, -1]) @ inverse(np.array([1.0, -1.0])) > 0

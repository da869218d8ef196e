import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import nnls
from sklearn.isotonic import isotonic_regression

from skbilevel.linear.cone import Inequalities, project


def khatri_rao(rng, columns):
    left, right = rng.normal(size=(4, len(columns))), rng.normal(size=(3, 5))
    picks = rng.integers(0, 3, len(columns))
    rows = np.array([a * b for a in left for b in right[picks].T])
    return Inequalities(columns, left, right, picks), rows


def test_products_are_those_of_the_rows_written_out(rng):
    own, rows = khatri_rao(rng, np.array([5, 0, 2, 3, 7, 8]))
    x, weights = rng.normal(size=9), rng.random(20)
    assert_allclose(own.times(x).ravel(), rows @ x[own.columns], atol=1e-12)
    assert_allclose(own.transposed_times(weights), weights @ rows, atol=1e-12)
    assert_allclose(own.gram(weights), rows.T * weights @ rows, atol=1e-12)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_the_cost_is_that_of_the_dual_problem(rng, unit):
    own, rows = khatri_rao(rng, np.arange(30))
    root, centre = rng.normal(size=(30, 60)), 10 * rng.normal(size=30)
    precision = root @ root.T
    x, is_converged = project(precision / unit**2, unit * centre, [own])
    lower = np.linalg.cholesky(precision)
    moves = np.linalg.solve(lower, rows.T)
    least = np.square(moves @ nnls(moves, -lower.T @ centre)[0]).sum()
    assert is_converged
    assert np.square((x / unit - centre) @ lower).sum() == pytest.approx(least, 2e-3)
    assert (rows @ x).min() > -1e-3 * unit * np.abs(rows @ centre).max()


def test_rising_steps_give_isotonic_regression(rng):
    y, weights = rng.normal(np.linspace(0, 3, 50)), rng.uniform(100, 900, 50)
    steps = np.diff(np.eye(50), axis=0)
    own = Inequalities(np.arange(50), steps, np.ones((1, 1)), np.zeros(50, int))
    x, _ = project(np.diag(weights), y, [own])
    assert_allclose(x, isotonic_regression(y, sample_weight=weights), atol=0.05)

"""The forms in the space of the rows, against dense solves in that of the columns."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from skbilevel.linear.design import make_design
from skbilevel.linear.woodbury import RowGram, RowSpaceDesign, Woodbury


def wide(form, intercept, rng):
    """Return a design, its dense columns, and penalties of which some are weak."""
    X = rng.normal(1, 1, (12, 30)) * (rng.random((12, 30)) < 0.6)
    design = make_design(form(X), intercept).centred(np.ones(12))
    columns = np.c_[X - X.mean(axis=0), np.ones(12)] if intercept else X
    penalty = np.r_[0, 1e-12, rng.uniform(0.5, 2, 28), 0.3][: design.n_columns]
    return design, columns, penalty


def ridge(columns, weights, penalty, right):
    return np.linalg.solve(columns.T * weights @ columns + np.diag(penalty), right)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, sparse.csr_array])
def test_woodbury_solves_for_each_model_and_output(form, intercept, rng):
    design, columns, penalty = wide(form, intercept, rng)
    row_gram = RowGram.of(design, np.ones(12), penalty)
    assert list(row_gram.apart) == [0, 1, 30][: 2 + intercept]
    weights = rng.random((3, 12)) * (np.arange(12) % 3 != np.arange(3)[:, None])
    gradient = rng.normal(size=(3, design.n_columns, 2))
    woodbury = Woodbury(row_gram, np.sqrt(weights)[:, None], penalty[row_gram.apart])
    expected = [ridge(columns, weights[m], penalty, gradient[m]) for m in range(3)]
    assert_allclose(woodbury.solve(gradient), expected, atol=1e-8)


def test_woodbury_solves_with_rows_that_couple_the_outputs(rng):
    design, columns, _ = wide(np.asarray, True, rng)
    penalty, roots = rng.uniform(0.5, 2, 31), rng.normal(size=(3, 12))
    woodbury = Woodbury(RowGram(design, 1 / penalty, np.arange(0)), roots[None], [])
    rows = np.array([np.kron(columns[n], roots[:, n]) for n in range(12)])
    gradient = rng.normal(size=(1, 31, 3))
    expected = ridge(rows, 1, penalty.repeat(3), gradient.ravel())
    assert_allclose(woodbury.solve(gradient).ravel(), expected, atol=1e-9)


def test_woodbury_leaves_out_the_columns_that_are_neither_in_nor_apart(rng):
    design, columns, penalty = wide(np.asarray, False, rng)
    scales = np.r_[0, 0, 1 / penalty[2:20], np.zeros(10)]
    woodbury = Woodbury(
        RowGram(design, scales, np.arange(2)), np.ones((1, 1, 12)), [0, 0]
    )
    gradient = rng.normal(size=30)
    expected = ridge(columns[:, :20], 1, penalty[:20], gradient[:20])
    solved = woodbury.solve(gradient[None, :, None]).ravel()
    assert_allclose(solved, np.r_[expected, np.zeros(10)], atol=1e-8)


@pytest.mark.parametrize("is_empty", [False, True])
@pytest.mark.parametrize("intercept", [True, False])
def test_a_fit_in_the_row_space_is_the_whole_fit(intercept, is_empty, rng):
    design, columns, penalty = wide(sparse.csr_array, intercept, rng)
    if is_empty:
        columns[:, :30], penalty[:2] = 0, 1
        design = make_design(columns[:, :30], intercept)
    weights, target = rng.uniform(0.5, 2, 12), rng.normal(size=(12, 2))
    row_gram = RowGram.of(design, weights, penalty)
    reduced = RowSpaceDesign(row_gram, 1e-14)
    few = np.c_[reduced.matrix, np.ones((12, int(intercept)))]
    own = np.r_[np.ones(reduced.n_factored), penalty[row_gram.apart]]
    coef = ridge(few, weights, own, few.T * weights @ target)
    expected = ridge(columns, weights, penalty, columns.T * weights @ target)
    assert reduced.n_factored <= 12
    assert_allclose(reduced.expand(coef), expected, atol=1e-8)

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import eigvalsh
from scipy.stats import multivariate_normal

from skbilevel.linear.binned import BinnedDesign, BinnedMatrix, Block
from skbilevel.linear.data_fit import RowDataFit
from skbilevel.linear.design import make_design
from skbilevel.linear.laplace import WorkingModel
from skbilevel.linear.losses import SquaredLoss
from skbilevel.linear.schur import SplitFactors, SplitHessian, wide_categories
from skbilevel.linear.score_test import admit


def squares(design, y, weights):
    data_fit = RowDataFit(design, SquaredLoss(), y[None], weights[None])
    return data_fit.at(np.zeros((1, design.n_columns, 1)))


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
def test_eliminating_centred_levels_is_exact(rng, container):
    X = np.column_stack(
        [rng.normal(size=(900, 3)), 2 * np.eye(300)[np.arange(900) % 300]]
    )
    weights, groups = rng.random(900), np.repeat([0, 1, 0], [3, 300, 1])
    design = make_design(container(X), True).centred(weights)
    categories, penalty = wide_categories(design, groups), np.append(rng.random(303), 0)
    curvature = squares(design, weights, weights).curvature
    factors = SplitFactors(SplitHessian.of(curvature, penalty, categories), penalty)
    assert len(factors.hessian.levels) == 300
    whole = np.column_stack([X - design.offset, np.ones(900)])
    hessian, b = whole.T * weights @ whole + np.diag(penalty), rng.normal(size=(304, 2))
    assert_allclose(factors.solve(b[None])[0], np.linalg.solve(hessian, b), atol=1e-6)
    assert factors.log_determinant == pytest.approx(np.linalg.slogdet(hessian)[1])
    expected = np.linalg.inv(hessian).diagonal()
    assert_allclose(factors.variances[0, :-1], expected[:-1], rtol=1e-6)


def test_columns_that_share_rows_are_no_category(rng):
    design = make_design(rng.random((20, 300)), False)
    assert wide_categories(design, np.zeros(300, int)) == []


def test_a_sample_of_many_rows_keeps_a_rare_column(rng):
    X = np.column_stack([rng.normal(size=(200_000, 3)), np.arange(200_000) < 2])
    ones, penalty = np.ones(len(X)), np.full(4, 0.01)
    curvature = squares(make_design(X, False), ones, ones).curvature
    hessian = SplitHessian.of(curvature, penalty, [])
    assert len(hessian.sample.rows) < 25_000
    assert_allclose(eigvalsh(hessian.grams[0], X.T @ X), 1, atol=0.05)


def test_a_score_test_gains_what_the_gaussian_density_does(rng):
    old, new = rng.normal(size=(60, 4)), rng.normal(size=(60, 3))
    new += old[:, :3]
    y, ones, penalty = new @ [1, -1, 0.5] + rng.normal(size=60), np.ones(60), np.ones(4)
    design = make_design(old, False)
    state = squares(design, y, ones)
    hessian = SplitHessian.of(state.curvature, penalty, [])
    posterior = WorkingModel.of(state, np.zeros((1, 4, 1)), hessian, ones).posterior(
        penalty
    )
    # The second candidate repeats the first, which leaves it nothing to gain.
    candidates = BinnedDesign(
        BinnedMatrix([np.arange(60)], [Block.of(0, new.T)] * 2), False
    )
    residuals = old @ posterior.coef[0] - y
    tried, thresholds = np.array([0.01, 0.7]), np.ones(2)
    (found,) = admit(candidates, thresholds, tried, design, posterior, residuals[None])
    before = np.eye(60) + old @ old.T
    logs = [
        multivariate_normal(cov=before + t * new @ new.T).logpdf(y) for t in (0, 0.7)
    ]
    assert found.variance == 0.7
    assert found.gain == pytest.approx(logs[1] - logs[0], rel=1e-4)

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from skbilevel.linear.data_fit import RowDataFit
from skbilevel.linear.design import make_design
from skbilevel.linear.losses import MultinomialLoss, SquaredLoss
from skbilevel.linear.objective import Objective
from skbilevel.linear.preconditioners import wide
from skbilevel.linear.preconditioners.cholesky import CholeskyPreconditioner
from skbilevel.linear.preconditioners.wide import (
    LowRankPreconditioner,
    WoodburyPreconditioner,
)
from skbilevel.linear.regularizers import L2Regularizer


@pytest.mark.parametrize("intercept_penalty", [None, 0.0, 2.0])
@pytest.mark.parametrize(
    ("d", "kind"), [(8, CholeskyPreconditioner), (300, WoodburyPreconditioner)]
)
def test_exact_preconditioners_invert_each_folds_hessian(
    d, kind, intercept_penalty, rng
):
    design = make_design(rng.normal(1, 1, (30, d)), intercept_penalty is not None)
    weights = rng.random(30) * (np.arange(30) % 3 != np.arange(3)[:, None])
    data_fit = RowDataFit(
        design.centred(np.ones(30)), SquaredLoss(), np.ones((1, 30)), weights
    )
    penalty = np.append(rng.uniform(0.1, 3, d), intercept_penalty or 0)[
        : design.n_columns
    ]
    point = Objective(data_fit, L2Regularizer.of(penalty[:, None])).at(
        data_fit.baseline
    )
    vector = rng.normal(size=point.y.shape)
    assert isinstance(point.preconditioner(), kind)
    assert_allclose(point.preconditioner().solve(point.hvp(vector)), vector, atol=1e-8)


@pytest.mark.slow
def test_rows_with_two_labels_do_not_slow_a_wide_multinomial_fit(rng, monkeypatch):
    X = sparse.random(2100, 6000, density=0.004, format="csr", random_state=0)
    X = sparse.vstack([X, X[:100]], format="csr")
    loss, design = MultinomialLoss(), make_design(X, True).centred(np.ones(2200))
    target = loss.encode(rng.integers(4, size=2200), 4)
    data_fit = RowDataFit(design, loss, target, np.ones((1, 2200)))
    penalty = np.append(np.full(6000, 1e-3), 0)[:, None]
    start = (
        Objective(data_fit, L2Regularizer.of(3 * penalty))
        .fit(data_fit.baseline, 1e-3, 1000)
        .point.y
    )
    solution = Objective(data_fit, L2Regularizer.of(penalty)).fit(start, 1e-8, 1000)
    assert isinstance(solution.geometry.preconditioner, LowRankPreconditioner)
    assert solution.converged
    monkeypatch.setattr(wide, "_MAX_RANK", 1)
    plain = Objective(data_fit, L2Regularizer.of(penalty)).fit(start, 1e-8, 1000)
    assert solution.n_iter < plain.n_iter / 2
    assert solution.point.value == pytest.approx(plain.point.value, rel=1e-10)

"""Which preconditioner a training objective builds, for each shape of data."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.linear_model import Ridge

from skbilevel.linear import design as designs
from skbilevel.linear.data_fit import RowDataFit
from skbilevel.linear.design import make_design
from skbilevel.linear.gram_fit import GramDataFit
from skbilevel.linear.losses import SquaredLoss, log_loss_for
from skbilevel.linear.objective import Objective
from skbilevel.linear.preconditioners import cholesky
from skbilevel.linear.preconditioners.cholesky import CholeskyPreconditioner
from skbilevel.linear.preconditioners.wide import (
    DiagonalPreconditioner,
    LowRankPreconditioner,
    WoodburyPreconditioner,
)
from skbilevel.linear.regularizers import L2Regularizer
from skbilevel.optim.adaptive import Geometry
from skbilevel.optim.agd import AGD


def data_fit_on(X, n_classes=None, n_models=1):
    """Return a log loss, or with no classes the squared loss of three targets."""
    n_rows = X.shape[0]
    loss, target = SquaredLoss(), np.ones((3, n_rows))
    if n_classes:
        loss = log_loss_for(n_classes)
        target = loss.encode(np.arange(n_rows) % n_classes, n_classes)
    design = make_design(X, True).centred(np.ones(n_rows))
    return RowDataFit(design, loss, target, np.ones((n_models, n_rows)))


def point_of(data_fit, alpha=1.0, coef=None):
    coef = data_fit.baseline if coef is None else coef
    penalty = np.append(np.full(coef.shape[1] - 1, alpha), 0.0)[:, None]
    return Objective(data_fit, L2Regularizer.of(penalty)).at(coef)


def matrix(n_rows, n_features, per_row, rng):
    """Return a dense matrix, or a sparse one with `per_row` values in a row."""
    if per_row is None:
        return rng.normal(size=(n_rows, n_features))
    rows = np.repeat(np.arange(n_rows), per_row)
    places = rows, rng.integers(n_features, size=len(rows))
    return sparse.csr_array((rng.random(len(rows)), places), (n_rows, n_features))


def collinear(rng):
    X = rng.normal(size=(300, 60))
    X[:, 1] = X[:, 0] + 1e-4 * X[:, 1]
    return X


@pytest.mark.parametrize(
    ("shape", "n_classes", "n_models", "kind"),
    [
        pytest.param((300, 10, None), 2, 1, CholeskyPreconditioner, id="tall"),
        pytest.param((3000, 300, 3), 3, 1, CholeskyPreconditioner, id="tall, sparse"),
        pytest.param((20, 255, None), 2, 1, CholeskyPreconditioner, id="small"),
        pytest.param((20, 256, None), 2, 1, WoodburyPreconditioner, id="wide"),
        pytest.param((200, 399, None), 2, 1, CholeskyPreconditioner, id="1 by 2"),
        pytest.param((200, 400, None), 2, 1, WoodburyPreconditioner, id="over 1 by 2"),
        pytest.param((100, 5000, 20), 3, 2, WoodburyPreconditioner, id="few texts"),
        pytest.param((100, 5000, 3), 3, 1, LowRankPreconditioner, id="very sparse"),
        pytest.param((2100, 5000, 200), 3, 1, LowRankPreconditioner, id="many texts"),
        pytest.param((2100, 5000, 5), 2, 1, DiagonalPreconditioner, id="one output"),
        pytest.param((2100, 5000, 5), 3, 2, DiagonalPreconditioner, id="two models"),
        pytest.param((9000, 2048, 2), 2, 1, DiagonalPreconditioner, id="tall, large"),
    ],
)
def test_the_shape_chooses_the_kind(shape, n_classes, n_models, kind, rng):
    data_fit = data_fit_on(matrix(*shape, rng), n_classes, n_models)
    assert type(point_of(data_fit).preconditioner()) is kind


@pytest.mark.parametrize(
    ("shape", "kind"),
    [((150, 60), CholeskyPreconditioner), ((60, 150), WoodburyPreconditioner)],
)
def test_a_slow_solve_past_the_largest_side_gets_a_factor(
    shape, kind, rng, monkeypatch
):
    monkeypatch.setattr(designs, "MAX_SIDE", 50)
    left, _, right = np.linalg.svd(rng.normal(size=shape), full_matrices=False)
    X, y = left * np.geomspace(100, 0.01, 60) @ right, rng.normal(size=shape[0])
    design = make_design(X, True).centred(np.ones(len(y)))
    data_fit = RowDataFit(design, SquaredLoss(), y[None], np.ones((1, len(y))))
    start = point_of(data_fit, alpha=0.01)
    solution = AGD().solve(start, Geometry(), 1e-8)
    assert type(start.preconditioner()) is DiagonalPreconditioner
    assert type(solution.geometry.preconditioner) is kind
    assert solution.n_iter < 15
    expected = Ridge(alpha=0.01).fit(X, y).coef_
    assert_allclose(solution.point.y[0, :-1, 0], expected, atol=1e-5)


@pytest.mark.parametrize(("n_classes", "n_grams"), [(None, 1), (2, 1), (4, 4)])
def test_only_classes_get_a_gram_matrix_each(n_classes, n_grams, rng):
    data_fit = data_fit_on(rng.normal(size=(100, 5)), n_classes, n_models=2)
    assert point_of(data_fit).preconditioner().grams.shape == (2, n_grams, 6, 6)


@pytest.mark.parametrize(("room", "n_grams"), [(4 * 6**2, 4), (4 * 6**2 - 1, 1)])
def test_classes_share_one_where_theirs_would_not_fit(room, n_grams, rng, monkeypatch):
    monkeypatch.setattr(cholesky, "_MAX_FACTORS", room)
    data_fit = data_fit_on(rng.normal(size=(100, 5)), n_classes=4)
    assert point_of(data_fit).preconditioner().grams.shape == (1, n_grams, 6, 6)


@pytest.mark.parametrize(("n_features", "dtype"), [(46, np.float64), (47, np.float32)])
def test_many_columns_are_factorised_in_float32(n_features, dtype, rng):
    point = point_of(data_fit_on(rng.normal(size=(300, n_features))))
    preconditioner, vector = point.preconditioner(), rng.normal(size=point.y.shape)
    assert preconditioner.grams.dtype == dtype
    assert_allclose(preconditioner.solve(point.hvp(vector)), vector, atol=1e-3)


@pytest.mark.parametrize("trouble", ["collinear", "overflow"])
def test_float32_falls_back_to_float64(trouble, rng):
    X = collinear(rng) if trouble == "collinear" else 1e25 * rng.normal(size=(300, 60))
    point = point_of(data_fit_on(X), alpha=1e-6)
    preconditioner, vector = point.preconditioner(), rng.normal(size=point.y.shape)
    vector[:, -1] = 0  # beside columns of 1e25, an intercept is lost to rounding
    assert preconditioner.grams.dtype == np.float64
    solved = preconditioner.solve(point.hvp(vector))
    assert_allclose(solved[:, :-1], vector[:, :-1], atol=1e-3)


def test_float32_is_given_up_for_good_once_the_penalty_is_too_weak_for_it(rng):
    data_fit = data_fit_on(collinear(rng), n_classes=2)
    firm = point_of(data_fit, alpha=10).preconditioner()
    weak = point_of(data_fit, alpha=1e-6).preconditioner(firm)
    elsewhere = point_of(data_fit, alpha=10, coef=data_fit.baseline + 0.3)
    again = elsewhere.preconditioner(weak, fresh=True)
    assert firm.grams.dtype == np.float32
    assert weak.grams.dtype == again.grams.dtype == np.float64
    assert again.grams is not weak.grams


def test_gram_matrices_are_rebuilt_only_when_the_curvature_has_changed(rng):
    data_fit = data_fit_on(rng.normal(size=(100, 5)), n_classes=2)
    first = point_of(data_fit).preconditioner()
    near = point_of(data_fit, alpha=5, coef=data_fit.baseline + 1e-3)
    far = point_of(data_fit, coef=data_fit.baseline + 1)
    assert near.preconditioner(first, fresh=True).grams is first.grams
    assert near.preconditioner(first, fresh=True).penalty.max() == 5
    assert far.preconditioner(first) is first
    assert far.preconditioner(first, fresh=True).grams is not first.grams


def test_a_quadratic_data_fit_lends_its_own_gram_matrices(rng):
    by_rows = data_fit_on(rng.normal(size=(300, 60)))
    origin = by_rows.baseline
    data_fit = GramDataFit(origin, by_rows.expansion(origin), by_rows.floor)
    preconditioner = point_of(data_fit, coef=origin).preconditioner()
    assert type(preconditioner) is CholeskyPreconditioner
    assert np.shares_memory(preconditioner.grams, data_fit.grams)

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.model_selection import KFold

from skbilevel import BilevelSearchCV
from skbilevel.linear.design import make_design
from skbilevel.linear.reduction import merge_columns, row_space
from tests.samples import KINDS, make, output, reference_fit, reference_losses


def wide(density, rng):
    X = rng.normal(1, 1, (60, 400)) * (rng.random((60, 400)) < density)
    X[1] = X[0]
    return X


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize(
    ("density", "form"),
    [(1, np.asarray), (0.5, sparse.csr_array), (0.02, sparse.csr_array)],
)
def test_keeps_margins_and_norms(density, form, intercept, rng):
    X = wide(density, rng)
    whole = make_design(form(X), intercept).centred(rng.random(60))
    reduced = row_space(whole, np.zeros(400)) or merge_columns(whole, np.ones(400))
    coef = rng.normal(size=(reduced.n_columns, 2))
    expanded = reduced.expand(coef)
    if density >= 0.5:  # one of the 60 rows is a copy, and centring removes another
        assert reduced.n_features == 59 - intercept
    else:  # the columns with a single value merge into one for each row
        counts = np.count_nonzero(X, axis=0)
        n_merged = X[:, counts == 1].any(axis=1).sum()
        assert reduced.n_features == (counts > 1).sum() + n_merged
    assert_allclose(
        whole.margins(expanded[None]), reduced.margins(coef[None]), atol=1e-9
    )
    assert_allclose(np.linalg.norm(expanded, axis=0), np.linalg.norm(coef, axis=0))
    assert_allclose(
        reduced.row_gram(np.ones(reduced.n_features)),
        whole.row_gram(np.ones(400)),
        atol=1e-9,
    )


@pytest.mark.filterwarnings("ignore:The best penalty")
@pytest.mark.parametrize("density", [1, 0.005])
@pytest.mark.parametrize("kind", KINDS)
def test_a_search_on_wide_rows_matches_sklearn(kind, density, rng):
    estimator, X, y = make(kind, d=8)
    X = np.c_[X, 0.1 * rng.normal(size=(120, 500)) * (rng.random((120, 500)) < density)]
    scoring = "neg_log_loss" if y.dtype.kind == "i" else "neg_mean_squared_error"
    search = BilevelSearchCV(estimator, cv=KFold(3), scoring=scoring).fit(
        sparse.csr_array(X), y
    )
    losses = reference_losses(estimator, X, y, search.penalty_, KFold(3).split(X))
    assert search.best_score_ == pytest.approx(-losses.mean(), rel=1e-5)
    assert_allclose(
        output(search, X),
        output(reference_fit(estimator, X, y, search.penalty_), X),
        atol=1e-6,
    )


@pytest.mark.filterwarnings("ignore:The best penalty")
@pytest.mark.parametrize("tune", ["penalty", "feature_penalty"])
@pytest.mark.parametrize(
    "kind",
    [
        "targets",
        "multinomial",
        *(pytest.param(kind, marks=pytest.mark.slow) for kind in ("ridge", "binary")),
    ],
)
def test_columns_that_only_a_held_out_set_fills_change_nothing(kind, tune, rng):
    estimator, X, y = make(kind, d=8)
    X = np.c_[X, rng.normal(size=(120, 900)) * (rng.random((120, 900)) < 0.006)]
    rows = sparse.csr_array(X)
    search = BilevelSearchCV(estimator, tune).fit(
        rows[:80], y[:80], X_val=rows[80:], y_val=y[80:]
    )
    split = [(np.arange(80), np.arange(80, 120))]
    losses = reference_losses(estimator, X, y, search.penalty_, split)
    assert search.best_score_ == pytest.approx(-losses.mean(), rel=1e-4)
    reference = reference_fit(estimator, X[:80], y[:80], search.penalty_)
    assert_allclose(output(search, X), output(reference, X), atol=1e-6)

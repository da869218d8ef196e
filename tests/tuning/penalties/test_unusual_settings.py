"""Settings that scikit-learn's own searches take, and that need care here."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import ElasticNet, LogisticRegression, PoissonRegressor, Ridge
from sklearn.model_selection import TimeSeriesSplit
from sklearn.svm import LinearSVC

from skbilevel import AGD, AID, BilevelSearchCV, Loss, PenalizedRegressor, Penalty


@pytest.mark.parametrize("backend", ["aid", "f2ba"])
@pytest.mark.parametrize(
    "model", [LogisticRegression(), PoissonRegressor(), Ridge()], ids=str
)
def test_a_free_column_adds_nothing_to_a_fold_in_which_it_is_constant(
    model, backend, rng
):
    X = np.c_[rng.normal(size=(300, 4)), np.arange(300) >= 250]
    y = rng.logistic(X[:, 0] + 2 * X[:, 4]) > 0
    options = {"cv": TimeSeriesSplit(), "backend": backend}
    free = BilevelSearchCV(model, Penalty(unpenalized=[4]), **options).fit(X, y)
    without = BilevelSearchCV(model, **options).fit(X[:, :4], y)
    assert free.best_score_ == pytest.approx(without.best_score_, rel=1e-3)
    assert np.ravel(free.best_estimator_.coef_)[4] > 0


def test_a_ratio_of_zero_has_no_duality_gap_on_merged_columns(rng):
    X = sparse.random(60, 2000, density=0.004, random_state=0, format="csr")
    # A column that all rows share, and noise, put the best penalty inside its bounds.
    shared = rng.normal(size=(60, 1))
    X, y = sparse.hstack([shared, X], format="csr"), rng.normal(shared[:, 0])
    best = BilevelSearchCV(ElasticNet(l1_ratio=0), cv=3).fit(X, y).best_estimator_
    assert best.dual_gap_ < 1e-6
    ridge = Ridge(60 * best.alpha).fit(X.toarray(), y)
    assert_allclose(best.coef_, ridge.coef_, atol=1e-5)


def test_an_elastic_net_has_no_penalty_for_each_target(rng):
    search = BilevelSearchCV(ElasticNet(l1_ratio=0), Penalty("target"))
    with pytest.raises(ValueError, match="plain Ridge"):
        search.fit(*rng.normal(size=(2, 40, 3)))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_the_tuned_ratio_of_a_dual_model_suits_that_model(rng):
    X = rng.normal(size=(80, 5))
    y, model = (
        rng.normal(X[:, 0]) > 0,
        LogisticRegression(solver="liblinear", dual=True),
    )
    search = BilevelSearchCV(model, "elastic_net", cv=3).fit(X, y)
    again = clone(model).set_params(**search.best_params_, tol=1e-8, max_iter=5000)
    assert_allclose(again.fit(X, y).coef_, search.best_estimator_.coef_, atol=1e-3)


@pytest.mark.parametrize("kind", [tuple, list, lambda rows: rows])
def test_a_split_may_be_any_sequence(kind, rng):
    X = rng.normal(size=(120, 4))
    y, sides = rng.normal(X[:, 0]), (range(80), range(80, 120))
    found, expected = (
        BilevelSearchCV(Ridge(), cv=[tuple(map(form, sides))]).fit(X, y).best_score_
        for form in (kind, np.array)
    )
    assert found == expected


@pytest.mark.parametrize("seed", [2, 3, 4])
def test_a_free_column_may_have_all_its_rows_beyond_the_hinge(seed):
    rng = np.random.default_rng(seed)
    X = np.c_[rng.normal(size=(200, 4)), np.arange(200) % 40 == 0]
    X[::40, 0] = 3
    y = X[:, 0] + rng.logistic(size=200) / 3 > 0
    free = BilevelSearchCV(LinearSVC(), Penalty(unpenalized=[4])).fit(X, y)
    without = BilevelSearchCV(LinearSVC()).fit(X[:, :4], y)
    assert free.best_score_ == pytest.approx(without.best_score_, rel=0.01)


class _Concave(Loss):
    """Its curvature is that of a squared error, and its slope the opposite."""

    def value(self, margins, target):
        return (margins - target) ** 2 / 2

    def gradient(self, margins, target):
        return target - margins

    def curvature(self, margins, target):
        return np.ones_like(margins)


def test_a_failed_solve_is_explained_in_the_terms_of_a_search(rng):
    X = rng.normal(size=(100, 3))
    with pytest.raises(ValueError, match="any Loss of yours is convex") as caught:
        BilevelSearchCV(PenalizedRegressor(_Concave())).fit(X, X[:, 0])
    assert "`lower`" not in str(caught.value)


def test_so_is_one_that_falls_short(rng):
    X = rng.normal(size=(100, 3))
    y = X[:, 0] + rng.logistic(size=100) > 0
    search = BilevelSearchCV(
        LogisticRegression(), Penalty(bounds=(1, 1)), backend=AID(inner=AGD(max_iter=1))
    )
    with pytest.warns(ConvergenceWarning) as caught:
        search.fit(X, y)
    assert "scale the columns of X" in str(caught[0].message)

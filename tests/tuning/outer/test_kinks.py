"""One L1 penalty ends in the lowest dip of its criterion."""

import importlib
from pathlib import Path

import numpy as np
import pytest
from sklearn.linear_model import (
    ElasticNet,
    Lasso,
    LassoLarsCV,
    LogisticRegression,
    Ridge,
)
from sklearn.model_selection import GridSearchCV, ShuffleSplit, cross_val_score

from skbilevel import BilevelSearchCV, Penalty
from tests.samples import logistic, make_sparse

pytestmark = pytest.mark.filterwarnings("ignore:The best penalty")


@pytest.fixture
def hostile(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[3] / "benchmarks")
    return importlib.import_module("hostile")


def excess(X, y, fit_intercept=True, cv=5, tune="penalty"):
    model = ElasticNet(l1_ratio=1, fit_intercept=fit_intercept)
    search = BilevelSearchCV(model, tune, cv=cv).fit(X, y)
    exact = LassoLarsCV(fit_intercept=fit_intercept, cv=cv).fit(X, y)
    return -search.best_score_ / exact.mse_path_.mean(axis=1).min() - 1


@pytest.mark.parametrize("count", [10, pytest.param(500, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_the_lasso_meets_the_exact_path_on_hostile_designs(hostile, count):
    tables = map(hostile.draw, range(count))
    ratios = np.array(
        [-hostile.search(t).best_score_ / hostile.exact_loss(t) for t in tables]
    )
    assert np.mean(ratios < 1.001) >= 0.99
    assert ratios.max() < 1.01


@pytest.mark.parametrize("seed", [290, 603, 949, 1765, 1611, 3169])
def test_hard_draws(hostile, seed):
    """The first four hide their best dip behind a rise.

    The fifth needs exact solves, and in the last a fold is very late to empty.
    """
    table = hostile.draw(seed)
    assert -hostile.search(table).best_score_ < 1.002 * hostile.exact_loss(table)


@pytest.mark.parametrize("tune", ["penalty", "elastic_net"])
def test_columns_that_are_not_centred_and_no_intercept(tune):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(150, 40)) + 5
    y = X[:, 0] - X[:, 1] + 50 + rng.normal(size=150)
    assert excess(X, y, fit_intercept=False, tune=tune) < 1e-3


@pytest.mark.parametrize("tune", ["penalty", "elastic_net"])
@pytest.mark.parametrize("cv", [5, ShuffleSplit(1, test_size=0.3, random_state=0)])
def test_a_signal_in_the_difference_of_two_columns_is_found(cv, tune, rng):
    """It enters long after all the useless columns have."""
    X, hidden = rng.normal(size=(200, 30)), rng.normal(size=200)
    X[:, 1] = X[:, 0] + 1e-3 * hidden
    y = X[:, 2] + hidden + rng.normal(size=200)
    assert excess(X, y, cv=cv, tune=tune) < 1e-3


def test_l1_logistic_regression_on_unscaled_columns(rng):
    X = rng.normal(size=(400, 20)) * np.r_[1e-3, np.full(19, 100)]
    y = 2e3 * X[:, 0] + X[:, 1] / 100 + rng.logistic(size=400) > 0
    model = logistic(1)
    search = BilevelSearchCV(model).fit(X, y)
    plain = BilevelSearchCV(LogisticRegression(), Penalty(bounds=(1e-12, 1e-12)))
    assert search.best_score_ > 1.001 * plain.fit(X, y).best_score_


@pytest.mark.parametrize("kind", ["ridge", "binary"])
def test_every_row_is_near_the_true_loss_and_none_beats_the_answer(kind):
    X, y = make_sparse(kind)
    model = Lasso(tol=1e-10, max_iter=10**5) if kind == "ridge" else logistic(1)
    scoring = "neg_mean_squared_error" if kind == "ridge" else "neg_log_loss"
    search = BilevelSearchCV(model).fit(X, y)
    scores = search.cv_results_["mean_test_score"]
    assert scores.argmax() == search.best_index_
    for params, score in zip(search.cv_results_["params"], scores, strict=True):
        true = cross_val_score(model.set_params(**params), X, y, scoring=scoring)
        assert score == pytest.approx(true.mean(), rel=3e-3)


def test_the_ratio_is_tuned_where_the_best_lasso_is_empty():
    """Many weak columns help a ridge, although none helps alone."""
    rng = np.random.default_rng(6)
    X = rng.normal(size=(80, 70))
    y = X.sum(axis=1) / 10 + rng.normal(size=80)
    assert not BilevelSearchCV(Lasso()).fit(X, y).best_estimator_.coef_.any()
    search = BilevelSearchCV(ElasticNet(), "elastic_net").fit(X, y)
    grid = {"alpha": np.logspace(0, 4, 20)}
    ridge = GridSearchCV(Ridge(), grid, scoring="neg_mean_squared_error").fit(X, y)
    assert search.best_score_ > 1.002 * ridge.best_score_

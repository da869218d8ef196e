"""Penalty factors, refit rules, copies of columns, and the best coefficients."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.base import clone
from sklearn.datasets import load_diabetes
from sklearn.feature_selection import RFE, SelectFromModel
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import ElasticNet, Lasso, Ridge
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, scale

from skbilevel import BilevelSearchCV, PenalizedRegressor, Penalty

MSE = "neg_mean_squared_error"


@pytest.fixture
def rows(rng):
    X = rng.normal(size=(80, 12))
    return X, X[:, :3] @ [2, -2, 1] + 2 * rng.normal(size=80)


@pytest.mark.parametrize(("ratio", "power"), [(0, 0.5), (1, 1)])
def test_penalty_factors_act_as_units_of_the_columns(rows, ratio, power):
    (X, y), factors = rows, np.geomspace(0.01, 100, 12) * 7
    own = BilevelSearchCV(PenalizedRegressor(alpha=factors, l1_ratio=ratio)).fit(X, y)
    plain = BilevelSearchCV(PenalizedRegressor(l1_ratio=ratio)).fit(
        X / factors**power, y
    )
    assert own.best_score_ == pytest.approx(plain.best_score_, rel=1e-3)
    assert_allclose(own.penalty_ / own.penalty_[0], factors / factors[0])
    assert_allclose(own.best_params_["alpha"], own.penalty_)
    expected = cross_val_score(own.best_estimator_, X, y, scoring=MSE).mean()
    assert own.best_score_ == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("tune", ["penalty", "feature_penalty", "elastic_net"])
def test_a_factor_of_zero_leaves_a_column_free(rows, tune):
    X, y = rows
    search = BilevelSearchCV(PenalizedRegressor(alpha=[0] + [1] * 11), tune).fit(X, y)
    assert X[:, 0] @ (y - search.predict(X)) == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize("model", [Ridge([1, 10]), PenalizedRegressor(alpha=[1, 10])])
def test_ratios_that_cannot_be_kept_are_named(rows, model):
    X, y = rows
    with pytest.warns(UserWarning, match="ratios in the estimator's alpha"):
        BilevelSearchCV(model).fit(X, np.column_stack([y, -y]))


def strongest_within_one_error(results):
    means = results["mean_test_score"]
    error = results["std_test_score"][means.argmax()] / np.sqrt(5)
    name = next(key for key in results if key.startswith("param_"))
    penalties = np.asarray(results[name], float)
    return int(np.where(means >= means.max() - error, penalties, 0).argmax())


@pytest.mark.parametrize(
    ("model", "tune"),
    [(Ridge(), "penalty"), (KernelRidge(kernel="rbf", gamma=0.01), Penalty())],
)
def test_the_one_standard_error_rule_picks_what_it_does_on_a_grid(model, tune):
    X, y = (scale(each[:150]) for each in load_diabetes(return_X_y=True))
    options = {"scoring": MSE, "refit": strongest_within_one_error}
    search = BilevelSearchCV(model, tune, **options).fit(X, y)
    alphas = search.best_params_["alpha"] * np.geomspace(0.25, 4, 9)
    assert GridSearchCV(model, {"alpha": alphas}, **options).fit(X, y).best_index_ == 4


def test_a_callable_gets_stronger_penalties_of_groups(rows):
    search = BilevelSearchCV(
        Ridge(), Penalty([0] * 3 + [1] * 9), refit=strongest_within_one_error
    )
    plain = BilevelSearchCV(Ridge(), search.tune).fit(*rows)
    ratios = search.fit(*rows).penalty_ / plain.penalty_
    assert ratios.min() > 2
    assert_allclose(ratios, ratios[0])


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("model", [Lasso(), ElasticNet(), Lasso(positive=True)])
def test_copies_of_columns_are_merged_into_the_same_model(rows, form, model):
    X, y = rows
    X = np.column_stack([X, X[:, :4], X[:, :2], 5 - X[:, 1:3]])
    search = BilevelSearchCV(model).fit(form(X), y)
    exact = clone(search.best_estimator_).set_params(tol=1e-10, max_iter=10**5)
    expected = cross_val_score(exact, X, y, scoring=MSE).mean()
    assert search.best_score_ == pytest.approx(expected, rel=1e-4)
    assert_allclose(search.predict(X), exact.fit(X, y).predict(X), atol=1e-4)
    assert search.coef_[0] == search.coef_[12] == search.coef_[16] != 0


def test_copies_cost_no_more_steps(rows):
    X, y = rows
    plain, copied = (BilevelSearchCV(Lasso()).fit(Z, y) for Z in (X, np.tile(X, 30)))
    calls = [each.result_.oracle_calls["hessian"] for each in (plain, copied)]
    assert calls[1] < 1.5 * calls[0]


def test_selectors_read_the_coefficients(rows):
    by_size = SelectFromModel(BilevelSearchCV(Lasso()), threshold=0.5)
    for selector in (by_size, RFE(BilevelSearchCV(Ridge()), n_features_to_select=3)):
        assert selector.fit(*rows).get_support(indices=True).tolist() == [0, 1, 2]


def test_only_a_fitted_linear_model_has_coefficients(rows):
    search = BilevelSearchCV(make_pipeline(StandardScaler(), Ridge()))
    assert not hasattr(search, "coef_")
    X, y = rows
    margins = scale(X) @ search.fit(X, y).coef_ + search.intercept_
    assert_allclose(margins, search.predict(X))
    assert not hasattr(search.set_params(refit=False).fit(X, y), "coef_")
    assert not hasattr(BilevelSearchCV(KernelRidge(kernel="rbf")).fit(X, y), "coef_")

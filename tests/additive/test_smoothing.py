"""How much the estimators and the pipelines smooth, and how sure they are."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.linear_model import (
    GammaRegressor,
    Lasso,
    LogisticRegression,
    PoissonRegressor,
    Ridge,
)
from sklearn.model_selection import GroupKFold

from skbilevel import AdditiveClassifier, AdditiveFeatures, AdditiveRegressor
from tests.additive.tables import additive_search

MODELS = {
    "squared_error": Ridge(),
    "poisson": PoissonRegressor(),
    "gamma": GammaRegressor(),
    "log_loss": LogisticRegression(),
}


@pytest.fixture(params=["estimator", "pipeline"])
def make(request):
    def of(loss="squared_error", cv=None, max_iter=None, **columns):
        if request.param == "pipeline":
            features = AdditiveFeatures(**columns)
            return additive_search(MODELS[loss], features, cv=cv, max_iter=max_iter)
        kind = AdditiveClassifier if loss == "log_loss" else AdditiveRegressor
        return kind(loss, cv=cv, max_iter=max_iter, **columns)

    return of


def dof(model):
    return sum(model.term_dof_.values())


def grouped(rng, n_groups, size):
    """Return rows in which only the first column matters; the others mark the group."""
    groups = np.repeat(np.arange(n_groups), size)
    X = np.c_[rng.normal(size=len(groups)), rng.normal(size=(n_groups, 5))[groups]]
    return X, rng.normal(X[:, 0] + rng.normal(size=n_groups)[groups], 0.5), groups


@pytest.mark.filterwarnings("ignore:The search fell short. Reached max_iter")
def test_folds_of_groups_overrule_the_likelihood(make):
    rng = np.random.default_rng(3)  # whose likelihood nearly interpolates the groups
    (X, y, groups), (X_new, y_new, _) = grouped(rng, 30, 20), grouped(rng, 1000, 1)
    cv = list(GroupKFold(5).split(X, y, groups))  # the fit is not told the groups
    steps, none = (make(cv=cv, max_iter=n).fit(X, y) for n in (None, 0))
    assert steps.score(X_new, y_new) > 0.3 > 0.1 > none.score(X_new, y_new)


@pytest.mark.slow
def test_pure_noise_in_a_small_wide_table_is_neither_fitted_nor_flattered(make):
    rng = np.random.default_rng(2)
    X, y = rng.normal(size=(2100, 60)), rng.normal(size=2100)
    model = make().fit(X[:100], y[:100])
    assert np.mean((model.predict(X[100:]) - y[100:]) ** 2) < 1.2
    assert -model.best_score_ > 0.9 * y[:100].var()


@pytest.mark.slow
def test_one_column_that_matters_is_found_among_many(make, rng):
    X = rng.normal(size=(1150, 300))
    y = rng.normal(X[:, 7])
    assert make(cv=3).fit(X[:150], y[:150]).score(X[150:], y[150:]) > 0.35


def test_the_default_folds_of_sorted_rows_do_not_flatten_a_curve(make, rng):
    x = np.linspace(0, 12, 300)[:, None]
    model = make().fit(x, rng.normal(np.sin(x[:, 0]), 0.1))
    assert -model.best_score_ < 0.015


@pytest.fixture
def monthly(rng):
    """Return rates of events over whole months, and those months."""
    X, months = rng.random((600, 3)), rng.integers(1, 13, 600)
    return X, rng.poisson(months * np.exp(np.sin(5 * X[:, 0]) - 1)) / months, months


def test_whole_exposures_are_no_copies_unless_the_user_says_so(make, monthly):
    auto, single, copies = (
        dof(make("poisson", cv=2, weight_type=kind).fit(*monthly))
        for kind in ("auto", "precision", "frequency")
    )
    assert auto == pytest.approx(single)
    assert auto < 12
    assert copies != pytest.approx(single, abs=0.1)


@pytest.mark.parametrize("is_exposure", [True, False])
def test_moving_one_weight_a_little_makes_no_jump(make, monthly, is_exposure, rng):
    X, y, months = monthly
    weights = months if is_exposure else rng.integers(1, 4, len(y))
    moved = weights * np.r_[1.003, np.ones(len(y) - 1)]
    stds = [
        make("poisson", cv=2).fit(X, y, w).predict_terms(X, True)[1]["x0"].mean()
        for w in (weights, moved)
    ]
    assert stds[0] == pytest.approx(stds[1], rel=0.02)


def test_one_light_row_does_not_make_copies_of_the_others(make, monthly):
    X, y, _ = monthly
    stds = [
        make(cv=2).fit(X, y, w).predict_terms(X, True)[1]["x0"].mean()
        for w in (None, np.r_[0.1, np.ones(len(y) - 1)])
    ]
    assert stds[0] == pytest.approx(stds[1], rel=0.05)


@pytest.mark.parametrize("loss", ["squared_error", "poisson", "gamma"])
@pytest.mark.parametrize("unit", [1e-8, 1e9])
def test_the_unit_of_y_does_not_matter(make, rng, loss, unit):
    X = rng.uniform(-2, 2, (300, 2))
    y = rng.gamma(8, np.exp(np.sin(2 * X[:, 0])) / 8)
    plain, scaled = (make(loss, cv=2).fit(X, y * u).predict(X) / u for u in (1, unit))
    assert_allclose(scaled, plain, atol=0.02)


@pytest.mark.parametrize("n_other_levels", [0, 700])
def test_a_band_allows_for_the_levels_within_which_a_column_is_constant(
    make, rng, n_other_levels
):
    town, income = np.repeat(np.arange(600), 6), rng.normal(size=600)
    X = pd.DataFrame({"town": pd.Categorical(town), "income": income[town]})
    if n_other_levels:
        X["shop"] = pd.Categorical(rng.permutation(len(X)) % n_other_levels)
    y = rng.normal((income + rng.normal(size=600))[town], 0.5)
    std = make(linear="income", cv=2).fit(X, y).predict_terms(X, True)[1]["income"]
    # The slope is that of a regression on the 600 towns' means.
    assert_allclose(
        std, np.abs(X["income"] - income.mean()) / 24, rtol=0.25, atol=0.015
    )


def test_an_unseen_level_has_the_spread_of_the_levels(make, rng):
    levels, effects = np.repeat(np.arange(40), 10), rng.normal(0, 5, 40)
    X, new = (pd.DataFrame({"g": [f"g{k}" for k in own]}) for own in (levels, [0, 99]))
    model = make().fit(X, rng.normal(effects[levels], 2))
    seen, unseen = model.predict_terms(new, True)[1]["g"]
    assert seen < 1
    assert unseen == pytest.approx(effects.std(), rel=0.4)


@pytest.mark.slow
def test_the_bands_cover_the_curves_of_300_labels(make):
    covered = []
    for rng in map(np.random.default_rng, range(20)):
        X = rng.random((300, 3))
        effects = [np.sin(6 * X[:, 0]), 6 * (X[:, 1] - 0.5) ** 2, X[:, 2]]
        effects = [effect - effect.mean() for effect in effects]
        model = make("log_loss").fit(X, rng.random(300) < expit(sum(effects)))
        terms, stds = model.predict_terms(X, True)
        covered += [
            np.abs(terms[f"x{j}"] - effect) < 1.96 * stds[f"x{j}"]
            for j, effect in enumerate(effects)
        ]
    assert 0.9 < np.mean(covered) < 0.99


def test_each_target_of_a_lasso_has_its_own_degrees_of_freedom(rng):
    X = rng.uniform(0, 6, (200, 2))
    search = additive_search(Lasso(), tune="penalty").fit(X, rng.normal(3 * np.sin(X)))
    n_nonzero = np.count_nonzero(search.best_estimator_[-1].coef_)
    assert dof(search) == pytest.approx(n_nonzero, abs=0.1)


def test_a_category_does_not_widen_the_bands_of_other_terms(make, rng):
    X = pd.DataFrame({"x": rng.normal(size=600), "g": rng.choice(list("abc"), 600)})
    y = rng.normal(X["x"] + 10 * (X["g"] == "a"))
    std = make(linear="x", cv=2).fit(X, y).predict_terms(X, True)[1]["x"]
    assert_allclose(std, np.sqrt((1 + X["x"] ** 2) / 600), rtol=0.15)

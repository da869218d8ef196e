"""Searches over the terms of an additive model."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import ColumnTransformer
from sklearn.decomposition import PCA
from sklearn.feature_selection import VarianceThreshold
from sklearn.linear_model import (
    GammaRegressor,
    LogisticRegression,
    PoissonRegressor,
    Ridge,
    RidgeClassifier,
    TweedieRegressor,
)
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import FeatureUnion, make_pipeline
from sklearn.preprocessing import FunctionTransformer, MaxAbsScaler, OneHotEncoder
from sklearn.svm import LinearSVC, LinearSVR

from skbilevel import AdditiveFeatures, BilevelSearchCV, Penalty
from tests.additive.tables import (
    TARGETS,
    additive_search,
    mixed_table,
    regression,
    through_skops,
)


@pytest.fixture(scope="module")
def fitted():
    return additive_search().fit(*regression())


def test_the_true_effects_are_found(fitted):
    X, effects = mixed_table()
    found = fitted.predict_terms(X)
    for name, effect in effects.items():
        assert np.std(found[name] - effect) < 0.08
        assert fitted.term_importances_[name] == pytest.approx(np.std(found[name]))
    assert list(fitted.term_importances_) == [
        *("colour", "wave", "income", "flag", "noise")
    ]
    assert fitted.term_dof_["noise"] < 1 < 3 < fitted.term_dof_["wave"]
    assert {"wave (linear)", "wave (curve)", "colour"} <= set(fitted.group_penalties_)


def test_the_model_and_its_bands_are_those_of_the_closed_form(fitted):
    X, y = regression()
    design = fitted.best_estimator_[0].transform(X)
    centred = design - design.mean(axis=0)
    inverse = np.linalg.inv(centred.T @ centred + np.diag(fitted.penalty_))
    coef = inverse @ centred.T @ y
    assert_allclose(fitted.predict(X), y.mean() + centred @ coef, atol=1e-4)
    dof = (inverse @ centred.T @ centred).diagonal()
    assert fitted.term_dof_["wave"] == pytest.approx(dof[:10].sum(), rel=1e-4)
    # The bands allow each part as much freedom as the rows could not detect.
    parts = np.repeat(np.arange(8), [1, 9, 1, 9, 3, 1, 1, 9])
    strongest = (
        pd.Series(np.square(centred).sum(axis=0)).groupby(parts).transform("max")
    )
    floored = np.minimum(fitted.penalty_, strongest.to_numpy() / 2)
    inverse = np.linalg.inv(centred.T @ centred + np.diag(floored))
    # Pearson's dispersion, and each row's own, shrunk as far as its level is rare.
    squares = np.square(y - fitted.predict(X))
    dispersion = squares.sum() / (len(y) - 1 - dof.sum())
    shares = np.square(centred) / (np.square(centred).sum(axis=0) + floored)
    leverages = shares[:, 20:24].max(axis=1).clip(1 / len(y))
    ratios = squares / squares.mean()
    noise = ratios - np.minimum(ratios - 1, 4) * leverages / (leverages + 0.05)
    inverse = (
        inverse @ (centred.T * noise.clip(0.1) @ centred + np.diag(floored)) @ inverse
    )
    own = ((centred[:, :10] @ inverse[:10, :10]) * centred[:, :10]).sum(axis=1)
    ratios = fitted.predict_terms(X, True)[1]["wave"] / np.sqrt(own + 1 / len(y))
    assert_allclose(ratios, np.sqrt(dispersion), rtol=1e-4)


def test_the_basis_is_fitted_to_each_fold():
    (X, y), cv = regression(), KFold(3)
    search = additive_search(tune="penalty", cv=cv, scoring="r2").fit(X, y)
    scores = cross_val_score(search.best_estimator_, X, y, cv=cv)
    assert search.best_score_ == pytest.approx(scores.mean(), abs=1e-4)


@pytest.mark.parametrize(
    ("model", "target"),
    [
        (LogisticRegression(), "binary"),
        (LogisticRegression(class_weight="balanced"), "classes"),
        (RidgeClassifier(), "classes"),
        (LinearSVC(), "binary"),
        (LinearSVC(), "classes"),
        (PoissonRegressor(), "counts"),
        (GammaRegressor(), "positive"),
        (TweedieRegressor(power=1.5), "counts"),
        (LinearSVR(loss="squared_epsilon_insensitive", epsilon=0.1), "real"),
        (Ridge(), "targets"),
        (Ridge(fit_intercept=False), "real"),
    ],
    ids=str,
)
def test_every_loss_finds_the_curve_and_its_terms_add_up(model, target, rng):
    X, effects = mixed_table(1000, seed=1)
    search = additive_search(model).fit(X, TARGETS[target](sum(effects.values()), rng))
    terms = search.predict_terms(X)
    margins = getattr(search, "decision_function", search.predict)(X)
    if target in ("counts", "positive"):
        margins = np.log(margins)
    assert_allclose(sum(terms.values()) + search.term_intercept_, margins, atol=1e-8)
    wave = terms["wave"].reshape(len(X), -1)[:, 0]
    assert abs(np.corrcoef(wave, effects["wave"])[0, 1]) > 0.97
    assert search.term_importances_["noise"] < 0.15 * search.term_importances_["wave"]


@pytest.mark.parametrize("backend", ["f2ba", "stable", "stocbio", "itd"])
def test_every_backend_finds_the_same_model(fitted, backend):
    X, y = regression()
    search = additive_search(backend=backend).fit(X, y)
    assert_allclose(search.predict(X), fitted.predict(X), atol=0.02)


@pytest.mark.parametrize(
    "steps",
    [
        [FunctionTransformer(), AdditiveFeatures()],
        [AdditiveFeatures(sparse_output=True)],
        [AdditiveFeatures(dtype=np.float32)],
        [AdditiveFeatures().set_output(transform="pandas"), VarianceThreshold()],
        [FeatureUnion([("all", AdditiveFeatures())])],
        [
            ColumnTransformer(
                [("a", AdditiveFeatures(), [0, 1])], remainder=AdditiveFeatures()
            )
        ],
    ],
)
def test_other_steps_leave_the_model_as_it_is(fitted, steps):
    X, y = regression()
    search = BilevelSearchCV(make_pipeline(*steps, Ridge()), Penalty("term")).fit(X, y)
    assert list(search.term_dof_) == list(fitted.term_dof_)
    assert_allclose(search.predict(X), fitted.predict(X), atol=5e-3)


def test_another_transformer_s_block_is_one_term():
    blocks = [
        ("a", AdditiveFeatures(), ["wave"]),
        ("paint", OneHotEncoder(), ["colour"]),
    ]
    model = make_pipeline(ColumnTransformer(blocks), MaxAbsScaler(), Ridge())
    search = BilevelSearchCV(model, "term_penalty").fit(*regression())
    assert set(search.group_penalties_) == {"wave (linear)", "wave (curve)", "paint"}


@pytest.mark.parametrize(
    "steps", [[AdditiveFeatures(), PCA(3)], [OneHotEncoder(handle_unknown="ignore")]]
)
def test_a_pipeline_without_terms_is_refused(steps):
    search = BilevelSearchCV(make_pipeline(*steps, Ridge()), "term_penalty")
    with pytest.raises(ValueError, match="AdditiveFeatures"):
        search.fit(*regression())


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_units_of_targets_and_weights_do_not_matter(fitted, unit):
    X, y = regression()
    search = additive_search().fit(X, unit * y, sample_weight=np.full(len(y), unit))
    assert_allclose(search.predict(X) / unit, fitted.predict(X), atol=5e-3)


def test_class_weights_do_not_count_as_more_rows():
    X, y = regression()
    dofs = [
        additive_search(LogisticRegression(class_weight={0: 1, 1: weight}))
        .fit(X, y + np.random.default_rng(5).normal(size=len(y)) > 1.5)
        .term_dof_["wave"]
        for weight in (10, 10.01)
    ]
    assert dofs[0] == pytest.approx(dofs[1], abs=0.05)


def test_a_pair_is_found(rng):
    X = pd.DataFrame(rng.uniform(-1, 1, (400, 2)), columns=["a", "b"])
    y = rng.normal(X["a"] * X["b"], 0.05)
    search = additive_search(features=AdditiveFeatures(interactions=[("a", "b")]))
    centred = (X - X.mean()).prod(axis=1)
    assert np.std(search.fit(X, y).predict_terms(X)["a x b"] - centred) < 0.03


def test_the_season_of_a_date_is_found(rng):
    days = rng.integers(0, 1500, 400)
    X = pd.DataFrame({"day": np.datetime64("2019-01-01") + days})
    season = np.cos(2 * np.pi * days / 365.25)
    terms = additive_search().fit(X, rng.normal(season, 0.3)).predict_terms(X)
    assert np.std(terms["day: time of year"] - season) < 0.08


@pytest.mark.slow
def test_many_levels_are_shrunk_like_a_random_effect(rng):
    shops, effects = np.arange(4000) % 1000, rng.normal(0, 0.5, 1000)
    X = pd.DataFrame({"shop": pd.Categorical(shops), "x": rng.normal(size=4000)})
    search = additive_search().fit(X, rng.normal(effects[shops] + X["x"]))
    assert search.group_penalties_["shop"] == pytest.approx(1 / 0.5**2, rel=0.3)


@pytest.mark.parametrize("model", [Ridge(), LogisticRegression()], ids=str)
def test_a_level_that_some_folds_lack_is_no_trouble(model):
    X, y = regression(100)
    X.loc[0, "colour"], X.loc[1, "wave"] = "mauve", np.nan
    X["rare"] = np.arange(100) == 5
    search = additive_search(model).fit(X, y > 0)
    assert search.score(X, y > 0) > 0.6


def test_an_unpenalized_column_keeps_its_degree_of_freedom():
    tune = Penalty("term", unpenalized=["noise_linear"])
    search = additive_search(tune=tune).fit(*regression())
    assert search.term_dof_["noise"] >= 1 - 1e-6


def test_gross_errors_are_weighed_down_beside_the_terms(fitted):
    X, y = regression()
    y[::15] += 30
    search = additive_search(tune=["term_penalty", "sample_weight"]).fit(X, y)
    assert np.std(search.predict(X) - fitted.predict(X)) < 0.08


def test_held_out_rows_can_replace_the_folds(fitted):
    (X, y), (X_val, y_val) = regression(), regression(seed=1)
    search = additive_search(refit=False).fit(X, y, X_val=X_val, y_val=y_val)
    assert list(search.group_penalties_) == list(fitted.group_penalties_)
    assert not hasattr(search, "predict_terms")


def test_a_table_of_constants_is_refused():
    with pytest.raises(ValueError, match="constant"):
        additive_search().fit(np.ones((30, 2)), np.arange(30.0))


@pytest.mark.parametrize(
    "store", [lambda m: pickle.loads(pickle.dumps(m)), through_skops]
)
def test_a_stored_search_keeps_its_terms(fitted, store):
    X, stored = regression()[0], store(fitted)
    assert_array_equal(stored.predict(X), fitted.predict(X))
    deviations = [each.predict_terms(X, True)[1]["wave"] for each in (stored, fitted)]
    assert_array_equal(*deviations)

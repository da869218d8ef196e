"""The estimators that find their own terms."""

import pickle
import tracemalloc
from datetime import timedelta

import numpy as np
import pandas as pd
import polars as pl
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn import config_context
from sklearn.base import clone
from sklearn.datasets import make_friedman1
from sklearn.model_selection import GroupKFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skbilevel import AdditiveClassifier, AdditiveRegressor, TweedieLoss
from tests.additive.tables import TARGETS, mixed_table, regression, through_skops


@pytest.fixture(scope="module")
def friedman():
    X, y = make_friedman1(500, 6, noise=1.0, random_state=0)
    return X, y, AdditiveRegressor().fit(X, y)


def test_it_finds_the_one_pair_and_scores_itself_honestly(friedman):
    model = friedman[2]
    X, y = make_friedman1(5000, 6, noise=1.0, random_state=1)
    error = np.mean((model.predict(X) - y) ** 2)
    assert model.interactions_[0] == ("x0", "x1")
    assert sum(model.term_dof_[" x ".join(p)] for p in model.interactions_[1:]) < 8
    assert error < 1.3
    assert -model.best_score_ == pytest.approx(error, rel=0.2)


def test_a_table_with_no_interactions_gets_next_to_none():
    models = [AdditiveRegressor().fit(*regression(seed=seed)) for seed in range(5)]
    assert sum(len(model.interactions_) for model in models) <= 2
    X, effects = mixed_table()
    found = models[0].predict_terms(X)
    for name, effect in effects.items():
        assert np.std(found[name] - effect) < 0.08
        assert models[0].term_importances_[name] == pytest.approx(
            found[name].std(), 0.01
        )


@pytest.mark.parametrize(
    ("model", "target"),
    [
        (AdditiveClassifier(), "binary"),
        (AdditiveClassifier(), "classes"),
        (AdditiveClassifier("squared_hinge"), "binary"),
        (AdditiveClassifier("squared_error"), "classes"),
        (AdditiveRegressor("poisson"), "counts"),
        (AdditiveRegressor("gamma"), "positive"),
        (AdditiveRegressor(TweedieLoss(1.5)), "counts"),
        (AdditiveRegressor(), "targets"),
    ],
    ids=str,
)
def test_every_loss_finds_the_pair_and_its_terms_add_up(model, target, rng):
    X, effects = mixed_table(1000, seed=1)
    y = TARGETS[target](
        effects["wave"] + effects["colour"] * (X["noise"] > 0).to_numpy(), rng
    )
    terms = model.set_params(cv=2).fit(X, y).predict_terms(X)
    margins = getattr(model, "decision_function", model.predict)(X)
    margins = np.log(margins) if target in ("counts", "positive") else margins
    assert_allclose(sum(terms.values()) + model.term_intercept_, margins, atol=1e-8)
    assert model.interactions_[0] == ("colour", "noise")
    wave = terms["wave"].reshape(len(X), -1)[:, 0]
    assert abs(np.corrcoef(wave, effects["wave"])[0, 1]) > 0.95


def test_a_curve_follows_a_step(rng):
    x, grid = rng.random((2000, 1)), np.linspace(0, 1, 1001)[:, None]
    model = AdditiveRegressor().fit(x, rng.normal(x[:, 0] > 0.37, 0.1))
    assert np.mean(np.abs(model.predict(grid) - (grid[:, 0] > 0.37)) > 0.2) < 0.015


def test_sorted_rows_are_not_tested_on_extrapolation(rng):
    x = np.linspace(0, 20, 300)
    model = AdditiveRegressor().fit(x[:, None], rng.normal(np.sin(x), 0.1))
    assert np.std(model.predict(x[:, None]) - np.sin(x)) < 0.05


def test_the_hour_by_the_kind_of_day_is_found_in_a_date(rng):
    hours = pd.Series(pd.date_range("2021-03-01", periods=2000, freq="h"))
    truth = np.sin(2 * np.pi * hours.dt.hour / 24) * np.where(
        hours.dt.day_of_week > 4, -1, 1
    )
    X = hours.to_frame("t")
    model = AdditiveRegressor(cv=2).fit(X, rng.normal(truth, 0.3))
    assert ("t: day of week", "t: time of day") in model.interactions_
    assert np.std(model.predict(X + timedelta(weeks=12)) - truth) < 0.12
    again = AdditiveRegressor(interactions=model.interactions_, cv=2).fit(X, truth)
    assert set(again.interactions_) == set(model.interactions_)


def test_a_pair_leaves_its_columns_their_own_effects_and_its_corners_tame(rng):
    a = rng.normal(size=1500)
    X = pd.DataFrame({"a": a, "b": 0.8 * a + 0.6 * rng.normal(size=1500)})
    y = rng.normal(X["a"] * X["b"], 0.3)
    model = AdditiveRegressor(cv=2).fit(X, y)
    pair = pd.Series(model.predict_terms(X)["a x b"])
    for name in X:  # the product itself has a mean of 0.8 * x**2 in each column
        assert (
            pair.groupby(pd.qcut(X[name], 6), observed=True).mean().abs().max() < 0.05
        )
    corners = pd.DataFrame({"a": [-3, 3, -50, 50], "b": [3, -3, 50, -50]})
    assert np.abs(model.predict(corners)).max() < 1.5 * np.abs(y).max()


@pytest.mark.parametrize(
    ("interactions", "expected"),
    [(0, []), ([], []), (1, [("x0", "x1")]), ([(5, "x2")], [("x5", "x2")])],
)
def test_interactions_sets_the_pairs(friedman, interactions, expected):
    X, y, _ = friedman
    model = AdditiveRegressor(interactions=interactions, cv=2)
    assert model.fit(X, y + 8 * X[:, 3] * X[:, 4]).interactions_ == expected


def test_every_kind_of_column_is_predicted_as_it_was_fitted(rng):
    n, sizes = 1500, ["XS", "S", "M", "L"]
    rank, shop = rng.integers(0, 4, n), rng.integers(0, 300, n)
    x, hour, is_gap = rng.uniform(-1, 1, n), rng.integers(0, 24, n), rng.random(n) < 0.2
    X = pd.DataFrame(
        {
            "size": pd.Categorical.from_codes(rank, sizes, ordered=True),
            "shop": [f"s{k}" for k in shop],
            "x": np.where(is_gap, np.nan, x),
            "depth": np.where(rank == 0, -999, x),
            "hour": hour,
            "line": rng.normal(size=n),
            "seen": np.where(hour < 3, np.nan, 1.0),
        }
    )
    truth = np.array([0, 2, 1, 3])[rank] + (shop % 3) + np.cos(hour * np.pi / 12)
    truth += np.where(is_gap, X["line"], x) + 2 * (hour < 3)
    model = AdditiveRegressor(cyclic={"hour": 24}, linear="line", cv=3)
    model.fit(X, rng.normal(truth, 0.1))
    assert np.std(model.predict(X) - truth) < 0.1
    assert ("x", "line") in model.interactions_
    assert_allclose(model.predict(X.assign(hour=hour + 48)), model.predict(X))
    assert_array_equal(model.predict(X[7:8]), model.predict(X)[7:8])
    assert model.schema_["depth"] == "numbers; missing as -999"


def test_a_polars_frame_gives_the_same_model():
    X, y = regression()
    other = pl.DataFrame({name: X[name].to_list() for name in X})
    found, expected = (AdditiveRegressor(cv=2).fit(t, y).predict(t) for t in (other, X))
    assert_allclose(found, expected)


def test_whole_weights_are_copies(friedman, rng):
    X, y, _ = friedman
    weights, folds = rng.integers(0, 4, len(y)), np.arange(len(y)) % 3
    rows, model = (
        np.repeat(np.arange(len(y)), weights),
        AdditiveRegressor(cv=GroupKFold(3)),
    )
    expected = model.fit(X[rows], y[rows], groups=folds[rows]).predict(X)
    assert_allclose(model.fit(X, y, weights, folds).predict(X), expected, atol=0.02)


def test_a_tally_of_outcomes_gives_the_model_of_its_rows(rng):
    doses = np.arange(12.0)
    chances = expit(np.where(doses % 4 == 0, 1.0, -1.0))
    yes = rng.binomial(200, chances)
    X, y = np.tile(doses, 2)[:, None], np.repeat([1, 0], 12)
    model = AdditiveClassifier(weight_type="frequency").fit(X, y, np.r_[yes, 200 - yes])
    assert_allclose(model.predict_proba(X[:12])[:, 1], yes / 200, atol=0.03)


@pytest.mark.parametrize(
    "backend",
    [
        "f2ba",
        "stable",
        pytest.param("stocbio", marks=pytest.mark.slow),
        pytest.param("itd", marks=pytest.mark.slow),
    ],
)
def test_every_backend_finds_the_same_model(friedman, backend):
    X, y, expected = friedman
    model = AdditiveRegressor(backend=backend).fit(X, y)
    assert_allclose(model.predict(X), expected.predict(X), atol=0.2)


@pytest.mark.parametrize(
    "backend", ["threading", pytest.param("loky", marks=pytest.mark.slow)]
)
def test_jobs_and_a_bar_leave_the_answer_as_it_is(friedman, capsys, backend):
    X, y, expected = friedman
    with parallel_config(backend):
        model = AdditiveRegressor(n_jobs=2, verbose=1).fit(X, y)
    assert_allclose(model.predict(X), expected.predict(X), atol=1e-6)
    assert "AdditiveRegressor" in capsys.readouterr().err


def test_groups_reach_it_through_a_pipeline_in_cross_validate():
    (X, y), groups = regression(), np.arange(300) // 10
    model = make_pipeline(FunctionTransformer(), AdditiveRegressor(cv=100))
    with config_context(enable_metadata_routing=True), parallel_config("threading"):
        found = cross_validate(
            model,
            X,
            y,
            cv=GroupKFold(2),
            params={"groups": groups},
            return_estimator=True,
        )
    assert [each[-1].n_splits_ for each in found["estimator"]] == [15, 15]
    assert found["test_score"].min() > 0.85


@pytest.mark.slow
def test_many_rows_are_never_expanded_to_their_columns():
    X, y = make_friedman1(300_000, 10, noise=1.0, random_state=0)
    tracemalloc.start()
    try:
        model = AdditiveRegressor().fit(X, y)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * len(X) * sum(model.term_dof_.values()) / 2
    assert (model.n_splits_, model.interactions_) == (1, [("x0", "x1")])
    assert -model.best_score_ < 1.03


@pytest.mark.parametrize(
    "store", [lambda m: pickle.loads(pickle.dumps(m)), through_skops]
)
def test_a_stored_model_is_plain_and_whole(friedman, store):
    X, _, model = friedman
    assert pickle.dumps(model).count(b"skbilevel") == 1
    stds = [each.predict_terms(X, True)[1]["x0 x x1"] for each in (store(model), model)]
    assert_array_equal(*stds)
    assert_array_equal(store(model).predict(X), model.predict(X))


@pytest.mark.parametrize(
    ("setting", "arguments", "message"),
    [
        ({"interactions": "all"}, {}, "interactions must be 'auto'"),
        ({"interactions": -1}, {}, "interactions"),
        ({"interactions": [("x0", "z")]}, {}, "interactions names the column 'z'"),
        ({"weight_type": "copies"}, {}, "weight_type"),
        ({"loss": "log_loss"}, {}, "loss"),
        ({"cv": "loo"}, {}, "cv must be"),
        ({"cv": 1}, {}, "cv"),
        ({"cv": GroupKFold()}, {}, "groups"),
        ({}, {"groups": [1, 2]}, "groups must hold one label"),
        ({}, {"groups": np.r_[np.nan, np.arange(499)]}, "none may be missing"),
        ({}, {"groups": pd.array([None, *"ab" * 249, "c"], "string")}, "none may be"),
        ({}, {"groups": np.zeros(500)}, "only one group"),
        ({}, {"X": np.ones((500, 2))}, "No column of X gives a term"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(friedman, setting, arguments, message):
    X, y, fitted = friedman
    model = pickle.loads(pickle.dumps(fitted)).set_params(**setting)
    with pytest.raises(ValueError, match=message):
        model.fit(**{"X": X, "y": y} | arguments)
    assert_array_equal(
        model.set_params(**clone(fitted).get_params()).predict(X), fitted.predict(X)
    )


def test_a_pair_of_a_constant_is_left_out_with_a_warning():
    X, y = regression(60)
    with pytest.warns(UserWarning, match="'one', but one of them gives no term"):
        AdditiveRegressor(interactions=[("wave", "one")]).fit(X.assign(one=1), y)

"""Constraints, offsets, intervals, the summary and the terms' tables."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize_scalar
from scipy.special import expit, softmax

from skbilevel import AdditiveClassifier, AdditiveRegressor
from tests.additive.tables import TARGETS, mixed_table, regression


@pytest.mark.filterwarnings("ignore:In column")
@pytest.mark.parametrize(
    "kind",
    [pytest.param(AdditiveRegressor, marks=pytest.mark.slow), AdditiveClassifier],
)
def test_no_row_steps_the_wrong_way_pairs_included(kind, rng):
    X = pd.DataFrame(rng.uniform(-2, 2, (900, 3)), columns=[*"abc"])
    X["g"] = rng.choice([*"uvw"], len(X))
    y = (
        X["a"] * (1 + X["c"])
        + np.sin(3 * X["a"])
        - X["b"] * (0.2 - (X["g"] == "u") + X["a"] / 2)
    )
    y = rng.normal(y, 0.5)
    y = y > 0 if kind is AdditiveClassifier else y
    model = kind(monotonic_cst={"a": 1, "b": -1}, cv=2).fit(X, y)
    assert ("a", "c") in model.interactions_
    free, grid = kind(cv=2).fit(X, y), np.linspace(-4, 4, 401)
    rows = pd.concat([X[:15], X[:5].assign(c=[-9, 9, np.nan, 0, 0], g="new")])

    def least_step(own, name, sign):
        probe = rows.iloc[np.arange(20).repeat(len(grid))]
        predict = getattr(own, "decision_function", own.predict)
        margins = predict(probe.assign(**{name: np.tile(grid, 20)}))
        return (sign * np.diff(margins.reshape(20, -1))).min()

    rows = rows.reset_index(drop=True)
    for name, sign in ("a", 1), ("b", -1):
        assert least_step(model, name, sign) >= 0 > least_step(free, name, sign)
        assert (sign * np.diff(model.term_table(name)["effect"])).min() >= 0
    assert model.best_score_ < free.best_score_


def test_a_constraint_that_holds_costs_little_and_one_that_fails_gives_the_mean(rng):
    x = rng.uniform(-3, 3, (600, 1))
    y = rng.normal(np.tanh(2 * x[:, 0]), 0.3)
    up, down = (
        AdditiveRegressor(monotonic_cst=[s]).fit(x, y).predict(x) for s in (1, -1)
    )
    assert np.std(up - np.tanh(2 * x[:, 0])) < 0.05
    assert_allclose(down, y.mean(), atol=0.01)


def test_dates_and_ordered_levels_can_be_monotone(rng):
    days, ranks = np.arange(800), rng.integers(0, 4, 800)
    X = pd.DataFrame({"day": np.datetime64("2020-01-01") + days})
    X["size"] = pd.Categorical.from_codes(ranks, [*"SMLX"], ordered=True)
    y = rng.normal(days / 400 + np.sin(days / 58) + np.array([0, 2, 1, 3])[ranks], 0.3)
    model = AdditiveRegressor(monotonic_cst={"day": 1, "size": 1}, cv=2).fit(X, y)
    same = X.assign(size=X["size"].iloc[[0] * len(X)].array)
    assert np.diff(model.predict(same)).min() >= 0
    table = model.term_table("size")
    assert table["size"] == [*"SMLX"]
    assert_allclose(np.diff(table["effect"]), [1.5, 0, 1.5], atol=0.25)


def test_an_offset_agrees_with_weights_and_with_the_truth(rng):
    X, effects = mixed_table(1500)
    exposure, rate = (
        rng.lognormal(0, 1, len(X)),
        np.exp(effects["wave"] + effects["flag"]),
    )
    claims = rng.poisson(exposure * rate)
    weighted = (
        AdditiveRegressor("poisson").fit(X, claims / exposure, exposure).predict(X)
    )
    X["log"] = np.log(exposure)
    model = AdditiveRegressor("poisson", offset="log").fit(X, claims)
    assert np.std(np.log(model.predict(X) / exposure / weighted)) < 0.005
    assert np.std(np.log(model.predict(X) / exposure / rate)) < 0.1
    terms = model.predict_terms(X)
    assert_array_equal(terms["log"], X["log"])
    assert_allclose(
        np.exp(model.term_intercept_ + sum(terms.values())), model.predict(X)
    )
    assert "log" not in model.term_importances_

    def deviance(means):
        return np.sum(claims * np.log(claims.clip(1e-300) / means) - claims + means)

    null = minimize_scalar(lambda b: deviance(exposure * np.exp(b))).fun
    explained = 1 - deviance(model.predict(X)) / null
    assert model.summary().deviance_explained == pytest.approx(explained, abs=0.002)


@pytest.mark.parametrize(
    ("model", "target"),
    [
        (AdditiveRegressor(), "real"),
        (AdditiveRegressor("gamma"), "positive"),
        (AdditiveClassifier(), "binary"),
    ],
    ids=str,
)
def test_every_loss_adds_the_offset_as_it_is(model, target, rng):
    X = rng.normal(size=(1500, 2))
    X[:, 1] += X[:, 0]
    scale = 3 if target == "binary" else 1
    y = TARGETS[target]((X[:, 0] + X[:, 1]) / scale, rng)
    terms = model.set_params(offset=1, cv=2).fit(X, y).predict_terms(X)
    assert np.polyfit(X[:, 0], terms["x0"], 1)[0] == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"monotonic_cst": {"colour": 1}}, "'colour', whose values have no order"),
        ({"monotonic_cst": {"wave": 2}}, "monotonic_cst must be"),
        ({"monotonic_cst": {"wave": 1}, "cyclic": ["wave"]}, "not cyclic"),
        ({"monotonic_cst": {"none": 1}}, "monotonic_cst names the column 'none'"),
        ({"offset": "gap"}, "offset names column 'gap', which must hold a finite"),
        ({"offset": "wave", "monotonic_cst": {"wave": 1}}, "names the offset"),
    ],
)
def test_bad_constraints_are_named(settings, message):
    X, y = regression(60)
    with pytest.raises(ValueError, match=message):
        AdditiveRegressor(**settings).fit(X.assign(gap=X["wave"].where(X["flag"])), y)


@pytest.mark.parametrize("settings", [{"offset": 0}, {"monotonic_cst": {0: 1}}])
def test_many_classes_have_neither(settings, rng):
    with pytest.raises(ValueError, match=next(iter(settings))):
        AdditiveClassifier(**settings).fit(rng.random((30, 2)), np.arange(30) % 3)


NOISES = {
    "uneven": lambda m, z, rng: rng.normal(m, 0.1 + z),
    "skewed": lambda m, z, rng: rng.gamma(1, np.exp(m)),
    "counts": lambda m, z, rng: rng.negative_binomial(2, 2 / (2 + 30 * np.exp(m))),
}


@pytest.mark.parametrize("noise", NOISES)
def test_observations_are_covered_wherever_they_lie(noise, rng):
    X = rng.random((12_000, 2))
    y = NOISES[noise](np.sin(6 * X[:, 0]), X[:, 1], rng)
    loss = "poisson" if noise == "counts" else "squared_error"
    model = AdditiveRegressor(loss).fit(X[:2000], y[:2000])
    (low, high), y = model.predict_interval(X[2000:], 0.9).T, y[2000:]
    for key in model.predict(X[2000:]), X[2000:, 1]:
        for third in np.array_split(np.argsort(key), 3):
            assert 0.02 < np.mean(y[third] < low[third]) < 0.08
            assert 0.02 < np.mean(y[third] > high[third]) < 0.08
    assert noise != "counts" or not (low % 1 + high % 1).any()


@pytest.mark.parametrize("n_levels", [5, 300])
def test_the_mean_s_interval_is_that_of_least_squares_on_collinear_columns(
    rng, n_levels
):
    X = pd.DataFrame({"a": rng.normal(size=3000), "g": np.arange(3000) % n_levels})
    X["b"] = X["a"] + 0.2 * rng.normal(size=len(X))
    y = rng.normal(30 * X["a"] - 20 * X["b"] + 20 * rng.normal(size=n_levels)[X["g"]])
    model = AdditiveRegressor(interactions=0, linear=["a", "b"], categorical="g", cv=2)
    low, high = model.fit(X, y).predict_interval(X, kind="mean").T
    design = np.column_stack([X["a"], X["b"], np.eye(n_levels)[X["g"]]])
    leverages = np.square(np.linalg.qr(design)[0]).sum(axis=1)
    assert_allclose((high - low) / 2 / 1.96, np.sqrt(leverages), rtol=0.15)
    assert_allclose((high + low) / 2, model.predict(X))


@pytest.mark.parametrize("target", ["binary", "classes"])
def test_a_classifier_s_intervals_hold_its_probabilities(target, rng):
    X, covered = rng.uniform(-1, 1, (800, 1)), []
    truth = (
        expit(3 * X[:, 0]) if target == "binary" else softmax(X * [-2, 0, 2], axis=1)
    )
    for _ in range(10):
        model = AdditiveClassifier(cv=2).fit(X, TARGETS[target](X[:, 0], rng))
        ends = model.predict_interval(X)
        covered.append((ends[..., 0] < truth) & (truth < ends[..., 1]))
    assert np.mean(covered) > 0.88
    assert np.diff(ends).mean() < 0.13
    with pytest.raises(ValueError, match="kind"):
        model.predict_interval(X, kind="observation")


def test_bands_are_wider_where_the_noise_is(rng):
    x = rng.uniform(0, 10, (800, 1))
    model = AdditiveRegressor(cv=2).fit(
        x, rng.normal(np.sin(x), 0.2 + 3 * np.exp(-x)).ravel()
    )
    noisy, quiet = model.predict_terms([[0.3], [9.7]], True)[1]["x0"]
    assert noisy > 2.5 * quiet


@pytest.fixture(scope="module")
def fitted():
    X, y = regression()
    X.loc[::10, "wave"], X.loc[::11, "colour"] = np.nan, None
    return X, AdditiveRegressor("gamma", interactions=[("wave", "colour")]).fit(
        X, np.exp(y)
    )


def test_the_summary_has_a_row_for_each_term(fitted):
    summary = fitted[1].summary()
    rows = pd.DataFrame(summary).set_index("term")
    assert rows["dof"].to_dict() == fitted[1].term_dof_
    assert rows.loc[["wave", "colour", "flag"], "kind"].tolist() == [
        "curve",
        "levels",
        "line",
    ]
    assert rows.loc["income", "p_value"] < 1e-6 < 0.01 < rows.loc["noise", "p_value"]
    assert summary.held_out_loss == -fitted[1].best_score_
    assert "optimistic" in repr(summary)
    assert summary._repr_html_().count("<tr>") == 1 + len(rows)


@pytest.mark.slow
@pytest.mark.parametrize("target", ["real", "binary"])
def test_p_values_are_uniform_under_no_effect(target):
    found = []
    for rng in map(np.random.default_rng, range(60)):
        X = rng.integers(0, [99] * 4 + [6] * 3, (300, 7))
        kind = AdditiveClassifier if target == "binary" else AdditiveRegressor
        model = kind(interactions=0, categorical=[4, 5, 6], cv=2)
        summary = model.fit(X, TARGETS[target](X[:, 0] / 99 - 0.5, rng)).summary()
        found += [
            p
            for t, p in zip(summary["term"], summary["p_value"], strict=True)
            if t != "x0"
        ]
    assert 0.02 < np.mean(np.less(found, 0.05)) < 0.08
    assert np.mean(found) == pytest.approx(0.5, abs=0.06)


@pytest.mark.parametrize("name", ["wave", "colour", "flag", ("wave", "colour")])
def test_a_term_s_table_gives_its_contributions(fitted, name):
    X, model = fitted
    table, names = model.term_table(name), np.ravel(name)
    assert pl.DataFrame(table).shape == pd.DataFrame(table).shape
    rows = X.iloc[[1] * len(table["effect"])].assign(
        **{key: table[key] for key in names}
    )
    effects, stds = (
        each[" x ".join(names)] for each in model.predict_terms(rows, True)
    )
    assert_allclose([table["effect"], table["std"]], [effects, stds], atol=1e-12)
    assert_allclose(table["factor"], np.exp(effects))
    if name == "colour":
        assert_allclose(
            table["weight"][:3], X["colour"].value_counts()[table[name][:3]]
        )


def test_a_linear_date_keeps_its_season_and_forecasts_its_trend(rng):
    days = np.arange(3000)
    X = pd.DataFrame({"day": np.datetime64("2015-01-01") + days})
    truth = days / 300 + np.sin(2 * np.pi * days / 365.25)
    model = AdditiveRegressor(linear="day").fit(X[:1200], rng.normal(truth[:1200], 0.3))
    assert np.abs(model.predict(X[1200:]) - truth[1200:]).max() < 0.4

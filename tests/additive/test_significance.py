"""The summary's tests and its dispersion."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.model_selection import TimeSeriesSplit

from skbilevel import AdditiveClassifier, AdditiveRegressor, TweedieLoss

slow = pytest.mark.slow


def p_values(model):
    summary = model.summary()
    return dict(zip(summary["term"], summary["p_value"], strict=True))


def main_effects(loss="squared_error", **settings):
    kind = AdditiveClassifier if loss == "log_loss" else AdditiveRegressor
    return kind(loss, **{"interactions": 0, "cv": 3} | settings)


def farthest(model, name):
    table = model.term_table(name)
    return np.max(np.abs(table["effect"]) / table["std"])


@pytest.mark.parametrize("has_column", [False, True])
@pytest.mark.parametrize("n_groups", [30, 300])
def test_a_flag_of_whole_groups_gets_the_t_test_of_their_means(
    n_groups, has_column, rng
):
    groups, flags = np.arange(n_groups).repeat(8), np.arange(n_groups) % 2
    y = rng.normal(rng.normal(size=n_groups)[groups], 0.5)
    # The flag's effect is set to two standard errors.
    means = y.reshape(-1, 8).mean(axis=1)
    found = stats.linregress(flags, means)
    y += (2 * found.stderr - found.slope) * flags[groups]
    X = pd.DataFrame({"flag": flags[groups]})
    X = X.assign(site=groups.astype(str)) if has_column else X
    model = main_effects(cv=10, categorical=["site"] * has_column).fit(
        X, y, groups=groups
    )
    assert stats.norm.isf(p_values(model)["flag"] / 2) == pytest.approx(1.9, abs=0.25)
    assert p_values(model).get("site", 0) < 1e-6
    assert f"{n_groups} groups" in repr(model.summary())


def grouped(rng, has_slopes):
    groups = np.arange(30).repeat(15)
    X = pd.DataFrame(rng.normal(size=(len(groups), 2)), columns=["x", "noise"])
    effects = rng.normal(size=30)[groups]
    if not has_slopes:
        X["noise"] = rng.normal(size=30)[groups]
    margins = effects * (X["noise"] if has_slopes else 1)
    return X, X["x"] + margins, {"groups": groups}


def in_time(rng):
    walks = pd.DataFrame(rng.normal(size=(600, 2))).ewm(span=15).mean().to_numpy()
    X = pd.DataFrame({"x": rng.normal(size=600), "noise": walks[:, 0]})
    return X, X["x"] + 5 * walks[:, 1], {}


def rare(rng):
    X = pd.DataFrame({"x": rng.normal(size=800), "noise": np.arange(800) < 5})
    return X, 0.7 * X["x"] - 1.6, {}


def sampled(rng):
    X = pd.DataFrame(rng.normal(size=(800, 2)), columns=["x", "noise"])
    return X, X["x"], {"sample_weight": rng.lognormal(0, 1.2, 800)}


DRAWS = {
    "squared_error": lambda m, rng: rng.normal(m),
    "log_loss": lambda m, rng: rng.logistic(m) > 0,
    "poisson": lambda m, rng: rng.poisson(np.exp(m)),
    TweedieLoss(1.5): lambda m, rng: rng.gamma(
        rng.poisson(np.exp(m / 2)), np.exp(m / 2)
    ),
}


@slow
@pytest.mark.parametrize(
    ("situation", "loss"),
    [
        *((lambda rng: grouped(rng, False), loss) for loss in DRAWS),
        (lambda rng: grouped(rng, True), "squared_error"),
        (in_time, "squared_error"),
        (rare, "poisson"),
        (rare, TweedieLoss(1.5)),
        (sampled, "log_loss"),
    ],
)
def test_noise_is_seldom_significant(situation, loss):
    found, cv = [], TimeSeriesSplit(3) if situation is in_time else 3
    for rng in map(np.random.default_rng, range(30)):
        X, margins, arguments = situation(rng)
        model = main_effects(loss, cv=cv).fit(X, DRAWS[loss](margins, rng), **arguments)
        found.append(p_values(model))
    shares = (pd.DataFrame(found) < 0.05).sum()
    # A test of the right level passes this with a chance of 99.7%.
    assert shares["noise"] <= 5 < 24 <= shares["x"]


@pytest.mark.parametrize("n_events", [0, 3, 8])
def test_a_rare_flag_of_counts_is_near_the_exact_test(n_events, rng):
    y = np.append(
        np.bincount(np.arange(n_events) % 10, minlength=10), rng.poisson(0.2, 1500)
    )
    model = main_effects("poisson").fit((np.arange(1510) < 10)[:, None], y)
    exact = stats.binomtest(n_events, y.sum(), 10 / 1510).pvalue
    assert (p_values(model)["x0"] < 0.05) == (exact < 0.05)
    assert (farthest(model, "x0") > 2) == (exact < 0.05)


@pytest.mark.parametrize("n_classes", [2, 3])
def test_a_perfect_predictor_is_significant_and_its_intervals_are_short(n_classes, rng):
    X = pd.DataFrame(rng.normal(size=(600, 2)), columns=["x", "z"])
    y = np.digitize(X["x"], [0, 0.8][: n_classes - 1])
    model = main_effects("log_loss").fit(X, y)
    assert p_values(model)["x"] < 1e-20 < 0.01 < p_values(model)["z"]
    ends = model.predict_interval(pd.DataFrame({"x": [-1.0], "z": 0.0}))
    assert np.diff(ends).max() < 0.05


@pytest.mark.parametrize("others", [0.3, 1.0])
@pytest.mark.parametrize("loss", ["log_loss", "poisson"])
def test_a_level_with_no_events_is_significant_and_bounded(loss, others, rng):
    X = pd.DataFrame({"plan": np.repeat([*"abc"], 300)})
    y = rng.poisson(others, 900) if loss == "poisson" else rng.random(900) < others
    y = y * (X["plan"] != "a")
    model = main_effects(loss).fit(X, y)
    assert p_values(model)["plan"] < 1e-20
    # The exact binomial interval ends at 0.012.
    assert 0.003 < model.predict_interval(X[:1], kind="mean")[0, 1] < 0.06


@pytest.mark.parametrize("has_main_effect", [False, True])
def test_the_summary_and_the_table_agree_on_a_column_of_a_pair(has_main_effect, rng):
    X = pd.DataFrame(rng.normal(size=(1000, 2)), columns=["a", "b"])
    if has_main_effect:  # a product of correlated columns holds a square of each
        X["b"] += X["a"]
    y = rng.normal(X["a"] * X["b"], 0.3)
    model = AdditiveRegressor(interactions=[("a", "b")], cv=2).fit(X, y)
    assert (p_values(model)["a"] < 0.001) == has_main_effect
    assert (farthest(model, "a") > 4) == has_main_effect


def test_the_dispersion_is_pearsons(rng):
    X = rng.normal(size=(1000, 1)).round(1)
    roots, exposure = np.exp(X[:, 0] / 4), 1 + 30 * rng.lognormal(0, 3, 1000)
    y = rng.gamma(rng.poisson(exposure * roots), roots) / exposure
    model = main_effects(TweedieLoss(1.5), weight_type="precision").fit(X, y, exposure)
    squares = exposure * (y - model.predict(X)) ** 2 / model.predict(X) ** 1.5
    n_free = len(y) - 1 - model.term_dof_["x0"]
    assert model.summary().dispersion == pytest.approx(squares.sum() / n_free)


def test_the_summary_says_what_it_does_not_allow_for(rng):
    x = rng.normal(size=(100, 1))
    for constraint in None, [1]:
        summary = (
            main_effects(monotonic_cst=constraint).fit(x, rng.normal(x[:, 0])).summary()
        )
        for text in repr(summary), summary._repr_html_():
            assert "independent" in text
            assert ("monotone" in text) == bool(constraint)


def test_means_that_underflow_leave_the_reports_finite(rng):
    X = pd.DataFrame({"x": rng.normal(size=300), "base": [-600.0, 0, 0] * 100})
    y = DRAWS[TweedieLoss(1.5)](X["base"].clip(-30), rng)
    model = main_effects(TweedieLoss(1.5), offset="base").fit(X, y)
    assert np.isfinite(model.summary().dispersion)
    assert np.isfinite(model.predict_interval(X, 0.9)).all()

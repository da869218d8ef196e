"""Quantiles and intervals of new observations."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.model_selection import TimeSeriesSplit

from skbilevel import AdditiveRegressor

pytestmark = pytest.mark.filterwarnings("ignore:.*levels that fit did not see")
LEVELS = np.array([0.1, 0.5, 0.9])


def covered(model, X, y):
    low, high = model.predict_interval(X, 0.9).T
    return np.mean((low <= y) & (y <= high))


TRUTHS = {
    "squared_error": lambda X: stats.norm(np.sin(6 * X[:, :1]), 0.2 + X[:, 1:]),
    "gamma": lambda X: stats.gamma(2, scale=np.exp(2 * X[:, :1])),
    "poisson": lambda X: stats.poisson(np.exp(6 * X[:, :1] - 2)),
}


@pytest.mark.parametrize("loss", TRUTHS)
def test_quantiles_are_near_the_true_ones_and_never_cross(loss, rng):
    X, new = rng.random((3000, 2)), rng.random((500, 2))
    y = TRUTHS[loss](X).rvs(random_state=rng)[:, 0]
    model, truth = AdditiveRegressor(loss).fit(X, y), TRUTHS[loss](new)
    errors = (model.predict_quantiles(new, LEVELS) - truth.ppf(LEVELS)) / truth.std()
    assert np.abs(errors).mean(axis=0)[: 2 if loss == "poisson" else 3].max() < 0.15
    below = truth.cdf(model.predict_quantiles(new, 0.9))  # a count's holds on average
    assert below.mean() == pytest.approx(0.9, abs=0.02)
    levels, new = np.linspace(0.005, 0.995, 199), np.vstack([3 * new - 1, [np.nan] * 2])
    found = model.predict_quantiles(new, levels)
    assert np.diff(found).min() >= 0
    assert_allclose(model.predict_interval(new, 0.8), found[:, [19, 179]], atol=1e-9)
    assert_array_equal(model.predict_quantiles(new, levels[::-1]), found[:, ::-1])


def test_each_target_has_its_own_quantiles(rng):
    X = rng.normal(size=(600, 1))
    model = AdditiveRegressor(cv=2).fit(X, rng.normal(X, [1, 100], (600, 2)))
    (found,) = model.predict_quantiles([[0]], LEVELS)
    assert_allclose(found / [[1], [100]], [stats.norm.ppf(LEVELS)] * 2, atol=0.25)
    assert model.predict_quantiles(X, 0.5).shape == (600, 2, 1)


@pytest.mark.parametrize(
    "levels", [[], [0, 0.5], 1.0, [10, 90], "median", [np.nan], [[0.5]]]
)
def test_bad_quantiles_are_named(levels):
    with pytest.raises(ValueError, match="quantiles must be"):
        AdditiveRegressor().predict_quantiles([[0]], levels)


def sites(rng, effects, size, prefix, loss):
    site = np.arange(len(effects)).repeat(size)
    X = pd.DataFrame(
        {"site": [f"{prefix}{k}" for k in site], "x": rng.normal(size=len(site))}
    )
    margins = X["x"].to_numpy() / 2 + effects[site]
    if loss == "gamma":
        return X, rng.gamma(10, np.exp(margins))
    return X, rng.normal(margins, 0.25)


@pytest.mark.parametrize("has_groups", [False, True])
@pytest.mark.parametrize("loss", ["squared_error", "gamma"])
def test_known_sites_and_new_ones_are_both_covered(loss, has_groups, rng):
    effects = rng.permutation(stats.norm.ppf((np.arange(80) + 0.5) / 80))
    X, y = sites(rng, effects, 10, "old", loss)
    model = AdditiveRegressor(loss, interactions=0)
    model.fit(X, y, groups=X["site"] if has_groups else None)
    assert 0.85 < covered(model, *sites(rng, effects, 30, "old", loss)) < 0.95
    new, y_new = sites(rng, rng.normal(size=2000), 1, "new", loss)
    assert 0.85 < covered(model, new, y_new) < 0.95
    for coverage in 0.2, 0.9:
        observation, mean = (
            np.diff(model.predict_interval(pd.concat([X, new]), coverage, kind))
            for kind in ("observation", "mean")
        )
        assert (observation >= (1 - 1e-9) * mean).all()


def test_a_value_that_was_never_missing_widens_the_interval(rng):
    x = rng.normal(size=(2000, 1))
    y = rng.normal(3 * x[:, 0])
    model = AdditiveRegressor().fit(x[:500], y[:500])
    with pytest.warns(UserWarning, match="missing"):
        assert 0.85 < covered(model, np.nan * x, y) < 0.95


@pytest.mark.slow
def test_columns_that_groups_share_do_not_learn_the_groups_noise():
    shares = []
    for rng in map(np.random.default_rng, range(6)):
        groups = np.append(np.arange(50).repeat(20), 50 + np.arange(2000))
        X = rng.normal(size=(2050, 5))[groups]
        y = rng.normal(rng.normal(size=2050)[groups], 0.2)
        model = AdditiveRegressor(interactions=0).fit(
            X[:1000], y[:1000], groups=groups[:1000]
        )
        shares.append(covered(model, X[1000:], y[1000:]))
    assert 0.85 < np.mean(shares) < 0.97


def test_the_scale_does_not_follow_a_date_into_the_future(rng):
    days = np.arange(1500)
    X = pd.DataFrame({"date": np.datetime64("2020-01-01") + days})
    y = rng.normal(days / 200, np.interp(days, [0, 700, 1000], [1.5, 0.7, 1]))
    model = AdditiveRegressor(linear="date", interactions=0, cv=TimeSeriesSplit())
    assert covered(model.fit(X[:800], y[:800]), X[800:], y[800:]) > 0.85


def test_a_coverage_that_the_rows_cannot_support_gets_a_warning(rng):
    X, groups = rng.normal(size=(600, 1)), np.arange(600) // 50
    y = rng.normal(rng.normal(size=12)[groups], 0.1)
    model = AdditiveRegressor(cv=3).fit(X[:100], rng.normal(X[:100, 0]))
    model.predict_interval(X, 0.97)
    with pytest.warns(UserWarning, match="coverage of at most 0.98") as caught:
        model.predict_quantiles(X, [0.5, 0.999])
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="coverage of at most"):
        model.fit(X, y, groups=groups).predict_interval(X, 0.97)

"""The folds decide how far a model grows, and what it makes of groups."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import KFold

from skbilevel import AdditiveClassifier, AdditiveRegressor


def described_sites(rng):
    """Return columns that are constant within each site, and a target with no pair."""
    site = np.repeat(np.arange(100), 10)
    X = pd.DataFrame(rng.choice([*"uvwx"], (100, 5))[site], columns=[*"abcde"])
    return X, rng.normal((X["a"] == "u") + rng.normal(size=100)[site], 0.5), site


def shifted_sites(rng):
    """Return a curve that is hard to see until each site's large shift is taken off."""
    site = np.repeat(np.arange(40), 20)
    X = pd.DataFrame({"x": rng.uniform(-2, 2, 800), "z": rng.normal(size=800)})
    shifts = rng.normal(0, 3, 40)
    return X, rng.normal(np.sin(3 * X["x"]) + shifts[site], 0.1), site


def test_columns_that_describe_the_groups_let_no_false_pairs_in(rng):
    X, y, site = described_sites(rng)
    assert len(AdditiveRegressor().fit(X, y).interactions_) > 5
    assert len(AdditiveRegressor().fit(X, y, groups=site).interactions_) <= 1


@pytest.mark.parametrize("kind", [AdditiveRegressor, AdditiveClassifier])
def test_a_true_pair_is_found_among_groups(rng, kind):
    X, y, site = described_sites(rng)
    X["p"], X["q"] = rng.uniform(-2, 2, (2, len(X)))
    y = y + 2 * X["p"] * X["q"]
    model = kind().fit(X, y if kind is AdditiveRegressor else y > 0, groups=site)
    assert model.interactions_ == [("p", "q")]


def test_effects_of_the_groups_sharpen_a_curve_and_are_absent_at_prediction(rng):
    X, y, site = shifted_sites(rng)
    model = AdditiveRegressor().fit(X, y, groups=site)
    assert np.std(model.predict(X) - np.sin(3 * X["x"])) < 0.05
    assert model.predict(X).mean() == pytest.approx(y.mean(), abs=0.02)
    terms = model.predict_terms(X)
    assert set(terms) == {"x", "z"}
    assert_allclose(model.term_intercept_ + sum(terms.values()), model.predict(X))


def test_the_folds_refuse_effects_that_would_hide_what_tells_groups_apart(rng):
    site = np.repeat(np.arange(60), 15)
    level, within = rng.normal(size=60)[site], rng.normal(0, 0.3, 900)
    X, y = (level + within)[:, None], rng.normal(2 * level - within, 0.1)
    assert AdditiveRegressor().fit(X, y, groups=site).score(X, y) > 0.7


def test_the_groups_own_column_keeps_its_effects_and_joins_no_pair(rng):
    X, y, site = shifted_sites(rng)
    X["site"] = [f"s{number}" for number in site]
    y = y + rng.normal(0, 0.3, 40)[site] * X["z"]
    model = AdditiveRegressor().fit(X, y, groups=X["site"])
    assert not any("site" in pair for pair in model.interactions_)
    assert model.score(X, y) > 0.9
    assert np.std(model.predict_terms(X)["x"] - np.sin(3 * X["x"])) < 0.2


def test_groups_that_the_folds_split_change_nothing(rng):
    X, y, site = shifted_sites(rng)
    model = AdditiveRegressor(cv=list(KFold(3, shuffle=True, random_state=0).split(X)))
    assert_allclose(model.fit(X, y, groups=site).predict(X), model.fit(X, y).predict(X))


def test_the_groups_labels_change_nothing(rng):
    X, y, site = shifted_sites(rng)
    names = np.array([f"s{number}" for number in rng.permutation(40)])[site]
    cv = [
        (np.flatnonzero(site % 3 != k), np.flatnonzero(site % 3 == k)) for k in range(3)
    ]
    one, other = (AdditiveRegressor(cv=cv).fit(X, y, groups=g) for g in (site, names))
    assert_allclose(one.predict(X), other.predict(X), atol=1e-3)


@pytest.mark.slow
def test_weak_pairs_do_not_come_in_behind_true_ones():
    n_false = 0
    for rng in map(np.random.default_rng, range(5)):
        X = pd.DataFrame(rng.uniform(-2, 2, (800, 12)), columns=[*"abcdefghijkl"])
        y = rng.normal(X["a"] * X["b"] + X["c"] * X["d"] + X["e"] * X["f"])
        found = {"".join(pair) for pair in AdditiveRegressor().fit(X, y).interactions_}
        assert found >= {"ab", "cd", "ef"}
        n_false += len(found) - 3
    assert n_false <= 2


def test_a_monotone_column_may_be_in_many_pairs(rng):
    X = pd.DataFrame(rng.integers(0, 2, (900, 5)), columns=[*"bcdef"])
    X.insert(0, "a", rng.uniform(-1, 1, 900))
    y = rng.normal(X["a"] * (X.iloc[:, 1:].sum(axis=1) - 1), 0.2)
    model = AdditiveRegressor(monotonic_cst={"a": 1}, cv=2).fit(X, y)
    assert set(model.interactions_) >= {("a", name) for name in "bcdef"}
    grid = X.iloc[np.arange(60).repeat(50)].assign(
        a=np.tile(np.linspace(-2, 2, 50), 60)
    )
    assert np.diff(model.predict(grid).reshape(60, 50)).min() >= 0
    assert model.score(X, y) > 0.9

"""Searches along one variable end in the lowest dip, and not in the nearest."""

import importlib
from pathlib import Path

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression, Ridge, RidgeCV
from sklearn.metrics import mean_squared_error
from sklearn.model_selection import KFold, LeaveOneOut, TimeSeriesSplit

from skbilevel import BilevelSearchCV, Penalty, SampleWeight

pytestmark = pytest.mark.filterwarnings("ignore:The best penalty")


@pytest.fixture
def dips(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[3] / "benchmarks")
    return importlib.import_module("dips")


@pytest.mark.parametrize("seed", [23, 24, 25])
def test_a_ridge_meets_a_fine_grid(dips, seed):
    assert dips.excess(dips.draw(seed, False)) < 2e-3


@pytest.mark.parametrize("seed", [23, 183, 193, 283, 434])
def test_a_logistic_regression_meets_a_fine_grid(dips, seed):
    assert dips.excess(dips.draw(seed, True)) < 2e-3


def test_the_reference_is_scikit_learns_own_fit(dips):
    X, y, folds, _ = table = dips.draw(3, True)
    model, losses = LogisticRegression(C=0.1, solver="newton-cholesky", tol=1e-10), []
    for train, test in folds:
        margins = model.fit(X[train], y[train]).decision_function(X[test])
        losses.append(np.logaddexp(0, margins * (1 - 2 * y[test])).mean())
    found = dips.held_out_losses(table, np.array([1e3, 10.0]))[-1]
    assert found == pytest.approx(np.mean(losses), rel=1e-4)


@pytest.mark.parametrize("cv", [5, LeaveOneOut()])
@pytest.mark.parametrize("scoring", [None, "neg_mean_squared_error"])
def test_a_signal_in_the_difference_of_two_columns(rng, cv, scoring):
    X, hidden = rng.normal(size=(200, 30)), rng.normal(size=200)
    X[:, 1] = X[:, 0] + 1e-3 * hidden
    y = X[:, 2] + 3 * hidden + rng.normal(size=200)
    search = BilevelSearchCV(Ridge(), cv=cv, scoring=scoring).fit(X, y)
    assert -search.best_score_ < 2  # the nearest dip has about 10


def test_a_short_half_life_beyond_a_season(rng):
    X, season = rng.normal(size=(1800, 3)), np.sin(2 * np.pi * np.arange(1800) / 800)
    y = X.sum(axis=1) + 3 * season + rng.normal(size=1800)
    cv = TimeSeriesSplit(5, test_size=40)

    def error(half_life):
        errors = []
        for train, test in cv.split(X):
            weights = 0.5 ** ((train.max() - train) / half_life)
            model = Ridge(10).fit(X[train], y[train], weights / weights.mean())
            errors.append(mean_squared_error(y[test], model.predict(X[test])))
        return np.mean(errors)

    search = BilevelSearchCV(Ridge(10), SampleWeight("recency"), cv=cv).fit(X, y)
    assert error(search.half_life_) < 1.01 * min(map(error, np.geomspace(2, 1e4, 8)))


@pytest.mark.parametrize("columns", [slice(None), slice(3)])
@pytest.mark.parametrize("include_trusted", [True, False])
def test_a_source_in_other_units_is_dropped(rng, columns, include_trusted):
    shops = np.repeat(["own", "north", "south", "test"], [40, 500, 500, 2000])
    X = rng.normal(size=(len(shops), 10))
    y = X.sum(axis=1) + rng.normal(size=len(shops))
    X[shops == "south", columns] *= 100
    own, north, test = (shops == name for name in ("own", "north", "test"))
    others = north | (shops == "south")
    tune = [Penalty(), SampleWeight("source", include_trusted=include_trusted)]
    search = BilevelSearchCV(Ridge(), tune)
    search.fit(X[others], y[others], sources=shops[others], X_val=X[own], y_val=y[own])
    sound = RidgeCV().fit(X[north], y[north])
    ours, theirs = (
        mean_squared_error(y[test], m.predict(X[test])) for m in (search, sound)
    )
    assert ours < 1.2 * theirs


def test_the_level_leaves_a_plateau_of_borrowed_rows_in_other_units(rng):
    X = rng.normal(size=(2540, 10))
    y = X.sum(axis=1) + rng.normal(size=2540)
    X[:500] *= 1e4
    search = BilevelSearchCV(Ridge(), SampleWeight(None, include_trusted=True))
    search.fit(X[:500], y[:500], X_val=X[500:540], y_val=y[500:540])
    alone = Ridge().fit(X[500:540], y[500:540])
    ours, theirs = (
        mean_squared_error(y[540:], m.predict(X[540:])) for m in (search, alone)
    )
    assert ours < 1.2 * theirs


def test_a_wide_ridge_with_a_weak_signal(dips):
    rng = np.random.default_rng(58)
    X = rng.normal(size=(50, 5)) @ rng.normal(size=(5, 1000))
    X += rng.normal(size=X.shape)
    y = rng.normal(size=50) + 0.1 * X[:, 0]
    folds = list(KFold(5, shuffle=True, random_state=0).split(X))
    assert dips.excess(dips.Draw(X, y, folds, ())) < 2e-3

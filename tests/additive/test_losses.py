"""Additive models whose loss has a parameter to find."""

import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skbilevel import AdditiveRegressor, HuberLoss
from tests.additive.tables import mixed_table, through_skops


def draw(loss, n_rows, rng, theta=2.0):
    """Return a table with an offset, its true margins, and a target."""
    X, effects = mixed_table(n_rows, int(rng.integers(1000)))
    X["base"] = rng.normal(1, 0.5, n_rows)
    margins = (sum(effects.values()) + X["base"]).to_numpy()
    if loss == "negative_binomial":
        return X, margins, rng.poisson(rng.gamma(theta, np.exp(margins) / theta))
    errors = 15 * rng.choice([-1, 1], n_rows) * (np.arange(n_rows) % 25 == 0)
    return X, margins, rng.normal(margins + errors, 0.5)


@pytest.mark.parametrize("loss", ["huber", "negative_binomial"])
def test_all_the_reports_hold(loss, rng):
    (X, _, y), (new, margins, y_new) = (draw(loss, n, rng) for n in (1500, 3000))
    model = through_skops(AdditiveRegressor(loss, offset="base", cv=3).fit(X, y))
    link = np.log if loss == "negative_binomial" else np.positive
    assert np.std(link(model.predict(new)) - margins) < 0.12
    low, high = link(model.predict_interval(new, kind="mean").T)
    assert np.mean((low < margins) & (margins < high)) > 0.88
    assert np.median(high - low) < 0.6
    low, high = model.predict_interval(new, 0.8).T
    assert 0.76 < np.mean((low <= y_new) & (y_new <= high)) < 0.9
    terms = pd.DataFrame(model.summary()).set_index("term")
    assert terms.loc["flag", "p_value"] < 1e-6 < 0.01 < terms.loc["noise", "p_value"]
    with closing(sqlite3.connect(":memory:")) as database:
        new[:50].to_sql("rows", database)
        found = pd.read_sql(model.to_sql("rows"), database)["prediction"]
    assert_allclose(found, model.predict(new[:50]), rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("theta", [0.5, 10])
def test_theta_is_found(theta, rng):
    X, _, y = draw("negative_binomial", 6000, rng, theta)
    model = AdditiveRegressor("negative_binomial", offset="base", interactions=0).fit(
        X, y
    )
    assert model.loss_.theta == pytest.approx(theta, rel=0.12)
    assert model.summary().dispersion == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("loss", ["huber", HuberLoss(1.0)], ids=str)
def test_gross_errors_cost_little_in_any_units(loss, rng):
    X, margins, y = draw("huber", 400, rng)

    def errors(own, unit):
        model = AdditiveRegressor(own, cv=3, interactions=0).fit(X, unit * y)
        return model.predict(X) / unit - margins

    robust = errors(loss, 1)
    assert np.std(robust) < 0.4 * np.std(errors("squared_error", 1))
    assert_allclose(
        errors(loss if loss == "huber" else HuberLoss(1e6), 1e6), robust, atol=0.01
    )


@pytest.mark.parametrize(
    ("loss", "limit"), [("huber", "squared_error"), ("negative_binomial", "poisson")]
)
def test_clean_rows_give_the_limit(loss, limit, rng):
    X, margins, _ = draw(loss, 800, rng)
    y = rng.normal(margins) if loss == "huber" else rng.poisson(np.exp(margins))
    found, expected = (AdditiveRegressor(own, cv=3).fit(X, y) for own in (loss, limit))
    assert_allclose(found.predict(X), expected.predict(X), rtol=1e-3, atol=1e-3)
    assert min(vars(found.loss_).values()) > 1000
    assert expected.loss_ == limit


@pytest.mark.parametrize("loss", ["poisson", "negative_binomial"])
def test_no_events_at_all_give_a_mean_of_zero(loss, rng):
    X = rng.normal(size=(60, 2))
    assert_allclose(
        AdditiveRegressor(loss, cv=2).fit(X, np.zeros(60)).predict(X), 0, atol=1e-9
    )

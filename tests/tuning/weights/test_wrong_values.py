import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.linear_model import (
    GammaRegressor,
    PoissonRegressor,
    Ridge,
    TweedieRegressor,
)
from sklearn.model_selection import PredefinedSplit, TimeSeriesSplit
from sklearn.pipeline import make_pipeline

from skbilevel import AdditiveFeatures, BilevelSearchCV, SampleWeight

N_ROWS = 600
NEWTON = {"alpha": 1e-3, "solver": "newton-cholesky", "tol": 1e-9}
TARGETS = {
    "normal": (Ridge(), lambda rng, s: rng.normal(s)),
    "offset": (Ridge(), lambda rng, s: rng.normal(1e5 + 20 * s)),
    "lognormal": (Ridge(), lambda rng, s: rng.lognormal(s)),
    "ratings": (Ridge(), lambda rng, s: np.minimum(rng.normal(4.5 + s).round(), 5)),
    "zero_one": (Ridge(), lambda rng, s: rng.logistic(2 * s) > 3),
    "counts": (PoissonRegressor(**NEWTON), lambda rng, s: rng.poisson(np.exp(s - 2.4))),
    "gamma": (GammaRegressor(**NEWTON), lambda rng, s: rng.gamma(2, 1e5 * np.exp(s))),
    "claims": (
        TweedieRegressor(power=1.5, **NEWTON),
        lambda rng, s: rng.gamma(rng.poisson(np.exp(s - 2)), 1000),
    ),
}


def make(name, rng, n_rows=N_ROWS):
    model, draw = TARGETS[name]
    X = rng.normal(size=(n_rows, 3))
    return clone(model), X, np.asarray(draw(rng, X @ [0.4, -0.25, 0.15]), float)


def clean(model, X, y, cv=None, **data):
    options = {} if cv is None else {"cv": cv}
    return BilevelSearchCV(model, "sample_weight", **options).fit(X, y, **data)


def dropped(search):
    return search.sample_weight_ == 0


@pytest.mark.parametrize("name", TARGETS)
def test_a_clean_target_gets_the_plain_model(name, rng):
    model, X, y = make(name, rng)
    search = clean(model, X, y)
    assert_allclose(search.sample_weight_, 1)
    assert_allclose(search.predict(X), model.fit(X, y).predict(X), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("name", ["counts", "claims"])
def test_a_few_events_are_no_errors(name, rng):
    for _ in range(3):
        assert_allclose(clean(*make(name, rng, 50)).sample_weight_, 1)


@pytest.mark.parametrize("errors", ["sentinel", "any_size"])
@pytest.mark.parametrize("name", TARGETS)
def test_gross_errors_give_the_model_of_the_other_rows(name, errors, rng):
    model, X, y = make(name, rng)
    is_wrong = rng.random(N_ROWS) < 0.1
    sizes = 999 if errors == "sentinel" else 10 ** rng.uniform(2, 6, N_ROWS)
    search = clean(model, X, y + is_wrong * sizes * y.std())
    assert dropped(search)[is_wrong].all()
    oracle = model.fit(X[~is_wrong], y[~is_wrong]).predict(X)
    assert np.mean((search.predict(X) - oracle) ** 2) < 0.01 * y.var()


@pytest.mark.parametrize("name", ["normal", "offset", "counts", "gamma"])
def test_finds_a_single_error(name, rng):
    model, X, y = make(name, rng)
    y[7] += 200 * y.std()
    assert_array_equal(np.flatnonzero(dropped(clean(model, X, y))), [7])


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize("wrong_rows", [[], [0, 100, 200, 300]])
def test_a_rare_category_is_no_error_but_may_hold_one(wrong_rows, container, rng):
    _, X, y = make("normal", rng)
    is_rare = np.arange(N_ROWS) < 10
    y += 30 * is_rare
    y[wrong_rows] = 1e5
    search = clean(Ridge(10.0), container(np.column_stack([X, is_rare])), y)
    assert_array_equal(np.flatnonzero(dropped(search)), wrong_rows)


@pytest.mark.parametrize("is_predictable", [True, False])
def test_a_second_mode_that_the_columns_predict_is_kept(is_predictable, rng):
    model, X, y = make("normal", rng, 2000)
    is_high = (X[:, 0] * is_predictable + rng.normal(size=2000)).argsort()[-60:]
    y[is_high] = rng.normal(8, 0.3, 60)
    assert dropped(clean(model, X, y))[is_high].mean() == (0 if is_predictable else 1)


def test_a_row_far_out_in_x_is_no_error(rng):
    model, X, y = make("normal", rng)
    X[0, 0] = 300
    assert_allclose(clean(model, X, y).sample_weight_, 1)


def test_an_error_in_any_target_drops_the_row(rng):
    model, X, y = make("normal", rng)
    Y = np.column_stack([np.zeros(N_ROWS), 1e4 * y, rng.normal(X[:, 0], 0.1)])
    Y[:20, 1], Y[20:40, 2] = 1e6, -99
    assert_array_equal(dropped(clean(model, X, Y)), np.arange(N_ROWS) < 40)


@pytest.mark.parametrize("model", [Ridge(), PoissonRegressor()])
def test_a_constant_target_keeps_its_weights(model, rng):
    search = clean(model, rng.normal(size=(50, 2)), np.full(50, 3.0))
    assert_allclose(search.sample_weight_, 1)


@pytest.mark.parametrize("n_rows", [5, 6, 10])
def test_a_handful_of_rows_keep_their_weights(n_rows, rng):
    assert_allclose(clean(*make("normal", rng, n_rows)).sample_weight_, 1)


def test_finds_errors_in_the_oldest_and_newest_rows(rng):
    model, X, y = make("normal", rng)
    y[::15] = -999
    search = clean(model, X, y, TimeSeriesSplit(3))
    assert_array_equal(dropped(search), y == -999)


@pytest.mark.parametrize("n_wrong", [0, 50])
def test_finds_errors_beside_a_held_out_set(n_wrong, rng):
    model, X, y = make("normal", rng)
    y[:n_wrong] = -999
    search = clean(model, X[:500], y[:500], X_val=X[500:], y_val=y[500:])
    assert_array_equal(dropped(search), np.arange(500) < n_wrong)


def test_integer_weights_act_as_copies(rng):
    model, X, y = make("normal", rng, 200)
    y[:20] += rng.uniform(10, 50, 20)
    counts, folds = rng.integers(0, 4, 200), np.arange(200) % 5
    rows = np.repeat(np.arange(200), counts)
    weighted = clean(model, X, y, PredefinedSplit(folds), sample_weight=counts)
    copied = clean(model, X[rows], y[rows], PredefinedSplit(folds[rows]))
    assert_array_equal(dropped(copied), rows < 20)
    assert_allclose(weighted.predict(X), copied.predict(X), atol=1e-3)


@pytest.mark.parametrize("name", ["normal", "lognormal", "counts", "claims"])
def test_large_weights_do_not_make_chance_significant(name, rng):
    search = clean(*make(name, rng), sample_weight=np.full(N_ROWS, 1000.0))
    assert np.ptp(search.sample_weight_) < 1e-6


def regime(name, rng, n_rows=1000):
    """Return a table, its true means, and a mask of the rows that the regime raises."""
    X = pd.DataFrame(rng.normal(size=(n_rows, 2)), columns=["a", "b"])
    if name == "hinge":
        extra = 40 * np.maximum(X["b"] - 1.5, 0)
    else:
        X["day"] = pd.date_range("2018-01-01", periods=n_rows, freq="2D")
        extra = 40.0 * (X["day"].dt.month == 12)
    return X, (X["a"] + extra).to_numpy(), extra.to_numpy() > 10


@pytest.mark.parametrize("has_errors", [False, True])
@pytest.mark.parametrize("name", ["hinge", "December"])
def test_a_regime_that_the_model_can_fit_is_kept(name, has_errors, rng):
    X, means, is_raised = regime(name, rng)
    y, is_wrong = rng.normal(means), has_errors & (rng.random(len(X)) < 0.05)
    model = make_pipeline(AdditiveFeatures(), Ridge())
    oracle = BilevelSearchCV(model, "term_penalty").fit(X[~is_wrong], y[~is_wrong])
    search = BilevelSearchCV(model, ["term_penalty", "sample_weight"])
    search.fit(X, np.where(is_wrong, 999, y))
    assert dropped(search)[is_wrong].all()
    assert dropped(search)[is_raised & ~is_wrong].mean() < 0.1
    found, expected = (m.predict(X)[is_raised].mean() for m in (search, oracle))
    assert found == pytest.approx(expected, rel=0.1)


def test_max_noise_drops_only_the_farthest_rows(rng):
    model, X, y = make("normal", rng)
    y[:30] += 100 * np.arange(30, 0, -1) + 1000
    search = BilevelSearchCV(model, SampleWeight(max_noise=0.021)).fit(X, y)
    assert_array_equal(np.flatnonzero(dropped(search)), np.arange(12))


@pytest.mark.parametrize("is_real", [False, True])
def test_trusted_rows_that_are_as_far_off_overrule_the_cleaning(is_real, rng):
    model, X, y = make("normal", rng)
    is_far = (np.arange(N_ROWS) % 10 == 0) & (is_real | (np.arange(N_ROWS) < 400))
    y += 50 * is_far
    search = clean(model, X[:400], y[:400], X_val=X[400:], y_val=y[400:])
    assert_array_equal(dropped(search), is_far[:400] & (not is_real))

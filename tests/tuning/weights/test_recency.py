import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression, PoissonRegressor, Ridge
from sklearn.metrics import mean_poisson_deviance
from sklearn.model_selection import (
    BaseCrossValidator,
    KFold,
    TimeSeriesSplit,
    cross_validate,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skbilevel import BilevelSearchCV, SampleWeight
from skbilevel.tuning.data.forward import forward_splits
from tests.samples import central_differences, held_out_loss, output

RECENCY, N_ROWS = SampleWeight("recency"), 600
NEWTON = {"solver": "newton-cholesky", "tol": 1e-12}
MODELS = {
    "real": (Ridge(), lambda rng, s: rng.normal(s)),
    "label": (LogisticRegression(**NEWTON), lambda rng, s: rng.logistic(2 * s) > 0),
    "count": (
        PoissonRegressor(alpha=0.01, **NEWTON),
        lambda rng, s: rng.poisson(np.exp(1 + s / 2)),
    ),
}


def drifting(kind="real", turn=2.0, seed=0):
    """Return a model, and rows whose slopes turn by this angle from first to last."""
    rng, (model, draw) = np.random.default_rng(seed), MODELS[kind]
    X, angles = rng.normal(size=(N_ROWS, 4)), np.linspace(0, turn, N_ROWS)
    return (
        model,
        X,
        draw(rng, 1.5 * (X[:, 0] * np.cos(angles) + X[:, 1] * np.sin(angles))),
    )


def decay(n_rows, half_life):
    weights = 0.5 ** (np.arange(n_rows)[::-1] / half_life)
    return weights / weights.mean()


def forward_loss(model, X, y, half_life):
    losses = []
    for train, test in TimeSeriesSplit().split(X):
        fitted = clone(model).fit(X[train], y[train], decay(len(train), half_life))
        if isinstance(model, PoissonRegressor):
            losses.append(mean_poisson_deviance(y[test], fitted.predict(X[test])))
        else:
            losses.append(held_out_loss(fitted, X[test], y[test]))
    return np.mean(losses)


@pytest.mark.parametrize("kind", MODELS)
def test_every_backend_finds_the_best_half_life_of_a_grid(kind):
    model, X, y = drifting(kind)
    best = min(forward_loss(model, X, y, each) for each in 2.0 ** np.arange(3, 9))
    for backend in ("aid", "f2ba", "stable"):
        search = BilevelSearchCV(model, RECENCY, backend=backend).fit(X, y)
        found = forward_loss(model, X, y, search.half_life_)
        assert -search.best_score_ == pytest.approx(found, rel=1e-4)
        assert found < 1.0002 * best
    assert_allclose(search.sample_weight_, decay(N_ROWS, search.half_life_), atol=1e-12)
    again = clone(search.best_estimator_).fit(X, y, search.sample_weight_)
    assert_allclose(output(search, X), output(again, X), atol=1e-6)


@pytest.mark.filterwarnings("ignore:The search fell short")
@pytest.mark.parametrize(
    ("backend", "n_iter"), [("aid", 1), ("f2ba", 1), ("stable", 4)]
)
def test_the_hypergradient_matches_differences_of_sklearns_fits(backend, n_iter):
    model, X, y = drifting("count")
    search = BilevelSearchCV(model, RECENCY, backend=backend, max_iter=n_iter, tol=1e-9)
    result = search.fit(X, y).result_

    def loss(x):
        return forward_loss(model, X, y, (N_ROWS - 1) / np.expm1(x[0]))

    assert result.x > 0
    assert_allclose(result.jac, central_differences(loss, result.x, 1e-3), rtol=1e-3)


@pytest.mark.parametrize("kind", ["real", "count"])
def test_the_half_life_and_the_penalty_are_tuned_together(kind):
    model, X, y = drifting(kind)
    search = BilevelSearchCV(model, ["penalty", RECENCY]).fit(X, y)
    best, half_life = search.best_estimator_, search.half_life_
    found = forward_loss(best, X, y, half_life)
    assert -search.best_score_ == pytest.approx(found, rel=1e-4)
    for factor in (0.7, 1.4):
        other = clone(best).set_params(alpha=factor * best.alpha)
        assert found < forward_loss(other, X, y, half_life)
        assert found < forward_loss(best, X, y, factor * half_life)


@pytest.mark.filterwarnings("ignore:The best penalty")
@pytest.mark.parametrize("penalty", [[], ["penalty"]])
@pytest.mark.parametrize("kind", MODELS)
def test_where_nothing_drifts_the_weights_are_equal(kind, penalty):
    for seed in range(4):
        model, X, y = drifting(kind, turn=0, seed=seed)
        search = BilevelSearchCV(model, [*penalty, RECENCY]).fit(X, y)
        assert search.half_life_ == np.inf
        assert_allclose(search.sample_weight_, 1)
        plain = clone(search.best_estimator_)
        assert -search.best_score_ == pytest.approx(
            forward_loss(plain, X, y, np.inf), 1e-4
        )


def test_one_held_out_row_far_out_in_x_is_no_drift():
    model, X, y = drifting(turn=0)
    X[-1, 2] = 2000  # any change of that slope decides the whole criterion
    search = BilevelSearchCV(model, RECENCY).fit(X, y)
    objective = search.cv_results_["objective"]
    assert objective.min() < 0.9 * objective[0]
    assert search.half_life_ == np.inf


@pytest.mark.parametrize("has_steps", [False, True])
def test_rows_may_be_in_any_order_and_times_in_any_unit(has_steps, rng):
    model, X, y = drifting()
    model = make_pipeline(StandardScaler(), model) if has_steps else model
    days, order = np.arange(N_ROWS) // 7, rng.permutation(N_ROWS)
    dates = pd.Timestamp("2024-01-01") + pd.to_timedelta(days, "D")
    expected = BilevelSearchCV(model, RECENCY).fit(X, y, times=days)
    for times, unit in [(dates, 1), (1e9 + 24.0 * days, 24)]:
        found = clone(expected).fit(X[order], y[order], times=times[order])
        assert found.half_life_ == pytest.approx(unit * expected.half_life_, rel=1e-3)
        assert_allclose(found.sample_weight_, expected.sample_weight_[order], atol=0.01)


def test_a_pipeline_needs_no_refit():
    model, X, y = drifting(turn=6)
    model = make_pipeline(StandardScaler(), model)
    found, expected = (
        BilevelSearchCV(model, ["penalty", RECENCY], refit=refit).fit(X, y).penalty_
        for refit in (False, True)
    )
    assert_allclose(found, expected)


def test_a_weight_counts_as_copies(rng):
    model, X, y = drifting()
    copies, times = rng.integers(1, 4, N_ROWS), np.arange(N_ROWS)
    rows, splits = times.repeat(copies), list(TimeSeriesSplit().split(X))
    copied = [[np.flatnonzero(np.isin(rows, side)) for side in each] for each in splits]
    first = BilevelSearchCV(model, RECENCY, cv=splits).fit(X, y, copies)
    second = BilevelSearchCV(model, RECENCY, cv=copied).fit(
        X[rows], y[rows], times=rows
    )
    assert first.half_life_ == pytest.approx(second.half_life_, rel=1e-3)
    assert first.sample_weight_.sum() == pytest.approx(copies.sum())


def test_a_half_life_far_below_the_span_does_not_underflow(rng):
    X, y = rng.normal(size=(6000, 1)), rng.normal(size=6000).cumsum()
    splits = [(np.arange(end), [end]) for end in range(500, 6000, 150)]
    search = BilevelSearchCV(Ridge(1e4), RECENCY, cv=splits).fit(X, y)
    assert search.half_life_ < 3
    assert search.predict(X[-1:])[0] == pytest.approx(y[-1], abs=4)


def test_a_held_out_set_can_stand_for_the_future():
    model, X, y = drifting()
    search = BilevelSearchCV(model, RECENCY)
    assert search.fit(X[:500], y[:500], X_val=X[500:], y_val=y[500:]).half_life_ < 100


@pytest.mark.parametrize("n_rows", [6, 17, 60])
def test_without_ties_the_folds_are_sklearns(n_rows):
    found = forward_splits(np.arange(n_rows)[::-1], 5)
    for ours, theirs in zip(found, TimeSeriesSplit().split(range(n_rows)), strict=True):
        for mask, rows in zip(ours, theirs, strict=True):
            assert_array_equal(np.flatnonzero(mask[:][::-1]), rows)


@pytest.mark.parametrize("counts", [[50, 1, 9], [1, 59], [7] * 9])
def test_tied_rows_stay_on_one_side(counts):
    times = np.repeat(np.arange(len(counts)), counts)
    splits = forward_splits(times, 5)
    assert all(times[a[:]].max() < times[b[:]].min() for a, b in splits)
    assert splits[-1][1][:][-1]


@pytest.mark.parametrize(
    ("cv", "times"), [(KFold(), None), (TimeSeriesSplit(), -np.arange(N_ROWS))]
)
def test_folds_that_train_on_the_future_get_a_warning(cv, times):
    model, X, y = drifting()
    with pytest.warns(UserWarning, match="trains on the future"):
        BilevelSearchCV(model, RECENCY, cv=cv).fit(X, y, times=times)


@pytest.mark.parametrize(
    ("tune", "arguments", "message"),
    [
        (RECENCY, {"times": [1, 2]}, "times must hold one time for each of the 600"),
        (RECENCY, {"times": np.zeros(N_ROWS)}, "two distinct times"),
        (RECENCY, {"times": [*range(599), None]}, "times is missing.*position 599"),
        (
            SampleWeight("recency", include_trusted=True),
            {"X_val": np.ones((2, 4)), "y_val": [0, 1]},
            "append those rows",
        ),
    ],
)
def test_refuses(tune, arguments, message):
    model, X, y = drifting()
    with pytest.raises(ValueError, match=message):
        BilevelSearchCV(model, tune).fit(X, y, **arguments)


class ByTime(BaseCrossValidator):
    __metadata_request__split = {"times": True}  # noqa: RUF012

    def split(self, X, y=None, groups=None, times=None):
        yield np.flatnonzero(times < 500), np.flatnonzero(times >= 500)

    def get_n_splits(self, X=None, y=None, groups=None, times=None):
        return 1


def test_times_are_routed_to_the_search_and_to_whatever_asks_for_them():
    model, X, y = drifting()
    X, y, times = X[::-1], y[::-1], np.arange(N_ROWS)[::-1]
    with sklearn.config_context(enable_metadata_routing=True):
        plain, recent = (
            BilevelSearchCV(model, tune, cv=ByTime()).fit(X, y, times=times)
            for tune in ("penalty", RECENCY)
        )
        outer = cross_validate(
            BilevelSearchCV(model, RECENCY),
            X,
            y,
            cv=ByTime(),
            params={"times": times},
            return_estimator=True,
        )
    assert recent.best_score_ > plain.best_score_
    assert outer["estimator"][0].sample_weight_.argmax() == 0


@pytest.mark.parametrize("typos", [["2204-05-15"], ["2026-05-15", "2240-01-01"]])
def test_mistyped_dates_are_named_and_do_not_take_the_weight(rng, typos):
    X = rng.normal(size=(1000, 3))
    y = X[:, 0] * np.linspace(0, 3, 1000) + rng.normal(size=1000)
    days = np.datetime64("2023-01-01") + np.arange(1000)
    search = BilevelSearchCV(Ridge(), SampleWeight("recency"))
    clean = search.fit(X, y, times=days).coef_
    days[500 : 500 + len(typos)] = typos
    with pytest.warns(UserWarning, match=r"rows \[500.*far beyond"):
        search.fit(X, y, times=days)
    assert np.abs(search.coef_ - clean).max() < 0.15

from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.compose import ColumnTransformer
from sklearn.linear_model import LogisticRegression, PoissonRegressor, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils import Bunch

from skbilevel import AdditiveFeatures, AdditiveRegressor, BilevelSearchCV
from skbilevel.plot import ContributionDisplay, TermDisplay
from tests.additive.tables import COLOURS, additive_search, regression


@pytest.fixture(autouse=True)
def _close_figures():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def fitted():
    return additive_search().fit(*regression())


def assert_is_a_sine(effect):
    assert np.std(effect.effect[:, 0] - np.sin(effect.grid_values[0])) < 0.15


def test_panels_show_the_true_effects_by_importance(fitted):
    display = TermDisplay.from_estimator(fitted, *regression())
    titles = [ax.get_title().split()[0] for ax in display.axes_]
    assert titles == list(fitted.term_importances_)
    colour, wave = display.effects[:2]
    levels = [label.get_text() for label in display.axes_[0].get_xticklabels()]
    assert np.std(colour.effect[:, 0] - [COLOURS[level] for level in levels]) < 0.05
    x, y = display.axes_[1].lines[1].get_data()
    assert np.std(y - np.sin(x)) < 0.08
    places, residuals = wave.residuals
    assert np.std(residuals - np.sin(places)) < 0.12


FORMS = {
    "polars": lambda X: pl.DataFrame(X.to_dict("list")),
    "objects": lambda X: X.to_numpy(),
    "numbers": lambda X: X[["wave", "flag"]].to_numpy(float),
    "sparse": lambda X: sparse.csr_array(X[["wave", "flag"]].to_numpy(float)),
}


@pytest.mark.parametrize("form", FORMS)
def test_any_table_is_drawn_on_its_own_axes(form):
    X, y = regression(1000)
    X = FORMS[form](X)
    display = TermDisplay.from_estimator(additive_search().fit(X, y), X, y)
    assert_is_a_sine(next(e for e in display.effects if e.name in ("wave", "x0")))


def test_the_axis_is_the_column_before_any_scaling():
    X, y = regression()
    scaled = make_pipeline(StandardScaler(), AdditiveFeatures())
    blocks = [("a", scaled, ["wave", "income"]), ("b", OneHotEncoder(), ["colour"])]
    search = additive_search(features=ColumnTransformer(blocks)).fit(X, y)
    effects = {e.name: e for e in TermDisplay.from_estimator(search, X).effects}
    assert set(effects) == {"wave", "income", "b"}
    assert_is_a_sine(effects["wave"])


@pytest.mark.slow
def test_pairs_dates_and_gaps_are_drawn(rng):
    X, y = regression()
    X["day"] = pd.Timestamp("2020") + pd.to_timedelta(rng.integers(0, 999, 300), "D")
    X.loc[::9, "wave"] = np.nan
    features = AdditiveFeatures(interactions=[("wave", "income"), ("wave", "colour")])
    search = additive_search(PoissonRegressor(), features).fit(X, np.exp(y))
    display = TermDisplay.from_estimator(search, X, np.exp(y))
    display.figure_.canvas.draw()
    effects = {effect.name: effect for effect in display.effects}
    assert effects["wave x colour"].effect.shape[1:] == (3, 1)
    assert effects["day"].grid_values[0].dtype.kind == "M"
    assert effects["day: day of week"].grid_values[0].tolist() == list(range(7))
    assert_allclose(effects["wave"].missing[0], search.predict_terms(X)["wave"][0])


def test_each_class_has_a_curve():
    X, y = regression()
    labels = np.array(["low", "middle", "top"])[np.digitize(y, [-0.3, 0.8])]
    search = additive_search(LogisticRegression()).fit(X, labels)
    display = TermDisplay.from_estimator(search, X, labels, terms=["wave"])
    assert display.axes_[0].get_legend_handles_labels()[1] == ["low", "middle", "top"]
    assert display.plot(target="top").axes_[0].get_legend_handles_labels()[1] == ["top"]


@pytest.mark.parametrize(
    ("options", "message"),
    [({"terms": ["age"]}, "terms"), ({"n_cols": 0}, "n_cols"), ({"y": [1]}, "y must")],
)
def test_a_bad_argument_is_named(fitted, options, message):
    with pytest.raises(ValueError, match=message):
        TermDisplay.from_estimator(fitted, regression()[0], **options)


def test_a_search_without_terms_is_refused(rng):
    X = rng.normal(size=(40, 2))
    search = BilevelSearchCV(Ridge()).fit(X, rng.normal(X[:, 0]))
    with pytest.raises(ValueError, match="AdditiveFeatures"):
        TermDisplay.from_estimator(search, X)


def test_an_estimator_s_panels_show_its_curves_and_its_pairs():
    X, y = regression(1200)
    X["when"] = pd.date_range("2021-03-01", periods=len(X), freq="h")
    hour, is_weekend = X["when"].dt.hour, X["when"].dt.day_of_week > 4
    y = y + np.sin(hour * np.pi / 12) * (is_weekend - 2 / 7)
    X.loc[::9, "wave"] = np.nan
    model = AdditiveRegressor(cv=2).fit(X, y)
    effects = {e.name: e for e in TermDisplay.from_estimator(model, X, y).effects}
    assert_is_a_sine(effects["wave"])
    assert "missing" in effects["wave"]
    pair = effects["when: day of week x when: time of day"]
    assert pair.labels == ["when: day of week", "when: time of day"]
    days, hours = pair.grid_values
    truth = np.outer((days >= 5) - 2 / 7, np.sin(hours * np.pi / 12))
    assert np.corrcoef(pair.effect.ravel(), truth.ravel())[0, 1] > 0.85


@pytest.fixture(scope="module")
def report():
    rng, n = np.random.default_rng(0), 1000
    a = rng.normal(size=n)
    X = pd.DataFrame({"a": a, "b": a + 0.3 * rng.normal(size=n)})
    X["debt"] = rng.lognormal(9, 1.5, n) * (rng.random(n) < 0.8)
    X["shop"], X["g"] = pd.Categorical(np.arange(n) % 50), rng.choice(["u", "v"], n)
    y = rng.normal(a * np.where(X["g"] == "u", 1, -1) + X["shop"].cat.codes / 25, 0.3)
    model = AdditiveRegressor(interactions=[("a", "b"), ("g", "a")], cv=2)
    return X, model.fit(X, y)


def panel(report, name):
    display = TermDisplay.from_estimator(report[1], report[0], terms=[name])
    display.figure_.canvas.draw()
    return display.axes_[0], display.effects[0]


def test_a_skewed_column_fills_its_axis_and_its_labels_stay_apart(report):
    ax, effect = panel(report, "debt")
    places = ax.transData.transform(np.column_stack([effect.rug] * 2))[:, 0]
    assert places[90] - places[0] > 0.35 * np.ptp(places)
    boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
    assert not any(a.overlaps(b) for a, b in pairwise(boxes))


def test_a_heat_map_leaves_out_the_corners_that_have_no_rows(report):
    ax, effect = panel(report, "a x b")
    shown = ax.collections[0].get_array().reshape(effect.counts.T.shape)
    assert shown.mask[0, -1]
    assert not shown.mask[effect.counts.T > 0].any()


def test_all_levels_are_drawn_and_a_number_by_a_category_is_curves(report):
    assert len(panel(report, "shop")[0].containers[0][0].get_xdata()) == 50
    lines = panel(report, "g x a")[0].lines[1:]
    slopes = {line.get_label(): np.polyfit(*line.get_data(), 1)[0] for line in lines}
    assert slopes == pytest.approx({"u": 1, "v": -1}, abs=0.25)


def test_the_dots_are_weighted_means(fitted):
    X, y = regression()
    weights = np.arange(len(y)) % 2
    display = TermDisplay.from_estimator(
        fitted, X, y + 50 * (1 - weights), sample_weight=weights, terms=["wave"]
    )
    places, residuals = display.effects[0].residuals
    assert np.abs(residuals - np.sin(places)).max() < 0.5


def test_one_row_s_bars_lead_to_its_prediction(report):
    X, model = report
    display = ContributionDisplay.from_estimator(model, X[3:4], max_terms=3)
    last = display.ax_.patches[-1]
    assert last.get_x() + last.get_width() == pytest.approx(model.predict(X[3:4])[0])
    assert len(display.ax_.patches) == 4
    assert "shop = 3" in display.contributions
    with pytest.raises(ValueError, match="one row"):
        ContributionDisplay.from_estimator(model, X)


@pytest.fixture(scope="module")
def visits():
    rng, n = np.random.default_rng(0), 1000
    days = pd.to_timedelta(rng.integers(0, 1100, n), "D")
    X = pd.DataFrame({"day": pd.Timestamp("2020") + days, "size": rng.normal(size=n)})
    dates = X["day"].dt
    y = rng.poisson(
        3 * np.exp((dates.day_of_week == 2) + (dates.month == 7) + X["size"] / 3)
    )
    X.loc[:1, "size"] = [30, 40]
    pairs = [("size", "day: day of week")]
    return X, y, AdditiveRegressor("poisson", interactions=pairs, cv=2).fit(X, y)


@pytest.mark.parametrize(
    ("term", "peak"), [("day: day of week", "Wed"), ("day: time of year", "Jul")]
)
def test_weekdays_and_months_have_their_names(visits, term, peak):
    X, _, model = visits
    (ax,) = TermDisplay.from_estimator(model, X, terms=[term]).axes_
    x, y = ax.lines[1].get_data()
    nearest = np.abs(ax.get_xticks() - x[y.argmax()]).argmin()
    assert ax.get_xticklabels()[nearest].get_text() == peak


def test_the_scale_of_the_response_shows_factors(visits, report):
    X, y, model = visits
    display = TermDisplay.from_estimator(model, X, y, scale="response")
    names = [effect.name for effect in display.effects]
    number = names.index("day: day of week")
    rates = display.axes_[number].lines[1].get_ydata()
    assert_allclose(rates, np.exp(display.effects[number].effect[:, 0]))
    assert rates[2] > 2 * np.median(rates)
    assert display.axes_[0].get_ylabel() == "rate ratio"
    plain = TermDisplay.from_estimator(
        report[1], report[0], terms="g", scale="response"
    )
    assert plain.axes_[0].get_ylabel() == "effect"
    with pytest.raises(ValueError, match="scale"):
        display.plot(scale="odds")


@pytest.mark.parametrize(
    ("model", "name"),
    [
        (LogisticRegression(), "odds ratio"),
        (PoissonRegressor(), "rate ratio"),
        (Ridge(), "effect"),
    ],
)
def test_a_search_has_the_scale_of_its_link(model, name):
    X, y = regression()
    search = additive_search(model).fit(X, 1 * (y > 0))
    display = TermDisplay.from_estimator(search, X, terms=1, scale="response")
    assert display.axes_[0].get_ylabel() == name


def test_far_rows_set_no_limit(visits):
    X, _, model = visits
    (ax,) = TermDisplay.from_estimator(model, X, terms=["size"]).axes_
    assert 2.5 < ax.get_xlim()[1] < 6
    effect = np.array([1, 1, 1, 1, 50.0])[:, None]
    curve = Bunch(
        name="a", dof=1, grid_values=[np.array([0, 1, 2, 3, 99.0])], labels=[""]
    )
    curve.update(
        effect=effect, std=0 * effect, rug=np.append(np.linspace(0, 3, 100), 99)
    )
    assert TermDisplay([curve]).plot().axes_[0].get_ylim()[1] < 2


def test_narrow_panels_keep_their_titles_and_ticks_apart(visits):
    X, _, model = visits
    _, axes = plt.subplots(1, 3, figsize=(3.5, 2))
    terms = ["day", "day: time of year", "day: day of week"]
    TermDisplay.from_estimator(model, X, terms=terms, ax=axes).figure_.canvas.draw()
    for texts in ([ax.title for ax in axes], axes[0].get_xticklabels()):
        boxes = [text.get_window_extent().padded(-1) for text in texts]
        assert not any(a.overlaps(b) for a, b in pairwise(boxes))

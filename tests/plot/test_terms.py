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

from skbilevel import AdditiveFeatures, AdditiveRegressor, BilevelSearchCV
from skbilevel.plot import TermDisplay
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

"""Later batches, and the folds of a search, obey what was learned from all the rows."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import make_column_transformer
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge
from sklearn.model_selection import GroupKFold, KFold
from sklearn.pipeline import make_pipeline, make_union

from skbilevel import AdditiveFeatures, BilevelSearchCV
from skbilevel.plot import TermDisplay
from tests.additive.tables import additive_search


@pytest.fixture(scope="module")
def table():
    rows = np.arange(60)
    days = pd.Timestamp("2021-01-01") + pd.to_timedelta(rows * 17, "D")
    X = pd.DataFrame(
        {
            "price": [f"{1000 + 37.5 * j:,.2f} €" for j in rows],
            "sold": days.strftime("%d/%m/%Y"),
            "town": np.array(["Ely", "Rye", "New York"])[rows % 3],
            "stage": np.array([1, 2, "3a"], dtype=object)[rows // 2 % 3],
            "post": np.array(["01234", "10115"])[rows // 3 % 2],
            "depth": np.where(rows % 7, rows % 11, -999),
            "same": 1,
        }
    )
    X.loc[3, "price"] = "?"
    return X


@pytest.fixture(scope="module")
def features(table):
    return AdditiveFeatures().fit(table)


def test_the_schema_can_be_read(features):
    assert features.schema_ == {
        "price": "numbers in '€'; decimal point; missing as '?'",
        "sold": "dates; day first; time of year; day of week",
        "town": "3 levels",
        "stage": "3 levels",
        "post": "2 levels",
        "depth": "numbers; missing as -999",
        "same": "numbers; no term",
    }


def test_a_row_alone_gives_what_it_gives_in_a_batch(table, features):
    alone = [features.transform(table[j : j + 1].infer_objects()) for j in range(12)]
    assert_array_equal(np.vstack(alone), features.transform(table)[:12])


@pytest.mark.parametrize(
    "change",
    [
        {"price": lambda X: (1000 + 37.5 * X.index).where(X.index != 3)},
        {"price": lambda X: X["price"].replace("?", "#N/A")},
        {"sold": lambda X: pd.to_datetime(X["sold"], dayfirst=True)},
        {"sold": lambda X: pd.to_datetime(X["sold"], dayfirst=True).astype(str)},
        {"town": lambda X: " " + X["town"].str.upper()},
        {"town": lambda X: X["town"].astype("category")},
        {"stage": lambda X: X["stage"].astype(str)},
        {"post": lambda X: X["post"].astype(float)},
        {"depth": lambda X: X["depth"].astype(str)},
    ],
)
def test_a_batch_may_be_written_otherwise(table, features, change):
    assert_array_equal(
        features.transform(table.assign(**change)), features.transform(table)
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"price": "5 kg"}, "'price' holds text in 60 of its rows, such as '5 kg'"),
        ({"price": "1.234,5"}, "'price' holds text.*decimal point"),
        ({"sold": "12/25/2021"}, "'sold' holds text.*day first"),
        ({"depth": "1,234"}, "'depth' holds text"),
        (
            {"depth": pd.Timedelta(days=1)},
            "'depth' holds durations, but it held numbers",
        ),
    ],
)
def test_a_batch_that_means_something_else_is_refused(table, features, change, message):
    with pytest.raises(ValueError, match=message):
        features.transform(table.assign(**change))


def test_a_few_unreadable_cells_are_missing_and_named(table, features):
    batch = table[:4].assign(price=["ask", "?", None, "n/a"])
    with pytest.warns(UserWarning, match="'price' holds text in 1 of.*'ask'"):
        design = features.transform(batch)
    assert_array_equal(design, features.transform(batch.assign(price=np.nan)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"town": "Wem"}, "'town', 100%.*'Wem'"),
        ({"depth": None}, "'depth', 100%.*missing"),
    ],
)
def test_a_column_that_a_batch_loses_is_named(table, features, change, message):
    with pytest.warns(UserWarning, match=message):
        features.transform(table.assign(**change))


def test_a_level_that_could_be_two_is_matched_to_neither():
    features = AdditiveFeatures(categorical=[0]).fit([["ab"], ["AB"], ["c"]])
    design = features.transform([["Ab"], ["ab "], ["C"]])
    assert_array_equal(design, [[0, 0, 0], [0, 1, 0], [0, 0, 1]])


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([f"note {j}" for j in range(300)], "'x0' varies, but gives no term"),
        ([2**60 + j for j in range(300)], "'x0' varies.*rounding"),
        ([f"note {min(j, 200)}" for j in range(300)], "'x0', 67% of the rows"),
    ],
)
def test_a_column_that_fit_loses_is_named_once(cells, message, rng):
    X = [[cell, rng.normal()] for cell in cells]
    with pytest.warns(UserWarning, match=message) as caught:
        additive_search().fit(X, rng.normal([row[1] for row in X]))
    assert len(caught) == 1


STEPS = {
    "first": AdditiveFeatures,
    "block": lambda: make_column_transformer((AdditiveFeatures(), ["day"])),
    "remainder": lambda: make_column_transformer(
        ("drop", []), remainder=AdditiveFeatures()
    ),
    "union": lambda: make_union(make_pipeline(AdditiveFeatures())),
}


@pytest.mark.parametrize("refit", [True, False])
@pytest.mark.parametrize("step", STEPS)
def test_every_fold_obeys_the_schema_of_all_the_rows(step, refit, rng):
    # Only the last row shows that the day comes first.
    days = [f"2021-{m:02}-{d:02}" for m in range(1, 13) for d in range(1, 6)]
    dates = pd.to_datetime([*days, "2021-12-13"])
    y = rng.normal(dates.day_of_year / 30)
    typed, written = (
        additive_search(features=STEPS[step](), cv=KFold(3), refit=refit).fit(X, y)
        for X in (pd.DataFrame({"day": d}) for d in (dates, dates.strftime("%d/%m/%Y")))
    )
    assert_allclose(written.best_score_, typed.best_score_)


def test_the_folds_are_silent_but_the_refit_is_not():
    groups = np.arange(120) % 6
    X = pd.DataFrame({"site": [f"s{j}" for j in groups], "x": np.arange(120.0)})
    search = additive_search(cv=GroupKFold(3)).fit(X, np.sin(X["x"]), groups=groups)
    with pytest.warns(UserWarning, match="'site'"):
        search.predict(X.assign(site="new"))


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("step", STEPS)
def test_rows_of_zero_weight_shape_nothing(step, routing, rng):
    x = rng.uniform(0, 6, 80)
    y, weights = rng.normal(np.sin(x), 0.2), np.r_[np.ones(60), np.zeros(20)]
    X = pd.DataFrame({"day": [*map(str, x[:60]), *"abcdefghij", *map(str, 9 + x[70:])]})
    cv = list(KFold(3).split(x[:60]))
    expected = additive_search(features=STEPS[step](), cv=cv).fit(X[:60], y[:60])
    cv = [(np.r_[train, 60:80], test) for train, test in cv]
    with sklearn.config_context(enable_metadata_routing=routing):
        found = additive_search(features=STEPS[step](), cv=cv).fit(X, y, weights)
    assert_allclose(found.predict(X[:60]), expected.predict(X[:60]), atol=1e-6)


@pytest.mark.parametrize("step", STEPS)
def test_terms_are_traced_through_a_frozen_step(step, rng):
    X = pd.DataFrame({"day": rng.uniform(0, 6, 100)})
    frozen = FrozenEstimator(STEPS[step]().fit(X))
    search = BilevelSearchCV(make_pipeline(frozen, Ridge()), "term_penalty", cv=3)
    assert list(search.fit(X, rng.normal(np.sin(X["day"]))).term_dof_) == ["day"]


def test_text_is_drawn_as_what_it_was_taken_for(table, rng):
    search = additive_search().fit(table, rng.normal(table.index / 10))
    effects = {e.name: e for e in TermDisplay.from_estimator(search, table).effects}
    assert effects["price"].grid_values[0][[0, -1]].tolist() == [1000, 3212.5]
    assert effects["sold"].grid_values[0][0] == np.datetime64("2021-01-01")
    assert effects["depth"].grid_values[0][0] == 0
    assert_allclose(
        effects["depth"].missing[0], search.predict_terms(table)["depth"][0]
    )

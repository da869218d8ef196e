"""Codes, names, containers and targets that could mislead an additive model."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import skops.io
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Ridge
from sklearn.model_selection import GroupKFold
from sklearn.pipeline import make_pipeline

from skbilevel import AdditiveFeatures, AdditiveRegressor, BilevelSearchCV, TweedieLoss
from skbilevel.linear import cone

CODES = {-9: 2, -8: -1, -7: 1}


def main_effects(**settings):
    return AdditiveRegressor(interactions=0, cv=2, **settings)


def coded(rng, codes):
    months = np.append(np.repeat(list(codes), 60), rng.integers(0, 50, 500) * 2)
    truth = [codes.get(each, each / 50) for each in months]
    return pd.DataFrame({"months": months}), truth + 0.2 * rng.normal(size=len(months))


@pytest.mark.parametrize("codes", [CODES, {51: -2}])
def test_declared_codes_keep_their_effects_in_a_monotone_column(rng, codes):
    model = main_effects(monotonic_cst=[1], special_values={"months": [*codes, 999]})
    model.fit(*coded(rng, codes))
    found = model.predict(pd.DataFrame({"months": list(codes)}))
    assert_allclose(found, list(codes.values()), atol=0.15)
    assert (np.diff(model.predict(pd.DataFrame({"months": range(0, 99, 2)}))) > 0).all()


def test_guessed_codes_in_a_monotone_column_are_named(rng):
    X, y = coded(rng, CODES)
    with pytest.warns(UserWarning, match=r"special_values=\{'months': \[-9, -8, -7\]"):
        main_effects(monotonic_cst=[1]).fit(X, y)


def test_an_empty_list_keeps_a_far_value_under_the_constraint(rng):
    X, y = coded(rng, {9999: -2})
    model = main_effects(monotonic_cst=[1], special_values={"months": []}).fit(X, y)
    assert (
        np.diff(model.predict(X.drop_duplicates().sort_values("months"))) >= 0
    ).all()


def test_a_column_of_nothing_but_codes(rng):
    X = pd.DataFrame({"code": np.repeat([-9, -8], 30)})
    model = main_effects(special_values={"code": [-9, -8]})
    assert model.fit(X, y := X["code"] + 0.1 * rng.normal(size=60)).score(X, y) > 0.9


@pytest.mark.parametrize(
    "given", [None, [-9], {"a": ["x"]}, {"a": [np.nan]}, {"c": [1]}]
)
def test_bad_special_values(given):
    with pytest.raises(ValueError, match="special_values"):
        AdditiveFeatures(special_values=given).fit(pd.DataFrame({"a": [1, 2, 3]}))


def test_codes_of_a_column_of_text_are_named():
    with pytest.warns(UserWarning, match="special_values has no effect"):
        AdditiveFeatures(special_values={0: [1]}).fit([["a"], ["b"]])


@pytest.mark.parametrize("is_pipeline", [False, True])
def test_a_column_that_is_named_like_a_pair(rng, is_pipeline):
    X = pd.DataFrame(rng.normal(size=(200, 3)), columns=["a", "b", "a x b"])
    y = X["a"] * X["b"] + 3 * X["a x b"] + 0.3 * rng.normal(size=200)
    model = AdditiveRegressor(interactions=[("a", "b")], cv=2)
    if is_pipeline:
        steps = make_pipeline(AdditiveFeatures(interactions=[("a", "b")]), Ridge())
        model = BilevelSearchCV(steps, "term_penalty", cv=2)
    terms = model.fit(X, y).predict_terms(X)
    assert list(terms)[:2] == ["a x b", "a x b (2)"]
    assert_allclose(sum(terms.values()) + model.term_intercept_, model.predict(X))


@pytest.mark.slow
def test_the_names_of_many_levels_do_not_change_a_pair(rng):
    shop, offer = np.repeat(np.arange(160), 8), rng.choice([-1, 1], 1280)
    y = (shop >= 128) * (2 - shop % 2 * 4) * offer + 0.5 * rng.normal(size=1280)
    found = []
    for numbers in (shop, 159 - shop):
        X = pd.DataFrame({"shop": [f"s{k:03}" for k in numbers], "offer": offer})
        found.append(AdditiveRegressor(interactions=[(0, 1)]).fit(X, y).predict(X))
    assert_allclose(*found, atol=0.05)


def test_a_linear_date_keeps_its_weekdays_in_a_pair(rng):
    date = pd.Timestamp("2021-01-01") + pd.to_timedelta(rng.integers(0, 60, 600), "D")
    X = pd.DataFrame({"date": date, "shop": rng.choice(["a", "b"], 600)})
    truth = (date.day_of_week == 2) * np.where(X["shop"] == "a", 2, -2)
    model = AdditiveRegressor(linear=["date"], cv=2)
    model.fit(X, truth + 0.3 * rng.normal(size=600))
    assert np.std(model.predict(X) - truth) < 0.15


def test_timestamps_under_a_second_apart_are_two_levels():
    stamps = pd.to_datetime(["2021-01-01 00:00:00.1", "2021-01-01 00:00:00.3"] * 2)
    X = pd.DataFrame({"at": pd.Categorical(stamps)})
    assert_allclose(AdditiveFeatures().fit(X).transform(X), np.tile(np.eye(2), (2, 1)))


def test_arrow_keeps_its_names_and_its_periods(rng):
    X = pd.DataFrame({"month": pd.period_range("2000-01", periods=120, freq="M")})
    expected = AdditiveFeatures().fit(X)
    for table in (pa.Table.from_pandas(X), pa.RecordBatch.from_pandas(X)):
        found = AdditiveFeatures().fit(table)
        assert found.schema_ == expected.schema_
        assert_allclose(found.transform(table), expected.transform(X))


def test_a_model_of_the_numbers_of_periods_still_reads_them():
    months = pd.DataFrame({"month": pd.period_range("2000-01", periods=20, freq="M")})
    numbers = pa.table({"month": months["month"].array.asi8})
    step = AdditiveFeatures().fit(numbers)
    assert_allclose(
        step.transform(pa.Table.from_pandas(months)), step.transform(numbers)
    )


@pytest.mark.parametrize("kind", [AdditiveFeatures, main_effects])
def test_a_period_of_pandas_opens_with_skops(rng, kind):
    X = pd.DataFrame({"date": pd.date_range("2021-01-01", periods=60)})
    model = kind(cyclic={"date": pd.Timedelta(days=14)}).fit(X, rng.normal(size=60))
    saved = skops.io.dumps(model)
    loaded = skops.io.loads(saved, trusted=skops.io.get_untrusted_types(data=saved))
    assert loaded.cyclic == model.cyclic
    assert isinstance(model.cyclic["date"], pd.Timedelta)


def test_groups_in_a_frame_of_one_column(rng):
    X, sites = rng.normal(size=(60, 1)), pd.DataFrame({"site": np.arange(60) // 5})
    y, model = X[:, 0] + rng.normal(size=60), AdditiveRegressor(cv=GroupKFold(2))
    expected = model.fit(X, y, groups=sites["site"]).best_score_
    assert model.fit(X, y, groups=sites).best_score_ == pytest.approx(expected)


def test_a_target_in_huge_units_leaves_the_others_their_curves(rng):
    X = rng.uniform(-1, 1, (300, 2))
    truth = np.column_stack([np.sin(5 * X[:, 0]), X[:, 1]])
    y = (truth + 0.3 * rng.normal(size=truth.shape)) * [1, 1e8]
    steps = make_pipeline(AdditiveFeatures(), Ridge())
    for model in (main_effects(), BilevelSearchCV(steps, "term_penalty")):
        assert np.std(model.fit(X, y).predict(X)[:, 0] - truth[:, 0]) < 0.2


def test_an_exposure_in_the_place_of_its_logarithm(rng):
    X = pd.DataFrame(
        {"age": rng.uniform(18, 80, 200), "days": rng.integers(1, 366, 200)}
    )
    y, model = rng.poisson(X["days"] / X["age"]), main_effects(loss="poisson", offset=1)
    with pytest.raises(ValueError, match=r"offset spans.*logarithm"):
        model.fit(X, y)
    assert model.fit(X.assign(days=np.log(X["days"])), y).predict(X[:1]) > 0


def test_a_wide_offset_that_is_right_is_taken(rng):
    X = np.column_stack([rng.normal(size=200), rng.uniform(0, 18, 200)])
    y = rng.gamma(5, np.exp(X[:, 0] / 2 + X[:, 1]) / 5)
    assert main_effects(loss="gamma", offset=1).fit(X, y).score(X, y) > 0.3


@pytest.mark.parametrize("seed", range(3))
def test_premiums_add_up_to_the_claims(seed):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(3000, 6))).add_prefix("x")
    X["region"] = pd.Categorical(rng.integers(0, 100, 3000))
    years = rng.uniform(0.05, 1, 3000)
    claims = rng.gamma(0.3 * rng.poisson(0.08 * years * np.exp(X["x0"] / 2)), 1000)
    model = main_effects(loss=TweedieLoss(1.5), weight_type="precision")
    premiums = model.fit(X, claims / years, years).predict(X)
    assert years @ premiums == pytest.approx(claims.sum(), rel=0.03)


def test_a_constraint_against_the_trend_needs_few_steps(rng, monkeypatch):
    monkeypatch.setattr(cone, "_MAX_ITER", 25)  # or else the fit warns
    X = rng.uniform(-1, 1, (600, 1))
    y = np.floor(3 * X[:, 0]) + 0.2 * rng.normal(size=600)
    assert np.ptp(main_effects(monotonic_cst=[-1]).fit(X, y).predict(X)) < 0.3
    monkeypatch.setattr(cone, "_MAX_ITER", 2)
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        main_effects(monotonic_cst=[-1]).fit(X, y)


@pytest.mark.slow
def test_a_target_with_no_noise_gets_only_the_columns_that_matter(rng):
    X = rng.uniform(-1, 1, (1500, 2))
    model = AdditiveRegressor().fit(X, y := X.max(axis=1))
    assert model.score(X, y) > 0.9995
    assert sum(model.term_dof_.values()) < 400

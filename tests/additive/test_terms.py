"""Which terms a column gets, and whether they can follow its effect."""

import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import PoissonRegressor

from skbilevel import AdditiveFeatures
from tests.additive.tables import additive_search


def error(X, truth, rng, noise=0.3, **options):
    search = additive_search(features=AdditiveFeatures(**options), cv=3)
    return np.std(search.fit(X, rng.normal(truth, noise)).predict(X) - truth)


@pytest.mark.parametrize(
    ("frequency", "size", "cycles"),
    [
        ("YS", 60, []),
        ("QS", 60, ["time of year"]),
        ("MS", 60, ["time of year"]),
        ("BMS", 60, ["time of year"]),
        ("W", 200, ["time of year"]),
        ("D", 900, ["time of year", "day of week"]),
        ("B", 30, ["day of week"]),
        ("h", 60, ["time of day"]),
    ],
)
@pytest.mark.parametrize("jitter", [0, 600])
def test_a_date_has_the_cycles_that_its_rows_sample(
    frequency, size, cycles, jitter, rng
):
    dates = pd.date_range("1990", periods=size, freq=frequency)
    X = pd.DataFrame({"t": dates + pd.to_timedelta(jitter * rng.random(size), "s")})
    assert AdditiveFeatures().fit(X).schema_["t"].split("; ") == ["dates", *cycles]


def test_a_cycle_is_constant_beyond_the_phases_of_its_rows():
    days = pd.date_range("2000", "2010")
    X = pd.DataFrame({"t": days[days.month.isin([12, 1])]})
    features = AdditiveFeatures().fit(X)
    largest = np.abs(features.transform(pd.DataFrame({"t": days}))).max()
    assert largest <= 1.01 * np.abs(features.transform(X)).max()


DAILY = pd.DataFrame({"day": pd.date_range("2020", periods=100)})


@pytest.mark.parametrize(
    "period", [datetime.timedelta(14), np.timedelta64(2, "W"), pd.Timedelta("14D")]
)
def test_the_period_of_a_date_has_a_unit(period):
    design = AdditiveFeatures(cyclic={"day": period}).fit_transform(DAILY)
    expected = AdditiveFeatures(cyclic={0: 14}).fit_transform(np.arange(100)[:, None])
    assert_allclose(design, expected, atol=1e-9)
    with pytest.warns(UserWarning, match="'day'.*taken as seconds"):
        bare = AdditiveFeatures(cyclic={"day": 14 * 86_400}).fit_transform(DAILY)
    assert_array_equal(bare, design)
    with pytest.raises(ValueError, match=r"'day'.*period of 14.*timedelta"):
        AdditiveFeatures(cyclic={"day": 14}).fit(DAILY)
    with pytest.raises(ValueError, match=r"'x0' a duration.*holds numbers"):
        AdditiveFeatures(cyclic={0: period}).fit([[1], [2]])


@pytest.mark.parametrize(
    ("hours", "part"), [(range(24), "cycle0"), (range(9, 17), "linear")]
)
def test_times_of_day_join_their_ends_if_they_go_round_the_clock(hours, part):
    features = AdditiveFeatures().fit([[datetime.time(hour)] for hour in hours])
    assert features.get_feature_names_out()[0] == f"x0_{part}"


@pytest.mark.parametrize(
    ("code", "count"),
    [(-999, 60), (9999, 1), (-99.9, 2), (0, 30), (-32768, 1), (-3.4e38, 1), (1e308, 9)],
)
@pytest.mark.parametrize("cyclic", [None, [0]])
def test_a_sentinel_gives_the_design_of_a_missing_value(code, count, cyclic, rng):
    X, is_gap = rng.uniform(50, 60, (300, 1)), np.arange(300)[:, None] < count
    coded, blank = (
        AdditiveFeatures(cyclic=cyclic).fit_transform(np.where(is_gap, value, X))
        for value in (code, np.nan)
    )
    assert_allclose(coded, blank, atol=1e-9)


def test_each_sentinel_has_its_own_effect(rng):
    x = np.r_[-999, 998, 999, np.nan, rng.integers(0, 2, 50)]
    features = AdditiveFeatures().fit(x[:, None])
    names = ["x0_linear", "x0_-999", "x0_998", "x0_999", "x0_missing"]
    assert features.get_feature_names_out().tolist() == names
    assert_array_equal(features.transform(x[:4, None]), np.eye(5)[1:])


@pytest.mark.parametrize(
    "values", [[0, 1, 10, 1000] * 9, [92, 95, 99] * 9, np.exp(np.linspace(0, 30, 40))]
)
def test_real_values_are_no_sentinels(values):
    assert AdditiveFeatures().fit(np.c_[values]).schema_ == {"x0": "numbers"}


def test_an_ordered_category_uses_its_order_but_may_leave_it(rng):
    codes = rng.integers(0, 60, 400)
    names = [f"grade {j}" for j in rng.permutation(60)]
    X = pd.DataFrame({"k": pd.Categorical.from_codes(codes, names, ordered=True)})
    assert error(X, codes / 10, rng, 1) < 0.6 * error(X.astype(str), codes / 10, rng, 1)
    assert error(X, rng.normal(size=60)[codes], rng) < 0.2
    # A level that no row had lies between its neighbours, also as plain text.
    search = additive_search().fit(X[codes != 30], rng.normal(codes[codes != 30]))
    effects = search.predict(pd.DataFrame({"k": names[29:32]}))
    assert effects[1] == pytest.approx(effects.mean(), abs=0.2)


@pytest.mark.parametrize("unit", [1, 1e-6])
def test_a_heavy_level_of_one_row_is_kept(unit):
    X = pd.DataFrame({"c": [f"P{j}" for j in (*range(150), *range(10, 150))]})
    weights = unit * np.r_[3000, np.ones(289)]
    names = AdditiveFeatures().fit(X, None, weights).get_feature_names_out()
    assert {"c_P0", "c_P1"} & set(names) == {"c_P0"}


# A level for each row fits y exactly, so the levels need no penalty.
@pytest.mark.filterwarnings("ignore:The best penalty of group 'c' is at its lower")
def test_a_search_hands_its_weights_to_the_levels(rng):
    X, rates = (
        pd.DataFrame({"c": [f"P{j}" for j in range(150)]}),
        rng.lognormal(size=150),
    )
    X["x"] = rng.normal(size=150)
    search = additive_search(PoissonRegressor()).fit(X, rates, np.full(150, 3000))
    assert search.best_estimator_[0].schema_["c"] == "150 levels"


def test_a_large_basis_is_honoured(rng):
    x = rng.random((3000, 1))
    design = AdditiveFeatures(n_basis=200).fit_transform(x)
    assert design.shape[1] == 201
    design, wave = np.c_[design / design.std(axis=0), np.ones(3000)], np.sin(300 * x)
    assert np.std(design @ np.linalg.lstsq(design, wave, rcond=None)[0] - wave) < 0.05


def test_a_basis_for_a_column_with_no_curve_is_named():
    with pytest.warns(UserWarning, match="n_basis has no effect on column 0"):
        AdditiveFeatures(n_basis={0: 20}).fit([["a"], ["b"]])


@pytest.mark.parametrize("code", [np.nan, -999])
@pytest.mark.parametrize("other", ["number", "text", "flag"])
def test_a_missing_value_has_its_own_effect_in_a_pair(code, other, rng):
    x, z, is_gap = *rng.uniform(-1, 1, (2, 900)), rng.random(900) < 0.3
    z = z if other == "number" else np.sign(z)
    seen = {"number": z, "text": np.where(z > 0, "a", "b"), "flag": z > 0}[other]
    X = pd.DataFrame({"x": np.where(is_gap, code, x), "z": seen})
    assert error(X, np.where(is_gap, 2, x) * z, rng, interactions=[("x", "z")]) < 0.1


@pytest.mark.parametrize("other", [np.linspace(0, 1, 40), list("abcde") * 8])
@pytest.mark.parametrize("flag", [[False, True], [0, 1], [1.5, 7]])
def test_two_numbers_act_as_two_levels_in_a_pair(other, flag):
    features = AdditiveFeatures(interactions=[("x", "z")]).set_output(
        transform="pandas"
    )
    coded, named = (
        features.fit_transform(pd.DataFrame({"x": other, "z": z * 20})).filter(
            like=" x "
        )
        for z in (flag, ["no", "yes"])
    )
    assert_array_equal(coded, named)


def test_two_categories_get_columns_for_the_combinations_seen():
    X = pd.DataFrame({"a": list("ppqqr"), "b": list("uvuuw")})
    features = AdditiveFeatures(interactions=[("a", "b")]).set_output(
        transform="pandas"
    )
    features.fit(X, sample_weight=[1, 1, 1, 1, 0])
    design = features.transform(X[:3].assign(a=list("qqp"))).filter(like=" x ")
    assert list(design) == ["a x b_p_u", "a x b_p_v", "a x b_q_u"]
    assert_array_equal(design, [[0, 0, 1], [0, 0, 0], [1, 0, 0]])

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.utils import estimator_checks, get_tags

from skbilevel import AdditiveFeatures
from tests.additive.tables import mixed_table


@estimator_checks.parametrize_with_checks(
    [AdditiveFeatures(), AdditiveFeatures(dtype=np.float32)]
)
def test_sklearn_checks(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore:X .* feature names")
@pytest.mark.parametrize(
    "check",
    [
        "check_dataframe_column_names_consistency",
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
        "check_set_output_transform",
        "check_set_output_transform_pandas",
        "check_global_output_transform_pandas",
        "check_set_output_transform_polars",
    ],
)
def test_sklearn_checks_of_names_and_frames(check):
    getattr(estimator_checks, check)("AdditiveFeatures", AdditiveFeatures())


@pytest.fixture
def table():
    X = mixed_table(120)[0]
    X["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(120) * 11, "D")
    X.loc[::7, ["wave", "colour"]] = None
    return X


def as_lists(X):
    return X.astype(object).where(X.notna(), None).to_dict("list")


FORMS = {
    "polars": lambda X: pl.DataFrame(as_lists(X)),
    "polars categories": lambda X: pl.DataFrame(as_lists(X)).with_columns(
        pl.col("colour").cast(pl.Categorical), pl.col("day").cast(pl.Date)
    ),
    "objects": lambda X: X.astype(object),
    "nullable": lambda X: X.convert_dtypes(),
    "category": lambda X: X.astype({"colour": "category"}),
    "array": lambda X: X.to_numpy(),
    "lists": lambda X: X.to_numpy().tolist(),
    "time zone": lambda X: X.assign(day=X["day"].dt.tz_localize("Asia/Tokyo")),
    "units": lambda X: X.assign(wave=X["wave"] * 1e-200, income=X["income"] * 1e200),
    "shifted": lambda X: X.assign(wave=X["wave"] + 1e4),
}


@pytest.mark.parametrize("form", FORMS)
def test_another_form_of_a_table_gives_the_same_design(table, form):
    expected, other = AdditiveFeatures().fit_transform(table), FORMS[form](table)
    assert_allclose(AdditiveFeatures().fit(other).transform(other), expected, atol=1e-7)


def test_names_tell_the_column_and_the_part(table):
    features = AdditiveFeatures(n_basis={"wave": 2, "day": 1}, linear=["income"])
    design = features.set_output(transform="pandas").fit_transform(
        table.drop(columns="noise").assign(constant=3, text="same", empty=np.nan)
    )
    assert list(design) == [
        *("wave_linear", "wave_curve0", "wave_curve1", "wave_missing", "income_linear"),
        *("colour_blue", "colour_green", "colour_red", "colour_missing", "flag_linear"),
        *("day_linear", "day_curve0", "day: time of year_cycle0"),
        "day: day of week_cycle0",
    ]
    assert_array_equal(design["colour_red"], table["colour"] == "red")
    assert_array_equal(design["wave_missing"], table["wave"].isna())
    income = table["income"]
    assert_allclose(design["income_linear"], (income - income.mean()) / np.std(income))


def test_a_curve_can_follow_a_smooth_function(rng):
    x = rng.uniform(0, 6, (500, 1))
    design = np.column_stack([np.ones(500), AdditiveFeatures().fit_transform(x)])
    fitted = design @ np.linalg.lstsq(design, np.sin(x), rcond=None)[0]
    assert np.abs(fitted - np.sin(x)).max() < 0.05


@pytest.mark.parametrize("cyclic", [[0], {0: 24}])
def test_a_cycle_repeats(cyclic):
    hours = np.arange(48.0)[:, None] % 24
    features = AdditiveFeatures(cyclic=cyclic).fit(hours)
    design = features.transform(hours + 0.3)
    assert_allclose(features.transform(hours + 0.3 - 72), design, atol=1e-9)
    assert np.linalg.matrix_rank(design) == 9


def test_codes_can_be_declared_levels():
    features = AdditiveFeatures(categorical=[0]).fit([[30], [10], [20], [10]])
    assert_array_equal(features.transform([[20.0], [15.0]]), [[0, 1, 0], [0, 0, 0]])


def test_equal_labels_in_two_columns_stay_apart():
    features = AdditiveFeatures().fit([["a", "b"], ["b", "c"]])
    design = features.transform([["b", "b"], ["c", "a"]])
    assert_array_equal(design, [[0, 1, 1, 0], [0, 0, 0, 0]])


def test_a_number_by_a_category_gives_a_curve_for_each_level(table):
    features = AdditiveFeatures(interactions=[("income", "colour")])
    design = features.set_output(transform="pandas").fit_transform(table)
    expected = design["income_curve1"] * design["colour_red"]
    assert_allclose(design["income x colour_red_curve1"], expected)


def test_what_fit_never_saw_gets_a_moderate_row(table):
    features = AdditiveFeatures().set_output(transform="pandas").fit(table)
    new = table[1:4].assign(colour="mauve", income=[np.nan, 1e300, -np.inf])
    design, usual = features.transform(new), features.transform(table)
    assert not design.filter(like="colour").to_numpy().any()
    assert not design.filter(like="income").iloc[0].any()
    assert (design.abs().max() <= 3 * usual.abs().max()).all()


def test_thousands_of_levels_stay_sparse(rng):
    ids = np.arange(6000)
    X = pd.DataFrame({"shop": ids % 3000, "id": ids}).astype(str).assign(x=ids)
    with pytest.warns(UserWarning, match="'id' varies, but gives no term"):
        design = AdditiveFeatures(categorical=["shop", "id"]).fit_transform(X)
    assert sparse.issparse(design)
    assert design.shape == (6000, 3010)
    assert design.nnz <= 6000 * 11
    fewer = AdditiveFeatures(categorical=["shop"], max_categories=20)
    assert fewer.fit_transform(X.drop(columns="id")).shape == (6000, 30)


def test_sparse_and_dense_output_agree(table):
    options = {"interactions": [("wave", "colour"), ("wave", "income")]}
    dense = AdditiveFeatures(**options).fit_transform(table)
    stored = AdditiveFeatures(**options, sparse_output=True).fit_transform(table)
    assert_allclose(stored.toarray(), dense)


def test_a_stored_transformer_gives_the_same_design(table):
    features = AdditiveFeatures(interactions=[("wave", "colour")]).fit(table)
    stored = pickle.loads(pickle.dumps(features))
    assert_array_equal(stored.transform(table), features.transform(table))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda X: X.drop(columns="income"), "income"),
        (lambda X: X.assign(income="high"), "'income' holds text"),
        (lambda X: X.assign(colour=1.5), "'colour' holds numbers"),
        (lambda X: X.assign(day=7), "'day' holds numbers, but it held dates"),
    ],
)
def test_a_changed_column_is_named(table, change, message):
    features = AdditiveFeatures().fit(table)
    with pytest.raises(ValueError, match=message):
        features.transform(change(table))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"linear": ["age"]}, "linear names the column 'age'"),
        ({"linear": ["colour"]}, "'colour' holds text"),
        ({"linear": ["wave"], "cyclic": ["wave"]}, "linear and cyclic"),
        ({"cyclic": {"wave": 0}}, "period"),
        ({"interactions": ("wave", "income")}, "list of pairs"),
        ({"n_basis": 0}, "n_basis"),
        ({"max_categories": 0}, "max_categories"),
        ({"sparse_output": "yes"}, "sparse_output"),
        ({"dtype": int}, "dtype"),
    ],
)
def test_a_bad_setting_is_named(table, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        AdditiveFeatures(**options).fit(table)


SHOPS = pd.DataFrame({"shop": [f"s{j % 700}" for j in range(1400)]})


def test_automatic_sparsity_gives_way_to_a_frame():
    expected = AdditiveFeatures().fit_transform(SHOPS).toarray()
    early = clone(AdditiveFeatures().set_output(transform="pandas")).fit(SHOPS)
    late = AdditiveFeatures().fit(SHOPS)
    assert not early.sparse_output_
    assert_array_equal(early.transform(SHOPS), expected)
    with sklearn.config_context(transform_output="pandas"):
        assert_array_equal(late.transform(SHOPS), expected)
    assert_array_equal(late.set_output(transform="polars").transform(SHOPS), expected)


@pytest.mark.skipif("sparse_interface" not in sklearn.get_config(), reason="from 1.9")
def test_sparse_output_follows_the_sparse_interface():
    for name, kind in [("sparray", sparse.csr_array), ("spmatrix", sparse.csr_matrix)]:
        with sklearn.config_context(sparse_interface=name):
            assert isinstance(AdditiveFeatures().fit_transform(SHOPS), kind)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_tags_name_the_type_of_the_output(dtype):
    tags = get_tags(AdditiveFeatures(dtype=dtype))
    assert tags.transformer_tags.preserves_dtype == [dtype]


@pytest.mark.parametrize(
    ("X", "options", "message"),
    [
        (sparse.eye(3, 100_001), {}, "100,001 columns.*100,000"),
        (np.arange(500.0)[:, None], {"n_basis": 401}, "n_basis is 401.*400"),
        (
            np.arange(200_000)[:, None] % 50_000,
            {"categorical": [0], "sparse_output": False},
            "10,000,000,000 values",
        ),
        (
            np.arange(30_000)[:, None] % [15_000, 500],
            {"categorical": [0], "n_basis": 390, "interactions": [(0, 1)]},
            "columns.*5,000,000",
        ),
    ],
)
def test_a_design_past_the_limits_is_refused(X, options, message):
    with pytest.raises(ValueError, match=message):
        AdditiveFeatures(**options).fit_transform(X)


def test_too_many_levels_are_refused(monkeypatch):
    monkeypatch.setattr("skbilevel.additive.reading.MAX_LEVELS", 699)
    with pytest.raises(ValueError, match=r"'shop' has 700 levels.*max_categories"):
        AdditiveFeatures().fit(SHOPS)

"""The same values, in every library and type."""

import datetime
import time
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import pytz
from dateutil import tz
from numpy.testing import assert_array_equal

from skbilevel import AdditiveFeatures
from skbilevel.tables.containers import read_column
from skbilevel.tables.zones import on_clock_of
from tests.additive.tables import additive_search

CONTAINERS = {
    "pandas": lambda X: X,
    "objects": lambda X: X.astype(object),
    "array": lambda X: X.astype(object).to_numpy(),
    "Arrow": lambda X: pa.Table.from_pandas(X),
    "batch": lambda X: pa.RecordBatch.from_pandas(X),
    "Arrow types": lambda X: pa.Table.from_pandas(X).to_pandas(
        types_mapper=pd.ArrowDtype
    ),
    "polars": pl.from_pandas,
}
# They span both changes of the clocks.
INSTANTS = pd.date_range("2021-03-01", periods=300, freq="21h", tz="UTC")


def seconds(dates):
    return (dates.tz_localize(None) - pd.Timestamp(0)).total_seconds().to_numpy()


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize(
    "zone",
    [
        ZoneInfo("America/New_York"),
        pytz.timezone("America/New_York"),
        tz.gettz("Australia/Sydney"),
        datetime.timezone(datetime.timedelta(hours=2)),
    ],
    ids=["zoneinfo", "pytz", "dateutil", "offset"],
)
def test_dates_keep_their_local_clock(container, zone):
    local = INSTANTS.tz_convert(zone)
    column = read_column(CONTAINERS[container](pd.DataFrame({"t": local})), 0)
    assert_array_equal(column.as_numbers(), seconds(local))
    # A batch in another zone is brought back to this one.
    (name,) = column.zones
    other = read_column(pd.DataFrame({"t": INSTANTS.tz_convert("Asia/Tokyo")}), 0)
    assert_array_equal(on_clock_of(name, other).as_numbers(), seconds(local))


@pytest.mark.skipif(not hasattr(time, "tzset"), reason="needs POSIX")
@pytest.mark.parametrize("as_text", [False, True])
def test_clocks_with_no_name_are_read_as_they_stand(monkeypatch, as_text):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "America/New_York")
        time.tzset()
        local = INSTANTS.tz_convert(tz.tzlocal())
        X = pd.DataFrame(
            {"t": [each.isoformat() for each in local] if as_text else local}
        )
        features = AdditiveFeatures().fit(X)
        designs = features.transform(X), features.transform(X[:1])
        naive = AdditiveFeatures().fit_transform(
            pd.DataFrame({"t": local.tz_localize(None)})
        )
    time.tzset()
    assert_array_equal(designs[0], naive)
    assert_array_equal(designs[1], naive[:1])
    with pytest.warns(UserWarning, match="'t' is in UTC"):
        features.transform(pd.DataFrame({"t": INSTANTS}))


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize(
    ("cells", "kind", "labels"),
    [
        (
            pd.array([2**60 + 1, None, 2**60], "Int64"),
            "numbers",
            [2**60 + 1, None, 2**60],
        ),
        (pd.array([2**64 - 1, None, 1], "UInt64"), "numbers", [2**64 - 1, None, 1]),
        ([36061001.01, None, 36061001.02], "numbers", [36061001.01, None, 36061001.02]),
        (np.float32([0.1, 2, 0.3]), "numbers", [0.1, 2, 0.3]),
        ([Decimal("1.5"), None, Decimal(2)], "numbers", [1.5, None, 2]),
        (pd.array([True, None, False]), "numbers", [1, None, 0]),
        ([datetime.date(2021, 3, 4), None], "dates", ["2021-03-04", None]),
        ([datetime.time(1, 30), None], "times of day", ["01:30:00", None]),
        (pd.to_timedelta(["1min", None]), "durations", [60, None]),
        (["b", None, "a"], "text", ["b", None, "a"]),
        ([None, None], "missing values", [None, None]),
    ],
    ids=str,
)
def test_cells_keep_their_kind_and_their_digits(container, cells, kind, labels):
    column = read_column(CONTAINERS[container](pd.DataFrame({"c": cells})), 0)
    found, codes = column.as_categories()
    assert column.kind == kind
    assert [[*found, "None"][code] for code in codes] == list(map(str, labels))


@pytest.mark.parametrize("container", ["pandas", "Arrow", "Arrow types"])
def test_a_dictionary_of_numbers_is_categorical(container):
    X = pd.DataFrame({"c": pd.Categorical([20, None, 10, 35])})
    design = AdditiveFeatures().fit_transform(CONTAINERS[container](X))
    assert_array_equal(design, np.eye(4)[[1, 3, 0, 2]])


def test_integers_of_128_bits_keep_their_digits():
    cells = [2**100, None, 2**100 + 1]
    tables = [np.array(cells, dtype=object)[:, None]]
    tables.append(pa.table({"c": pa.array(cells, pa.decimal128(38, 0))}))
    if hasattr(pl, "Int128"):
        tables.append(pl.DataFrame({"c": pl.Series(cells, dtype=pl.Int128)}))
    for table in tables:
        labels, codes = read_column(table, 0).as_categories()
        assert (labels, codes.tolist()) == ([str(2**100), str(2**100 + 1)], [0, -1, 1])


@pytest.mark.parametrize("container", ["pandas", "Arrow", "Arrow types", "Enum"])
def test_an_ordered_type_keeps_its_order(container):
    order = ["low", "middle", "high"]
    X = pd.DataFrame({"c": pd.Categorical(["high", None, "low"], order, ordered=True)})
    enum = pl.DataFrame({"c": pl.Series(["high", None, "low"], dtype=pl.Enum(order))})
    column = read_column(CONTAINERS.get(container, lambda _: enum)(X), 0)
    labels, codes = column.as_categories()
    assert (column.is_ordered, labels, codes.tolist()) == (True, order, [2, -1, 0])


def test_periods_are_dates():
    periods = pd.period_range("2020-01", periods=3, freq="M")
    column = read_column(pd.DataFrame({"c": periods}), 0)
    assert_array_equal(column.as_numbers(), seconds(periods.to_timestamp()))


@pytest.mark.parametrize("estimator", [AdditiveFeatures(), additive_search()])
def test_a_lazy_frame_is_refused(estimator):
    with pytest.raises(TypeError, match=r"lazy frame.*X\.collect\(\)"):
        estimator.fit(pl.LazyFrame({"a": range(20)}), np.arange(20))

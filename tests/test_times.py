import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from skbilevel.times import read_times

DATES = pd.Series(pd.to_datetime(["1970-03-01", "1970-01-01", "1970-02-01"]))
IN_UTC = DATES.dt.tz_localize("UTC")


@pytest.mark.parametrize(
    "times",
    [
        DATES,
        DATES.to_frame(),
        pd.DatetimeIndex(DATES),
        DATES.to_numpy().astype("M8[M]"),
        DATES.astype("category"),
        DATES.dt.to_period("M"),
        DATES.dt.date.tolist(),
        IN_UTC.dt.tz_convert("Asia/Tokyo"),
        [each.to_pydatetime() for each in IN_UTC.dt.tz_convert("America/Lima")],
        pl.Series(DATES.dt.date.tolist()),
        DATES.astype(str),
        ["1970-03", "1970-01", "1970-02"],
        ["1970-03-01T02:00:00+02:00", "1970-01-01T00:00:00Z", " 1970-02-01 00:00"],
    ],
)
def test_dates_become_days(times):
    days, is_dated = read_times(times)
    assert_allclose(days, [59, 0, 31])
    assert is_dated


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (range(3), [0, 1, 2]),
        (np.array([[3], [1]], np.uint8), [3, 1]),
        (pd.Series([2020, 2019], dtype="Int64"), [2020, 2019]),
        ([datetime.timedelta(minutes=1)], [60]),
    ],
)
def test_numbers_keep_their_unit(times, expected):
    numbers, is_dated = read_times(times)
    assert_allclose(numbers, expected)
    assert not is_dated


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([0, np.nan], "times is missing.*position 1"),
        ([0, np.inf], "times is missing or infinite"),
        (DATES.shift(), "times is missing.*position 0"),
        (pd.Series([1, None], dtype="Int64"), "times is missing.*position 1"),
        (pd.Series(["2024-01-01", None]), "times is missing.*position 1"),
        (["2024-01-01", ""], "times is missing.*position 1"),
        ([None, None], "times is missing"),
        (["01/02/2024"], "times must hold numbers or dates; got the text '01/02/2024'"),
        (np.ones((2, 2)), "times must hold one"),
        ("day", "times must hold one"),
    ],
)
def test_refuses(times, message):
    with pytest.raises(ValueError, match=message):
        read_times(times)

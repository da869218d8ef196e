"""What text is taken for."""

import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from tests.tables.reading import learn

NAN = np.nan


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1.5", " 2 ", "-3e2", ".5"], [1.5, 2, -300, 0.5]),
        (["1,5", "2", "-0,25", "1,234"], [1.5, 2, -0.25, 1.234]),
        (["1,234.50", "12", "1,000"], [1234.5, 12, 1000]),
        (["1.234,50", "12", "1.000"], [1234.5, 12, 1000]),
        (["1,234,567", "1,234"], [1234567, 1234]),
        (["987", "12,500", "1,234"], [987, 12500, 1234]),
        (["987", "12.500", "1.234"], [987, 12500, 1234]),
        (["1.250", "2.125"], [1.25, 2.125]),
        (["1\u202f234,5", "1\u00a0000", "2 000"], [1234.5, 1000, 2000]),
        (["1'234.5", "12,34,567"], [1234.5, 1234567]),
        (["$5", "-$1,200.50", "$-3", "($7.25)", "0"], [5, -1200.5, -3, -7.25, 0]),
        (["5,50 €", "7 €"], [5.5, 7]),
        (["EUR 5", "EUR 7.5"], [5, 7.5]),
        (["R$ 5,5", "R$ 7"], [5.5, 7]),
        (["5%", "7.5 %"], [5, 7.5]),
        (["1 year", "2 years"], [1, 2]),
        (["50 m2", "75 m2"], [50, 75]),
        (["\u22125 °C", "3 °C"], [-5, 3]),
        (["12.5-", "3.5"], [-12.5, 3.5]),
        (["TRUE", "false", "?"], [1, 0, NAN]),
        (["1", "?", "n/a", "#DIV/0!", "-", " ", "20"], [1, *[NAN] * 5, 20]),
        ([1.234, "2,5", "unknown", 7], [1.234, 2.5, NAN, 7]),
    ],
)
def test_numbers_are_read(cells, expected):
    field, column, said = learn(cells)
    assert (field.kind, field.is_categorical, said) == ("numbers", False, "")
    assert_array_equal(column.as_numbers(), expected)


DAYS = pd.to_datetime(["2021-03-04 15:30", "2019-11-25 00:05", "2020-01-02 12:00"])


@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y"),
        *("%d/%m/%y", "%m-%d-%y", "%d-%b-%y", "%d %B %Y", "%A, %B %d, %Y", "%Y-%m"),
        *("%b %Y", "%m/%Y", "%Y-%m-%dT%H:%M:%S.%f", "%m/%d/%Y %I:%M %p"),
        *("%d.%m.%Y, %H:%M", "%Y-%m-%dT%H:%M:%S+01:00", "%Y-%m-%d %H:%M UTC"),
    ],
)
def test_dates_are_read(form):
    texts = list(DAYS.strftime(form))
    field, column, said = learn([*texts, "n/a"])
    epoch = datetime.datetime(1970, 1, 1)
    expected = [
        (datetime.datetime.strptime(text, form) - epoch).total_seconds()
        for text in texts
    ]
    assert (field.kind, said) == ("dates", "")
    assert_array_equal(column.as_numbers(), [*expected, NAN])


@pytest.mark.parametrize(
    ("cells", "kind", "expected"),
    [
        (["0:30", "13:45:10", "?"], "times of day", [1800, 49510, NAN]),
        (["12:30 AM", "1:45 p.m.", "12 pm"], "times of day", [1800, 49500, 43200]),
        ([datetime.time(1), "02:00"], "times of day", [3600, 7200]),
        (["36:15:00", "2:00:00"], "durations", [130_500, 7200]),
        (["1 days 02:00:00", "-1 days +23:00:00"], "durations", [93_600, -3600]),
        (["1970Q2", "Q1 1970"], "dates", [90 * 86_400, 0]),
        ([datetime.date(1970, 1, 2), "1970-01-01", "-"], "dates", [86_400, 0, NAN]),
    ],
)
def test_times_are_read(cells, kind, expected):
    field, column, said = learn(cells)
    assert (field.kind, said) == (kind, "")
    assert_array_equal(column.as_numbers(), expected)


@pytest.mark.parametrize(
    "cells",
    [
        ["01234", "10115", "80331"],
        ["P1", "P2", "P3"],
        ["grade 1", "grade 2"],
        ["1.2.10", "1.3.10"],
        ["1", "2", "3+"],
        ["1-5", "6-10"],
        ["1st", "2nd", "3rd"],
        ["NA", "EU", "None"],
        [str(2**60 + j) for j in range(3)],
    ],
)
def test_codes_stay_levels(cells):
    _, column, said = learn(cells)
    assert (column.as_categories()[0], said) == (sorted(cells), "")


@pytest.mark.parametrize(
    "cells", [["1.1", "1.10", "?"], ["03/04/2021", "1", "Ely", "ELY"]]
)
def test_a_column_named_as_codes_is_left_as_it_is(cells):
    _, column, said = learn(cells, is_code=True)
    assert (column.as_categories()[0], said) == (sorted(cells), "")


HALVES = [f"{j}.5" for j in range(30)]


@pytest.mark.parametrize(
    ("cells", "kind", "message"),
    [
        (
            ["03/04/2021", "05/06/2021"],
            "dates",
            "month first or day first.*to_datetime",
        ),
        (["01/03/2021", "01/04/2021"], "dates", "read as day first"),
        (["21/03/14", "21/05/28"], "dates", "read as year first"),
        (["1,234", "2,345"], "numbers", "'1,234', whose comma.*thousands="),
        (["1", "2", "30"], "text", "whole numbers as text.*categorical"),
        (["10115", "80331", "20095", "?"] * 3, "text", "whole numbers as text"),
        ([*map(str, range(30)), "12A"], "text", "whole numbers as text"),
        ([*HALVES, "<0.5"], "numbers", "'<0.5' count as missing"),
        ([*HALVES, *["never"] * 50], "numbers", "'never' count as missing"),
        (
            [f"{v} {u}" for v in HALVES for u in ("g", "kg")],
            "text",
            "looks like numbers",
        ),
        (["AA", "Aa", "aa"], "text", "'AA', 'Aa', 'aa', which are kept apart"),
    ],
)
def test_what_is_in_doubt_is_named(cells, kind, message):
    field, _, said = learn(cells)
    assert field.kind == kind
    assert pd.Series(said).str.contains(f"^Column 'c'.*{message}").item(), said


def test_spellings_of_a_level_are_one():
    cells = ["New York", "new york ", "NEW  YORK", "New York", "Zu\u0308rich", "Zürich"]
    _, column, said = learn([*cells, "A", " A", "?", "", None])
    labels, codes = column.as_categories()
    assert (len(labels), said) == (3, "")
    assert "New York" in labels
    assert_array_equal(pd.factorize(codes)[0], [0, 0, 0, 0, 1, 1, 2, 2, 3, 3, 3])

"""The exported query, in real databases. `make test-postgres` starts that server."""

import datetime
import os
import sqlite3
from contextlib import closing

import duckdb
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skbilevel import AdditiveClassifier, AdditiveRegressor

TOWNS = ["O'Fallon", 'say "x"; --', "a\\b %s {0}", "Köln"]
TYPES = {"f": "DOUBLE PRECISION", "i": "BIGINT", "b": "BOOLEAN", "M": "TIMESTAMP"}
TABLE = 'my "rows"'


def quoted(name):
    return '"' + name.replace('"', '""') + '"'


@pytest.fixture(
    params=["sqlite", pytest.param("duckdb", marks=pytest.mark.slow), "postgres"]
)
def run(request):
    """Return a function that loads a frame, and gives the rows of a query."""
    mark = "?"
    if request.param == "postgres":
        if "SKBILEVEL_POSTGRES" not in os.environ:
            pytest.skip("no PostgreSQL server is running")
        import psycopg

        connection, mark = psycopg.connect(os.environ["SKBILEVEL_POSTGRES"]), "%s"
    else:
        connection = (sqlite3 if request.param == "sqlite" else duckdb).connect(
            ":memory:"
        )

    def cell(value):
        is_time = isinstance(value, datetime.datetime | datetime.time)
        return None if pd.isna(value) else str(value) if is_time else value

    def query(X, sql):
        types = [TYPES.get(X[name].dtype.kind, "TEXT") for name in X]
        columns = ", ".join(f"{quoted(n)} {t}" for n, t in zip(X, types, strict=True))
        cursor = connection.cursor()
        cursor.execute(f"CREATE TEMP TABLE {quoted(TABLE)} ({columns})")
        rows = [[*map(cell, row)] for row in X.astype(object).to_numpy().tolist()]
        marks = ", ".join([mark] * X.shape[1])
        cursor.executemany(f"INSERT INTO {quoted(TABLE)} VALUES ({marks})", rows)
        return cursor.execute(sql).fetchall()

    with closing(connection):
        yield query


def table(n, seed, reach=1):
    rng = np.random.default_rng(seed)
    seconds = rng.integers(-3e7 * reach, 4e7 * reach, n)
    X = pd.DataFrame(
        {
            'it\'s "x"': rng.normal(0, reach, n),
            "depth": np.where(rng.random(n) < 0.1, -999, rng.integers(0, 30, n)),
            "town": rng.choice(TOWNS, n),
            "when": pd.Timestamp("2020-02-29") + pd.to_timedelta(seconds, "s"),
            "day": (np.datetime64("1999-12-01") + rng.integers(0, 200, n)).astype(str),
            "at": [datetime.time(h, m) for h, m in rng.integers(0, [24, 60], (n, 2))],
            "flag": rng.random(n) < 0.5,
            "code": rng.integers(0, 2 + reach, n) * 1.0,
            "size": pd.Categorical.from_codes(rng.integers(-1, 3, n), [*"SML"], True),
            "exposure": rng.normal(size=n),
        }
    )
    x, hour = X.iloc[:, 0], X["when"].dt.hour
    y = (
        np.sin(x) * (1 + X["flag"])
        + x * X["depth"].clip(0) / 20
        + X["town"].str.len() / 5
    )
    y += np.sin(hour / 3.82) * (X["when"].dt.day_of_week > 4) + X["when"].dt.month / 6
    y += (
        X["code"] + X["size"].cat.codes + [t.hour / 12 for t in X["at"]] + X["exposure"]
    )
    y += X["day"].str[5:7].astype(int) / 6
    for name in ['it\'s "x"', "town", "when"] + ["code", "day"] * (reach > 1):
        X.loc[rng.random(n) < 0.05, name] = None
    X.loc[::17, "town"] = "?" if reach == 1 else "new"
    return X, rng.normal(y - y.mean(), 0.3)


@pytest.fixture(
    scope="module",
    params=[
        *(pytest.param(p, marks=pytest.mark.slow) for p in ("poisson", "log_loss")),
        "squared_error",
    ],
)
def model(request):
    X, y = table(500, 0)
    pairs = [('it\'s "x"', "depth"), ("flag", 0), ("town", "size")]
    pairs += [("when: day of week", "when: time of day")]
    settings = {
        "categorical": "code",
        "offset": "exposure",
        "interactions": pairs,
        "cv": 2,
    }
    if request.param == "log_loss":
        return AdditiveClassifier(**settings).fit(X, y > 0)
    y = np.exp(y / 2) if request.param == "poisson" else y
    return AdditiveRegressor(request.param, **settings).fit(X, y)


def test_the_query_gives_the_predictions(model, run):
    X = pd.concat([table(30, 0)[0], table(70, 1, reach=3)[0]], ignore_index=True)
    is_classifier = hasattr(model, "classes_")
    expected = model.predict_proba(X)[:, 1] if is_classifier else model.predict(X)
    rows = run(X.assign(id=range(len(X))), model.to_sql(TABLE, ["id"]))
    assert [row[0] for row in rows] == list(range(len(X)))
    assert_allclose(
        [row[1] for row in rows], expected, rtol=0, atol=1e-6 * expected.std()
    )


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (lambda n: pd.to_timedelta(n, "h"), "durations"),
        (lambda n: pd.to_datetime(n, unit="D", utc=True), "time zone"),
        (lambda n: [f"{k} kg" for k in n], "read from text"),
        (lambda n: [f"{k + 1} March 2021" for k in n], "read from text"),
    ],
)
def test_a_column_that_sql_cannot_read_is_refused(column, message):
    n = np.arange(30)
    model = AdditiveRegressor(cv=2).fit(pd.DataFrame({"c": column(n)}), n + np.sin(n))
    with pytest.raises(ValueError, match=f"column 'c'.*{message}"):
        model.to_sql("rows")


def test_many_classes_are_refused():
    n = np.arange(30)
    with pytest.raises(ValueError, match="two classes"):
        AdditiveClassifier(cv=2).fit(n[:, None], n % 3).to_sql("rows")

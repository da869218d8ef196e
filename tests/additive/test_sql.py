"""The exported query, in real databases. `make test-postgres` starts that server."""

import datetime
import os
import sqlite3
import warnings
from contextlib import closing
from functools import cache
from itertools import combinations

import duckdb
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from skbilevel import AdditiveClassifier, AdditiveRegressor

TOWNS = ["O'Fallon", 'say "x"; --', "a\\b %s {0}", "Köln"]
TYPES = {"f": "DOUBLE PRECISION", "i": "BIGINT", "b": "BOOLEAN", "M": "TIMESTAMP"}
TABLE = 'my "rows"'


def quoted(name):
    return '"' + name.replace('"', '""') + '"'


slow = pytest.mark.slow


class Database:
    """A connection, and the dialect in which models are written for it."""

    def __init__(self, engine, connection, dialect, errors):
        self.engine, self.connection = engine, connection
        self.dialect, self.errors = dialect, errors

    def load(self, X):
        def cell(value):
            is_time = isinstance(value, datetime.datetime | datetime.time)
            return None if pd.isna(value) else str(value) if is_time else value

        types = [TYPES.get(X[name].dtype.kind, "TEXT") for name in X]
        columns = ", ".join(f"{quoted(n)} {t}" for n, t in zip(X, types, strict=True))
        self.connection.execute(f"CREATE TEMP TABLE {quoted(TABLE)} ({columns})")
        rows = [[*map(cell, row)] for row in X.astype(object).to_numpy().tolist()]
        marks = ", ".join(["%s" if self.engine == "postgresql" else "?"] * X.shape[1])
        insert = f"INSERT INTO {quoted(TABLE)} VALUES ({marks})"
        is_duckdb = self.engine == "duckdb"  # whose cursors have their own tables
        (self.connection if is_duckdb else self.connection.cursor()).executemany(
            insert, rows
        )

    def create(self, columns, rows):
        """Make the table from SQL's own words, with an `id` before the columns."""
        self.connection.execute(
            f"CREATE TEMP TABLE {quoted(TABLE)} (id INTEGER, {columns})"
        )
        values = ", ".join(f"({j}, {row})" for j, row in enumerate(rows))
        self.connection.execute(f"INSERT INTO {quoted(TABLE)} VALUES {values}")

    def read(self, query):
        cursor = self.connection.execute(query)
        rows = cursor.fetchall()
        frame = pd.DataFrame(rows, columns=[each[0] for each in cursor.description])
        return frame.sort_values("id", ignore_index=True)

    def score(self, model, columns=("id",)):
        return self.read(model.to_sql(TABLE, columns, dialect=self.dialect))

    def check(self, model):
        """Compare the query with the predictions for the rows as Python gets them."""
        X = self.read(f"SELECT * FROM {quoted(TABLE)}")[model.feature_names_in_]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # of unseen levels
            expected = predictions(model, X)
        assert_allclose(self.score(model)["prediction"], expected, 1e-7, 1e-7)


@pytest.fixture(params=[False, True], ids=["shared", "own"])
def has_dialect(request):
    return request.param


@pytest.fixture(params=["sqlite", pytest.param("duckdb", marks=slow), "postgresql"])
def database(request, has_dialect):
    engine = request.param
    if engine != "postgresql":
        library = sqlite3 if engine == "sqlite" else duckdb
        connection = library.connect(":memory:")
    elif "SKBILEVEL_POSTGRES" in os.environ:
        import psycopg as library

        connection = library.connect(os.environ["SKBILEVEL_POSTGRES"])
    else:
        pytest.skip("no PostgreSQL server is running")
    with closing(connection):
        yield Database(
            engine, connection, engine if has_dialect else None, library.Error
        )


def on(*engines):
    return pytest.mark.parametrize("database", engines, indirect=True)


def predictions(model, X):
    is_classifier = hasattr(model, "classes_")
    return model.predict_proba(X)[:, 1] if is_classifier else model.predict(X)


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


def test_the_query_gives_the_predictions(model, database):
    X = pd.concat([table(30, 0)[0], table(70, 1, reach=3)[0]], ignore_index=True)
    expected = predictions(model, X)
    database.load(X.assign(id=range(len(X))))
    found = database.score(model)
    assert list(found) == ["id", "prediction"]
    assert_allclose(found["prediction"], expected, rtol=0, atol=1e-6 * expected.std())


@cache
def of_values(*values, **settings):
    """Return a model of the column c, which gives each value its own prediction."""
    codes = np.arange(40 * len(values)) % len(values)
    X = pd.DataFrame({"c": pd.Series(values).to_numpy()[codes]})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*kept apart")
        model = AdditiveRegressor(cv=2, **settings)
        return model.fit(X, np.random.default_rng(0).normal(10 * codes**2))


AGES = tuple(range(20, 80, 5))
DAYS = tuple(datetime.datetime(2020, month, 1) for month in range(1, 9))
TIMES = tuple(datetime.time(hour) for hour in range(8, 16))


@pytest.mark.parametrize(
    ("levels", "kind", "rows"),
    [
        (("1", "2", "3"), "DOUBLE PRECISION", [1, 2, 3, 4]),
        ((1, 1.5, 2), "DECIMAL(5, 2)", [1, 1.5, 2, 2.5]),
        ((7, 8, -9), "TEXT", ["'007'", "'8.0'", "'-9e0'", "'e'", "'7-1'"]),
        (
            tuple(np.float32([0.1, 0.2, 0.7])),
            "DOUBLE PRECISION",
            [0.1, 0.699999988079071],
        ),
        ((0.1, 1 / 3, 1e20), "DOUBLE PRECISION", [0.1, f"{1 / 3}e0", 1e20, 0.3333]),
        ((2**53, 2**53 + 2, 5), "BIGINT", [2**53, 2**53 + 1, 2**53 + 2]),
        ((0, 1), "BOOLEAN", ["TRUE", "FALSE", "NULL"]),
        (("A  ", "BB ", "CCC"), "CHAR(3)", ["'A'", "'BB'", "'CCC'"]),
        (
            ("A", "B", " "),
            "TEXT",
            ["'A'", "' '", "''", "NULL", "'N/A'", "'???'", "'-'"],
        ),
        (("AA", "Aa", "b"), "TEXT", ["'AA'", "'Aa'", "' Aa '", "'aa'", "'B'"]),
        (
            ("Köln", "Koln", "St Ives"),
            "TEXT",
            ["'KÖLN'", "'KOLN'", "'stives\r'", "'Ko\u0308ln'"],
        ),
    ],
    ids=str,
)
def test_a_level_is_found_as_predict_finds_it(database, levels, kind, rows):
    database.create(f"c {kind}", rows)
    is_text = isinstance(levels[-1], str)
    database.check(
        of_values(*levels, categorical=None if is_text and levels[0] != "1" else "c")
    )


@on("sqlite", pytest.param("duckdb", marks=slow))
def test_a_collation_merges_no_levels(database):
    database.create("c TEXT COLLATE NOCASE", ["'AA'", "'Aa'", "'aa'", "'aA'"])
    database.check(of_values("AA", "Aa", "aa"))


@pytest.mark.parametrize(
    ("values", "kind", "rows"),
    [
        (AGES, "TEXT", ["'30'", "' 3.1e1 '", "''", "'NA'", "'--'", "'-inf'", "NULL"]),
        (AGES, "DOUBLE PRECISION", [30.5, 1e300, -1e300, "'NaN'"]),
        (AGES, "DECIMAL(5, 2)", [30.25]),
        ((True, None), "BOOLEAN", ["TRUE", "NULL"]),
        (tuple(1.7e15 + 1000 * np.arange(9)), "DOUBLE PRECISION", ["1700000000001234"]),
        (tuple(10.0 ** np.arange(-6, 7)), "DOUBLE PRECISION", [2e-6, 0.3, 4e5]),
        (DAYS, "TEXT", ["'2020-02-29'", "'2020-03-04T05:06'", "''", "'0000-00-00'"]),
        (DAYS, "DATE", ["'2020-02-29'", "NULL"]),
        (TIMES, "TIME", ["'09:30:15.5'", "NULL"]),
    ],
    ids=lambda value: str(value)[:24],
)
def test_a_number_is_read_as_predict_reads_it(database, values, kind, rows):
    database.create(f"c {kind}", rows)
    database.check(of_values(*values))


@pytest.mark.parametrize(
    ("values", "text"),
    [
        *((AGES, text) for text in ("1,234", "$30", "thirty", "2020-01-05", "e5")),
        *((DAYS, t) for t in ("03/04/2020", "1583020800", "2020-13-01", "2020-02-30")),
        *((TIMES, text) for text in ("9:30", "01:30:00 PM")),
    ],
    ids=lambda value: str(value)[:24],
)
def test_text_that_the_query_cannot_read_is_an_error(database, values, text):
    database.create("c TEXT", [f"'{text}'"])
    is_vague = database.engine == "sqlite" and database.dialect is None
    with pytest.raises(
        database.errors, match="overflow" if is_vague else "c must hold"
    ):
        database.score(of_values(*values))


@pytest.mark.parametrize("columns", [["id"], None])
def test_a_column_that_the_table_lacks_is_an_error(database, columns):
    database.create("d REAL", [30])
    with pytest.raises(database.errors, match=r'"c"|\.c'):
        database.score(of_values(*AGES), columns)


@pytest.mark.parametrize("name", ["prediction", "_INPUT0"])
def test_the_querys_own_names_in_the_table_are_an_error_or_harmless(database, name):
    others = [name, "_kept0", "e0", "margin"]
    database.create(", ".join(f"{n} REAL" for n in ["c", *others]), ["30, 70, 1, 2, 3"])
    database.check(of_values(*AGES))
    with pytest.raises(database.errors, match=r"(?i)ambiguous"):
        database.score(of_values(*AGES), None)


def test_by_default_the_tables_columns_are_returned(database):
    database.create("margin REAL, c REAL, e0 REAL", ["1, 30, 2"])
    found = database.score(model := of_values(*AGES), None)
    assert list(found) == ["id", "margin", "c", "e0", "_input0", "prediction"]
    assert_allclose(found["prediction"], model.predict(found[["c"]]))


@pytest.mark.parametrize(
    "model", [AdditiveClassifier(), AdditiveRegressor("poisson")], ids=str
)
def test_a_far_margin_does_not_end_the_query(database, model, rng):
    X = pd.DataFrame(rng.normal(size=(100, 2)), columns=["x", "prior"])
    model = clone(model).set_params(offset="prior", cv=2)
    database.create("x REAL, prior REAL", ["0, 0", "0, 800", "0, -800"])
    database.check(model.fit(X, 1 * (rng.logistic(X.sum(axis=1)) > 0)))


@cache
def with_twenty_pairs():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(400, 7))).add_prefix("x")
    pairs = list(combinations(X, 2))[:20]
    y = rng.normal(sum(np.sin(X[a]) * X[b] for a, b in pairs), 0.5)
    return AdditiveRegressor(interactions=pairs, cv=2, max_iter=0).fit(X, y), X


@slow
def test_twenty_pairs_are_short_and_right(database):
    model, X = with_twenty_pairs()
    assert len(model.to_sql(TABLE, dialect=database.dialect)) < 600_000
    database.load(1.5 * X.assign(id=range(len(X))))
    database.check(model)


def test_names_that_would_be_confused_are_refused(rng):
    X = pd.DataFrame(rng.normal(size=(40, 2)), columns=["age", "Age"])
    model = AdditiveRegressor(cv=2).fit(X, X.sum(axis=1))
    assert '"Age"' in model.to_sql("rows", dialect="postgresql")
    with pytest.raises(ValueError, match="'Age' and 'age' for one"):
        model.to_sql("rows")
    with pytest.raises(ValueError, match="two columns named 'prediction'"):
        model.to_sql("rows", ["id", "prediction"], dialect="postgresql")
    with pytest.raises(ValueError, match="dialect='mysql'"):
        model.to_sql("rows", dialect="mysql")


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

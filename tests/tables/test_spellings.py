"""One logical table gives one model, however it is held and written."""

import io
import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline

from skbilevel import AdditiveFeatures
from tests.additive.tables import additive_search

N_ROWS, N_TRAIN = 120, 90
SWAP = str.maketrans(",.", ".,")
#: For each column, ways to write one of its values.
SPELLINGS = {
    "price": [
        float,
        repr,
        lambda v: Decimal(repr(v)),
        lambda v: f"{v:,.2f}",
        lambda v: f"{v:,.2f} €".translate(SWAP),
        lambda v: f"{v:,.2f}".replace(",", "\u202f").replace("-", "\u2212"),
        lambda v: f"${v:.2f}" if v >= 0 else f"(${-v:.2f})",
        lambda v: f" {v:.8e} kg",
    ],
    "sold": [
        lambda v: v.to_pydatetime(),
        lambda v: v.date(),
        lambda v: v.isoformat(),
        *(
            lambda v, form=form: v.strftime(form)
            for form in ("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d %b %Y")
        ),
    ],
    "town": [str, str.upper, str.lower, lambda v: f" {v}  "],
    "rooms": [int, float, lambda v: f"{v} rooms", lambda v: f"{v:.1f}"],
    "lift": [bool, int, str, lambda v: str(v).upper()],
    "clock": [lambda v: v.time(), lambda v: f"{v:%H:%M}", lambda v: f"{v:%I:%M:%S %p}"],
}
#: These may be misread, but then a message must name the column.
DOUBTFUL = {
    "rooms": [str],
    "price": [lambda v: f"{v:.2f} {'cm' if v % 2 < 1 else 'mm'}"],
}
MARKERS = [None, "", "?", "n/a", "#DIV/0!"]
CONTAINERS = [
    pd.DataFrame,
    lambda cells: pd.DataFrame(cells, dtype=object),
    lambda cells: pd.DataFrame(cells).convert_dtypes(),
    lambda cells: pa.table(cells).to_pandas(types_mapper=pd.ArrowDtype),
    lambda cells: pl.from_arrow(pa.table(cells)),
    lambda cells: pd.read_csv(io.StringIO(pd.DataFrame(cells).to_csv(index=False))),
]


def logical_table(seed):
    rng = np.random.default_rng(seed)
    days, minutes = rng.integers(0, 1100, N_ROWS), rng.integers(0, 1440, N_ROWS)
    columns = {
        "price": rng.uniform(-500, 5000, N_ROWS).round(2).tolist(),
        "sold": list(pd.Timestamp("2019") + pd.to_timedelta(days, "D")),
        "town": rng.choice(["Ely", "Rye", "New York", "Zürich"], N_ROWS).tolist(),
        "rooms": rng.integers(1, 7, N_ROWS).tolist(),
        "lift": (rng.random(N_ROWS) < 0.5).tolist(),
        "clock": list(pd.Timestamp("2019") + pd.to_timedelta(minutes, "min")),
    }
    y = np.sin(np.divide(columns["price"], 900)) + np.cos(days / 58)
    y += np.equal(columns["town"], "Rye") + 0.2 * rng.normal(size=N_ROWS)
    for cells in columns.values():
        for row in rng.choice(N_ROWS, rng.integers(0, 5)):
            cells[row] = None
    return columns, y


def write(cells, spell, marker):
    written = [None if cell is None else spell(cell) for cell in cells]
    is_text = any(isinstance(cell, str) for cell in written)
    return [marker if cell is None and is_text else cell for cell in written]


def predict(X, y, X_new, model=None):
    model = model or make_pipeline(AdditiveFeatures(), Ridge())
    return model.fit(X, y[:N_TRAIN]).predict(X_new)


def clean_predictions(columns, y, model=None):
    X = pd.DataFrame({k: write(v, SPELLINGS[k][0], None) for k, v in columns.items()})
    return predict(X[:N_TRAIN], y, X[N_TRAIN:], model)


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 99), st.sampled_from([None, None, *DOUBTFUL]), st.data())
@pytest.mark.slow
def test_any_spelling_gives_the_same_predictions_or_a_message(seed, doubtful, data):
    columns, y = logical_table(seed)
    written = {
        name: write(
            cells,
            data.draw(
                st.sampled_from((DOUBTFUL if name == doubtful else SPELLINGS)[name])
            ),
            data.draw(st.sampled_from(MARKERS)),
        )
        for name, cells in columns.items()
    }
    X, X_new = (
        data.draw(st.sampled_from(CONTAINERS))({k: v[rows] for k, v in written.items()})
        for rows in (slice(N_TRAIN), slice(N_TRAIN, None))
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = predict(X, y, X_new)
    assert all(repr(doubtful) in str(each.message) for each in caught)
    if not caught:
        assert_allclose(found, clean_predictions(columns, y), atol=1e-7)


@pytest.mark.parametrize("variant", range(8))
def test_a_csv_file_is_fitted_as_it_comes(variant):
    columns, y = logical_table(0)
    written = {
        name: write(
            cells, SPELLINGS[name][variant % len(SPELLINGS[name])], MARKERS[variant % 5]
        )
        for name, cells in columns.items()
    }
    written["town"][::4] = [town and town.upper() for town in written["town"][::4]]
    X = CONTAINERS[-1](written)
    found = predict(X[:N_TRAIN], y, X[N_TRAIN:], additive_search(cv=3))
    assert_allclose(
        found, clean_predictions(columns, y, additive_search(cv=3)), atol=1e-5
    )

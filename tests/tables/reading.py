"""Reads one column as a fitted model would."""

import pandas as pd

from skbilevel.tables.containers import read_column
from skbilevel.tables.inference import infer_field


def as_column(cells):
    return read_column(pd.DataFrame({"c": pd.Series(cells, dtype=object)}), 0)


def learn(cells, is_code=False):
    """Return the field, the column as it reads it, and the text of the warnings."""
    field, messages = infer_field("c", as_column(cells), None, is_code, False)
    column, later = field.read(as_column(cells))
    assert not later
    return field, column, " ".join(messages)

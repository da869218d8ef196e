"""The format of a release's files, which every later release has to read.

An archive holds three files for each model: NAME.pickle, NAME.skops, and NAME.json,
the record of its data, attributes and predictions. The record is plain JSON, so that
what a test expects does not pass through the code that it tests.
"""

import datetime
import io
import json
import tarfile
from pathlib import Path
from typing import NamedTuple
from zoneinfo import ZoneInfo

import dateutil.tz
import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from scipy import sparse
from sklearn.pipeline import Pipeline

from skbilevel import AdditiveFeatures

FOLDER = Path(__file__).parent
#: The archive for the installed scikit-learn, which loads no other version's models.
ARCHIVE = f"scikit-learn-{sklearn.__version__}.tar.xz"
_MISSING = object()
_GRADES = ["poor", "fair", "good", "fine", "best"]
_ZONES = {
    "zoneinfo": ZoneInfo,
    "pytz": lambda name: pytest.importorskip("pytz").timezone(name),
    "dateutil": dateutil.tz.gettz,
    "minutes": lambda minutes: datetime.timezone(datetime.timedelta(minutes=minutes)),
}


class StoredModel(NamedTuple):
    pickle: bytes
    skops: bytes
    record: dict


def write_archive(path, models):
    # One stream, not a zip, so that what the models have in common is stored once.
    with tarfile.open(path, "w:xz") as archive:
        for name, model in models.items():
            files = {
                "pickle": model.pickle,
                "skops": model.skops,
                "json": json.dumps(model.record).encode(),
            }
            for suffix, content in files.items():
                member = tarfile.TarInfo(f"{name}.{suffix}")
                member.size = len(content)
                archive.addfile(member, io.BytesIO(content))


def read_archive(path):
    with tarfile.open(path) as archive:
        files = {member.name: archive.extractfile(member).read() for member in archive}
    names = [name.removesuffix(".json") for name in files if name.endswith(".json")]
    return {
        name: StoredModel(
            files[f"{name}.pickle"],
            files[f"{name}.skops"],
            json.loads(files[f"{name}.json"]),
        )
        for name in names
    }


def as_input(value):
    """Turn stored data into what a user passes: a frame for a dict, else an array."""
    if not isinstance(value, dict):
        return np.array(value)
    if "library" not in value:
        return pd.DataFrame(value)
    library = value["library"]
    columns = {k: _typed(library, **column) for k, column in value["columns"].items()}
    return (pl if library == "polars" else pd).DataFrame(columns)


def _typed(library, values, kind=None, zone=None):
    """Make a column of a type that JSON lacks. Times are stored as seconds.

    A zone is a key of `_ZONES` with its argument.
    """
    if kind == "duration":
        values = [datetime.timedelta(seconds=each) for each in values]
    if kind == "date":
        utc = datetime.timezone.utc
        values = [datetime.datetime.fromtimestamp(each, utc) for each in values]
        if zone is None:
            values = [each.replace(tzinfo=None) for each in values]
        else:
            tzinfo = _ZONES[zone[0]](zone[1])
            values = [each.astimezone(tzinfo) for each in values]
    if kind == "ordered":  # the values are the numbers of the grades
        return pd.Series(pd.Categorical.from_codes(values, _GRADES, ordered=True))
    if library == "pandas":
        return pd.Series(values, dtype="category" if kind == "category" else None)
    return pl.Series(values, dtype=pl.Categorical if kind == "category" else None)


def as_dense(output):
    return output.toarray() if sparse.issparse(output) else np.asarray(output)


def as_inputs(arguments):
    return {name: as_input(value) for name, value in arguments.items()}


def additive_step(model):
    """Return the fitted AdditiveFeatures that a model is or starts with, if any."""
    model = getattr(model, "best_estimator_", model)
    first = model[0] if isinstance(model, Pipeline) else model
    return first if isinstance(first, AdditiveFeatures) else None


def reports(model, new_rows):
    """Return what a reviewer reads of an additive estimator, as dicts of columns."""
    summary = model.summary()
    kinds = ["mean"] if hasattr(model, "classes_") else ["mean", "observation"]
    tables = {
        "summary": summary,
        "figures": {name: [value] for name, value in vars(summary).items()},
        "intervals": {k: model.predict_interval(new_rows, 0.9, k) for k in kinds},
        **{f"term {name}": model.term_table(name) for name in summary["term"]},
    }
    return {
        title: {name: _as_json(column) for name, column in table.items()}
        for title, table in tables.items()
    }


def _as_json(column):
    values = np.asarray(column)
    return (values if values.dtype.kind in "bif" else values.astype(str)).tolist()


def full_name(named):
    return f"{named.__module__}.{named.__qualname__}"


def describe(value):
    """Return a value as JSON. An object is its class and its public attributes."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray):
        kind = f"{type(value).__name__} of {value.dtype.name}, {value.shape}"
        return {"type": kind, "entries": [describe(v) for v in value.ravel().tolist()]}
    if isinstance(value, list | tuple):
        return {"type": type(value).__name__, "entries": [describe(v) for v in value]}
    if isinstance(value, dict):
        items = {repr(describe(key)): describe(item) for key, item in value.items()}
        return {"type": type(value).__name__, "items": items}
    if isinstance(value, slice):
        return {"type": "slice", "entries": [value.start, value.stop, value.step]}
    if hasattr(value, "__qualname__"):
        return {"type": "reference", "entries": [full_name(value)]}
    public = {k: describe(v) for k, v in vars(value).items() if not k.startswith("_")}
    return {"type": full_name(type(value)), "attributes": public}


def differences(stored, value, path="model"):
    """List where a value departs from its description. Additions do not count."""
    if isinstance(stored, dict) and "attributes" in stored:
        if (name := full_name(type(value))) != stored["type"]:
            return [f"{path} is a {name}, not a {stored['type']}"]
        # By getattr, so that an attribute may become a property.
        children = {
            f".{key}": (child, getattr(value, key, _MISSING))
            for key, child in stored["attributes"].items()
        }
    elif isinstance(stored, dict) and "items" in stored and isinstance(value, dict):
        items = {repr(describe(key)): item for key, item in value.items()}
        children = {
            f"[{key}]": (child, items.get(key, _MISSING))
            for key, child in stored["items"].items()
        }
    elif _is_as_long(stored, value):
        pairs = zip(stored["entries"], value, strict=True)
        children = {f"[{index}]": pair for index, pair in enumerate(pairs)}
    else:
        # As text, since NaN does not equal itself, and True equals 1.
        found, expected = json.dumps(describe(value)), json.dumps(stored)
        return [] if found == expected else [f"{path} is {found}, not {expected}"]
    faults = []
    for step, (child, found) in children.items():
        if found is _MISSING:
            faults.append(f"{path}{step} is missing")
        else:
            faults += differences(child, found, path + step)
    return faults


def _is_as_long(stored, value):
    """Tell whether both are lists, or both tuples, of one length."""
    return (
        isinstance(value, list | tuple)
        and isinstance(stored, dict)
        and stored["type"] == type(value).__name__
        and len(stored["entries"]) == len(value)
    )

"""Store a release's interface, and its fitted models under this scikit-learn.

Run it from the root of the release's checkout, once for each version of scikit-learn:

    python -m tests.releases.store COMMIT
"""

import argparse
import contextlib
import json
import pickle
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import skops.io
from sklearn.base import clone

import skbilevel
from tests.releases.archive import (
    ARCHIVE,
    FOLDER,
    StoredModel,
    additive_step,
    as_dense,
    as_input,
    as_inputs,
    describe,
    reports,
    write_archive,
)
from tests.releases.cases import all_cases, make_data
from tests.releases.interface import describe_interface

ROOT = FOLDER.resolve().parents[1]
PREDICTIONS = [
    "predict",
    "predict_proba",
    "predict_log_proba",
    "decision_function",
    "transform",
]
# Fixed, so that every supported Python reads what the newest one wrote.
PICKLE_PROTOCOL = 5


def git(*arguments):
    command = ["git", "-C", ROOT, *arguments]
    return subprocess.check_output(command, text=True).strip()


def check_checkout(commit):
    """Refuse to store any code's models under the name of another's."""
    imported = Path(skbilevel.__file__).resolve().parent
    if imported != ROOT / "skbilevel":
        sys.exit(f"skbilevel was imported from {imported}; run this from {ROOT}.")
    if git("diff", "--name-only", commit, "--", "skbilevel"):
        sys.exit(f"The package differs from that of {commit}; check that commit out.")


def fit_and_store(name, case):
    arguments, new_rows = make_data(case)
    inputs = as_inputs(arguments)
    model = clone(case.model).fit(**inputs)
    pickled, saved = pickle.dumps(model, PICKLE_PROTOCOL), skops.io.dumps(model)
    for library in ("pandas", "polars", "pytz", "dateutil"):
        if f"{library}.".encode() in pickled:
            sys.exit(f"{name} holds an object of {library}, and so needs its version.")
    record = {
        "numpy": np.__version__,
        "trusted": skops.io.get_untrusted_types(data=saved),
        "arguments": arguments,
        "new_rows": new_rows,
        "is_noisy": case.is_noisy,
        "state": describe(model),
        "params": describe(model.get_params()),
        "repr": repr(model),
        "predictions": {
            method: as_dense(getattr(model, method)(as_input(new_rows))).tolist()
            for method in PREDICTIONS
            if hasattr(model, method)
        },
    }
    if hasattr(model, "score"):
        record["score"] = model.score(inputs["X"], inputs["y"])
    if hasattr(model, "predict_terms"):
        record["terms"] = [
            {term: values.tolist() for term, values in each.items()}
            for each in model.predict_terms(as_input(new_rows), return_std=True)
        ]
    if hasattr(model, "summary"):
        record["reports"] = reports(model, as_input(new_rows))
        with contextlib.suppress(ValueError):  # not every model has a query
            record["has_sql"] = bool(model.to_sql("new_rows"))
    if (features := additive_step(model)) is not None:
        record["names_out"] = features.get_feature_names_out().tolist()
        record["schema"] = features.schema_
    return StoredModel(pickled, saved, record)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("commit", help="the released commit, or its tag")
    commit = git("rev-parse", "--short=7", f"{parser.parse_args().commit}^{{commit}}")
    check_checkout(commit)
    folder = FOLDER / commit
    if (folder / ARCHIVE).exists():
        sys.exit(f"{folder / ARCHIVE} exists, and a release's files never change.")
    # The tests refit these models with warnings as errors.
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        models = {name: fit_and_store(name, case) for name, case in all_cases().items()}
    folder.mkdir(exist_ok=True)
    write_archive(folder / ARCHIVE, models)
    if not (snapshot := folder / "interface.json").exists():
        classes = {name for each in models.values() for name in each.record["trusted"]}
        snapshot.write_text(json.dumps(describe_interface(classes), indent=1) + "\n")
    print(f"Stored {len(models)} models in {folder / ARCHIVE}.")


if __name__ == "__main__":
    main()

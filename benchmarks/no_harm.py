"""What learned row weights do to clean labels, and to gross errors in a target."""

from __future__ import annotations

import numpy as np
import tables
from harness import parse, print_row, test_loss
from labels import MODEL, split
from sklearn.base import clone
from sklearn.linear_model import HuberRegressor, Ridge
from sklearn.metrics import balanced_accuracy_score

from skbilevel import BilevelSearchCV

CLEAN = ("Caravan", "attrition", "spambase", "cells", "digits", "splice")
REGRESSION = ("ames", "Hitters", "diabetes", "meats")


def on_clean_labels(table: tables.Table, seed: int) -> list[float]:
    """Return balanced accuracy, accuracy and log loss, plain and with weights."""
    X, X_test, y, y_test = split(table, seed)
    measured = []
    for model in (clone(MODEL), BilevelSearchCV(MODEL, "sample_weight")):
        predicted = model.fit(X, y).predict(X_test)
        balanced = balanced_accuracy_score(y_test, predicted)
        measured.append(
            (balanced, np.mean(predicted == y_test), test_loss(model, X_test, y_test))
        )
    return list(np.transpose(measured).ravel())


def on_gross_errors(table: tables.Table, seed: int) -> list[float]:
    """Return test errors, with a tenth of the targets off by 5 to 20 deviations."""
    X, X_test, y, y_test = split(table, seed)
    rng = np.random.default_rng(seed)
    is_wrong = rng.random(len(y)) < 0.1
    errors = y.std() * rng.uniform(5, 20, len(y)) * rng.choice([-1, 1, 1], len(y))
    y, ridge = y + is_wrong * errors, Ridge(10.0)
    models = [
        clone(ridge).fit(X, y, 1.0 * ~is_wrong),
        clone(ridge).fit(X, y),
        HuberRegressor(max_iter=1000).fit(X, y),
        BilevelSearchCV(ridge, "sample_weight").fit(X, y),
    ]
    return [test_loss(model, X_test, y_test) for model in models]


if __name__ == "__main__":
    arguments = parse(__doc__, CLEAN + REGRESSION, seeds=3)
    titles = [
        f"{m} {w}" for m in ("balanced", "accuracy", "loss") for w in ("plain", "ours")
    ]
    for names, measure, header in [
        (CLEAN, on_clean_labels, ["clean labels", *titles]),
        (
            REGRESSION,
            on_gross_errors,
            ["error over oracle's", "Ridge", "Huber", "ours"],
        ),
    ]:
        print_row(*header)
        for name in (name for name in arguments.tables if name in names):
            table = tables.load(name, arguments.data).standardised()
            means = np.mean([measure(table, s) for s in range(arguments.seeds)], axis=0)
            means = means if table.is_classification else means[1:] / means[0]
            print_row(name, *(f"{value:.3f}" for value in means))

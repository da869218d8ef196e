"""Repairing wrong labels with no trusted rows, beside cleanlab and beside not cleaning.

All three use the same logistic regression. Accuracy and log loss are measured on test
rows with their true labels. F1 and AUC are for finding the wrong training labels.
"""

from __future__ import annotations

import time
from typing import Any

import numpy as np
import tables
from cleanlab.classification import CleanLearning
from harness import geometric_mean, parse, print_row, test_loss
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import f1_score, roc_auc_score
from sklearn.model_selection import train_test_split

from skbilevel import BilevelSearchCV

TABLES = (
    "digits", "spambase", "splice", "cells", "attrition", "Caravan", "news_mixed",
    "iris_01", "cancer_raw", "vowel", "led7digit", "pima", "marketing",
    "australian", "optdigits", "phoneme", "magic", "segment", "satimage", "letter",
    "lending_club", "news_science", "wine_raw",
)  # fmt: skip
NOISES = ("clean", "random", "by class")
#: These are used as they are, with the default C. The others are standardised.
UNSCALED = ("news_mixed", "news_science", "iris_01", "cancer_raw", "wine_raw")
MODEL = LogisticRegression(C=0.1, max_iter=1000)
MAX_TRAINING_ROWS, N_DOCUMENTS = 3000, 400


def load(name: str, folder: Any) -> tuple[tables.Table, LogisticRegression]:
    """Return a table and its model."""
    table = tables.load(name, folder)
    if name not in UNSCALED:
        return table.standardised(), MODEL
    solver = "lbfgs" if name.startswith("news") else "newton-cholesky"
    return table, LogisticRegression(solver=solver, max_iter=1000)


def split(table: tables.Table, seed: int) -> list[Any]:
    """Train on 70% of the rows at most, and test on the rest."""
    most = N_DOCUMENTS if hasattr(table.X, "nnz") else MAX_TRAINING_ROWS
    return train_test_split(
        table.X,
        table.y,
        train_size=min(int(0.7 * len(table.y)), most),
        random_state=seed,
        stratify=table.y if table.is_classification else None,
    )


def corrupt(y: Any, noise: str, seed: int) -> Any:
    """Move labels to any other class, or those of the even classes to the next."""
    rng, n_classes = np.random.default_rng(seed), y.max() + 1
    share = 0.2 if n_classes == 2 else 0.3
    chance, shift = share * (noise == "random"), rng.integers(1, n_classes, len(y))
    if noise == "by class":
        chance, shift = (share + 0.1) * (y % 2 == 0), 1
    return np.where(rng.random(len(y)) < chance, (y + shift) % n_classes, y)


def cleanlab(model: Any, X: Any, y: Any, seed: int) -> tuple[Any, Any, Any]:
    """Return cleanlab's model, label qualities and issues, from one process."""
    options = {"n_jobs": 1}
    fitted = CleanLearning(clone(model), seed=seed, find_label_issues_kwargs=options)
    issues = fitted.fit(X, y).get_label_issues()
    return fitted.clf, issues["label_quality"], issues["is_label_issue"]


def ours(model: Any, X: Any, y: Any, seed: int, **options: Any) -> tuple[Any, Any, Any]:
    """Return the search, its label qualities and its issues."""
    search = BilevelSearchCV(model, "sample_weight", **options).fit(X, y)
    return search, search.label_quality_, search.label_issues_


def trial(
    table: tables.Table, model: Any, noise: str, seed: int, clean: Any
) -> list[float]:
    """Return one cleaner's accuracy, log loss, F1, AUC and seconds on one split."""
    X, X_test, truth, y_test = split(table, seed)
    y, began = corrupt(truth, noise, seed), time.perf_counter()
    fitted, quality, issues = clean(model, X, y, seed)
    seconds, found = time.perf_counter() - began, [np.nan, np.nan]
    if noise != "clean" and quality is not None:
        found = [f1_score(y != truth, issues), roc_auc_score(y == truth, quality)]
    return [
        fitted.score(X_test, y_test),
        test_loss(fitted, X_test, y_test),
        *found,
        seconds,
    ]


def n_splits(table: tables.Table, seeds: int) -> int:
    """Give small tables, whose results vary most, three times the splits."""
    return 3 * seeds if len(table.y) < 1000 or hasattr(table.X, "nnz") else seeds


CLEANERS = {
    "plain": lambda model, X, y, seed: (clone(model).fit(X, y), None, None),
    "cleanlab": cleanlab,
    "start": lambda *data: ours(*data, max_iter=0),
    "ours": ours,
}

if __name__ == "__main__":
    arguments = parse(__doc__, TABLES, seeds=4)
    titles = [f"acc {name}" for name in CLEANERS]
    titles += [f"loss {name}" for name in list(CLEANERS)[1:]]
    titles += [
        f"{m} {name}" for m in ("F1", "AUC", "s") for name in ("cleanlab", "ours")
    ]
    for noise in NOISES:
        print_row(noise, *titles)
        rows = []
        for name in arguments.tables:
            table, model = load(name, arguments.data)
            seeds = range(n_splits(table, arguments.seeds))
            accuracy, loss, *others = np.transpose(
                [
                    np.mean(
                        [trial(table, model, noise, s, clean) for s in seeds], axis=0
                    )
                    for clean in CLEANERS.values()
                ]
            )
            rows.append(
                [*accuracy, *loss[1:] / loss[0], *np.ravel([o[1::2] for o in others])]
            )
            print_row(name, *(f"{value:.3f}" for value in rows[-1]))
        means = np.mean(rows, axis=0)
        means[4:7] = [geometric_mean(column) for column in np.transpose(rows)[4:7]]
        print_row("mean", *(f"{value:.3f}" for value in means))

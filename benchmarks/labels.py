"""Repairing wrong labels with no trusted rows, beside cleanlab's CleanLearning.

Both use the same logistic regression on standardised columns, or on pixels in [0, 1].
"""

from __future__ import annotations

import time
from typing import Any

import numpy as np
import tables
from cleanlab.classification import CleanLearning
from harness import parse, print_row
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import train_test_split

from skbilevel import BilevelSearchCV

#: The share of wrong labels, which rises with the number of classes.
WRONG = {"digits": 0.4, "spambase": 0.2, "splice": 0.3, "cells": 0.2, "fashion": 0.45}
MODEL = LogisticRegression(C=0.1, max_iter=1000)


def split(table: tables.Table, seed: int) -> list[Any]:
    """Keep 30% of the rows for the test."""
    strata = table.y if table.is_classification else None
    return train_test_split(
        table.X, table.y, test_size=0.3, random_state=seed, stratify=strata
    )


def corrupt(y: Any, share: float, by_class: bool, seed: int) -> Any:
    """Move labels to any other class, or those of the even classes to the next."""
    rng, n_classes = np.random.default_rng(seed), y.max() + 1
    shift = 1 if by_class else rng.integers(1, n_classes, len(y))
    chance = min(1.5 * share, 0.4) * (y % 2 == 0) if by_class else share
    return np.where(rng.random(len(y)) < chance, (y + shift) % n_classes, y)


def cleanlab(X: Any, y: Any, seed: int) -> tuple[Any, Any]:
    """Return cleanlab's model and its label qualities, on one process."""
    options = {"n_jobs": 1}
    model = CleanLearning(clone(MODEL), seed=seed, find_label_issues_kwargs=options)
    return model.fit(X, y), model.get_label_issues()["label_quality"].to_numpy()


def ours(X: Any, y: Any, seed: int, **trusted: Any) -> tuple[Any, Any]:
    """Return the search and its label qualities."""
    search = BilevelSearchCV(MODEL, "sample_weight").fit(X, y, **trusted)
    return search, search.label_quality_


def trial(table: tables.Table, share: float, by_class: bool, seed: int) -> list[float]:
    """Return accuracies, AUCs and seconds on one split."""
    X, X_test, truth, y_test = split(table, seed)
    y = corrupt(truth, share, by_class, seed)
    right, measured = y == truth, []
    for clean in (cleanlab, ours):
        began = time.perf_counter()
        model, quality = clean(X, y, seed)
        seconds = time.perf_counter() - began
        measured.append(
            (model.score(X_test, y_test), roc_auc_score(right, quality), seconds)
        )
    plain, oracle = (
        clone(MODEL).fit(X, y, w).score(X_test, y_test) for w in (None, 1.0 * right)
    )
    return [plain, oracle, *np.transpose(measured).ravel()]


if __name__ == "__main__":
    arguments = parse(__doc__, list(WRONG), seeds=3)
    titles = [
        f"{what} {who}" for what in ("acc", "AUC", "s") for who in ("cleanlab", "ours")
    ]
    for by_class in (False, True):
        print_row(
            "noise by class" if by_class else "uniform noise",
            "uncleaned",
            "oracle",
            *titles,
        )
        means = []
        for name in arguments.tables:
            table = tables.load(name, arguments.data)
            table = table.standardised() if name in tables.SMALL else table
            trials = [
                trial(table, WRONG[name], by_class, s) for s in range(arguments.seeds)
            ]
            means.append(np.mean(trials, axis=0))
            print_row(name, *(f"{value:.3f}" for value in means[-1]))
        print_row("mean", *(f"{value:.3f}" for value in np.mean(means, axis=0)))

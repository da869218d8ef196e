"""Test loss with a penalty per feature, over that of one tuned penalty."""

from __future__ import annotations

import time

import numpy as np
import tables
from harness import geometric_mean, model_for, parse, print_row, test_loss
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skbilevel import BilevelSearchCV


def ratio(table: tables.Table, seed: int, standardise: bool) -> float:
    """Return the ratio on one split, with 30% of the rows kept for the test."""
    strata = table.y if table.is_classification else None
    X, X_test, y, y_test = train_test_split(
        table.X, table.y, test_size=0.3, random_state=seed, stratify=strata
    )
    losses = []
    for tune in ("feature_penalty", "penalty"):
        search = BilevelSearchCV(model_for(table), tune)
        model = make_pipeline(StandardScaler() if standardise else None, search)
        losses.append(test_loss(model.fit(X, y), X_test, y_test))
    return losses[0] / losses[1]


if __name__ == "__main__":
    arguments = parse(__doc__, tables.SMALL, splits=8)
    print_row("table", "standardised", "worst split", "raw", "worst split", "seconds")
    means: dict[bool, list[float]] = {True: [], False: []}
    for name in arguments.tables:
        table, cells, began = tables.load(name, arguments.data), [], time.perf_counter()
        for standardise in (True, False):
            if standardise and name not in tables.SMALL:
                cells += ["", ""]  # pixels and tf-idf share a scale already
                continue
            ratios = [ratio(table, s, standardise) for s in range(arguments.splits)]
            means[standardise].append(geometric_mean(ratios))
            cells += [f"{means[standardise][-1]:.3f}", f"{np.max(ratios):.3f}"]
        print_row(name, *cells, f"{time.perf_counter() - began:.0f}")
    overall = [f"{geometric_mean(means[s]):.4f}" if means[s] else "" for s in means]
    print_row("geometric mean", overall[0], "", overall[1])

"""Search a score that has no gradient, beside a grid of ten values on the same folds.

A gap is our best_score_ less the grid's, in points. The grid has the faster solver.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import tables
from harness import folds_of, geometric_mean, parse, print_row, timed_in_turn
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV

from skbilevel import BilevelSearchCV

TABLES = (
    *(*tables.BINARY, "pima", "lending_club", "vowel", "marketing", "led7digit"),
    *("chess", "german", "sonar", "phoneme", "vehicle", "contraceptive"),
)


def compare(table: tables.Table, scoring: str, repeats: int) -> tuple[float, float]:
    """Return the gap, and our time over the grid's."""
    if scoring == "f1" and table.y.max() > 1:
        scoring = "f1_macro"
    shared: dict[str, Any] = {"scoring": scoring, "cv": folds_of(table)}
    models = [BilevelSearchCV(LogisticRegression(), **shared)]
    for solver in ("lbfgs", "newton-cholesky"):
        model = LogisticRegression(solver=solver, max_iter=1000)
        models.append(GridSearchCV(model, {"C": np.logspace(-4, 4, 10)}, **shared))
    fits = [partial(model.fit, table.X, table.y) for model in models]
    (seconds, ours), *grids = timed_in_turn(fits, repeats, 2)
    theirs, grid = min(grids, key=lambda run: run[0])
    return 100 * (ours.best_score_ - grid.best_score_), seconds / theirs


if __name__ == "__main__":
    arguments = parse(__doc__, TABLES, repeats=3)
    for key in ("f1", "balanced_accuracy"):
        print_row(key, "gap", "time / grid's")
        rows = []
        for name in arguments.tables:
            table = tables.load(name, arguments.data).standardised()
            rows.append(compare(table, key, arguments.repeats))
            print_row(f"  {name}", *(f"{value:.2f}" for value in rows[-1]))
        gaps, times = np.transpose(rows)
        print_row("  mean", f"{gaps.mean():.2f}", f"{geometric_mean(times):.2f}")
        print_row("  worst", f"{gaps.min():.2f}", f"{times.max():.2f}")

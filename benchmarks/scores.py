"""Search a score that has no gradient, beside a grid of ten values on the same folds.

A gap is our best_score_ less the grid's, in points. The timed grid has the faster
solver. Under a weak penalty that solver stops far from the model that C defines, so the
score is also compared with that of a grid whose fits have converged.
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
    *("fashion_300", "splice_300"),
    # The method was settled without these.
    *(
        "heart",
        "ionosphere",
        "saheart",
        "bands",
        "yeast1",
        "yeast4",
        "ecoli3",
        "glass1",
    ),
    *("car-good", "page-blocks0", "fashion_rare", "splice_rare", "ames_rare"),
)
GRID = {"C": np.logspace(-4, 4, 10)}
# Past this many coefficients, Newton's method with a factorisation is the slower.
MAX_NEWTON = 400


def compare(table: tables.Table, scoring: str, repeats: int) -> tuple[float, ...]:
    """Return the gaps to the converged and the timed grid, and the ratio of times."""
    n_outputs = table.y.max() + 1 if table.y.max() > 1 else 1
    if scoring != "balanced_accuracy" and n_outputs > 1:
        scoring += "_macro"
    shared: dict[str, Any] = {"scoring": scoring, "cv": folds_of(table)}
    is_narrow = table.X.shape[1] * n_outputs <= MAX_NEWTON
    models = [BilevelSearchCV(LogisticRegression(), **shared)]
    for solver in ("lbfgs", "newton-cholesky")[: 1 + is_narrow]:
        model = LogisticRegression(solver=solver, max_iter=1000)
        models.append(GridSearchCV(model, GRID, **shared))
    fits = [partial(model.fit, table.X, table.y) for model in models]
    (seconds, ours), *grids = timed_in_turn(fits, repeats, 3)
    theirs, timed = min(grids, key=lambda run: run[0])
    solver = "newton-cholesky" if is_narrow else "newton-cg"
    model = LogisticRegression(solver=solver, tol=1e-10, max_iter=1000)
    exact = GridSearchCV(model, GRID, **shared).fit(table.X, table.y)
    gaps = (100 * (ours.best_score_ - grid.best_score_) for grid in (exact, timed))
    return *gaps, seconds / theirs


if __name__ == "__main__":
    arguments = parse(__doc__, TABLES, repeats=3)
    for key in ("f1", "balanced_accuracy", "precision"):
        print_row(key, "gap, converged", "gap, timed", "time / grid's")
        rows = []
        for name in arguments.tables:
            table = tables.load(name, arguments.data).standardised()
            rows.append(compare(table, key, arguments.repeats))
            print_row(f"  {name}", *(f"{value:.2f}" for value in rows[-1]))
        *gaps, times = np.transpose(rows)
        means = *map(np.mean, gaps), geometric_mean(times)
        print_row("  mean", *(f"{value:.2f}" for value in means))
        print_row("  worst", *(f"{v:.2f}" for v in (*map(np.min, gaps), times.max())))

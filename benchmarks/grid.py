"""Cross-validated loss with one penalty, over the best of a 50-point grid.

scikit-learn computes both losses, so neither rests on this project's solver.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import tables
from harness import folds_of, grid_losses, logistic_cv, model_for, parse, print_row
from sklearn.linear_model import Ridge

from skbilevel import BilevelSearchCV

GRID = np.logspace(6, -6, 50)


def losses(table: tables.Table, folds: list[Any], alphas: Any) -> Any:
    """Return scikit-learn's mean held-out loss at each penalty."""
    X, y, is_classification = table
    if is_classification:
        peer = logistic_cv("newton-cholesky", folds, Cs=list(1 / alphas), tol=1e-8)
        return grid_losses(peer.fit(X, y))
    errors = []
    for train, test in folds:  # Ridge takes one alpha per target
        copies = np.tile(y[train, None], len(alphas))
        predicted = Ridge(alphas, solver="svd").fit(X[train], copies).predict(X[test])
        errors.append(((predicted.reshape(len(test), -1) - y[test, None]) ** 2).mean(0))
    return np.mean(errors, axis=0)


def compare(table: tables.Table) -> float:
    """Return the ratio on one table."""
    folds = folds_of(table)
    search = BilevelSearchCV(model_for(table), cv=folds).fit(table.X, table.y)
    ours = losses(table, folds, search.penalty_[:1])[0]
    return float(ours / losses(table, folds, GRID).min())


if __name__ == "__main__":
    arguments = parse(__doc__, tables.SMALL)
    print_row("table", "standardised", "raw")
    for name in arguments.tables:
        raw = tables.load(name, arguments.data)
        print_row(name, *(f"{compare(t):.5f}" for t in (raw.standardised(), raw)))

"""Cross-validated loss with one penalty, over the best of a 50-point grid.

scikit-learn computes both losses, so neither rests on this project's solver. On the
tables "fashion" and "newsgroups" a whole grid would take it hours, so it fits only the
four points nearest to our penalty.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import tables
from harness import folds_of, grid_losses, logistic_cv, model_for, parse, print_row
from sklearn.linear_model import Ridge

from skbilevel import BilevelSearchCV

GRID = np.logspace(6, -6, 50)


def is_huge(table: tables.Table) -> bool:
    """Tell whether a model has too many coefficients for a Cholesky factor."""
    return table.is_classification and table.X.shape[1] * len(set(table.y)) > 5000


def losses(table: tables.Table, folds: list[Any], alphas: Any) -> Any:
    """Return scikit-learn's mean held-out loss at each penalty."""
    X, y, is_classification = table
    if is_classification:
        solver, tol = (
            ("newton-cg", 1e-7) if is_huge(table) else ("newton-cholesky", 1e-8)
        )
        peer = logistic_cv(solver, folds, Cs=list(1 / alphas), tol=tol, refit=False)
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
    if is_huge(table):
        near = GRID[np.argsort(np.abs(np.log(GRID / search.penalty_[0])))[:4]]
        alphas = np.sort(np.append(near, search.penalty_[0]))[::-1]
        found, is_ours = losses(table, folds, alphas), alphas == search.penalty_[0]
        return float(found[is_ours][0] / found[~is_ours].min())
    ours = losses(table, folds, search.penalty_[:1])[0]
    return float(ours / losses(table, folds, GRID).min())


if __name__ == "__main__":
    arguments = parse(__doc__, tables.SMALL)
    print_row("table", "standardised", "raw")
    for name in arguments.tables:
        raw = tables.load(name, arguments.data)
        scaled = f"{compare(raw.standardised()):.5f}" if name in tables.SMALL else ""
        print_row(name, scaled, f"{compare(raw):.5f}")

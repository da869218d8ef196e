"""One L2 penalty beside a fine grid, on made-up tables whose loss has several dips.

An excess is our cross-validated loss over the grid's least, less one. Both are worked
out here, by Newton's method. The tests draw from these tables too.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import KFold, StratifiedKFold

from skbilevel import BilevelSearchCV

TRAITS = ("wide", "weak signal", "two scales", "factors")
#: The grid has this many points for each factor of ten.
DENSITY = 6


class Draw(NamedTuple):
    """A table, its folds, and what is hard about it."""

    X: Any
    y: Any
    folds: list[Any]
    traits: tuple[str, ...]


def draw(seed: int, is_binary: bool) -> Draw:
    """Return a table that has each trait with a chance of one half."""
    rng = np.random.default_rng(seed)
    traits = tuple(name for name in TRAITS if rng.random() < 0.5)
    n_rows, n_columns = rng.integers(50, 300), rng.integers(4, 40)
    if "wide" in traits:
        n_rows = rng.integers(40, 100)
        n_columns = int(n_rows * 20 ** rng.random())
    X = rng.normal(size=(n_rows, n_columns))
    used = rng.permutation(n_columns)[: rng.integers(1, 16)]
    coef = rng.normal(size=len(used))
    signal = X[:, used] @ coef
    if "factors" in traits:
        factors = rng.normal(size=(n_rows, rng.integers(1, 6)))
        X *= 10 ** rng.uniform(-1.5, 0)
        X += factors @ rng.normal(size=(factors.shape[1], n_columns))
        if rng.random() < 0.5:  # or else the factors hide the signal
            signal = X[:, used] @ coef
    size = 10 ** rng.uniform(*(-1, -0.3) if "weak signal" in traits else (-0.3, 0.7))
    y = size * signal / signal.std() + rng.normal(size=n_rows)
    if "two scales" in traits:
        X[:, rng.random(n_columns) < rng.uniform(0.02, 0.9)] *= 10 ** rng.uniform(1, 3)
    if is_binary:
        y = (y > np.quantile(y, rng.uniform(0.3, 0.7))).astype(int)
    splitter = (StratifiedKFold if is_binary else KFold)(5)
    return Draw(X, y, list(splitter.split(X, y)), traits)


def held_out_losses(table: Draw, penalties: Any) -> Any:
    """Return the mean squared error or log loss at each penalty, the greatest first."""
    (X, y, folds, _), losses = table, []
    for train, test in folds:
        centred = X - X[train].mean(axis=0)
        _, values, basis = np.linalg.svd(centred[train], full_matrices=False)
        Z = centred @ basis[values > 1e-11 * values[0]].T
        if y.dtype.kind == "f":
            gram = np.square(Z[train]).sum(axis=0)[:, None]
            coefs = (y[train] @ Z[train])[:, None] / (gram + penalties)
            errors = Z[test] @ coefs + (y[train].mean() - y[test])[:, None]
            losses.append(np.square(errors).mean(axis=0))
            continue
        Z = np.column_stack([Z, np.ones(len(Z))]) * (2 * y - 1)[:, None]
        margins = Z[test] @ _logistic_path(Z[train], penalties).T
        losses.append(np.logaddexp(0, -margins).mean(axis=0))
    return np.mean(losses, axis=0)


def _logistic_path(signed: Any, penalties: Any) -> Any:
    """Fit rows that are multiplied by their labels' signs. The last column is free."""
    coef, path = np.zeros(signed.shape[1]), []
    for ridge in np.outer(penalties, np.append(np.ones(len(coef) - 1), 0)):
        for _ in range(100):
            wrong = expit(-signed @ coef)
            gradient = ridge * coef - wrong @ signed
            hessian = (signed.T * (wrong * (1 - wrong))) @ signed + np.diag(ridge)
            step = np.linalg.solve(hessian, gradient)
            change = np.abs(signed @ step).max()
            coef = coef - step / max(change / 20, 1)
            if change < 1e-3:
                break
        path.append(coef)
    return np.array(path)


def grid_of(table: Draw) -> Any:
    """Return penalties from the one that leaves a constant, to those of no effect."""
    variances = len(table.X) * table.X.var(axis=0)
    least = np.sort(variances)[-len(table.X) :][0]
    high, low = np.log10([1e4 * variances.sum(), 1e-9 * least])
    return np.logspace(high, low, int(DENSITY * (high - low)))


def excess(table: Draw) -> float:
    """Tune the table's model, and compare it with the grid."""
    model = Ridge() if table.y.dtype.kind == "f" else LogisticRegression()
    ours = BilevelSearchCV(model, cv=table.folds).fit(table.X, table.y).penalty_[0]
    penalties = np.sort(np.append(grid_of(table), ours))[::-1]
    losses = held_out_losses(table, penalties)
    return float(losses[penalties == ours][0] / losses.min() - 1)


if __name__ == "__main__":
    from harness import parse, print_row

    arguments = parse(__doc__, ["ridge", "logistic"], draws=1000, first=10_000)
    seeds = range(arguments.first, arguments.first + arguments.draws)
    print_row("", "draws", "within 0.2%", "within 1%", "worst excess")
    for name in arguments.tables:
        found = np.array([excess(draw(seed, name == "logistic")) for seed in seeds])
        shares = (f"{np.mean(found <= limit):.2%}" for limit in (2e-3, 1e-2))
        print_row(name, len(found), *shares, f"{found.max():.2%}")

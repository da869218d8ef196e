"""Made-up regressions whose held-out loss has several dips along an L1 penalty.

The tests draw from these too, so nothing here needs the benchmarks' packages.
"""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple

import numpy as np
from sklearn.linear_model import Lasso, LassoLarsCV

from skbilevel import BilevelSearchCV


class Draw(NamedTuple):
    """A table, and what is hard about it."""

    X: Any
    y: Any
    fit_intercept: bool
    traits: tuple[str, ...]


def draw(seed: int) -> Draw:
    """Return a table that has each trait with a chance of one half."""
    rng = np.random.default_rng(seed)
    names = ("not centred", "unscaled", "collinear", "wide", "no intercept")
    traits = tuple(name for name in names if rng.random() < 0.5)
    n_rows, n_columns = rng.integers(60, 400), rng.integers(3, 45)
    if "wide" in traits:
        n_rows = rng.integers(30, 100)
        n_columns = int(n_rows * rng.uniform(1, 4))
    X = rng.normal(size=(n_rows, n_columns))
    coef = np.zeros(n_columns)
    used = rng.permutation(n_columns)[: rng.integers(1, 16)]
    coef[used] = rng.normal(size=len(used))
    signal = X @ coef
    if "collinear" in traits:
        factors = rng.normal(size=(n_rows, rng.integers(1, 6)))
        X *= 10 ** rng.uniform(-2, 0)
        X += factors[:, rng.integers(factors.shape[1], size=n_columns)]
        if rng.random() < 0.5:  # or else the signal is in the columns' differences
            signal = X @ coef
    y = signal / signal.std() + 10 ** rng.uniform(-1.5, 0.5) * rng.normal(size=n_rows)
    if "not centred" in traits:
        X += rng.normal(5, rng.choice([0, 3]), n_columns)
        y += rng.choice([0, 5, 50])
    if "unscaled" in traits:
        X *= 10 ** (rng.uniform(0.5, 2) * rng.uniform(-1, 1, n_columns))
    return Draw(X, y, "no intercept" not in traits, traits)


def exact_loss(table: Draw) -> float:
    """Return the least held-out loss on LassoLarsCV's path."""
    peer = LassoLarsCV(fit_intercept=table.fit_intercept, cv=5, max_iter=5000)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        peer.fit(table.X, table.y)
    return float(peer.mse_path_.mean(axis=1).min())


def search(table: Draw) -> BilevelSearchCV:
    """Tune a lasso on the same folds."""
    model = Lasso(fit_intercept=table.fit_intercept)
    return BilevelSearchCV(model, cv=5).fit(table.X, table.y)

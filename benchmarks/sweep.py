"""Look for jumps in time and memory as one size of a problem grows.

Name the sweeps to run, or none for all. The exponent is that of the time between two
neighbouring sizes: 1 where it is linear in the size, and 2 or 3 where a Gram matrix or
its factor rules.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from harness import parse, peak_memory, print_row, timed
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import ShuffleSplit
from tables import fashion, made_up

from skbilevel import BilevelSearchCV, Penalty


def search(
    rows: int = 2000,
    columns: int = 40,
    classes: int = 2,
    targets: int = 0,
    groups: int = 1,
    cv: Any = 5,
    is_collinear: bool = False,
) -> Callable[[], Any]:
    """Return the fit of a regression if it has `targets`, or else of a classifier."""
    X, rng = made_up(rows, columns, False).X, np.random.default_rng(1)
    if is_collinear:  # random features of a few columns, whose spectrum falls steeply
        X = np.maximum(X[:, :10] @ rng.normal(size=(10, columns)), 0)
    signal = X @ rng.normal(size=(columns, targets or classes))
    y = 2 * signal / signal.std() + rng.gumbel(size=signal.shape)
    model, tune = LogisticRegression(), Penalty(np.arange(columns) % groups)
    if targets:
        model, tune = Ridge(), Penalty("target") if targets > 1 else tune
    fit = BilevelSearchCV(model, tune, cv=cv).fit
    return partial(fit, X, y if targets else y.argmax(axis=1))


def on_images(
    folder: Path | None, rows: int = 3000, columns: int = 3000, classes: int = 2
) -> Callable[[], Any]:
    """Return a fit to random ReLU features of Fashion-MNIST, on one split."""
    X, y, _ = fashion(folder)
    directions = np.random.default_rng(1).normal(size=(X.shape[1], columns))
    features = np.maximum(X[:rows] @ directions, 0) / np.sqrt(X.shape[1])
    cv = ShuffleSplit(1, test_size=0.2, random_state=0)
    fit = BilevelSearchCV(LogisticRegression(), cv=cv).fit
    return partial(fit, features, y[:rows] % classes)


COLUMNS = (40, 120, 400, 1000, 2000, 2100, 4000)
SWEEPS: dict[str, tuple[str, tuple[int, ...], dict[str, Any]]] = {
    "rows": ("rows", (500, 1500, 5000, 15_000, 50_000), {"classes": 5}),
    "wide_rows": ("rows", (100, 300, 1000, 2000, 2100, 10_000), {"columns": 3000}),
    "columns": ("columns", COLUMNS, {"rows": 3000}),
    "ridge_columns": ("columns", COLUMNS, {"rows": 3000, "targets": 1}),
    "collinear": ("columns", COLUMNS, {"rows": 3000, "is_collinear": True}),
    "classes": ("classes", (2, 3, 10, 24, 26, 70, 200), {"rows": 5000}),
    "targets": ("targets", (30, 100, 300, 1000, 3000), {"rows": 800, "columns": 150}),
    "wide_targets": ("targets", (10, 100, 1000), {"rows": 300, "columns": 3000}),
    "groups": ("groups", (2, 6, 20, 64, 65, 200), {"columns": 200}),
    "folds": ("cv", (3, 10, 30, 50, 51, 100, 300), {}),
    "ridge_folds": ("cv", (3, 10, 30, 50, 51, 100, 300), {"targets": 1}),
    "loo_rows": ("rows", (500, 5000, 50_000), {"cv": "loo"}),
    "loo_columns": ("columns", (30, 290, 310, 3000), {"rows": 300, "cv": "loo"}),
    # These straddle the sizes at which the solver gives up speed for memory.
    "image_columns": ("columns", (2000, 2100), {}),
    "image_rows": ("rows", (2000, 2100), {}),
    "image_classes": ("columns", (900, 930), {"classes": 10}),
}

if __name__ == "__main__":
    arguments = parse(__doc__, list(SWEEPS), repeats=3, memory=0)
    for name in arguments.tables:
        size, values, fixed = SWEEPS[name]
        print_row(name, "seconds", "exponent", "points", "peak MiB" * arguments.memory)
        make = partial(on_images, arguments.data) if "image" in name else search
        last = None
        for value in values:
            fit = make(**fixed, **{size: value})
            seconds, fitted = timed(fit, arguments.repeats, 1)
            exponent = ""
            if last:
                exponent = f"{np.log(seconds / last[0]) / np.log(value / last[1]):.1f}"
            peak = f"{peak_memory(fit) / 2**20:.0f}" if arguments.memory else ""
            print_row(
                f"  {value}", f"{seconds:.3f}", exponent, fitted.n_iter_ + 1, peak
            )
            last = seconds, value

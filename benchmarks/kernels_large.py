"""Kernel models on many rows.

Nystroem's 300 centres with a length scale for each column stand beside a 5 x 5 grid, on
8,000 training rows and the same folds. A loss is the squared error or the log loss of
the test rows. The table "svc" is an exact SVC on 20,000 made-up rows, with its memory.
"""

from __future__ import annotations

import resource
from functools import partial

import kernel_tables
import numpy as np
from harness import parse, print_row, test_loss, timed
from kernels import print_summary
from sklearn.datasets import make_classification
from sklearn.kernel_approximation import Nystroem
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.svm import SVC

from skbilevel import BilevelSearchCV

TABLES = (
    "CPS1988", "check_times", "magic", "diamonds", "hotel_rates", "weather",
    "BudgetFood",
    # These played no part in choosing the method.
    "deliveries", "taxi", "lending_club",
)  # fmt: skip


def compare(task: kernel_tables.Task) -> list[float]:
    """Return the grid's test loss and seconds, and the search's two ratios."""
    grid = {"features__gamma": np.logspace(-2, 1, 5) / task.X.shape[1]}
    if task.is_classification:
        model, scoring = LogisticRegression(solver="newton-cholesky"), "neg_log_loss"
    else:
        model, scoring = Ridge(), "neg_mean_squared_error"
    name = "alpha" if hasattr(model, "alpha") else "C"
    grid[f"model__{name}"] = np.logspace(-4, 0, 5) ** (1 if name == "alpha" else -1)
    steps = Pipeline(
        [("features", Nystroem(n_components=300, random_state=0)), ("model", model)]
    )
    searches = (
        GridSearchCV(steps, grid, cv=task.folds, scoring=scoring),
        BilevelSearchCV(steps, "feature_length_scale", cv=task.folds),
    )
    theirs, own = (timed(partial(each.fit, task.X, task.y), 1)[0] for each in searches)
    peer, loss = (test_loss(each, task.X_test, task.y_test) for each in searches)
    return [peer, theirs, loss / peer, theirs / own]


def exact_svc() -> None:
    """Print the test error, the seconds and the peak memory of the whole process."""
    X, y = make_classification(25_000, n_informative=8, flip_y=0.02, random_state=0)
    seconds, search = timed(
        lambda: BilevelSearchCV(SVC()).fit(X[:20_000], y[:20_000]), 1
    )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10
    error = 1 - search.score(X[20_000:], y[20_000:])
    print_row("svc", f"error {error:.4f}", f"{seconds:.0f} s", f"{peak:.0f} MiB")


if __name__ == "__main__":
    arguments, rows = parse(__doc__, ("svc", *TABLES)), []
    print_row("", "grid's loss", "its seconds", "loss / grid", "speed")
    for name in arguments.tables:
        if name == "svc":
            exact_svc()
            continue
        rows.append(compare(kernel_tables.load(name, 0, 8000, arguments.data)))
        print_row(name, *(f"{value:#.4g}" for value in rows[-1]))
    if rows:
        print_summary(np.array(rows)[:, 2:])

"""Time the search beside each peer, on the same folds, refit included.

Name the jobs to run, or none for all. A loss is the mean held-out loss that each side
reports for its own best point, and the memory is the peak that NumPy allocates.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import tables
from harness import (
    folds_of,
    geometric_mean,
    grid_losses,
    logistic_cv,
    model_for,
    parse,
    peak_memory,
    print_row,
    timed,
)
from sklearn.linear_model import LogisticRegression, Ridge, RidgeCV
from sklearn.model_selection import GridSearchCV, cross_val_score
from tables import Table

from skbilevel import BilevelSearchCV, Penalty

ALPHAS = np.logspace(-4, 4, 30)
#: Fits a table on its folds with `n_jobs`, and returns the loss that it reached.
Fit = Callable[..., float]


def ours(table: Table, folds: list[Any], **options: Any) -> BilevelSearchCV:
    """Run the search."""
    search = BilevelSearchCV(model_for(table), cv=folds, random_state=0, **options)
    return search.fit(table.X, table.y)


def logistic(table: Table, folds: list[Any], n_jobs: int, solver: str) -> float:
    """Run LogisticRegressionCV."""
    peer = logistic_cv(solver, folds, n_jobs=n_jobs)
    return grid_losses(peer.fit(table.X, table.y)).min()


def grid(table: Table, folds: list[Any], n_jobs: int, solver: str) -> float:
    """Run GridSearchCV on ten values."""
    model, values = (
        LogisticRegression(solver=solver, max_iter=1000),
        np.logspace(-4, 4, 10),
    )
    search = GridSearchCV(
        model, {"C": values}, scoring="neg_log_loss", cv=folds, n_jobs=n_jobs
    )
    return -search.fit(table.X, table.y).best_score_


def ridge(table: Table, folds: list[Any], n_jobs: int) -> float:
    """Run RidgeCV on thirty values."""
    peer = RidgeCV(ALPHAS, cv=folds, scoring="neg_mean_squared_error")
    return -peer.fit(table.X, table.y).best_score_


def ten_groups(table: Table) -> Any:
    """Put neighbouring columns into ten groups."""
    return np.arange(table.X.shape[1]) * 10 // table.X.shape[1]


def optuna(table: Table, folds: list[Any], n_jobs: int) -> float:
    """Run 200 trials of Optuna. A group's penalty is set by scaling its columns."""
    import optuna

    model, scoring = model_for(table), "neg_mean_squared_error"
    if table.is_classification:
        model, scoring = LogisticRegression(solver="newton-cholesky"), "neg_log_loss"

    def scaled(penalties: Any) -> Any:
        return table.X / np.sqrt(penalties)[ten_groups(table)]

    def objective(trial: Any) -> float:
        X = scaled(
            [trial.suggest_float(str(g), 1e-6, 1e6, log=True) for g in range(10)]
        )
        return -cross_val_score(
            model, X, table.y, cv=folds, scoring=scoring, n_jobs=n_jobs
        ).mean()

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=0))
    study.optimize(objective, n_trials=200)
    model.fit(scaled(list(study.best_params.values())), table.y)
    return study.best_value


def himalaya(table: Table, folds: list[Any], n_jobs: int) -> float:
    """Run GroupRidgeCV with its 100 random directions."""
    from himalaya.ridge import GroupRidgeCV

    options = {"alphas": np.logspace(-6, 6, 25), "progress_bar": False}
    peer = GroupRidgeCV(
        ten_groups(table),
        solver_params=options,
        fit_intercept=True,
        cv=folds,
        random_state=0,
    )
    scores = peer.fit(table.X, table.y[:, None]).cv_scores_
    return -scores.max()


class Job(NamedTuple):
    """Our fit against the fastest of some peers."""

    tables: tuple[str, ...]
    peers: Callable[[Table], list[Fit]]
    ours: Callable[[Table], Callable[..., BilevelSearchCV]] = lambda table: ours


def solvers(fit: Any, table: Table) -> list[Fit]:
    """Return the fit with each solver. Past 1,000 coefficients Newton's is hopeless."""
    n_outputs = len(np.unique(table.y)) if len(np.unique(table.y)) > 2 else 1
    names = ["lbfgs", "newton-cholesky"][: 1 + (table.X.shape[1] * n_outputs <= 1000)]
    return [partial(fit, solver=name) for name in names]


def grouped(table: Table) -> Callable[..., BilevelSearchCV]:
    """Return our fit of ten free penalties."""
    return partial(ours, tune=Penalty(ten_groups(table), shrinkage=0))


TABLES = ("australian", "spambase", "cells", "Caravan", "attrition")
BINARY = (
    *(*TABLES, "breast_cancer", "pima", "magic", "fashion_0v6"),
    *("chess", "german", "ring", "mushroom", "sonar", "phoneme"),
)
CLASSES = (
    *("digits", "splice", "letter", "vowel", "optdigits", "marketing", "led7digit"),
    *("segment", "leaves", "texture", "penbased"),
    *("satimage", "movement_libras", "vehicle", "contraceptive"),
)
LARGE = ("fashion_0v6", "fashion_300", "wide", "tall", "fashion", "newsgroups")
RIDGE = ("ames", "meats", "Hitters", "tall")
JOBS = {
    "binary": Job(BINARY, partial(solvers, logistic)),
    "classes": Job(CLASSES, partial(solvers, logistic)),
    "wide": Job(("fashion_300", "wide"), partial(solvers, logistic)),
    "grid": Job((*TABLES, "fashion_0v6"), partial(solvers, grid)),
    "ridge": Job(RIDGE, lambda table: [ridge]),
    "optuna": Job(("ames", "meats", "spambase"), lambda table: [optuna], grouped),
    "himalaya": Job(("ames", "meats"), lambda table: [himalaya], grouped),
    "large": Job(("fashion", "newsgroups"), partial(solvers, logistic)),
}


def plain_fit(table: Table, search: BilevelSearchCV, options: Any) -> float:
    """Return the seconds of one scikit-learn fit at the best (or median) penalty."""
    penalty = np.median(search.penalty_)
    models = [Ridge(penalty)]
    if table.is_classification:
        models = [
            LogisticRegression(C=1 / penalty, max_iter=1000, **f.keywords)
            for f in solvers(grid, table)
        ]
    return min(
        timed(partial(m.fit, table.X, table.y), options.repeats, 3)[0] for m in models
    )


def run(job: Job, options: Any) -> Iterator[float]:
    """Print a row for each table, and yield its ratio of times."""
    for name in job.tables:
        table = tables.load(name, options.data)
        table = table if name in LARGE else table.standardised()
        folds = folds_of(table)
        fit = partial(job.ours(table), table, folds, n_jobs=options.threads)
        seconds, search = timed(fit, options.repeats, 5)
        theirs, their_loss = min(
            timed(partial(p, table, folds, n_jobs=options.threads), options.repeats, 3)
            for p in job.peers(table)
        )
        loss, peak = -search.best_score_, peak_memory(fit)
        extras = (
            f"{peak / 2**20:.0f}",
            f"{seconds / plain_fit(table, search, options):.1f}",
        )
        ratios = f"{theirs / seconds:.1f}", f"{loss / their_loss:.4f}"
        print_row(f"  {name}", f"{seconds:.3f}", f"{theirs:.3f}", *ratios, *extras)
        yield theirs / seconds


if __name__ == "__main__":
    arguments = parse(__doc__, list(JOBS), repeats=5)
    for key in arguments.tables:
        print_row(
            key,
            "seconds",
            "peer's",
            "speed-up",
            "loss / peer's",
            "peak MiB",
            "plain fits",
        )
        speed_ups = [*run(JOBS[key], arguments)]
        print_row("  geometric mean", "", "", f"{geometric_mean(speed_ups):.1f}")
        print_row("  worst", "", "", f"{min(speed_ups):.1f}")

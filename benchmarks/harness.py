"""What the benchmark scripts share."""

from __future__ import annotations

import argparse
import time
import tracemalloc
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from joblib import effective_n_jobs
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV, Ridge
from sklearn.metrics import log_loss, mean_squared_error
from sklearn.model_selection import KFold, StratifiedKFold
from tables import Table
from threadpoolctl import threadpool_limits


def parse(description: str | None, names: Sequence[str], **counts: int) -> Any:
    """Read the command line, and hold BLAS to the threads that it asks for."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("tables", nargs="*", default=list(names))
    parser.add_argument("--data", type=Path, help="a folder of local data files")
    for name, default in {"threads": 1, **counts}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    arguments = parser.parse_args()
    arguments.threads = effective_n_jobs(arguments.threads)
    threadpool_limits(arguments.threads)
    warnings.simplefilter("ignore")
    return arguments


def print_row(first: str, *cells: object) -> None:
    """Print one line of a table."""
    print(f"{first:24}" + "".join(f"{cell!s:>16}" for cell in cells), flush=True)


def geometric_mean(values: Sequence[float]) -> float:
    """Return the geometric mean."""
    return float(np.exp(np.mean(np.log(values))))


def measured_columns(rows: Sequence[Sequence[float]]) -> list[Any]:
    """Return each column without its NaNs, which stand where a peer gave no result."""
    return [column[~np.isnan(column)] for column in np.transpose(rows)]


def timed(
    fit: Callable[[], Any], repeats: int, budget: float = 10
) -> tuple[float, Any]:
    """Return the median seconds of `fit`, repeated while `budget` lasts, and a fit."""
    seconds: list[float] = []
    while len(seconds) < repeats and sum(seconds) < budget:
        began = time.perf_counter()
        fitted = fit()
        seconds.append(time.perf_counter() - began)
    return float(np.median(seconds)), fitted


def timed_in_turn(
    fits: Sequence[Callable[[], Any]], repeats: int, budget: float = 10
) -> list[tuple[float, Any]]:
    """Return `timed` of each fit. They take turns, so a slow spell hits all alike."""
    rounds: list[list[tuple[float, Any]]] = []
    while len(rounds) < repeats and budget > 0:
        rounds.append([timed(fit, 1) for fit in fits])
        budget -= sum(seconds for seconds, _ in rounds[-1])
    return [
        (float(np.median([seconds for seconds, _ in runs])), runs[-1][1])
        for runs in zip(*rounds, strict=True)
    ]


def peak_memory(fit: Callable[[], Any]) -> int:
    """Return the most bytes that `fit` has allocated at once."""
    tracemalloc.start()
    try:
        fit()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def model_for(table: Table) -> Any:
    """Return the linear model of a table."""
    return LogisticRegression() if table.is_classification else Ridge()


def folds_of(table: Table) -> list[Any]:
    """Return five shuffled folds, the same for every contender."""
    splitter = StratifiedKFold if table.is_classification else KFold
    return list(splitter(5, shuffle=True, random_state=0).split(table.X, table.y))


def test_loss(model: Any, X: Any, y: Any) -> float:
    """Return the log loss of a classifier, or the squared error of a regressor."""
    if hasattr(model, "predict_proba"):
        return float(log_loss(y, model.predict_proba(X), labels=model.classes_))
    return float(mean_squared_error(y, model.predict(X)))


def logistic_cv(solver: str, folds: list[Any], **options: Any) -> LogisticRegressionCV:
    """Return the peer, set to minimise the same loss on the same folds."""
    return LogisticRegressionCV(
        scoring="neg_log_loss",
        l1_ratios=(0,),
        max_iter=1000,
        solver=solver,
        cv=folds,
        use_legacy_attributes=False,
        **options,
    )


def grid_losses(peer: LogisticRegressionCV) -> Any:
    """Return the peer's mean held-out loss at each C."""
    return -peer.scores_.mean(axis=0).ravel()

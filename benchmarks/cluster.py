"""The search on a LocalCluster of processes, each with one thread.

Name the jobs to run, or none for all. "parquet" writes 3 GB to a temporary folder.
"""

from __future__ import annotations

import logging
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import dask.dataframe as dd
import numpy as np
import psutil
import tables
from distributed import Client, LocalCluster, wait
from harness import parse, print_row, timed
from sklearn.linear_model import LogisticRegression, Ridge

from skbilevel import BilevelSearchCV

MIB = 2**20


@contextmanager
def workers(n_workers: int) -> Iterator[None]:
    """Start a cluster. Its scheduler runs in this process, and counts as the client."""
    options = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": 0}
    with (
        LocalCluster(
            n_workers=n_workers,
            threads_per_worker=1,
            silence_logs=logging.ERROR,
            **options,
        ) as cluster,
        Client(cluster),
    ):
        yield


@contextmanager
def resident_memory() -> Iterator[list[int]]:
    """Sample this process's resident bytes a hundred times a second."""
    samples, done = [psutil.Process().memory_info().rss], threading.Event()

    def watch() -> None:
        while not done.wait(0.01):
            samples.append(psutil.Process().memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield samples
    finally:
        done.set()


def made_up(n_rows: int, n_columns: int, n_chunks: int) -> tuple[Any, Any]:
    """Return lazy Gaussian rows, and noisy linear labels."""
    rng, height = da.random.default_rng(0), n_rows // n_chunks
    X = rng.normal(size=(n_rows, n_columns), chunks=(height, n_columns))
    coef = np.random.default_rng(0).normal(0, n_columns**-0.5, n_columns)
    return X, (X @ coef + rng.logistic(size=n_rows, chunks=height) > 0).astype(int)


def print_traffic(label: str, search: BilevelSearchCV, *more: object) -> None:
    """Print the traffic of a whole fit, and divided by the points that it visited."""
    rounds, sent, received = search.traffic_.values()
    n_points, moved = len(search.cv_results_["objective"]), (sent + received) / MIB
    shares = f"{rounds / n_points:.0f}", f"{moved / n_points:.2f}"
    print_row(label, n_points, rounds, f"{moved:.1f}", *shares, *more)


HEADER = ("points", "rounds", "MiB", "rounds / point", "MiB / point")


def traffic(folder: Path | None) -> None:
    """Count the traffic of one penalty, with five folds on four chunks."""
    print_row("traffic", *HEADER, "seconds", "loss / local")
    with workers(2):
        for name in ("spambase", "digits", "ames"):
            X, y, is_classification = tables.load(name, folder).standardised()
            rows = da.from_array(X, chunks=(len(X) // 4 + 1, -1))
            for backend in ("f2ba", "aid"):
                model = LogisticRegression() if is_classification else Ridge()
                search = BilevelSearchCV(model, backend=backend)
                local = search.fit(X, y).best_score_
                seconds, _ = timed(partial(search.fit, rows, y), 3, 8)
                cells = f"{seconds:.1f}", f"{search.best_score_ / local:.5f}"
                print_traffic(f"  {name}, {backend}", search, *cells)


def parquet(folder: Path | None) -> None:
    """Fit three million rows of files, and watch the client's memory."""
    print_row("parquet", *HEADER, "seconds", "files, MiB", "client, MiB")
    with workers(2), tempfile.TemporaryDirectory() as place:
        X, y = made_up(3_000_000, 100, 24)
        frame = dd.from_dask_array(X, columns=[f"x{j}" for j in range(100)])
        frame.assign(y=dd.from_dask_array(y)).to_parquet(place, write_index=False)
        size = sum(file.stat().st_size for file in Path(place).iterdir())
        frame = dd.read_parquet(place)
        search = BilevelSearchCV(LogisticRegression(), backend="f2ba")
        with resident_memory() as samples:
            seconds, _ = timed(
                partial(search.fit, frame.drop(columns="y"), frame["y"]), 1
            )
        print_traffic(
            "  3,000,000 x 100",
            search,
            f"{seconds:.0f}",
            size // MIB,
            max(samples) // MIB,
        )


def second_worker(folder: Path | None) -> None:
    """Time one large dense problem on one worker, and on two."""
    print_row("second_worker", *HEADER, "seconds", "CV loss")
    for n_workers in (1, 2):
        with workers(n_workers):
            X, y = (part.persist() for part in made_up(400_000, 500, 4))
            wait([X, y])
            search = BilevelSearchCV(LogisticRegression(), backend="f2ba")
            seconds, _ = timed(partial(search.fit, X, y), 3, 40)
            label = f"  400,000 x 500, on {n_workers}"
            print_traffic(label, search, f"{seconds:.1f}", f"{-search.best_score_:.6f}")


JOBS = {job.__name__: job for job in (parquet, traffic, second_worker)}

if __name__ == "__main__":
    arguments = parse(__doc__, list(JOBS))
    for key in arguments.tables:
        JOBS[key](arguments.data)

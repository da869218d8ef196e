"""How time and memory grow with the rows, and what a second core gains."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import tables
from harness import parse, peak_memory, print_row, timed
from scipy import sparse
from sklearn.linear_model import LogisticRegression
from threadpoolctl import threadpool_limits

from skbilevel import BilevelSearchCV

#: A label, a table, the number of cores and the number of folds.
Case = tuple[str, tables.Table, int, int]


def scattered(n_rows: int) -> tables.Table:
    """Return 20 values a row among 5,000 columns, and a noisy linear label."""
    rng = np.random.default_rng(0)
    coef, columns = rng.normal(0, 0.4, 5000), rng.integers(5000, size=20 * n_rows)
    parts = (rng.normal(size=len(columns)), (np.repeat(np.arange(n_rows), 20), columns))
    X = sparse.csr_array(parts, shape=(n_rows, 5000))
    return tables.Table(X, X @ coef + rng.logistic(size=n_rows) > 0, True)


def measure(table: tables.Table, repeats: int, **options: int) -> tuple[float, float]:
    """Return the seconds of a search, and its peak memory over the size of X."""
    X = table.X
    size = X.data.nbytes + X.indices.nbytes if sparse.issparse(X) else X.nbytes
    fit = partial(BilevelSearchCV(LogisticRegression(), **options).fit, X, table.y)
    return timed(fit, repeats, 12)[0], peak_memory(fit) / size


def growing(make: Callable[[int], tables.Table]) -> list[Case]:
    """Return the cases of more folds, more rows and a second core."""
    small, large = make(50_000), make(500_000)
    return [
        ("50,000", small, 1, 5),
        ("50,000, 20 folds", small, 1, 20),
        ("500,000", large, 1, 5),
        ("500,000, 2 cores", large, 2, 5),
    ]


def small_x() -> list[Case]:
    """Return the cases in which X is small beside what the folds hold."""
    narrow, dense = (tables.made_up(50_000, n, True) for n in (20, 100))
    return [
        ("20 columns, 50 folds", narrow, 1, 50),
        ("sparse, 50 folds", scattered(50_000), 1, 50),
        ("20 columns, 2 cores", narrow, 2, 20),
        ("float32, 2 cores", dense._replace(X=dense.X.astype(np.float32)), 2, 20),
    ]


JOBS: dict[str, Callable[[], list[Case]]] = {
    "dense": partial(growing, lambda n: tables.made_up(n, 100, True)),
    "sparse": partial(growing, scattered),
    "small": small_x,
}

if __name__ == "__main__":
    arguments = parse(__doc__, list(JOBS), repeats=3)
    print_row("", "seconds", "memory / X")
    for kind in arguments.tables:
        for label, table, threads, cv in JOBS[kind]():
            with threadpool_limits(threads):
                seconds, memory = measure(
                    table, arguments.repeats, cv=cv, n_jobs=threads
                )
            print_row(f"{kind} {label}", f"{seconds:.2f}", f"{memory:.2f}")

"""How much thousands of rows from other sources should count beside a trusted few.

Each figure is a test loss on new rows of the trusted source. With the trusted rows in
the refit, it is over that of the better of two plain searches: on all the rows pooled,
and on the trusted rows alone. Which is better is decided in hindsight for each table,
from the mean of its draws. Without them, it is over that of a search on the other rows.
The start is the search with no hypergradient steps on the weights.
"""

from __future__ import annotations

import time
from typing import Any

import numpy as np
from harness import geometric_mean, parse, print_row
from sklearn.model_selection import KFold, StratifiedKFold
from unlike_rows import RELATED, Rows, load, loss_of

from skbilevel import BilevelSearchCV, Penalty, SampleWeight

N_OTHERS = N_TEST = 3000
# Each class has at least this many trusted rows, or those alone would give no model.
MIN_CLASS_ROWS = 2


def draw(rows: Rows, own: object, n_trusted: int, seed: int) -> tuple[Any, Any, Any]:
    """Return the numbers of the other sources' rows, the trusted and the test rows."""
    rng, is_class = np.random.default_rng(seed), rows.y.dtype.kind == "i"
    others = rng.permutation(np.flatnonzero(rows.key != own))[:N_OTHERS]
    while True:
        mine = rng.permutation(np.flatnonzero(rows.key == own))
        trusted, test = mine[:n_trusted], mine[n_trusted:][:N_TEST]
        if (
            not is_class
            or np.bincount(rows.y[trusted], None, 2).min() >= MIN_CLASS_ROWS
        ):
            return others, trusted, test


def plain(rows: Rows, train: Any, weights: Any = None) -> BilevelSearchCV:
    """Tune one penalty on some rows."""
    y = rows.y[train]
    folds = KFold(5, shuffle=True, random_state=0)
    if y.dtype.kind == "i":
        n_folds = min(5, np.bincount(y).max())
        folds = StratifiedKFold(n_folds, shuffle=True, random_state=0)
    return BilevelSearchCV(rows.model, cv=folds).fit(rows.X[train], y, weights)


def weighted(
    rows: Rows, others: Any, trusted: Any, weight: SampleWeight, **options: Any
) -> BilevelSearchCV:
    """Tune the other rows' weights and one penalty, for the trusted rows."""
    sources = {"sources": rows.key[others]} if weight.by == "source" else {}
    held_out = {"X_val": rows.X[trusted], "y_val": rows.y[trusted]}
    search = BilevelSearchCV(rows.model, [Penalty(), weight], **options)
    return search.fit(rows.X[others], rows.y[others], **held_out, **sources)


def measure(name: str, n_trusted: int, seed: int, includes: bool) -> list[float]:
    """Return the plain searches' losses, then ours, and last our seconds by source."""
    rows = load(RELATED[name])
    others, trusted, test = draw(rows, RELATED[name].own, n_trusted, seed)
    plain_rows = [np.r_[others, trusted], trusted] if includes else [others]
    fitted = [plain(rows, train) for train in plain_rows]
    by_row = SampleWeight(include_trusted=includes)
    start = weighted(rows, others, trusted, by_row, max_iter=0)
    if includes:  # max_iter would hold the penalty at its start too
        weights = np.r_[start.sample_weight_, np.ones(n_trusted)]
        start = plain(rows, np.r_[others, trusted], weights)
    else:
        start = plain(rows, others, start.sample_weight_)
    fitted.append(start)
    for by in [None] * includes + ["row", "source"]:
        weight, began = SampleWeight(by, include_trusted=includes), time.perf_counter()
        fitted.append(weighted(rows, others, trusted, weight))
    seconds = time.perf_counter() - began
    return [*(loss_of(each, rows, test) for each in fitted), seconds]


if __name__ == "__main__":
    arguments = parse(__doc__, RELATED, seeds=8, trusted=80, include=1)
    includes, ratios = bool(arguments.include), []
    titles = (
        ["pooled", "alone", "start", "as a whole"] if includes else ["others", "start"]
    )
    print_row(
        f"{arguments.trusted} trusted rows", *titles, "by row", "by source", "seconds"
    )
    for name in arguments.tables:
        seeds = range(arguments.seeds)
        found = [measure(name, arguments.trusted, seed, includes) for seed in seeds]
        *losses, seconds = np.mean(found, axis=0)
        ratios.append([*(losses / min(losses[: 1 + includes])), seconds])
        print_row(name, *(f"{each:.3f}" for each in ratios[-1]))
    print_row("mean", *(f"{geometric_mean(each):.3f}" for each in np.transpose(ratios)))
    print_row("worst", *(f"{each:.3f}" for each in np.max(ratios, axis=0)))

"""Weights by recency, beside equal weights and a grid of ten half-lives.

The models train on the rows up to some time, and are tested on the next tenth of the
table. The grid refits scikit-learn's model on our folds, and keeps each fold's total
weight. In a shuffled table the times are dealt out at random, so nothing drifts.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from harness import geometric_mean, parse, print_row, timed_in_turn
from sklearn.base import clone
from sklearn.linear_model import Ridge
from unlike_rows import DRIFTING, Rows, load, loss_of

from skbilevel import BilevelSearchCV, Penalty, SampleWeight
from skbilevel.times import read_times
from skbilevel.tuning.data.forward import forward_splits

SHUFFLED = ("Chicago~", "Computers~", "Auto~", "nassCDS~", "Guns~", "GSS7402~")
#: The shares of the rows that train.
ORIGINS = (0.7, 0.8, 0.9)
#: The grid's half-lives, as shares of the training rows' span.
HALF_LIVES = (np.inf, *2.0 ** -np.arange(9))


def model_for(rows: Rows) -> Any:
    """Return a table's model, with a light penalty and its quickest exact solver."""
    if isinstance(rows.model, Ridge):
        return rows.model
    alpha = (
        {"alpha": 1e-3}
        if hasattr(rows.model, "power") or rows.y.dtype.kind == "f"
        else {}
    )
    return clone(rows.model).set_params(solver="newton-cholesky", **alpha)


def grid(rows: Rows, model: Any, times: Any) -> Any:
    """Return the model of the half-life that is best on forward folds."""

    def fit(train: Any, half_life: float) -> Any:
        weights = 0.5 ** ((times[train].max() - times[train]) / half_life)
        return clone(model).fit(rows.X[train], rows.y[train], weights / weights.mean())

    splits = [(train[:], test[:]) for train, test in forward_splits(times, 5)]
    half_lives = np.ptp(times) * np.array(HALF_LIVES)
    losses = [
        np.mean([loss_of(fit(train, each), rows, test) for train, test in splits])
        for each in half_lives
    ]
    return fit(slice(None), half_lives[np.argmin(losses)])


def measure(name: str, origin: float, repeats: int) -> list[float]:
    """Return the test losses, then the seconds of the grid and of our search."""
    rows = load(DRIFTING[name.rstrip("~")])
    times, model = read_times(rows.key)[0], model_for(rows)
    if name in SHUFFLED:
        times = np.random.default_rng(round(10 * origin)).permutation(times)
    first, last = np.quantile(times, [origin, min(origin + 0.1, 1)], method="lower")
    is_old, test = times < first, (first <= times) & (times <= last)
    old, times = rows._replace(X=rows.X[is_old], y=rows.y[is_old]), times[is_old]
    recency = SampleWeight("recency")
    (grid_seconds, by_grid), (seconds, ours) = timed_in_turn(
        [
            lambda: grid(old, model, times),
            lambda: BilevelSearchCV(model, recency).fit(old.X, old.y, times=times),
        ],
        repeats,
    )
    folds = [(train[:], test[:]) for train, test in forward_splits(times, 5)]
    fitted = [
        clone(model).fit(old.X, old.y),
        by_grid,
        ours,
        BilevelSearchCV(model, cv=folds).fit(old.X, old.y),
        BilevelSearchCV(model, [Penalty(), recency]).fit(old.X, old.y, times=times),
    ]
    losses = [loss_of(each, rows, test) for each in fitted]
    return [*losses, grid_seconds, seconds, np.isinf(ours.half_life_)]


if __name__ == "__main__":
    arguments = parse(__doc__, (*DRIFTING, *SHUFFLED), repeats=3)
    titles = "over equal", "worst origin", "over grid", "with Penalty", "time / grid"
    print_row("", *titles, "seconds", "no decay")
    ratios = []
    for name in arguments.tables:
        found = np.array([measure(name, each, arguments.repeats) for each in ORIGINS])
        equal, by_grid, ours, tuned, both, grid_seconds, seconds, is_equal = found.T
        each = ours / equal, ours / by_grid, both / tuned, seconds / grid_seconds
        ratios.append([geometric_mean(values) for values in each])
        ratios[-1].insert(1, (ours / equal).max())
        cells = (f"{value:.3f}" for value in (*ratios[-1], seconds.mean()))
        print_row(name, *cells, f"{is_equal.sum():.0f} of {len(ORIGINS)}")
    print_row("mean", *(f"{geometric_mean(each):.3f}" for each in np.transpose(ratios)))
    print_row("worst", *(f"{each:.3f}" for each in np.max(ratios, axis=0)))

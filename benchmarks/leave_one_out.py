"""Leave-one-out beside RidgeCV, and its approximation beside our own five folds.

Name the jobs to run, or none for all.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import tables
from harness import geometric_mean, parse, print_row, test_loss, timed_in_turn
from sklearn.linear_model import LogisticRegression, Ridge, RidgeCV
from sklearn.model_selection import LeaveOneOut, train_test_split

from skbilevel import BilevelSearchCV, Penalty

REGRESSIONS = (*tables.REGRESSION, "concrete", "Wage", "ames_200", "NMES1988", "wages")
MADE_UP = ((200, 20), (10_000, 100), (1000, 3000), (100_000, 200))
CLASSIFICATIONS = (
    *(*tables.BINARY, "pima", "magic", "chess", "german", "sonar", "fashion_300"),
    *("marketing", "led7digit", "vowel", "vehicle", "digits"),
)


def summarise(rows: list[tuple[float, float]]) -> None:
    """Print the mean and the worst of speed-ups and of ratios of losses."""
    speed_ups, losses = np.transpose(rows)
    means = geometric_mean(speed_ups), geometric_mean(losses)
    for name, (speed_up, loss) in [
        ("geometric mean", means),
        ("worst", (speed_ups.min(), losses.max())),
    ]:
        print_row(f"  {name}", "", f"{speed_up:.2f}", f"{loss:.4f}")


def report(
    name: str, seconds: float, theirs: float, loss: float
) -> tuple[float, float]:
    """Print one table's row, and return its speed-up and its ratio of losses."""
    print_row(f"  {name}", f"{seconds:.4f}", f"{theirs / seconds:.2f}", f"{loss:.4f}")
    return theirs / seconds, loss


def ridge(options: Any) -> None:
    """Compare with RidgeCV on thirty values, by the leave-one-out loss."""
    named = {name: tables.load(name, options.data) for name in REGRESSIONS}
    named |= {f"{n} x {p}": tables.made_up(n, p, False) for n, p in MADE_UP}
    models = BilevelSearchCV(Ridge(), cv=LeaveOneOut()), RidgeCV(np.logspace(-4, 4, 30))
    rows = []
    for name, table in named.items():
        X, y, _ = table.standardised()
        fits = [partial(model.fit, X, y) for model in models]
        (seconds, ours), (theirs, peer) = timed_in_turn(fits, options.repeats, 3)
        rows.append(report(name, seconds, theirs, ours.best_score_ / peer.best_score_))
    summarise(rows)


def logistic(options: Any) -> None:
    """Compare cv="loo" with cv=5, by the loss on the 30% of rows that neither saw."""
    models = [BilevelSearchCV(LogisticRegression(), cv=cv) for cv in ("loo", 5)]
    rows = []
    for name in CLASSIFICATIONS:
        X, y, _ = tables.load(name, options.data).standardised()
        figures = []
        for seed in range(options.seeds):
            train, test = train_test_split(
                np.arange(len(y)), test_size=0.3, stratify=y, random_state=seed
            )
            runs = timed_in_turn(
                [partial(m.fit, X[train], y[train]) for m in models], 1
            )
            figures.append([(s, test_loss(m, X[test], y[test])) for s, m in runs])
        (seconds, loss), (theirs, their_loss) = np.mean(figures, axis=0)
        rows.append(report(name, seconds, theirs, loss / their_loss))
    summarise(rows)


def targets(options: Any) -> None:
    """Compare with RidgeCV on twenty values for each target, by the test loss."""
    X, rng = tables.made_up(1600, 150, False).X, np.random.default_rng(1)
    for count in (300, 3000):
        strengths = 10 ** rng.uniform(-2.5, -0.5, count)
        y = X @ (strengths * rng.normal(size=(150, count)))
        y += rng.normal(size=y.shape)
        peer = RidgeCV(np.logspace(-2, 6, 20), alpha_per_target=True)
        for cv in (5, "loo"):
            models = BilevelSearchCV(Ridge(), Penalty("target"), cv=cv), peer
            fits = [partial(model.fit, X[:800], y[:800]) for model in models]
            runs = timed_in_turn(fits, options.repeats)
            ours, theirs = (test_loss(m, X[800:], y[800:]) for _, m in runs)
            report(f"{count}, cv={cv}", runs[0][0], runs[1][0], ours / theirs)


JOBS = {job.__name__: job for job in (ridge, logistic, targets)}

if __name__ == "__main__":
    arguments = parse(__doc__, list(JOBS), repeats=51, seeds=10)
    for key in arguments.tables:
        print_row(key, "seconds", "speed-up", "loss / peer's")
        JOBS[key](arguments)

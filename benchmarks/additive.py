"""Additive models on raw tables, beside explainable boosting, trees, bam and others.

Each loss is the mean deviance of the test rows over several splits, with at most 6,000
training rows. Each ratio is the estimator's over the peer's. Explainable boosting takes
an hour for each split of all the tables, so its results are kept in build/ebm.
"""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any

import additive_peers as peers
import frames
import numpy as np
import rscript
from harness import geometric_mean, measured_columns, parse, print_row
from sklearn.metrics import log_loss, mean_poisson_deviance, mean_squared_error
from sklearn.pipeline import make_pipeline

from skbilevel import (
    AdditiveClassifier,
    AdditiveFeatures,
    AdditiveRegressor,
    BilevelSearchCV,
)

TABLES = (
    "Wage", "Auto", "concrete", "pima", "attrition", "credit_data", "DoctorVisits",
    "Sacramento", "phoneme", "mlc_churn", "CPS1988", "ames", "hotel_rates", "diamonds",
    "NMES1988", "wa_churn", "magic", "spambase", "chess", "vehicle", "vowel",
    "Computers", "deliveries", "Births",
    # These played no part in choosing the method.
    "check_times", "SaratogaHouses", "cells", "taxi", "Boston", "quakes",
    "RecreationDemand", "hpc_data", "CollegeDistance", "weather", "BudgetFood",
    "segment",
)  # fmt: skip
LOSSES = {
    "gaussian": mean_squared_error,
    "binomial": log_loss,
    "multinomial": log_loss,
    "poisson": mean_poisson_deviance,
}
_MAX_ROWS = 6000
_CACHE = Path(__file__).parents[1] / "build" / "ebm"


def ours(X: Any, y: Any, X_test: Any, family: str) -> tuple[Any, float]:
    """Fit the estimator with no settings."""
    model = AdditiveRegressor("poisson" if family == "poisson" else "squared_error")
    model = AdditiveClassifier() if family in frames.CLASSES else model
    return peers.fit_and_predict(model, X, y, X_test)


def pipeline(X: Any, y: Any, X_test: Any, family: str) -> tuple[Any, float]:
    """Fit the main effects alone, by a search over a pipeline."""
    model = make_pipeline(AdditiveFeatures(), peers.MODELS[family])
    return peers.fit_and_predict(BilevelSearchCV(model, "term_penalty"), X, y, X_test)


def cached(path: Path, *arguments: Any) -> tuple[Any, float]:
    """Return what explainable boosting gives, from a file if it has been run."""
    if not path.exists():
        predictions, seconds = peers.ebm(*arguments)
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savez(path, p=predictions, t=seconds)
    stored = np.load(path)
    return stored["p"], float(stored["t"])


def measure(
    contender: Any, name: str, frame: frames.Frame, seeds: int
) -> tuple[float, float]:
    """Return the mean test loss and the median seconds."""
    losses, seconds = [], []
    for seed in range(seeds):
        X, X_test, y, y_test = frames.split(frame, seed, _MAX_ROWS)
        is_slow, path = contender is peers.ebm, _CACHE / f"ebm-{name}-{seed}.npz"
        fit = partial(cached, path) if is_slow else contender
        predictions, elapsed = fit(X, y, X_test, frame.family)
        if predictions is None:
            return np.nan, np.nan
        losses.append(LOSSES[frame.family](y_test, predictions))
        seconds.append(elapsed)
    return float(np.mean(losses)), float(np.median(seconds))


if __name__ == "__main__":
    arguments = parse(__doc__, TABLES, seeds=1, bam=0, pygam=0)
    others = [peers.ebm, peers.boosting, pipeline, peers.linear]
    others += [peers.bam] * (arguments.bam and rscript.has_package("mgcv"))
    others += [peers.pygam] * arguments.pygam
    titles = [f"{m} {peer.__name__}" for m in ("loss /", "time /") for peer in others]
    print_row("", "loss", "seconds", *titles)
    rows = []
    for name in arguments.tables:
        frame = frames.load(name, arguments.data)
        own, *theirs = (
            measure(c, name, frame, arguments.seeds) for c in (ours, *others)
        )
        rows.append(np.divide(own, theirs).T.ravel())
        print_row(name, *(f"{v:#.4g}" for v in own), *(f"{r:.3f}" for r in rows[-1]))
    columns = measured_columns(rows)
    for title, summary in {"mean": geometric_mean, "worst": max}.items():
        print_row(title, "", "", *(f"{summary(c):.3f}" for c in columns))

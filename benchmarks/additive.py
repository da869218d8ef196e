"""Additive models on raw tables, beside mgcv's bam, pyGAM, trees and a linear model.

Each loss is the mean deviance of the test rows over several splits, and each ratio is
ours over the peer's.
"""

from __future__ import annotations

from typing import Any

import additive_peers as peers
import frames
import numpy as np
import rscript
from harness import geometric_mean, measured_columns, parse, print_row
from sklearn.metrics import log_loss, mean_poisson_deviance, mean_squared_error
from sklearn.pipeline import make_pipeline

from skbilevel import AdditiveFeatures, BilevelSearchCV

TABLES = (
    "Wage", "Auto", "Hitters", "concrete", "pima", "australian", "attrition",
    "credit_data", "DoctorVisits", "Auto+noise", "pima+noise", "Sacramento", "phoneme",
    "mlc_churn", "CPS1988", "ames",
    "Carseats", "College", "hotel_rates", "diamonds", "NMES1988", "HMDA", "wa_churn",
    "lending_club", "magic", "spambase", "Carseats+noise", "HMDA+noise",
)  # fmt: skip
LOSSES = {
    "gaussian": mean_squared_error,
    "binomial": log_loss,
    "poisson": mean_poisson_deviance,
}


def ours(X: Any, y: Any, X_test: Any, family: str) -> tuple[Any, float]:
    """Fit the additive model with no settings."""
    model = make_pipeline(AdditiveFeatures(), peers.MODELS[family])
    return peers.fit_and_predict(BilevelSearchCV(model, "term_penalty"), X, y, X_test)


def measure(contender: Any, frame: frames.Frame, seeds: int) -> tuple[float, float]:
    """Return the mean test loss and the median seconds."""
    losses, seconds = [], []
    for seed in range(seeds):
        X, X_test, y, y_test = frames.split(frame, seed)
        predictions, elapsed = contender(X, y, X_test, frame.family)
        if predictions is None:
            return np.nan, np.nan
        losses.append(LOSSES[frame.family](y_test, predictions))
        seconds.append(elapsed)
    return float(np.mean(losses)), float(np.median(seconds))


if __name__ == "__main__":
    arguments = parse(__doc__, TABLES, seeds=5, pygam=1)
    others = [peers.bam] if rscript.has_package("mgcv") else []
    others += [peers.linear, peers.boosting, *[peers.pygam] * arguments.pygam]
    titles = [f"{m} {peer.__name__}" for m in ("loss /", "time /") for peer in others]
    print_row("", "loss", "seconds", *titles)
    rows = []
    for name in arguments.tables:
        frame = frames.load(name, arguments.data)
        own, *theirs = (measure(c, frame, arguments.seeds) for c in (ours, *others))
        rows.append(np.divide(own, theirs).T.ravel())
        print_row(name, *(f"{v:#.4g}" for v in own), *(f"{r:.3f}" for r in rows[-1]))
    columns = measured_columns(rows)
    for title, summary in {"mean": geometric_mean, "worst": max}.items():
        print_row(title, "", "", *(f"{summary(c):.3f}" for c in columns))

"""An additive classifier on many rows of 20 columns, beside boosted trees and bam.

The true log odds have ten curves, of which two are steps, and five pairs.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import additive_peers as peers
import numpy as np
import pandas as pd
import rscript
from harness import parse, peak_memory, print_row
from scipy.special import expit
from sklearn.metrics import log_loss

from skbilevel import AdditiveClassifier

_N_TEST = 200_000
# The peers are left out beyond this many rows.
_MAX_PEER_ROWS = 1_000_000


def made_up(n_rows: int, seed: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Return normal, uniform and skewed columns, and their labels."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(20, n_rows))
    x[1] += 0.5 * x[0]
    x[2:6] = rng.uniform(-2, 2, (4, n_rows))
    x[6:8] = np.exp(x[6:8])
    margins = np.sin(2 * x[0]) + 0.3 * x[1] ** 2 + (x[2] > 0.7) + 0.5 * np.abs(x[3])
    margins += 0.4 * np.cos(4 * x[4]) + 0.3 * np.floor(x[5]) + 0.5 * np.log(x[6])
    margins += 0.5 * np.tanh(x[7]) + 0.3 * x[8] - 0.1 * x[9] - 1.5
    margins += 0.5 * x[0] * x[2] + 0.7 * np.sin(x[3] + x[4]) + 0.2 * x[10] * x[11]
    margins += (x[8] > 0) * (x[5] > -0.5) + 0.3 * x[9] * (x[6] > 1)
    labels = (rng.random(n_rows) < expit(margins)).astype(int)
    return pd.DataFrame(x.T, copy=False).add_prefix("x"), labels


def ours(X: Any, y: Any, X_test: Any, family: str, **options: Any) -> tuple[Any, float]:
    """Fit the additive classifier."""
    return peers.fit_and_predict(AdditiveClassifier(**options), X, y, X_test)


if __name__ == "__main__":
    arguments = parse(__doc__, ["100000", "1000000", "10000000"])
    X_test, y_test = made_up(_N_TEST, 1)
    for size in map(int, arguments.tables):
        X, y = made_up(size, 0)
        print_row(f"{size:,} rows", "log loss", "seconds", "MiB beyond X")
        contenders: dict[str, Any] = {
            "default": ours,
            "n_jobs=2": partial(ours, n_jobs=2),
            "interactions=0": partial(ours, interactions=0),
        }
        if size <= _MAX_PEER_ROWS:
            contenders["boosting"] = peers.boosting
            contenders |= {"bam": peers.bam} if rscript.has_package("mgcv") else {}
        for name, fit in contenders.items():
            chances, seconds = fit(X, y, X_test, "binomial")
            memory = ""
            if name == "default":
                memory = f"{peak_memory(partial(fit, X, y, X[:1], 'binomial')) >> 20}"
            print_row(
                name, f"{log_loss(y_test, chances):.5f}", f"{seconds:.1f}", memory
            )

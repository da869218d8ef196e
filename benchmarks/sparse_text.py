"""An L1 penalty on all the words of two newsgroups, beside liblinear in a grid."""

from __future__ import annotations

import multiprocessing
import resource
from functools import partial
from typing import Any

import numpy as np
import tables
from harness import folds_of, parse, print_row, test_loss, timed
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV

from skbilevel import BilevelSearchCV

#: The hardware of the PC against that of the Mac.
GROUPS = (3, 4)
N_TRAIN = 11_314


def measure(search: Any, train: Any, test: Any) -> list[str]:
    """Fit, and measure by how much the process grows: liblinear allocates in C."""
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    seconds, _ = timed(partial(search.fit, *train), 1)
    grown = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    losses = -search.best_score_, test_loss(search, *test)
    n_words = np.count_nonzero(search.best_estimator_.coef_)
    return [
        *(f"{v:.4f}" for v in losses),
        f"{n_words}",
        f"{seconds:.2f}",
        f"{grown >> 10}",
    ]


if __name__ == "__main__":
    X, y, _ = tables.newsgroups(parse(__doc__, ()).data)
    (rows,) = np.isin(y, GROUPS).nonzero()
    train, test = ((X[r], y[r]) for r in (rows[rows < N_TRAIN], rows[rows >= N_TRAIN]))
    folds = folds_of(tables.Table(*train, True))
    liblinear = LogisticRegression(l1_ratio=1, solver="liblinear", random_state=0)
    grid = {"C": np.logspace(-1, 4, 20)}
    searches = {
        "liblinear, 20 values": GridSearchCV(
            liblinear, grid, scoring="neg_log_loss", cv=folds
        ),
        "L1": BilevelSearchCV(liblinear, cv=folds),
        "elastic_net": BilevelSearchCV(LogisticRegression(), "elastic_net", cv=folds),
    }
    print_row(f"{train[0].shape}", "CV loss", "test loss", "words", "seconds", "MiB")
    for name, search in searches.items():
        with multiprocessing.get_context("fork").Pool(1) as pool:
            print_row(name, *pool.apply(measure, (search, train, test)))

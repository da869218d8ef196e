"""tune="elastic_net" beside glmnet, scikit-learn and skglm, each at three ratios.

All get the same folds. Each loss is ours over the peer's best, and each speed-up is the
peer's time over ours. A peer in Python that runs past --limit seconds is stopped.
"""

from __future__ import annotations

import multiprocessing
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import rscript
import skglm
import tables
from harness import folds_of, geometric_mean, measured_columns, parse, print_row, timed
from sklearn import linear_model
from tables import Table

from skbilevel import BilevelSearchCV

TABLES = (
    "diabetes", "Hitters", "meats", "ames", "ames_200", "australian", "breast_cancer",
    "cells", "attrition", "spambase", "Caravan", "fashion_300", "splice",
    "concrete", "Wage", "pima", "lending_club", "splice_300", "vowel", "fingerprints",
)  # fmt: skip
RATIOS = (0.1, 0.5, 1.0)
# skglm has no path of its own for classifiers, so it gets this many penalties.
N_PENALTIES = 20


def ours(table: Table, folds: list[Any], is_lasso: bool = False) -> tuple[float, float]:
    """Return the CV loss and the seconds, as each contender does."""
    model = linear_model.Lasso() if is_lasso else linear_model.ElasticNet()
    if table.is_classification:
        model = linear_model.LogisticRegression()
    search = BilevelSearchCV(model, "penalty" if is_lasso else "elastic_net", cv=folds)
    seconds, _ = timed(partial(search.fit, table.X, table.y), 5, 3)
    return -search.best_score_, seconds


def glmnet(table: Table, folds: list[Any]) -> tuple[float, float]:
    """Run cv.glmnet. Starting R and reading the rows are not timed."""
    numbers = np.zeros(len(table.y), dtype=int)
    for number, (_, test) in enumerate(folds, 1):
        numbers[test] = number
    y, family = table.y, "gaussian"
    if table.is_classification:
        classes, y = np.unique(y, return_inverse=True)
        family = "binomial" if len(classes) == 2 else "multinomial"
    rows = pd.DataFrame(np.column_stack([y, numbers, table.X]))
    result = rscript.run("glmnet.R", family, *map(str, RATIOS), rows=rows)
    return result["loss"].min(), result["seconds"].sum()


def sklearn(
    table: Table, folds: list[Any], is_lasso: bool = False
) -> tuple[float, float]:
    """Run LassoCV, ElasticNetCV, or LogisticRegressionCV with saga."""
    if table.is_classification:
        peer = linear_model.LogisticRegressionCV(
            l1_ratios=RATIOS,
            solver="saga",
            scoring="neg_log_loss",
            max_iter=1000,
            cv=folds,
            use_legacy_attributes=False,
        )
    elif is_lasso:
        peer = linear_model.LassoCV(cv=folds)
    else:
        peer = linear_model.ElasticNetCV(l1_ratio=RATIOS, cv=folds)
    seconds, _ = timed(partial(peer.fit, table.X, table.y), 3, 1)
    if table.is_classification:
        return -peer.scores_.mean(axis=0).max(), seconds
    return peer.mse_path_.mean(axis=-1).min(), seconds


def skglm_paths(table: Table, folds: list[Any]) -> tuple[float, float]:
    """Run skglm along warm-started paths, as far down as ElasticNetCV goes."""
    X, y = np.asfortranarray(table.X), table.y
    if table.is_classification:
        classes, y = np.unique(y, return_inverse=True)
        if len(classes) > 2:  # it has no multinomial model
            return np.nan, np.nan
    top = np.abs(X.T @ (y - y.mean())).max() / len(y)
    kind = (
        skglm.SparseLogisticRegression if table.is_classification else skglm.ElasticNet
    )

    def path(ratio: float, train: Any, test: Any, n_penalties: int) -> list[float]:
        model, losses = kind(l1_ratio=ratio, warm_start=True), []
        rows = np.asfortranarray(X[train]), y[train]
        for alpha in np.geomspace(top, top / 1000, n_penalties) / ratio:
            model.set_params(alpha=alpha).fit(*rows)
            margins = X[test] @ model.coef_.ravel() + model.intercept_
            if table.is_classification:  # its predict_proba is not that of its loss
                losses.append(np.logaddexp(0, margins * (1 - 2 * y[test])).mean())
            else:
                losses.append(np.mean((margins - y[test]) ** 2))
        return losses

    path(0.5, *folds[0], 2)  # compiling is no part of a fit
    seconds, losses = timed(
        lambda: [[path(r, *fold, N_PENALTIES) for fold in folds] for r in RATIOS], 1
    )
    return np.mean(losses, axis=1).min(), seconds


def within(limit: int, peer: Any, *arguments: Any) -> tuple[float, float]:
    """Run a peer in a process of its own. If it is stopped, it has no loss."""
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            return pool.apply_async(peer, arguments).get(limit)
        except multiprocessing.TimeoutError:
            return np.nan, limit


def compile_skglm() -> None:
    """Compile skglm before the processes fork, so that each need not."""
    for is_classification in (False, True):
        table = tables.made_up(50, 10, is_classification)
        skglm_paths(table, folds_of(table)[:1])


if __name__ == "__main__":
    arguments = parse(__doc__, TABLES, limit=20)
    others = [sklearn, skglm_paths] if arguments.limit else []
    peers = [glmnet] if rscript.has_package("glmnet") else []
    names = [peer.__name__.partition("_")[0] for peer in peers + others]
    names += ["LassoCV"] * bool(others)
    print_row("", "seconds", *(f"{m} {n}" for n in names for m in ("loss /", "speed")))
    if others:
        compile_skglm()
    rows = []
    for name in arguments.tables:
        table = tables.load(name, arguments.data).standardised()
        job = table, folds_of(table)
        own = ours(*job)
        pairs = [(own, peer(*job)) for peer in peers]
        pairs += [(own, within(arguments.limit, peer, *job)) for peer in others]
        if others and table.is_classification:
            pairs.append((own, (np.nan, np.nan)))
        elif others:
            pairs.append((ours(*job, True), sklearn(*job, True)))
        rows.append([v for a, b in pairs for v in (a[0] / b[0], b[1] / a[1])])
        cells = (f"{value:#.5g}" for value in rows[-1])
        print_row(f"{name} {table.X.shape}", f"{own[1]:.3f}", *cells)
    columns = measured_columns(rows)
    print_row("mean", "", *(f"{geometric_mean(column):#.4g}" for column in columns))

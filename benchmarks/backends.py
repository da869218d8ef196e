"""Each backend's cross-validated loss and time, over AID's, with default settings."""

from __future__ import annotations

from functools import partial

import numpy as np
import tables
from harness import folds_of, model_for, parse, print_row, timed
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score

from skbilevel import BilevelSearchCV, Penalty

BACKENDS = ("aid", "f2ba", "itd", "stable", "stocbio")

if __name__ == "__main__":
    names = (
        "australian",
        "spambase",
        "cells",
        "Caravan",
        "attrition",
        "ames",
        "Hitters",
    )
    arguments = parse(__doc__, names, repeats=3)
    print_row("loss (time) over AID's", *BACKENDS)
    for name in arguments.tables:
        table = tables.load(name, arguments.data).standardised()
        X, y, is_classification = table
        folds = folds_of(table)
        scoring = "neg_log_loss" if is_classification else "neg_mean_squared_error"
        groups = Penalty(np.arange(X.shape[1]) * 5 // X.shape[1], shrinkage=0)
        for label, tune in {"one": Penalty(), "5 groups": groups}.items():
            results, cells = [], []
            for backend in BACKENDS:
                search = BilevelSearchCV(
                    model_for(table), tune, backend=backend, cv=folds, random_state=0
                )
                seconds, _ = timed(partial(search.fit, X, y), arguments.repeats, 3)
                # Fit the folds anew, so that no backend marks its own work.
                model = clone(search.best_estimator_)
                if isinstance(model, LogisticRegression):
                    model.set_params(solver="newton-cholesky", tol=1e-8)
                loss = cross_val_score(model, X, y, cv=folds, scoring=scoring).mean()
                results.append(np.array([loss, seconds]))
                ratios = results[-1] / results[0]
                mark = "" if search.result_.success else "!"
                cells.append(f"{ratios[0]:.4f} ({ratios[1]:.1f}){mark}")
            print_row(f"{name}, {label}", *cells)
    print("! marks a search that warned that it had not converged.")

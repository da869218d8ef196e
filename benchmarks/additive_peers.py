"""The peers of an additive model. Each returns its test predictions and its seconds."""

from __future__ import annotations

import time
from typing import Any

import numpy as np
import pandas as pd
import rscript
from frames import CLASSES
from sklearn.compose import ColumnTransformer, make_column_selector
from sklearn.ensemble import (
    HistGradientBoostingClassifier,
    HistGradientBoostingRegressor,
)
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression, PoissonRegressor, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from skbilevel import BilevelSearchCV

MODELS = {
    "gaussian": Ridge(),
    "binomial": LogisticRegression(),
    "multinomial": LogisticRegression(),
    "poisson": PoissonRegressor(),
}


def fit_and_predict(model: Any, X: Any, y: Any, X_test: Any) -> tuple[Any, float]:
    """Return the predicted means, and the seconds of the fit."""
    began = time.perf_counter()
    model.fit(X, y)
    seconds = time.perf_counter() - began
    if hasattr(model, "classes_"):
        chances = model.predict_proba(X_test)
        return chances[:, 1] if chances.shape[1] == 2 else chances, seconds
    return model.predict(X_test), seconds


def linear(X: Any, y: Any, X_test: Any, family: str) -> tuple[Any, float]:
    """Fit a linear model with one tuned penalty."""
    numbers = make_pipeline(SimpleImputer(add_indicator=True), StandardScaler())
    encoder = ColumnTransformer(
        [("numbers", numbers, make_column_selector(dtype_include="number"))],
        remainder=OneHotEncoder(handle_unknown="ignore", sparse_output=False),
    )
    search = BilevelSearchCV(make_pipeline(encoder, MODELS[family]))
    return fit_and_predict(search, X, y, X_test)


def boosting(X: Any, y: Any, X_test: Any, family: str) -> tuple[Any, float]:
    """Fit gradient-boosted trees that stop early."""
    options = {"early_stopping": True, "max_iter": 1000, "random_state": 0}
    loss = "poisson" if family == "poisson" else "squared_error"
    model = HistGradientBoostingRegressor(loss, **options)
    if family in CLASSES:
        model = HistGradientBoostingClassifier(**options)
    types = dict.fromkeys(X.select_dtypes(exclude="number"), "category")
    return fit_and_predict(model, X.astype(types), y, X_test.astype(types))


def ebm(X: Any, y: Any, X_test: Any, family: str) -> tuple[Any, float]:
    """Fit an explainable boosting machine with its defaults, on one core."""
    from interpret import glassbox

    objective = "poisson_deviance" if family == "poisson" else "rmse"
    model = glassbox.ExplainableBoostingRegressor(objective=objective, n_jobs=1)
    if family in CLASSES:
        model = glassbox.ExplainableBoostingClassifier(n_jobs=1)
    return fit_and_predict(model, X, y, X_test)


def _complete(X: Any, X_test: Any) -> tuple[Any, Any]:
    """Fill and flag the gaps, and bring test values into the training rows' range."""
    train, test = {}, {}
    for number, name in enumerate(X):
        old, new, key = X[name], X_test[name], f"v{number}"
        if old.dtype.kind in "fiu":
            train[key] = old.fillna(old.median())
            test[key] = new.fillna(old.median()).clip(old.min(), old.max())
            if old.hasnans:
                train[f"m{number}"], test[f"m{number}"] = 1 * old.isna(), 1 * new.isna()
        else:
            old, new = ("level " + each.map(str) for each in (old, new))
            train[key], test[key] = old, new.where(new.isin(old), old.mode()[0])
    return pd.DataFrame(train), pd.DataFrame(test)


def bam(X: Any, y: Any, X_test: Any, family: str) -> tuple[Any, float]:
    """Fit mgcv's bam with shrinkage splines and random effects."""
    if family == "multinomial":
        return None, np.nan
    train, test = _complete(X, X_test)
    result = rscript.run("bam.R", family, train=train.assign(y=y), test=test)
    return result["prediction"].to_numpy(), float(result["seconds"][0])


def pygam(X: Any, y: Any, X_test: Any, family: str) -> tuple[Any, float]:
    """Fit pyGAM, with its grid search for one common penalty."""
    import pygam

    if family == "multinomial":
        return None, np.nan
    train, test = _complete(X, X_test)
    terms = []
    for number, name in enumerate(train):
        if train[name].dtype.kind in "fiu":
            is_few = train[name].nunique() < 5
            terms.append(pygam.l(number) if is_few else pygam.s(number, n_splines=8))
        else:
            levels = pd.Index(train[name].unique())
            train[name], test[name] = (
                levels.get_indexer(f[name]) for f in (train, test)
            )
            terms.append(pygam.f(number))
    kind = {"binomial": pygam.LogisticGAM, "poisson": pygam.PoissonGAM}
    model = kind.get(family, pygam.LinearGAM)(pygam.terms.TermList(*terms))
    began = time.perf_counter()
    try:
        model.gridsearch(train.to_numpy(float), y, progress=False)
    except AttributeError:  # what it raises if no point of its grid gave a model
        return None, np.nan
    seconds = time.perf_counter() - began
    return np.asarray(model.predict_mu(test.to_numpy(float))), seconds

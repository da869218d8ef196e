"""Guards the passes over the data and the memory, which no machine changes."""

import tracemalloc

import numpy as np
import pytest
from sklearn import datasets
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.preprocessing import scale

from skbilevel import BilevelSearchCV


@pytest.mark.parametrize(
    ("load", "model", "backend", "most"),
    [
        (datasets.load_breast_cancer, LogisticRegression(), "aid", 70),
        (datasets.load_breast_cancer, LogisticRegression(), "f2ba", 90),
        (datasets.load_wine, LogisticRegression(), "aid", 90),
        (datasets.load_diabetes, Ridge(), "aid", 25),
    ],
)
def test_one_penalty_takes_few_passes(load, model, backend, most):
    X, y = load(return_X_y=True)
    calls = (
        BilevelSearchCV(model, backend=backend).fit(scale(X), y).result_.oracle_calls
    )
    assert calls["lower_gradient"] + calls["hvp"] <= most


@pytest.mark.parametrize(
    "model", [LogisticRegression(class_weight="balanced"), Ridge()]
)
@pytest.mark.slow
def test_many_folds_need_less_than_twice_the_memory_of_X(model, rng):
    X = rng.normal(size=(70_000, 30))
    y = (X[:, :5].sum(axis=1) + rng.logistic(size=len(X)) > 0).astype(np.int64)
    weights = rng.uniform(1, 2, len(X))
    tracemalloc.start()
    BilevelSearchCV(model, cv=25).fit(X, y, weights)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * X.nbytes

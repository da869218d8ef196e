"""Where a statistical start is wrong, every backend's steps must move away from it.

A very firm prior, or no steps, holds a search at its start: the figure to beat.
"""

import numpy as np
import pytest
from sklearn.linear_model import Ridge
from sklearn.metrics import mean_squared_error
from sklearn.model_selection import GroupKFold
from sklearn.pipeline import make_pipeline

from skbilevel import AdditiveFeatures, BilevelSearchCV, Penalty, SampleWeight

BACKENDS = ["aid", "f2ba", "itd", "stable", "stocbio"]
FIRM = 1e9


def households(n_groups, seed):
    """Return groups of near copies, which the likelihood takes for independent rows."""
    rng, groups = np.random.default_rng(seed), np.repeat(np.arange(n_groups), 8)
    X = rng.uniform(-1, 1, (n_groups, 3))
    y = X[:, 0] + rng.normal(size=n_groups)
    return X[groups], y[groups] + 0.1 * rng.normal(size=len(groups)), groups


def loss_of_terms(shrinkage, backend="aid"):
    (X, y, groups), (X_new, y_new, _) = households(30, 0), households(300, 1)
    search = BilevelSearchCV(
        make_pipeline(AdditiveFeatures(), Ridge()),
        Penalty("term", shrinkage=shrinkage),
        backend=backend,
        cv=GroupKFold(3),
        max_iter=0 if shrinkage == FIRM else 30,
        random_state=0,
    )
    return mean_squared_error(y_new, search.fit(X, y, groups=groups).predict(X_new))


def parabola(low, n, seed):
    """Return rows whose best line depends on where they lie."""
    rng = np.random.default_rng(seed)
    X = rng.uniform(low, 1, (n, 1))
    return X, X[:, 0] ** 2 + 0.05 * rng.normal(size=n)


def loss_of_row_weights(shrinkage, backend="aid"):
    (X, y), (X_val, y_val) = parabola(-1, 150, 0), parabola(0, 50, 1)
    tune = SampleWeight(shrinkage=shrinkage)
    search = BilevelSearchCV(
        Ridge(), tune, backend=backend, max_iter=30, random_state=0
    )
    weights = search.fit(X, y, X_val=X_val, y_val=y_val).sample_weight_
    X_new, y_new = parabola(0, 1000, 2)
    return mean_squared_error(y_new, Ridge().fit(X, y, weights).predict(X_new))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("loss", [loss_of_terms, loss_of_row_weights])
@pytest.mark.slow
def test_the_steps_lower_the_loss_on_new_rows(loss, backend):
    assert loss(0.1, backend) < 0.8 * loss(FIRM)

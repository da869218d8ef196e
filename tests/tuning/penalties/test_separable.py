"""One penalty where the classes are separable, or nearly so."""

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score

from skbilevel import BilevelSearchCV


def test_a_loss_that_falls_to_zero_takes_few_points(rng):
    X = rng.integers(2, size=(600, 8)).astype(float)
    with pytest.warns(ConvergenceWarning, match="lower bound"):
        search = BilevelSearchCV(LogisticRegression()).fit(X, X[:, 0])
    assert search.best_score_ > -1e-7
    assert search.n_iter_ <= 6


@pytest.mark.parametrize("seed", range(6))
def test_rare_columns_leave_the_best_score_exact(seed):
    rng = np.random.default_rng(seed)
    X = rng.random((1500, 40)) < np.geomspace(0.002, 0.5, 40)
    margins = (X - X.mean(axis=0)) @ rng.normal(0, 8, 40)
    y = margins + rng.logistic(size=len(X)) > 0
    X = X / np.maximum(X.std(axis=0), 0.01)
    search = BilevelSearchCV(LogisticRegression()).fit(X, y)
    model = LogisticRegression(solver="newton-cholesky", tol=1e-12)
    model.set_params(**search.best_params_)
    exact = cross_val_score(model, X, y, scoring="neg_log_loss").mean()
    assert search.best_score_ == pytest.approx(exact, rel=1e-4)
    assert search.result_.fun == pytest.approx(-exact, rel=1e-4)

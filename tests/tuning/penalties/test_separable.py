"""One penalty where the classes are separable, or nearly so."""

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedKFold, cross_val_score
from sklearn.preprocessing import scale

from skbilevel import BilevelSearchCV, Penalty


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


@pytest.mark.filterwarnings("ignore:The best penalty")
@pytest.mark.parametrize("seed", [0, 1, 11])
def test_levels_that_rule_out_a_class_do_not_stall_the_solver(seed):
    """Their coefficients grow until float32 no longer resolves the gradient."""
    levels = np.indices((4, 4, 4, 3, 3, 3)).reshape(6, -1)
    X = scale(np.hstack([np.eye(each.max() + 1)[each] for each in levels]))
    is_possible = (levels[0] < 2) & (levels[1] < 2) & (levels[3] > 0) & (levels[5] > 0)
    chances = is_possible * (0.1 + 0.1 * levels[2] + 0.15 * levels[4])
    y = np.random.default_rng(seed).random(len(X)) < chances
    tune, cv = (
        Penalty(bounds=(1e-9, 1e-4)),
        StratifiedKFold(shuffle=True, random_state=0),
    )
    search = BilevelSearchCV(LogisticRegression(), tune, cv=cv).fit(X, y)
    model = LogisticRegression(C=1e4, solver="newton-cholesky", tol=1e-10)
    scores = cross_val_score(model, X, y, scoring="neg_log_loss", cv=cv)
    assert search.best_score_ == pytest.approx(scores.mean(), rel=1e-3)

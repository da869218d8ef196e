"""A score that is not the criterion is searched along the penalty."""

import numpy as np
import pytest
from sklearn.linear_model import Lasso, LogisticRegression
from sklearn.metrics import balanced_accuracy_score, f1_score, make_scorer
from sklearn.model_selection import cross_val_score

from skbilevel import BilevelSearchCV, Penalty
from tests.samples import make, make_sparse, with_penalty

MODEL = LogisticRegression(solver="newton-cholesky", tol=1e-10)


@pytest.fixture
def rare(rng):
    """Return a rare class, which the penalty of the least log loss hardly predicts."""
    X = rng.normal(size=(400, 25))
    return X, 1 * (X[:, :8].sum(axis=1) / 4 + rng.logistic(size=400) > 1.8)


@pytest.mark.parametrize(
    "scoring",
    [
        "f1",
        make_scorer(balanced_accuracy_score),
        make_scorer(f1_score, average="macro"),
        "recall",
    ],
)
def test_the_best_score_is_that_of_a_grid(scoring, rare):
    def score(penalty):
        return cross_val_score(
            with_penalty(MODEL, penalty), *rare, scoring=scoring
        ).mean()

    search = BilevelSearchCV(MODEL, scoring=scoring).fit(*rare)
    assert search.best_score_ == pytest.approx(score(search.penalty_[0]))
    assert search.best_score_ > max(map(score, np.logspace(-3, 3, 5))) - 0.005
    assert search.best_score_ > score(np.exp(search.result_.x[0])) + 0.02


def test_points_are_screened_so_that_a_slow_scorer_is_seldom_called(rare):
    plain = BilevelSearchCV(MODEL).fit(*rare)
    search = BilevelSearchCV(MODEL, scoring="f1").fit(*rare)
    assert len(search.cv_results_["params"]) <= len(plain.cv_results_["params"]) + 2


def test_the_criterion_itself_is_not_searched_again():
    _, X, y = make("binary")
    search = BilevelSearchCV(MODEL, scoring="neg_log_loss").fit(X, y)
    assert search.n_iter_ <= BilevelSearchCV(MODEL).fit(X, y).n_iter_ + 1


@pytest.mark.parametrize("backend", ["aid", "f2ba"])
def test_the_search_keeps_to_the_bounds_and_to_max_iter(backend, rare):
    search = BilevelSearchCV(
        MODEL, Penalty(bounds=(5, 100)), scoring="recall", backend=backend
    )
    with pytest.warns(match="at its lower bound"):
        search.fit(*rare)
    assert search.penalty_[0] == pytest.approx(5)
    n_iter = BilevelSearchCV(MODEL, backend=backend).fit(*rare).n_iter_ + 2
    search = BilevelSearchCV(MODEL, scoring="recall", backend=backend, max_iter=n_iter)
    assert search.fit(*rare).n_iter_ == n_iter


@pytest.mark.filterwarnings("ignore:The best penalty")
def test_a_score_can_ask_for_a_sparser_lasso():
    def charged(model, X, y):
        return model.score(X, y) - 0.05 * np.count_nonzero(model.coef_)

    X, y = make_sparse("ridge")
    plain, search = (
        BilevelSearchCV(Lasso(), scoring=s).fit(X, y) for s in (None, charged)
    )
    at_plain = cross_val_score(plain.best_estimator_, X, y, scoring=charged).mean()
    assert search.best_score_ > at_plain + 0.05

"""A score that is not the criterion is searched along the penalty."""

import numpy as np
import pytest
from sklearn.linear_model import Lasso, LogisticRegression
from sklearn.metrics import balanced_accuracy_score, f1_score, make_scorer
from sklearn.model_selection import GridSearchCV, cross_val_score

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
        pytest.param(make_scorer(f1_score, average="macro"), marks=pytest.mark.slow),
        pytest.param("recall", marks=pytest.mark.slow),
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


def grid_score(X, y, scoring, penalties):
    grid = GridSearchCV(MODEL, {"C": 1 / penalties}, scoring=scoring)
    return grid.fit(X, y).best_score_


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in range(1, 3))]
)
def test_a_wide_table_with_unequal_classes_does_not_lose_to_a_grid(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(70, 90)) + rng.normal(size=(70, 1))
    y = 1 * (X[:, :10].sum(axis=1) / 5 + rng.logistic(size=70) > 2)
    search = BilevelSearchCV(MODEL, scoring="balanced_accuracy").fit(X, y)
    best = grid_score(X, y, "balanced_accuracy", np.logspace(-4, 4, 10))
    assert search.best_score_ > best - 0.01


@pytest.mark.filterwarnings("ignore:Precision is ill-defined")
def test_a_peak_far_from_the_criterions_minimum_is_found(rng):
    """Precision peaks just before a strong penalty predicts the class for no row."""
    X = rng.normal(size=(1500, 5))
    y = 1 * (X[:, 0] + rng.logistic(size=1500) > 0.6)
    search = BilevelSearchCV(MODEL, scoring="precision").fit(X, y)
    assert (
        search.best_score_ > grid_score(X, y, "precision", np.logspace(0, 3, 13)) - 0.01
    )
    assert np.log(search.penalty_[0]) > search.result_.x[0] + 2


@pytest.mark.parametrize("place", [-3.0, 9.0])
def test_a_scorer_of_its_own_is_followed_past_a_drop(place, rare):
    def two_peaks(model, X, y):
        x = -np.log(model.C)
        return np.exp(-((x - 3) ** 2) / 2) / 2 + np.exp(-((x - place) ** 2) / 18)

    search = BilevelSearchCV(MODEL, scoring=two_peaks).fit(*rare)
    assert np.log(search.penalty_[0]) == pytest.approx(place, abs=0.5)


def test_a_scorer_that_only_seems_to_be_a_figure_has_the_last_word(rare):
    def f1_with_a_floor_on_the_penalty(model, X, y):
        return f1_score(y, model.predict(X)) - (model.C > 0.5)

    scoring = f1_with_a_floor_on_the_penalty
    assert BilevelSearchCV(MODEL, scoring="f1").fit(*rare).penalty_[0] < 2
    search = BilevelSearchCV(MODEL, scoring=scoring).fit(*rare)
    assert search.penalty_[0] >= 2
    assert search.best_score_ > grid_score(*rare, scoring, np.logspace(-3, 3, 7)) - 0.01


def test_points_are_screened_so_that_a_slow_scorer_is_seldom_called(rare):
    search = BilevelSearchCV(MODEL, scoring="f1").fit(*rare)
    assert len(search.cv_results_["params"]) <= 3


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

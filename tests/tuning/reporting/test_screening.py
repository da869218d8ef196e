"""The screen's figures, against scikit-learn's scorers."""

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import f1_score, make_scorer, matthews_corrcoef
from sklearn.model_selection import cross_val_score

from skbilevel import BilevelSearchCV
from tests.samples import make

MODEL = LogisticRegression(solver="newton-cholesky", tol=1e-10)


@pytest.mark.filterwarnings("ignore:Precision is ill-defined", "ignore:The best pen")
@pytest.mark.parametrize("is_weighted", [False, True])
@pytest.mark.parametrize(
    ("kind", "scoring"),
    [
        *(("binary", s) for s in ("accuracy", "f1", "precision", "recall")),
        ("binary", make_scorer(f1_score, pos_label=0)),
        *(("multinomial", f"{s}_macro") for s in ("f1", "precision")),
        *(("multinomial", s) for s in ("balanced_accuracy", "f1_weighted")),
    ],
)
def test_a_figure_spares_the_scorer(kind, scoring, is_weighted, rng):
    _, X, y = make(kind, 200)
    y = np.unique(y, return_inverse=True)[1]
    weights = rng.integers(1, 4, 200) if is_weighted else None
    search = BilevelSearchCV(MODEL, scoring=scoring).fit(X, y, weights)
    assert len(search.cv_results_["params"]) <= 3
    if not is_weighted:
        scores = cross_val_score(search.best_estimator_, X, y, scoring=scoring)
        assert search.best_score_ == pytest.approx(scores.mean())


def test_any_other_score_sees_every_point():
    _, X, y = make("binary", 200)
    search = BilevelSearchCV(MODEL, scoring=make_scorer(matthews_corrcoef)).fit(X, y)
    assert len(search.cv_results_["params"]) > 6

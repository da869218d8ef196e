"""Scores from held-out margins are those of scikit-learn's own cross-validation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import KFold, LeaveOneOut, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skbilevel import BilevelSearchCV, Penalty
from tests.samples import make

FIXED = Penalty(bounds=(1, 1))


@pytest.mark.filterwarnings("ignore:The best penalty is at")
@pytest.mark.parametrize("has_steps", [False, True])
@pytest.mark.parametrize(
    ("kind", "scoring", "cv"),
    [
        ("targets", "r2", KFold(3)),
        ("targets", "neg_mean_absolute_error", LeaveOneOut()),
        ("ridge", "neg_median_absolute_error", LeaveOneOut()),
        ("binary", "roc_auc", KFold(3)),
        ("multinomial", "f1_macro", KFold(3)),
    ],
)
def test_each_split_has_sklearns_score(kind, scoring, cv, has_steps):
    estimator, X, y = make(kind, n=30)
    if kind == "multinomial":  # the first fold then trains without the first class
        y = np.r_[0, 0, 0, np.maximum(y[3:], 1)]
    if has_steps:
        estimator = make_pipeline(StandardScaler(), estimator)
    search = BilevelSearchCV(estimator, FIXED, scoring=scoring, cv=cv, tol=1e-8)
    results = search.fit(X, y).cv_results_
    found = [results[f"split{k}_test_score"][0] for k in range(search.n_splits_)]
    expected = cross_val_score(estimator, X, y, scoring=scoring, cv=cv)
    assert_allclose(found, expected, rtol=1e-5)

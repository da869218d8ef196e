import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.stats import rankdata
from sklearn.base import clone
from sklearn.model_selection import cross_val_score

from skbilevel import BilevelSearchCV
from tests.samples import make


@pytest.mark.parametrize("scoring", [None, "neg_mean_absolute_error"])
def test_ranks_are_those_of_sklearns_scores_at_the_same_points(scoring):
    estimator, X, y = make("ridge")
    search = BilevelSearchCV(estimator, scoring=scoring).fit(X, y)
    scores = [
        cross_val_score(
            clone(estimator).set_params(**params),
            X,
            y,
            scoring=scoring or "neg_mean_squared_error",
        ).mean()
        for params in search.cv_results_["params"]
    ]
    assert len(scores) > 2
    assert_array_equal(
        search.cv_results_["rank_test_score"], rankdata(np.negative(scores))
    )
    assert search.best_index_ == np.argmax(scores)

"""The default lower bound keeps a search on wide data out of rounding."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.model_selection import cross_val_score

from skbilevel import BilevelSearchCV, Penalty


# The tail is so flat that rounding decides whether the search ends at the bound.
@pytest.mark.filterwarnings("ignore:The best penalty")
@pytest.mark.parametrize(("seed", "unit"), [(1, 1e-3), (4, 1e-3), (4, 1e-8)])
def test_a_small_column_does_not_lead_the_search_into_rounding(seed, unit):
    """With no noise, the criterion of these draws falls to a long, flat tail."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(60, 100)) * np.r_[unit, np.ones(99)]
    y = X @ rng.normal(size=100)
    search = BilevelSearchCV(Ridge(), cv=3).fit(X, y)
    best = search.best_estimator_
    assert search.cv_results_["param_alpha"].min() > 1e-9
    exact, scoring = Ridge(best.alpha, solver="svd"), "neg_mean_squared_error"
    expected = cross_val_score(exact, X, y, cv=3, scoring=scoring).mean()
    assert search.best_score_ == pytest.approx(expected, rel=1e-4)
    assert_allclose(clone(best).fit(X, y).coef_, best.coef_, atol=1e-6)


def test_a_column_in_tiny_units_can_get_free_of_its_own_penalty(rng):
    X = rng.normal(size=(60, 100))
    y = rng.normal(3 * X[:, 0])
    X[:, 0] *= 1e-7
    search = BilevelSearchCV(Ridge(), Penalty({"tiny": [0]})).fit(X, y)
    assert search.best_estimator_.coef_[0] == pytest.approx(3e7, rel=0.15)

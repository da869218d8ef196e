import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.model_selection import KFold

from skbilevel import BilevelSearchCV
from tests.samples import make, reference_losses


# So many rows may need no penalty.
@pytest.mark.filterwarnings("ignore:The best penalty is at its lower bound")
@pytest.mark.parametrize(
    ("kind", "form", "backend"),
    [
        ("binary", np.asarray, "f2ba"),
        ("multinomial", sparse.csr_array, "aid"),
        ("ridge", np.asfortranarray, "aid"),
        ("targets", sparse.csr_array, "aid"),
        ("ridge", np.asarray, "stocbio"),
    ],
)
@pytest.mark.slow
def test_data_fits_made_on_demand_give_sklearns_losses(kind, form, backend, rng):
    estimator, X, y = make(kind, n=30_000)
    X, weights = form(X), rng.uniform(0.5, 2, len(y))
    splits = list(KFold(5).split(X))
    splits[0] = (rng.choice(splits[0][0], 20_000), splits[0][1][::-1])
    search = BilevelSearchCV(estimator, cv=splits, backend=backend, random_state=0)
    search.set_params(n_jobs=2).fit(X, y, weights)
    X = X.toarray() if sparse.issparse(X) else X
    expected = reference_losses(estimator, X, y, search.penalty_, splits, weights)
    table, best = search.cv_results_, search.best_index_
    found = [-table[f"split{number}_test_score"][best] for number in range(5)]
    assert_allclose(found, expected, rtol=1e-5)

import dask
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import cross_val_score

from skbilevel import BilevelSearchCV, Penalty
from tests.samples import KINDS, make, output
from tests.sharded.chunks import chunked


@pytest.mark.parametrize("kind", KINDS)
def test_prediction_is_lazy_and_needs_no_cluster(kind):
    estimator, X, y = make(kind)
    search = BilevelSearchCV(estimator).fit(X, y)
    rows = chunked(X, (50, 0, 70))
    with dask.config.set(scheduler=lambda *args, **kwargs: pytest.fail("computed")):
        lazy = output(search, rows)
    with dask.config.set(scheduler="synchronous"):
        assert lazy.shape == output(search, X).shape
        assert_allclose(lazy.compute(), output(search, X))
        assert search.score(rows, chunked(y, 2)) == pytest.approx(search.score(X, y))


@pytest.mark.filterwarnings("ignore:The best penalty is at")
@pytest.mark.usefixtures("client")
def test_the_absolute_error_is_sklearns_and_n_jobs_is_named_as_idle():
    estimator, X, y = make("targets")
    options = {"scoring": "neg_mean_absolute_error", "cv": 2}
    search = BilevelSearchCV(estimator, Penalty(bounds=(1, 1)), n_jobs=2, **options)
    with pytest.warns(UserWarning, match="n_jobs has no effect"):
        search.fit(chunked(X, 2), y)
    expected = cross_val_score(estimator, X, y, **options).mean()
    assert search.best_score_ == pytest.approx(expected, rel=1e-5)

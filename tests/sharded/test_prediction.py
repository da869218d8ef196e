import dask
import pytest
from numpy.testing import assert_allclose

from skbilevel import BilevelSearchCV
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

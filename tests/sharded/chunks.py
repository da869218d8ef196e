"""Makes Dask input, and compares a sharded search with one in memory."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from tests.samples import output


def chunked(values, sizes):
    """Cut the rows into so many chunks, or into chunks of these sizes."""
    if np.isscalar(sizes):
        sizes = [len(part) for part in np.array_split(range(values.shape[0]), sizes)]
    chunks = (tuple(sizes), *((n,) for n in values.shape[1:]))
    return da.from_array(values, chunks=chunks, asarray=False)


def fit_both(search, X, y, sizes=3, **params):
    local = clone(search).fit(X, y, **params)
    cut = {
        name: chunked(values, 2 if name.endswith("_val") else sizes)
        for name, values in {"X": X, "y": y, **params}.items()
    }
    return clone(search).fit(**cut), local


def assert_same(sharded, local, X, rtol=2e-3):
    assert sharded.traffic_["rounds"] > 0
    assert sharded.best_score_ == pytest.approx(local.best_score_, rel=rtol / 100)
    assert_allclose(sharded.penalty_, local.penalty_, rtol=10 * rtol)
    expected = output(local, X)
    assert_allclose(output(sharded, X), expected, atol=rtol * np.ptp(expected))

import os
import signal
import subprocess
import sys

import dask
import dask.array as da
import pytest
from distributed import Client
from numpy.testing import assert_allclose

from skbilevel import BilevelSearchCV
from skbilevel.sharded.cluster import Cluster
from tests.samples import make
from tests.sharded.chunks import chunked
from tests.sharded.conftest import start_cluster


def at_round(monkeypatch, number, action):
    """Act when the tasks of one round have been sent."""
    gather = Cluster.gather

    def interrupted(self, futures):
        if self.traffic["rounds"] == number:
            action()
        return gather(self, futures)

    monkeypatch.setattr(Cluster, "gather", interrupted)


def kill_a_holder(client):
    held = client.has_what()
    address = max(held, key=lambda worker: len(held[worker]))
    os.kill(client.run(os.getpid, workers=[address])[address], signal.SIGKILL)


@pytest.mark.slow
def test_a_killed_worker_changes_nothing_unless_it_held_the_only_copy(
    client, monkeypatch
):
    estimator, X, y = make("binary")
    search = BilevelSearchCV(estimator, backend="f2ba", cv=2, tol=1e-2)
    expected = search.fit(chunked(X, 4), chunked(y, 4)).best_estimator_.coef_
    pids = set(client.run(os.getpid).values())
    at_round(monkeypatch, 15, lambda: kill_a_holder(client))
    search.fit(chunked(X, 4), chunked(y, 4))
    assert set(client.run(os.getpid).values()) != pids
    assert_allclose(search.best_estimator_.coef_, expected, rtol=1e-12)

    client.wait_for_workers(2)
    halves = [
        client.scatter(X[i::2], workers=w) for i, w in enumerate(client.nthreads())
    ]
    scattered = da.concatenate([da.from_delayed(h, (60, 6), float) for h in halves])
    with pytest.raises(RuntimeError, match="lost a chunk of the data"):
        search.fit(scattered, y)
    client.wait_for_workers(2)  # for the tests that share the cluster


@pytest.mark.slow
def test_a_cluster_with_no_worker_left_does_not_hang(monkeypatch):
    estimator, X, y = make("binary")
    with start_cluster(1) as cluster, Client(cluster):
        at_round(monkeypatch, 15, lambda: cluster.scale(0))
        with (
            dask.config.set({"distributed.comm.timeouts.connect": "2s"}),
            pytest.raises(RuntimeError, match="no worker for 2 seconds"),
        ):
            BilevelSearchCV(estimator).fit(chunked(X, 2), y)


def test_dask_input_needs_a_client():
    estimator, X, y = make("binary")
    with pytest.raises(ValueError, match=r"no distributed\.Client is running"):
        BilevelSearchCV(estimator).fit(chunked(X, 2), y)


@pytest.mark.slow
def test_a_search_in_memory_imports_no_extra():
    program = """
import sys
sys.modules.update(dask=None, distributed=None, matplotlib=None, tqdm=None)
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Ridge
import skbilevel.plot
X, y = load_diabetes(return_X_y=True)
print(skbilevel.BilevelSearchCV(Ridge()).fit(X, y).score(X, y))
"""
    printed = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert 0.5 < float(printed) < 0.52

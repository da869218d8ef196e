"""Runs, on small data, the two benchmark scripts that use the package's internals."""

import importlib
from pathlib import Path

import numpy as np
import pytest
from distributed import Client
from scipy import sparse

from tests.samples import held_out_loss, make, reference_fit
from tests.sharded.conftest import start_cluster

SPLIT = slice(80), slice(80, 160), slice(160, None)


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks" / "papers")
    return importlib.import_module


def test_newsgroups_reports_the_test_loss_of_sklearns_model(script):
    newsgroups, (estimator, X, y) = script("newsgroups"), make("multinomial", n=240)
    objective, test = newsgroups.build(sparse.csr_array(X), y, SPLIT)
    x = np.linspace(-1, 2, 6)
    result = newsgroups.solve(objective, x, objective.baseline, max_iter=0)
    model = reference_fit(estimator, X[:80], y[:80], np.exp(x))
    expected = held_out_loss(model, X[160:], y[160:]), model.score(X[160:], y[160:])
    assert newsgroups.measure(objective, test, result) == pytest.approx(expected, 1e-5)
    curves = dict(newsgroups.compare(sparse.csr_array(X), y, SPLIT, steps=2))
    assert {curve.shape for curve in curves.values()} == {(5, 2)}
    assert curves["F2BA"][2] == pytest.approx(curves["AID"][2], rel=1e-3)


@pytest.mark.slow
def test_four_agents_end_where_the_run_in_memory_does(script):
    _, X, y = make("multinomial", n=240)
    with start_cluster(1) as cluster, Client(cluster):
        rows = list(script("four_agents").compare(sparse.csr_matrix(X), y, SPLIT, 1))
    assert [row.name for row in rows[:2]] == ["F2BA", "AID"]
    for row in rows:
        assert row.loss == pytest.approx(row.loss_in_memory, rel=1e-4)
        assert row.traffic["rounds"] > 0

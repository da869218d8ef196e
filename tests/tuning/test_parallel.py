import threading

import joblib
import pytest
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_info

from skbilevel import AID, BilevelSearchCV
from skbilevel.tuning.data import rows as rows_module
from tests.samples import make


@pytest.fixture(autouse=True)
def _a_task_for_each_fold(monkeypatch):
    monkeypatch.setattr(rows_module, "_SMALL_PASS", 0)


@pytest.mark.parametrize("pool", ["threading", "loky"])
@pytest.mark.parametrize("backend", ["aid", "f2ba"])
def test_answer_and_warm_starts_do_not_depend_on_n_jobs(backend, pool):
    estimator, X, y = make("multinomial")
    serial = BilevelSearchCV(estimator, backend=backend).fit(X, y)
    with joblib.parallel_config(backend=pool):
        parallel = BilevelSearchCV(estimator, backend=backend, n_jobs=2).fit(X, y)
    assert_allclose(parallel.penalty_, serial.penalty_, rtol=1e-10)
    assert parallel.result_.oracle_calls == serial.result_.oracle_calls


def test_folds_run_on_workers_and_thread_limits_come_back(monkeypatch):
    threads, estimate = set(), AID.estimate

    def spy(*arguments):
        threads.add(threading.get_ident())
        return estimate(*arguments)

    monkeypatch.setattr(AID, "estimate", spy)
    estimator, X, y = make("binary")
    before = threadpool_info()
    BilevelSearchCV(estimator, n_jobs=2).fit(X, y)
    assert threads
    assert threading.get_ident() not in threads
    assert threadpool_info() == before

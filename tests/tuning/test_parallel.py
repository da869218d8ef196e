import os
import subprocess
import sys
import threading

import joblib
import pytest
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_info

from skbilevel import AID, BilevelSearchCV
from skbilevel.tuning.data import rows as rows_module
from skbilevel.tuning.parallel import open_workers
from tests.samples import make


@pytest.fixture(autouse=True)
def _a_task_for_each_fold(monkeypatch):
    monkeypatch.setattr(rows_module, "_SMALL_PASS", 0)


@pytest.mark.parametrize(
    "pool", ["threading", pytest.param("loky", marks=pytest.mark.slow)]
)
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


def threads_used(n_jobs):
    with open_workers(n_jobs) as workers:
        return set(workers.map(threading.get_ident, [()] * 4)) - {threading.get_ident()}


def test_n_jobs_of_none_follows_parallel_config():
    assert not threads_used(None)
    with joblib.parallel_config(n_jobs=2):
        assert threads_used(None)


@pytest.mark.parametrize("outer", ["threading", "loky"])
def test_a_search_inside_a_loop_on_all_cores_starts_no_threads(outer):
    loop = joblib.Parallel(max(joblib.cpu_count(), 2), backend=outer)
    assert loop(joblib.delayed(threads_used)(2) for _ in range(2)) == [set(), set()]


@pytest.mark.slow
def test_overlapping_searches_leave_blas_and_the_warning_filters_as_they_were():
    """The first search ends while the second runs, each inside catch_warnings."""
    program = """
import threading, warnings
from concurrent.futures import ThreadPoolExecutor
from threadpoolctl import threadpool_info
from skbilevel import BilevelSearchCV
from tests.samples import make

estimator, X, y = make("ridge")
first_in, second_in, first_out = (threading.Event() for _ in range(3))

def fit(entered, may_leave):
    def scorer(model, X, y):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            entered.set()
            assert may_leave.wait(60)
        return 0.0

    BilevelSearchCV(estimator, scoring=scorer, error_score="raise").fit(X, y)

before = threadpool_info(), warnings.filters[:]
with ThreadPoolExecutor(2) as pool:
    first = pool.submit(fit, first_in, second_in)
    first_in.wait(60)
    second = pool.submit(fit, second_in, first_out)
    first.result()
    first_out.set()
    second.result()
    print((threadpool_info(), warnings.filters) == before)
"""
    environment = os.environ | {"OMP_NUM_THREADS": "2"}
    printed = subprocess.check_output(
        [sys.executable, "-c", program], env=environment, text=True
    )
    assert printed == "True\n"

"""Runs the folds through joblib, and leaves the process as it found it."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache
from typing import TypeVar

from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import get_active_backend
from sklearn import config_context, get_config
from threadpoolctl import ThreadpoolController

from skbilevel.optim.cancel import cancellable, stop_if_cancelled

T = TypeVar("T")


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


_BLAS_LOCK = threading.Lock()


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread, unless a search is doing so already.

    The limit can belong to the whole process, and only the thread that set it may
    lift it. So one thread at a time sets it, and restores what it found.
    """
    with ExitStack() as stack:
        if _BLAS_LOCK.acquire(blocking=False):
            stack.callback(_BLAS_LOCK.release)
            stack.enter_context(_blas().limit(limits=1))
        yield


class _FilterGuard:
    """Restores the warning filters when the last of any concurrent searches ends.

    scikit-learn's checks change the filters for a moment. Two threads that do so at
    once can each restore the other's change, which then stays.
    """

    def __init__(self) -> None:
        self._lock, self._stack, self._n_users = threading.Lock(), ExitStack(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._n_users:
                self._stack.enter_context(warnings.catch_warnings())
            self._n_users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._n_users -= 1
            if not self._n_users:
                self._stack.close()


KEEP_WARNING_FILTERS = _FilterGuard()


class _TaskGroup:
    """Tasks that can be called off: joblib can kill a process, but not a thread."""

    def __init__(self, config: dict[str, object]) -> None:
        self._cancel, self._changed = threading.Event(), threading.Condition()
        self._running, self._config = 0, config

    def __reduce__(self) -> tuple[object, ...]:
        return _TaskGroup, (self._config,)  # another process gets one of its own

    def run(self, function: Callable[..., T], task: tuple[object, ...]) -> T:
        self._count(1)
        try:
            with cancellable(self._cancel), config_context(**self._config):
                stop_if_cancelled()
                return function(*task)
        finally:
            self._count(-1)

    def _count(self, change: int) -> None:
        with self._changed:
            self._running += change
            self._changed.notify_all()

    def close(self) -> None:
        """Stop the tasks that are still running, and wait for them."""
        self._cancel.set()
        with self._changed:
            self._changed.wait_for(lambda: not self._running)


class ThreadMap:
    """A ``map`` for tasks of milliseconds, for which joblib's polling is too slow."""

    def __init__(self, pool: ThreadPoolExecutor | None = None) -> None:
        self._pool = pool

    def __call__(
        self, function: Callable[..., T], items: Iterable[object]
    ) -> Iterator[T]:
        return (map if self._pool is None else self._pool.map)(function, items)

    def __reduce__(self) -> tuple[object, ...]:
        return ThreadMap, ()  # another process has no share in the threads


class Workers:
    """Maps a function over tasks, in order."""

    def __init__(
        self, parallel: Parallel | None = None, task_per_fold: bool = False
    ) -> None:
        self._parallel = parallel
        #: Whether even small folds, which are quicker together, get a task each.
        self.task_per_fold = task_per_fold

    @contextmanager
    def threads(self) -> Iterator[ThreadMap]:
        """Open as many threads as there are workers."""
        if self._parallel is None:
            yield ThreadMap()
        else:
            with ThreadPoolExecutor(self._parallel.n_jobs) as pool:
                yield ThreadMap(pool)

    def map(
        self, function: Callable[..., T], tasks: Sequence[tuple[object, ...]]
    ) -> list[T]:
        """Return the result for each tuple of arguments."""
        if self._parallel is None or len(tasks) == 1:
            return [function(*task) for task in tasks]
        group = _TaskGroup(get_config())
        with _one_blas_thread():
            try:
                return list(
                    self._parallel(delayed(group.run)(function, t) for t in tasks)
                )
            finally:
                group.close()


@contextmanager
def open_workers(n_jobs: int | None, task_per_fold: bool = False) -> Iterator[Workers]:
    """Keep one pool open for a whole search.

    Threads are preferred: they share X, and the products release the GIL.
    """
    n_jobs = effective_n_jobs(n_jobs)
    if n_jobs > 1 and not task_per_fold:
        n_jobs = _within_free_cores(n_jobs)
    if n_jobs == 1:
        yield Workers()
        return
    with Parallel(n_jobs, prefer="threads", batch_size=1) as parallel:
        yield Workers(parallel, task_per_fold)


def _within_free_cores(n_jobs: int) -> int:
    """Inside another parallel loop, use only the cores that it leaves to this task."""
    if not get_active_backend()[0].nesting_level:
        return n_jobs
    if threading.current_thread() is not threading.main_thread():
        return 1
    # joblib gives each of its processes its share of the cores as a limit on BLAS.
    return min([n_jobs, *(library["num_threads"] for library in _blas().info())])


def blas_threads(is_small: bool) -> AbstractContextManager[None]:
    """Limit BLAS for small products, which are slower on several threads."""
    return _one_blas_thread() if is_small else nullcontext()

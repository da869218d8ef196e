"""Runs the folds through joblib, without oversubscribing the cores."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache
from typing import Any, TypeVar

from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import get_active_backend
from sklearn import config_context, get_config
from threadpoolctl import ThreadpoolController

from skbilevel.optim.cancel import cancellable, stop_if_cancelled

T = TypeVar("T")


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


class _OneThread:
    """Holds BLAS to one thread until the last of any concurrent users is done.

    The limit belongs to the process, so each user restoring what it found could
    leave it in place.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._stack = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._stack.enter_context(_blas().limit(limits=1))
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._stack.close()


_ONE_THREAD = _OneThread()


class _Batch:
    """Tasks that can be called off: joblib can kill a process, but not a thread."""

    def __init__(self, config: dict[str, Any]) -> None:
        self._cancel, self._changed = threading.Event(), threading.Condition()
        self._running, self._config = 0, config

    def __reduce__(self) -> tuple[Any, ...]:
        return _Batch, (self._config,)  # another process gets one of its own

    def run(self, function: Callable[..., T], task: tuple[Any, ...]) -> T:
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


class Workers:
    """Maps a function over tasks, in order."""

    def __init__(self, parallel: Parallel | None = None) -> None:
        self._parallel = parallel
        backend = type(get_active_backend()[0]) if parallel else None
        #: Whether the tasks go to a Dask cluster.
        self.is_remote = backend is not None and backend.__name__.startswith("Dask")

    def map(
        self, function: Callable[..., T], tasks: Sequence[tuple[Any, ...]]
    ) -> list[T]:
        """Return the result for each tuple of arguments."""
        if self._parallel is None or len(tasks) == 1:
            return [function(*task) for task in tasks]
        batch = _Batch(get_config())
        with _ONE_THREAD:
            try:
                return list(
                    self._parallel(delayed(batch.run)(function, t) for t in tasks)
                )
            finally:
                batch.close()


@contextmanager
def open_workers(n_jobs: int | None) -> Iterator[Workers]:
    """Keep one pool open for a whole search.

    Threads are preferred: they share X, and the products release the GIL.
    """
    if effective_n_jobs(n_jobs) == 1:
        yield Workers()
        return
    parallel = Parallel(n_jobs, prefer="threads", batch_size=1)
    workers = Workers(parallel)
    with parallel:
        yield workers


def blas_threads(is_small: bool) -> AbstractContextManager[None]:
    """Limit BLAS for small products, which are slower on several threads."""
    return _ONE_THREAD if is_small else nullcontext()

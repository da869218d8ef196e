"""Runs the folds through joblib, without oversubscribing the cores."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache
from typing import TypeVar

from joblib import Parallel, delayed, effective_n_jobs
from sklearn import config_context, get_config
from threadpoolctl import ThreadpoolController

from skbilevel.optim.cancel import cancellable, stop_if_cancelled

T = TypeVar("T")


@cache
def _blas() -> ThreadpoolController:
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


class Workers:
    """Maps a function over tasks, in order."""

    def __init__(
        self, parallel: Parallel | None = None, task_per_fold: bool = False
    ) -> None:
        self._parallel = parallel
        #: Whether even small folds, which are quicker together, get a task each.
        self.task_per_fold = task_per_fold

    def map(
        self, function: Callable[..., T], tasks: Sequence[tuple[object, ...]]
    ) -> list[T]:
        """Return the result for each tuple of arguments."""
        if self._parallel is None or len(tasks) == 1:
            return [function(*task) for task in tasks]
        group = _TaskGroup(get_config())
        with _ONE_THREAD:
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
    if effective_n_jobs(n_jobs) == 1:
        yield Workers()
        return
    with Parallel(n_jobs, prefer="threads", batch_size=1) as parallel:
        yield Workers(parallel, task_per_fold)


def blas_threads(is_small: bool) -> AbstractContextManager[None]:
    """Limit BLAS for small products, which are slower on several threads."""
    return _ONE_THREAD if is_small else nullcontext()

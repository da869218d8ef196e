"""Runs the folds through joblib, without oversubscribing the cores."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, TypeVar

from joblib import Parallel, delayed, effective_n_jobs
from threadpoolctl import ThreadpoolController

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


class Workers:
    """Maps a function over tasks, in order."""

    def __init__(self, parallel: Parallel | None = None) -> None:
        self._parallel = parallel

    def map(
        self, function: Callable[..., T], tasks: Sequence[tuple[Any, ...]]
    ) -> list[T]:
        """Return the result for each tuple of arguments."""
        if self._parallel is None or len(tasks) == 1:
            return [function(*task) for task in tasks]
        with _ONE_THREAD:
            return list(self._parallel(delayed(function)(*task) for task in tasks))


@contextmanager
def open_workers(n_jobs: int | None, is_small: bool) -> Iterator[Workers]:
    """Keep one pool open for a whole search.

    Threads are preferred: they share X, and the products release the GIL. Small
    products are slower on several BLAS threads than on one.
    """
    with ExitStack() as stack:
        if is_small:
            stack.enter_context(_ONE_THREAD)
        if effective_n_jobs(n_jobs) == 1:
            yield Workers()
        else:
            parallel = Parallel(n_jobs, prefer="threads", batch_size=1)
            yield Workers(stack.enter_context(parallel))

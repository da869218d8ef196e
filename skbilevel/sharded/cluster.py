"""Round trips to a Dask cluster. Dask is imported only when one is used.

Tasks keep no state, and every value has a lineage. So the scheduler can redo whatever
a dead worker held, and sums run in the order of the chunks wherever those are.
"""

from __future__ import annotations

import pickle
import sys
import time
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager, nullcontext
from functools import partial, reduce
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

from joblib.parallel import get_active_backend
from sklearn import config_context, get_config

if TYPE_CHECKING:
    from distributed import Client

T = TypeVar("T")

# Larger arguments go to the cluster once, and not with each task that needs them.
_INLINE_BYTES = 2**16
# The most results that one task, or the client, adds up.
_FAN_IN = 8


class Future(Protocol):
    """Stands for a value on the cluster, as an argument or the result of a task."""

    @property
    def status(self) -> str:
        """Dask's word for how far it has got."""


def is_joblib_on_dask() -> bool:
    """Tell whether joblib sends its tasks to a Dask cluster."""
    return type(get_active_backend()[0]).__name__.startswith("Dask")


def is_dask(value: object) -> bool:
    """Tell whether `value` is a Dask collection."""
    return callable(getattr(type(value), "__dask_graph__", None))


class Cluster:
    """The current client, with a count of what passes through it."""

    def __init__(self) -> None:
        try:
            from distributed import get_client
        except ImportError as error:
            raise ImportError(
                "Dask input needs the distributed scheduler; install skbilevel[dask]."
            ) from error
        try:
            self.client: Client = get_client()
        except ValueError as error:
            raise ValueError(
                "X is a Dask collection, but no distributed.Client is running; start "
                "one, or pass X.compute() if it fits in memory."
            ) from error
        self.traffic = Counter(rounds=0, bytes_sent=0, bytes_received=0)
        #: The points whose gradients are to come with the next round trip.
        self.prefetched: list[Any] = []

    def _pack(self, value: object) -> bytes:
        import cloudpickle

        packed: bytes = cloudpickle.dumps(value)
        self.traffic["bytes_sent"] += len(packed)
        return packed

    def _upload(self, packed: bytes) -> Future:
        import dask

        # Unlike scattered data, the result of a task can be made again.
        limit = {"distributed.admin.large-graph-warning-threshold": sys.maxsize}
        with dask.config.set(limit):
            future: Future = self.client.submit(pickle.loads, packed, pure=False)
        return future

    def place(self, value: object) -> Future:
        """Return what stands for `value` as an argument of tasks."""
        packed = self._pack(value)
        return self._upload(packed) if len(packed) > _INLINE_BYTES else _Inline(packed)

    def map(
        self, function: Callable[..., object], *columns: Sequence[Future | list[Future]]
    ) -> list[Future]:
        """Start a task for each row of arguments, which are futures or placed."""
        shared = [self.place(function)] * len(columns[0])
        return list(self.client.map(_call, shared, *columns, pure=False))

    def gather(self, futures: Sequence[Future]) -> list[Any]:
        """Wait for some results, which makes one round trip."""
        from dask.sizeof import sizeof
        from distributed import KilledWorker

        self.traffic["rounds"] += 1
        try:
            with _outside_task_slot():
                self._wait(futures)
                results: list[Any] = self.client.gather(list(futures))
        except (CancelledError, KilledWorker) as error:
            raise RuntimeError(
                "The cluster has lost a chunk of the data, and cannot compute it "
                "again. Read X from files instead of scattering it, and check that "
                f"the workers have enough memory. Dask reports: {error!r}"
            ) from error
        self.traffic["bytes_received"] += sizeof(results)
        return results

    def totals(self, groups: Sequence[list[Future]]) -> list[Any]:
        """Return the sum of each group of futures, all in one round trip."""
        short = [self._shorten(group) for group in groups]
        results = iter(self.gather([future for group in short for future in group]))
        return [_total([next(results) for _ in group]) for group in short]

    def _shorten(self, futures: list[Future]) -> list[Future]:
        while len(futures) > _FAN_IN:
            starts = range(0, len(futures), _FAN_IN)
            runs = [futures[start : start + _FAN_IN] for start in starts]
            futures = self.client.map(_total, runs, pure=False)
        return futures

    def _wait(self, futures: Sequence[Future]) -> None:
        """Return once all are done or one has failed; Dask alone could wait forever."""
        import dask
        import distributed

        setting = "distributed.comm.timeouts.connect"
        patience = dask.utils.parse_timedelta(dask.config.get(setting))
        last_seen = time.monotonic()
        while not any(future.status in {"error", "cancelled"} for future in futures):
            try:
                distributed.wait(futures, timeout=1)
                return
            except distributed.TimeoutError:
                if self.client.nthreads():
                    last_seen = time.monotonic()
            if time.monotonic() - last_seen > patience:
                raise RuntimeError(
                    f"The cluster has had no worker for {patience:g} seconds, so the "
                    f"fit cannot go on. Start workers, or raise Dask's {setting}."
                )


def _outside_task_slot() -> AbstractContextManager[object]:
    """Inside a task, free the worker's thread for the tasks that it waits for."""
    import distributed

    try:
        distributed.get_worker()
    except ValueError:
        return nullcontext()
    context: AbstractContextManager[object] = distributed.worker_client()
    return context


def with_config(function: Callable[..., T]) -> Callable[..., T]:
    """Make a function run on a worker under this thread's scikit-learn settings."""
    return partial(_with_config, get_config(), function)


def _with_config(
    config: dict[str, object], function: Callable[..., T], *arguments: object
) -> T:
    with config_context(**config):
        return function(*arguments)


class _Inline:
    """A small argument, which Dask does not look into."""

    status = "finished"

    def __init__(self, packed: bytes) -> None:
        self.packed = packed


def _unpack(argument: object) -> Any:
    if isinstance(argument, list):
        return [_unpack(item) for item in argument]
    return pickle.loads(argument.packed) if isinstance(argument, _Inline) else argument


def _call(function: object, *arguments: object) -> object:
    return _unpack(function)(*map(_unpack, arguments))


def _add(left: Any, right: Any) -> Any:
    if isinstance(left, list | tuple):
        return [_add(*pair) for pair in zip(left, right, strict=True)]
    return left + right


def _total(results: list[Any]) -> Any:
    return reduce(_add, results)

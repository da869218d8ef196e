"""Lets one thread call off the solves that others are running for it."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_EVENT: ContextVar[threading.Event | None] = ContextVar("cancel", default=None)


class CancelledError(Exception):
    """Ends a solve whose result is no longer wanted."""


@contextmanager
def cancellable(event: threading.Event) -> Iterator[None]:
    """Make `stop_if_cancelled` raise in this thread once `event` is set."""
    token = _EVENT.set(event)
    try:
        yield
    finally:
        _EVENT.reset(token)


def stop_if_cancelled() -> None:
    """Raise if this thread's work has been called off."""
    event = _EVENT.get()
    if event is not None and event.is_set():
        raise CancelledError

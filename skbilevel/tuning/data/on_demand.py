"""Features that are made again when needed, so that many folds need not keep them."""

from __future__ import annotations

import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from skbilevel.linear.design import Design, make_design
from skbilevel.optim.arrays import Array, Matrix

T = TypeVar("T")


@dataclass(eq=False)
class Slots(Generic[T]):
    """The one large value that each thread is working on, by what it was made for."""

    by_thread: dict[int, tuple[object, T]] = field(default_factory=dict)

    def get(self, key: object, make: Callable[[], T]) -> T:
        """Return this thread's value, which is made anew if it has another key."""
        thread = threading.get_ident()
        if thread not in self.by_thread or self.by_thread[thread][0] != key:
            self.by_thread.pop(thread, None)  # there may be no room for both
            self.by_thread[thread] = key, make()
        return self.by_thread[thread][1]

    def __reduce__(self) -> tuple[object, ...]:
        return Slots, ()  # another process starts with none


class OnDemandDesign(Design):
    """Stands for `like`, whose X `make` returns each time."""

    is_stored = False

    def __init__(
        self, like: Design, make: Callable[[], Matrix], slots: Slots[Design]
    ) -> None:
        self.intercept, self.offset = like.intercept, like.offset
        self.n_features, self.n_columns = like.n_features, like.n_columns
        self._counts, self._make, self._slots = (like.n_rows, like.size), make, slots

    @property
    def _design(self) -> Design:
        return self._slots.get(
            self._make, lambda: make_design(self._make(), self.intercept, self.offset)
        )

    @property
    def _X(self) -> Any:
        return self._design.matrix

    @property
    def n_rows(self) -> int:
        return self._counts[0]

    @property
    def size(self) -> int:
        return self._counts[1]

    def with_intercept(self) -> Design:
        return self._design.with_intercept()

    def gram(self, rows: Array, weights: Array) -> Array:
        return self._design.gram(rows, weights)

    def row_gram(self, scales: Array) -> Array:
        return self._design.row_gram(scales)

    def norms(self, scales: Array) -> Array:
        return self._design.norms(scales)

    def moment(self, weights: Array, power: int) -> Array:
        return self._design.moment(weights, power)

    def _adopt(self, X: Any) -> Any:
        return X

    def _multiply(self, slopes: Array) -> Array:
        return self._design._multiply(slopes)

    def _combine(self, rows: Array) -> Array:
        return self._design._combine(rows)

"""The protocol between a bilevel problem and the solvers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from types import MappingProxyType
from typing import Any, NamedTuple, TypeVar

import numpy as np

from skbilevel.optim.arrays import EPS, Array
from skbilevel.optim.point import Point

T = TypeVar("T")


class Accuracy(NamedTuple):
    """Relative tolerances of the inner solution and of the adjoint system."""

    inner: float
    adjoint: float


# Nothing is known of a general problem's conditioning, so it is solved nearly as far as
# float64 allows. The adjoint's error does not enter the value, and may be greater.
_FULL_ACCURACY = Accuracy(inner=1e-14, adjoint=1e-10)
# Smaller batches save little, since the overhead of a call then outweighs its rows.
_FIRST_BATCH = 256


class Estimate(NamedTuple):
    """One part's value and hypergradient at one x."""

    value: float
    gradient: Array
    y: Array
    #: Whether every solve behind it met its tolerance.
    converged: bool
    #: What the backend wants back, to start the next estimate from.
    state: object
    #: Whether it comes from mini-batches.
    is_sampled: bool = False
    #: Whether y is still catching up with x, as it may in a single loop.
    is_lagging: bool = False
    #: Each block's share of the value, if that is known.
    values: Array | None = None


class Part(ABC):
    """An upper and a lower function that share one inner variable.

    A part never changes, so it can be sent to a worker and need not come back.
    Its points add what they evaluate to `calls`.
    """

    @abstractmethod
    def upper_at(self, x: Array, y: Array, calls: Counter[str]) -> Point:
        """Return the upper function at (x, y)."""

    @abstractmethod
    def lower_at(self, x: Array, y: Array, calls: Counter[str]) -> Point:
        """Return the lower function at (x, y)."""

    @property
    def n_samples(self) -> int | None:
        """The number of rows, or None if it cannot draw batches of them."""
        return None

    @property
    def epsilon(self) -> float:
        """The machine precision of its functions, as far as it is known."""
        return EPS

    @property
    def first_batch(self) -> int:
        """The size from which batches grow by default."""
        return _FIRST_BATCH

    @property
    def max_kept_bytes(self) -> float:
        """The largest preconditioner that may be kept from one estimate to the next."""
        return float("inf")

    def batch(self, rng: np.random.Generator, size: int) -> Part:
        """Return unbiased estimates of both functions, from random rows."""
        raise NotImplementedError

    def block_size(self, y: Array) -> int:
        """Return the size of the blocks of y that do not interact."""
        return y.size


class Problem(ABC):
    """Parts with inner variables of their own, which share the upper variable."""

    #: No default step changes a coordinate of x by more than this.
    max_step: float = float("inf")
    #: Whether the upper function is minus the lower one.
    is_minimax: bool = False
    #: Whether x and the objective are in units that `scale` and `max_step` describe.
    has_known_units: bool = False
    #: What a result says for some statuses, where the general words would not help.
    messages: Mapping[str, str] = MappingProxyType({})

    def for_run(self) -> Problem:
        """Return the problem with any state that belongs to one run."""
        return self

    @property
    def epsilon(self) -> float:
        """The machine precision of its functions, as far as it is known."""
        return EPS

    @property
    def is_resolved(self) -> bool:
        """Whether rounding leaves y enough digits, where it was last measured."""
        return True

    @property
    def has_kinks(self) -> bool:
        """Whether the hypergradient may jump, and so need not vanish at a minimum."""
        return False

    @property
    @abstractmethod
    def parts(self) -> Sequence[Part]:
        """The parts, whose upper functions add up."""

    @property
    def floor(self) -> float:
        """A change of the objective that is lost to rounding, whatever its value."""
        return 0.0

    @abstractmethod
    def split(self, y: Any) -> list[Array]:
        """Return each part's share of the inner variable."""

    @abstractmethod
    def join(self, ys: list[Array]) -> Any:
        """Undo `split`."""

    def total(self, x: Array, value: float, gradient: Array) -> tuple[float, Array]:
        """Turn the sum over the parts into the objective and its gradient."""
        return value, gradient

    def scale(self, value: float) -> float:
        """Return the unit in which `tol` measures the gradient."""
        return 1.0

    def known_curvature(self, value: float) -> float:
        """Return a curvature that the objective has in most directions, or 0."""
        return 0.0

    def precondition(self, value: float, gradient: Array) -> Array:
        """Scale `gradient` up along directions of less than the known curvature."""
        return gradient

    def has_stalled(self, value: float, gain: float, tol: float) -> bool:
        """Tell whether a decrease of `gain` per step is too small to go on for."""
        return False

    def accuracy(self, tol: float) -> Accuracy:
        """Return how exactly to solve, for an outer tolerance of `tol`."""
        return _FULL_ACCURACY

    def relaxed(self, accuracy: Accuracy, slope: float) -> Accuracy:
        """Return the accuracy that is enough where the scaled gradient is `slope`."""
        return accuracy

    def observe(  # noqa: B027
        self, x: Array, value: float, estimates: Sequence[Estimate], is_settled: bool
    ) -> None:
        """Take note of an iterate, the start included."""

    def map(
        self, function: Callable[..., T], tasks: Sequence[tuple[Any, ...]]
    ) -> list[T]:
        """Call `function` with the arguments of each part."""
        return [function(*task) for task in tasks]


@dataclass
class Oracle:
    """A backend's view of one part, which counts what is asked of it."""

    part: Part
    accuracy: Accuracy
    rng: np.random.Generator
    calls: Counter[str] = field(default_factory=Counter)

    def upper(self, x: Array, y: Array) -> Point:
        """Return the upper function at (x, y)."""
        return self.part.upper_at(x, y, self.calls)

    def lower(self, x: Array, y: Array) -> Point:
        """Return the lower function at (x, y)."""
        return self.part.lower_at(x, y, self.calls)

    def sample(self, size: int | None) -> Oracle:
        """Return the oracle of a new batch; None stands for all the rows."""
        if size is None:
            return self
        self.calls["sampled_rows"] += size
        return replace(self, part=self.part.batch(self.rng, size))

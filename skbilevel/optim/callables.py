"""A bilevel problem given by plain functions."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property, partial
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from skbilevel.optim.arrays import Array
from skbilevel.optim.factor import HessianFactor
from skbilevel.optim.point import (
    Blocks,
    Direction,
    NotFiniteError,
    Point,
    Preconditioner,
    Scale,
)
from skbilevel.optim.problem import Part, Problem
from skbilevel.optim.settings import check_count, check_together
from skbilevel.optim.units import FLOAT32_EPS, Units

T = TypeVar("T")

#: Maps (x, y) to a value and its gradients in x and in y.
Level: TypeAlias = Callable[[Array, Array], tuple[ArrayLike, ArrayLike, ArrayLike]]
#: Maps (x, y, v) to a second derivative times v.
Product: TypeAlias = Callable[[Array, Array, Array], ArrayLike]
#: Maps (x, y) to the second derivatives in y twice, and in y and x.
Hessian: TypeAlias = Callable[[Array, Array], tuple[ArrayLike, ArrayLike]]


@dataclass(frozen=True)
class BilevelProblem(Problem):
    """Minimise ``upper(x, y)`` over x, where y minimises ``lower(x, y)``.

    Parameters
    ----------
    upper, lower : callable
        Each maps ``(x, y)`` to ``(value, grad_x, grad_y)``. `lower` must be
        strongly convex in y. Both x and y are arrays of any shape. Outside its
        domain a function may return NaN or infinity, and it may work in float32.
    hvp : callable, optional
        ``hvp(x, y, v)`` is the Hessian of `lower` in y times v, shaped like y.
        Without it, central differences of gradients are used.
    cross : callable, optional
        ``cross(x, y, v)`` is the gradient in x of ``grad_y lower . v``, shaped
        like x. Without it, central differences of gradients are used.
    hessian : callable, optional
        ``hessian(x, y)`` returns the second derivatives of `lower` in y twice and in
        y and x, of shapes ``(y.size, y.size)`` and ``(y.size, x.size)``. The first
        preconditions every backend's solves. Without it, STABLE builds both from
        products.
    sample : callable, optional
        ``sample(rng, size)`` returns the `BilevelProblem` of `size` rows drawn with
        the NumPy generator, whose functions are unbiased estimates of these. Without
        it, STABLE and stocBiO use the whole problem at every step.
    n_samples : int, optional
        The number of rows; it goes with `sample`.

    Examples
    --------
    >>> from skbilevel import BilevelProblem, minimize
    >>> def upper(x, y):
    ...     return ((y - 3) ** 2).sum(), 0 * x, 2 * (y - 3)
    >>> def lower(x, y):
    ...     return ((y - 2 * x) ** 2).sum(), 4 * (2 * x - y), 2 * (y - 2 * x)
    >>> minimize(BilevelProblem(upper, lower), [0.0], [0.0]).x.round(4)
    array([1.5])
    """

    upper: Level
    lower: Level
    _: KW_ONLY
    hvp: Product | None = None
    cross: Product | None = None
    hessian: Hessian | None = None
    sample: Callable[[np.random.Generator, int], BilevelProblem] | None = None
    n_samples: int | None = None

    def __post_init__(self) -> None:
        for name in ("upper", "lower", "hvp", "cross", "hessian", "sample"):
            function, is_required = getattr(self, name), name in {"upper", "lower"}
            if not callable(function) and (is_required or function is not None):
                raise TypeError(f"{name} must be a function; got {function!r}.")
        check_count("n_samples", self.n_samples)
        check_together(self, "sample", "n_samples")

    @staticmethod
    def minimax(function: Level) -> BilevelProblem:
        """Return the problem of minimising over x the maximum over y.

        Every backend then needs one inner solve per step, and no second derivative.

        Parameters
        ----------
        function : callable
            Maps ``(x, y)`` to ``(value, grad_x, grad_y)``; strongly concave in y.
        """
        return _MinimaxProblem(function, partial(_negated, function))

    def for_run(self) -> Problem:
        return _Running(self, Units())

    @property
    def parts(self) -> Sequence[Part]:
        return self.for_run().parts

    def split(self, y: ArrayLike) -> list[Array]:
        return [as_variable("y0", y)]

    def join(self, ys: list[Array]) -> Array:
        return ys[0]


@dataclass(frozen=True, eq=False)
class _Running(Problem, Part):
    """A `BilevelProblem`, with what one run has learned of its units."""

    problem: BilevelProblem
    units: Units

    @property
    def parts(self) -> Sequence[Part]:
        return [self]

    @property
    def epsilon(self) -> float:
        return self.units.precision

    @property
    def is_resolved(self) -> bool:
        return self.units.is_resolved

    @property
    def n_samples(self) -> int | None:
        return self.problem.n_samples

    def split(self, y: ArrayLike) -> list[Array]:
        return self.problem.split(y)

    def join(self, ys: list[Array]) -> Array:
        return self.problem.join(ys)

    def map(
        self, function: Callable[..., T], tasks: Sequence[tuple[Any, ...]]
    ) -> list[T]:
        # A trial step may leave the domain, and is then taken back.
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            return super().map(function, tasks)

    def batch(self, rng: np.random.Generator, size: int) -> Part:
        batch = self.problem.sample and self.problem.sample(rng, size)
        if not isinstance(batch, BilevelProblem):
            raise TypeError(f"sample must return a BilevelProblem; got {batch!r}.")
        return _Running(batch, self.units)

    def upper_at(self, x: Array, y: Array, calls: Counter[str]) -> Point:
        level = _Level("upper", self.problem.upper, x, calls, self.units)
        return _CallablePoint(level, y)

    def lower_at(self, x: Array, y: Array, calls: Counter[str]) -> Point:
        own = self.problem
        given = own.hvp, own.cross, own.hessian
        return _LowerPoint(_Level("lower", own.lower, x, calls, self.units, *given), y)


class _MinimaxProblem(BilevelProblem):
    is_minimax = True


def _negated(function: Level, x: Array, y: Array) -> tuple[Array, Array, Array]:
    value, grad_x, grad_y = _call("The minimax function", function, x, y)
    return np.negative(value), np.negative(grad_x), np.negative(grad_y)


def _call(name: str, function: Level, x: Array, y: Array) -> Sequence[ArrayLike]:
    returned: object = function(x.copy(), y.copy())
    if not isinstance(returned, tuple | list) or len(returned) != 3:
        raise ValueError(f"{name} must return (value, grad_x, grad_y).")
    return returned


def as_variable(name: str, values: object) -> Array:
    """Copy a starting point into a finite float64 array."""
    try:
        array = np.array(values, dtype=np.float64, ndmin=1)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of numbers: {error}") from error
    if not array.size or not np.isfinite(array).all():
        raise ValueError(f"{name} must hold at least one number, and all finite.")
    return array


@dataclass(frozen=True)
class _Level:
    name: str
    function: Level
    x: Array
    calls: Counter[str]
    units: Units
    hvp: Product | None = None
    cross: Product | None = None
    hessian: Hessian | None = None


class _CallablePoint(Point):
    """Calls the user's functions on copies, and checks what they return."""

    def __init__(self, level: _Level, y: Array) -> None:
        self._level = level
        self.y = y

    @cached_property
    def _returned(self) -> tuple[float, Array, Array]:
        level = self._level
        level.calls[f"{level.name}_gradient"] += 1
        value, grad_x, grad_y = _call(level.name, level.function, level.x, self.y)
        if np.asarray(grad_y).dtype == np.float32:
            level.units.precision = FLOAT32_EPS
        return (
            float(_checked(level.name, "value", value, ())),
            _checked(level.name, "grad_x", grad_x, level.x.shape),
            _checked(level.name, "grad_y", grad_y, self.y.shape),
        )

    @property
    def value(self) -> float:
        return self._returned[0]

    @property
    def grad_x(self) -> Array:
        return self._returned[1]

    @property
    def gradient(self) -> Array:
        return self._returned[2]

    def moved(self, direction: Direction, length: float) -> Point:
        return type(self)(self._level, self.y + length * direction.vector)


class _LowerPoint(_CallablePoint):
    """Has second derivatives too: the user's, or else from differences."""

    # With no preconditioner, conjugate directions are worth a nearly exact line search.
    line_tolerance = 1e-3

    _last: tuple[Array, tuple[Point, Point, float]] | None = None

    @cached_property
    def scale(self) -> Scale:
        level = self._level

        def gradient(y: Array) -> Array:
            return (self if y is self.y else _CallablePoint(level, y)).gradient

        return level.units.at(level.x, self.y, gradient)

    def hvp(self, vector: Array) -> Array:
        level = self._level
        if level.hvp is not None:
            return self._product("hvp", level.hvp, vector, self.y.shape)
        if level.hessian is not None:
            return np.reshape(self._given.hessian[0] @ vector.ravel(), self.y.shape)
        return super().hvp(vector)

    def cross(self, vector: Array) -> Array:
        level = self._level
        if level.cross is not None:
            return self._product("cross", level.cross, vector, level.x.shape)
        if level.hessian is not None:
            return np.reshape(vector.ravel() @ self._given.cross[0], level.x.shape)
        return super().cross(vector)

    def blocks(self) -> Blocks:
        return super().blocks() if self._level.hessian is None else self._given

    def preconditioner(
        self, previous: Preconditioner | None = None, *, fresh: bool = False
    ) -> Preconditioner:
        is_kept = isinstance(previous, HessianFactor) and not fresh
        if self._level.hessian is None or is_kept:
            return super().preconditioner(previous)
        self._level.calls["metric"] += 1
        return HessianFactor(self._given.hessian)

    @cached_property
    def _given(self) -> Blocks:
        level, side = self._level, self.y.size
        assert level.hessian is not None, "the callers have checked"
        level.calls["hessian"] += 1
        in_y, mixed = level.hessian(level.x.copy(), self.y.copy())
        return Blocks(
            _checked("hessian", "first block", in_y, (side, side))[None],
            _checked("hessian", "second block", mixed, (side, level.x.size))[None],
        )

    def _central_points(self, vector: Array) -> tuple[Point, Point, float]:
        # Both kinds of product with one vector come from the same two calls.
        if self._last is None or not np.array_equal(self._last[0], vector):
            self._last = vector.copy(), super()._central_points(vector)
        return self._last[1]

    def _product(
        self, name: str, function: Product, vector: Array, shape: tuple[int, ...]
    ) -> Array:
        self._level.calls[name] += 1
        product = function(self._level.x.copy(), self.y.copy(), vector.copy())
        return _checked(name, "product", product, shape)


def _checked(function: str, what: str, values: object, shape: tuple[int, ...]) -> Array:
    array = np.array(values, dtype=np.float64)
    if array.size == 1 and all(length == 1 for length in shape):
        array = array.reshape(shape)
    if array.shape != shape:
        raise ValueError(
            f"{function} returned a {what} of shape {array.shape}; "
            f"it must have shape {shape}."
        )
    if not np.isfinite(array).all():
        raise NotFiniteError(
            f"{function} returned NaN or infinity in its {what}. Keep x where it is "
            "defined with `bounds`, or shorten any step size that you have given."
        )
    return array

"""A bilevel problem given by plain functions."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from skbilevel.optim.arrays import Array
from skbilevel.optim.point import Blocks, Direction, Point
from skbilevel.optim.problem import Part, Problem
from skbilevel.optim.settings import check_count, check_together

#: Maps (x, y) to a value and its gradients in x and in y.
Level: TypeAlias = Callable[[Array, Array], tuple[ArrayLike, ArrayLike, ArrayLike]]
#: Maps (x, y, v) to a second derivative times v.
Product: TypeAlias = Callable[[Array, Array, Array], ArrayLike]
#: Maps (x, y) to the second derivatives in y twice, and in y and x.
Hessian: TypeAlias = Callable[[Array, Array], tuple[ArrayLike, ArrayLike]]


@dataclass(frozen=True)
class BilevelProblem(Problem, Part):
    """Minimise ``upper(x, y)`` over x, where y minimises ``lower(x, y)``.

    Parameters
    ----------
    upper, lower : callable
        Each maps ``(x, y)`` to ``(value, grad_x, grad_y)``. `lower` must be
        strongly convex in y. Both x and y are arrays of any shape.
    hvp : callable, optional
        ``hvp(x, y, v)`` is the Hessian of `lower` in y times v, shaped like y.
        Without it, central differences of gradients are used.
    cross : callable, optional
        ``cross(x, y, v)`` is the gradient in x of ``grad_y lower . v``, shaped
        like x. Without it, central differences of gradients are used.
    hessian : callable, optional
        ``hessian(x, y)`` returns the second derivatives of `lower` in y twice and in
        y and x, of shapes ``(y.size, y.size)`` and ``(y.size, x.size)``. Without it,
        STABLE builds them from products.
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

    def batch(self, rng: np.random.Generator, size: int) -> Part:
        batch = self.sample and self.sample(rng, size)
        if not isinstance(batch, BilevelProblem):
            raise TypeError(f"sample must return a BilevelProblem; got {batch!r}.")
        return batch

    @property
    def parts(self) -> Sequence[Part]:
        return [self]

    def split(self, y: ArrayLike) -> list[Array]:
        return [as_variable("y0", y)]

    def join(self, ys: list[Array]) -> Array:
        return ys[0]

    def upper_at(self, x: Array, y: Array, calls: Counter[str]) -> Point:
        return _CallablePoint(_Level("upper", self.upper, x, calls), y)

    def lower_at(self, x: Array, y: Array, calls: Counter[str]) -> Point:
        level = _Level(
            "lower", self.lower, x, calls, self.hvp, self.cross, self.hessian
        )
        return _CallablePoint(level, y)


class _MinimaxProblem(BilevelProblem):
    is_minimax = True


def _negated(function: Level, x: Array, y: Array) -> tuple[float, Array, Array]:
    value, grad_x, grad_y = _evaluate("The minimax function", function, x, y)
    return -value, -grad_x, -grad_y


def _evaluate(
    name: str, function: Level, x: Array, y: Array
) -> tuple[float, Array, Array]:
    returned: object = function(x.copy(), y.copy())
    if not isinstance(returned, tuple | list) or len(returned) != 3:
        raise ValueError(f"{name} must return (value, grad_x, grad_y).")
    return (
        float(_checked(name, "value", returned[0], ())),
        _checked(name, "grad_x", returned[1], x.shape),
        _checked(name, "grad_y", returned[2], y.shape),
    )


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
        return _evaluate(level.name, level.function, level.x, self.y)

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
        return _CallablePoint(self._level, self.y + length * direction.vector)

    def hvp(self, vector: Array) -> Array:
        if self._level.hvp is None:
            return super().hvp(vector)
        return self._product("hvp", self._level.hvp, vector, self.y.shape)

    def cross(self, vector: Array) -> Array:
        if self._level.cross is None:
            return super().cross(vector)
        return self._product("cross", self._level.cross, vector, self._level.x.shape)

    def blocks(self) -> Blocks:
        level, side = self._level, self.y.size
        if level.hessian is None:
            return super().blocks()
        level.calls["hessian"] += 1
        in_y, mixed = level.hessian(level.x.copy(), self.y.copy())
        return Blocks(
            _checked("hessian", "first block", in_y, (side, side))[None],
            _checked("hessian", "second block", mixed, (side, level.x.size))[None],
        )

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
        raise ValueError(
            f"{function} returned NaN or infinity in its {what}. Keep x where it is "
            "defined with `bounds`, or shorten any step size that you have given."
        )
    return array

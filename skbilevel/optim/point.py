"""What the solvers may ask of a function of the inner variable."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from skbilevel.optim.arrays import EPS, Array, dot, magnitude, norm

# No error of y can be measured below this many times its resolution.
_LEAST_ERROR = 30


class NotFiniteError(ValueError):
    """A function was NaN or infinite. A line search answers this by stepping back."""


class NotConvexError(ValueError):
    """A solver met a direction in which its objective does not curve upwards."""

    def __init__(self, message: str | None = None) -> None:
        super().__init__(
            message
            or "The lower problem is not strongly convex in y: it does not curve "
            "upwards along some direction. Check the sign of `lower` and of its "
            "derivatives, or add a quadratic term in y."
        )


class Direction(NamedTuple):
    """A change of y, with the linear images of it that a function depends on.

    A linear model's image is ``X @ vector``. Carrying it along makes every point
    on a line, and every sum of directions, free of passes over X.
    """

    vector: Array
    images: tuple[Array, ...] = ()

    def combined(self, own: float, other: Direction, others: float) -> Direction:
        """Return ``own * self + others * other``."""
        pairs = zip(self.images, other.images, strict=True)
        return Direction(
            own * self.vector + others * other.vector,
            tuple(own * mine + others * theirs for mine, theirs in pairs),
        )


class Blocks(NamedTuple):
    """Dense second derivatives, for each independent block of y."""

    #: In y twice: shape (n_blocks, block_size, block_size).
    hessian: Array
    #: In y and x: shape (n_blocks, block_size, x.size).
    cross: Array


class Scale(NamedTuple):
    """Two distances in y, between which a finite difference must find its step."""

    #: Over this one the Hessian changes by about itself; it is the unit of errors.
    length: float
    #: A change of y below this one is lost to rounding.
    resolution: float

    @property
    def rounding(self) -> float:
        """The relative error that rounding alone makes."""
        return self.resolution / self.length

    @property
    def central_step(self) -> float:
        """The step at which a central difference errs least."""
        return float(self.length * self.rounding ** (1 / 3))


class Preconditioner:
    """A positive definite approximation of the Hessian in y; here, the identity."""

    #: What building it anew costs, in solver iterations.
    cost: float = float("inf")
    #: The step that suits it, if it has the Hessian's scale.
    natural_step: float | None = None
    #: Its least eigenvalue, which turns a decrement into a distance, and its greatest.
    least_curvature = greatest_curvature = 1.0

    @property
    def condition(self) -> float:
        """The factor by which a solve with it may amplify rounding."""
        return self.greatest_curvature / self.least_curvature

    @property
    def nbytes(self) -> int:
        """The memory that it holds."""
        return 0

    @property
    def allows_float32(self) -> bool:
        """Whether it shows the Hessian to be conditioned well enough for float32."""
        return False

    def solve(self, gradient: Array) -> Array:
        """Apply the inverse."""
        return gradient


class Point(ABC):
    """One level of a bilevel problem at one (x, y), evaluated on demand."""

    y: Array
    #: The share of the slope that a line search may leave at its first length. It is
    #: Nocedal and Wright's c2, at their value for nonlinear conjugate gradients.
    line_tolerance = 0.1

    @property
    @abstractmethod
    def value(self) -> float:
        """The function's value."""

    @property
    @abstractmethod
    def gradient(self) -> Array:
        """The gradient in y."""

    @property
    @abstractmethod
    def grad_x(self) -> Array:
        """The gradient in x."""

    @abstractmethod
    def moved(self, direction: Direction, length: float) -> Point:
        """Return the same function at ``y + length * direction``."""

    @property
    def scale(self) -> Scale | None:
        """What has been measured of the units of y; None if values set the unit."""
        return None

    @property
    def length(self) -> float:
        """The distance against which a change of y counts as small."""
        return magnitude(self.y) if self.scale is None else self.scale.length

    def least_error(self, preconditioner: Preconditioner, default: float) -> float:
        """Return the relative size of a gradient step that rounding alone explains."""
        if self.scale is None:
            return default
        rounding = self.scale.rounding
        return _LEAST_ERROR * min(
            rounding * preconditioner.condition, math.sqrt(rounding)
        )

    def prefetch(self) -> None:  # noqa: B027
        """Say that the gradient will be needed, so that it can come with others."""

    def block_values(self, step: Array) -> Array | None:
        """Return each block's value after a small step, if it has such blocks."""
        return None

    def rough(self) -> Point | None:
        """Return the function in float32, if that is quicker to evaluate."""
        return None

    def exact(self, *, keeps_gradient: bool = False) -> Point:
        """Undo `rough`; `keeps_gradient` says that the rough gradient will do."""
        return self

    def direction(self, vector: Array) -> Direction:
        """Prepare `vector` for `moved` and `slope`."""
        return Direction(vector)

    def slope(self, direction: Direction) -> float:
        """Return the derivative along `direction`."""
        return dot(self.gradient, direction.vector)

    def hvp(self, vector: Array) -> Array:
        """Multiply the Hessian in y by `vector`."""
        ahead, behind, width = self._central_points(vector)
        return np.asarray((ahead.gradient - behind.gradient) / width)

    def cross(self, vector: Array) -> Array:
        """Return the gradient in x of ``gradient . vector``."""
        ahead, behind, width = self._central_points(vector)
        return np.asarray((ahead.grad_x - behind.grad_x) / width)

    def blocks(self) -> Blocks:
        """Return the second derivatives as matrices."""
        units = np.eye(self.y.size).reshape(-1, *self.y.shape)
        products = [(self.hvp(u).ravel(), self.cross(u).ravel()) for u in units]
        hessian, cross = (np.array(each) for each in zip(*products, strict=True))
        return Blocks((hessian + hessian.T)[None] / 2, cross[None])

    def preconditioner(
        self, previous: Preconditioner | None = None, *, fresh: bool = False
    ) -> Preconditioner:
        """Return a preconditioner for this point.

        Whatever is costly in `previous` is kept, unless `fresh` is set.
        """
        return previous or Preconditioner()

    def decrement_scale(self, preconditioner: Preconditioner) -> float:
        """Return the decrement under `preconditioner` that is a relative error of 1."""
        return self.length**2 * preconditioner.least_curvature

    def displacement(self, gradient: Array, ascent: Array, step: float) -> float:
        """Return the relative size of a step along `gradient`, scaled to `ascent`."""
        return step * norm(ascent) / self.length

    def _central_points(self, vector: Array) -> tuple[Point, Point, float]:
        scale = self.scale or Scale(self.length, EPS * self.length)
        length = scale.central_step / (norm(vector) or 1.0)
        direction = self.direction(vector)
        return self.moved(direction, length), self.moved(direction, -length), 2 * length

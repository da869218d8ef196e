"""The data's share of an objective, for a stack of models with their own weights."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from skbilevel.linear.design import Design
from skbilevel.linear.grams import Grams
from skbilevel.linear.losses import ConvexLoss, RowLoss
from skbilevel.linear.preconditioners.base import LinearPreconditioner
from skbilevel.linear.preconditioners.cholesky import (
    CholeskyPreconditioner,
    block_weights,
    cholesky_preconditioner,
)
from skbilevel.linear.preconditioners.wide import wide_preconditioner
from skbilevel.optim.arrays import Array, dot
from skbilevel.optim.point import Point

# A preconditioner remembers the curvatures of this many rows, to tell when it is stale.
_WATCHED = 4096


class DataFit(ABC):
    """A function of the coefficients that depends on them through a linear image."""

    line_tolerance = Point.line_tolerance

    @property
    @abstractmethod
    def floor(self) -> float:
        """A value below which the term is zero for every purpose."""

    @abstractmethod
    def image(self, vector: Array) -> Array:
        """Return the image of a change of the coefficients."""

    @abstractmethod
    def at(self, coef: Array, image: Array | None = None) -> DataFitState:
        """Return the term at `coef`, whose image may be known."""


class DataFitState(ABC):
    """A term at one set of coefficients, evaluated on demand."""

    image: Array

    def prefetch(self) -> None:  # noqa: B027
        """Say that the values or the gradient will be needed."""

    @property
    @abstractmethod
    def values(self) -> Array:
        """Each model's value."""

    @abstractmethod
    def gradient(self) -> Array:
        """Return the gradient in the coefficients."""

    @abstractmethod
    def slope(self, vector: Array, image: Array) -> float:
        """Return the derivative along `vector`, with no pass over the data."""

    @abstractmethod
    def hvp(self, vector: Array) -> Array:
        """Multiply the Hessian by `vector`."""

    @abstractmethod
    def hessian(self, n_outputs: int) -> Array:
        """Return shape (n_models, n_columns, n_outputs, n_columns, n_outputs)."""

    @abstractmethod
    def preconditioner(
        self, penalty: Array, previous: LinearPreconditioner | None
    ) -> LinearPreconditioner:
        """Build a preconditioner, or adapt `previous` if its curvature still holds."""


class Expansion(NamedTuple):
    """Each model's value, gradient and Hessian."""

    values: Array
    gradient: Array
    grams: Array

    def plus(self, other: Expansion) -> Expansion:
        """Add the expansion of other rows to this one, in place."""
        for total, part in zip(self, other, strict=True):
            total += part
        return self


@dataclass(frozen=True, eq=False)
class RowDataFit(DataFit):
    """A weighted sum of the rows' losses; `weights` is (n_models, n_rows)."""

    design: Design
    loss: RowLoss
    target: Array
    weights: Array

    def image(self, vector: Array) -> Array:
        return self.design.margins(vector)

    def at(self, coef: Array, image: Array | None = None) -> RowState:
        return RowState(self, self.image(coef) if image is None else image)

    @cached_property
    def convex_loss(self) -> ConvexLoss:
        """The loss, for the uses that need its curvature."""
        if not isinstance(self.loss, ConvexLoss):
            raise TypeError(f"{type(self.loss).__name__} has no second derivatives.")
        return self.loss

    @cached_property
    def grams(self) -> Grams:
        """The maker of the models' Gram matrices."""
        return Grams(self.design, self.weights)

    @cached_property
    def baseline(self) -> Array:
        """The coefficients of the models that ignore the features."""
        coef = np.zeros((len(self.weights), self.design.n_columns, len(self.target)))
        if self.design.intercept:
            coef[:, -1] = self.convex_loss.baseline(self.target, self.weights)
        return coef

    @property
    def extremes(self) -> Array:
        """The least and the greatest target of each output, in two columns."""
        return np.stack([self.target.min(axis=1), self.target.max(axis=1)], axis=1)

    @cached_property
    def floor(self) -> float:
        extremes = self.extremes
        spread, size = float(np.ptp(extremes, axis=1).max()), float(abs(extremes).max())
        return float(self.weights.sum()) * (5e-16 * spread**2 + 1e-26 * size**2 or 1.0)

    def loss_decreases(self, before: Array, after: Array) -> Callable[[float], Array]:
        """Return what sums the falls of the rows' losses, each clipped at a limit.

        The sums are weighted, and are those of 1, the fall, its size and its square.
        """
        is_used = self.weights > 0
        falls = self.at(before).losses[is_used] - self.at(after).losses[is_used]

        def sums(limit: float) -> Array:
            kept = np.clip(falls, -limit, limit)
            powers = np.stack([np.ones_like(kept), kept, np.abs(kept), kept**2])
            return np.asarray(powers @ self.weights[is_used])

        return sums

    def expansion(self, origin: Array) -> Expansion:
        """Return what determines the term about `origin`, if the loss is quadratic."""
        local = self.at(origin)
        return Expansion(local.values, local.gradient(), self.grams.exact(self.weights))


class RowState(DataFitState):
    """A `RowDataFit` at given margins."""

    def __init__(self, term: RowDataFit, margins: Array) -> None:
        self.term = term
        self.image = margins

    @cached_property
    def losses(self) -> Array:
        """Each model's unweighted loss on each row."""
        return self.term.loss.value(self.image, self.term.target)

    @cached_property
    def values(self) -> Array:
        values: Array = np.einsum("mn,mn->m", self.losses, self.term.weights)
        return values

    @cached_property
    def _residuals(self) -> Array:
        residuals = self.term.loss.gradient(self.image, self.term.target)
        residuals *= self.term.weights[:, None]
        return residuals

    @cached_property
    def _curvature(self) -> Array:
        return self.term.convex_loss.curvature(self.image, self.term.target)

    @property
    def curvatures(self) -> Array:
        """The diagonal of each row's Hessian, for a preconditioner."""
        # Saturated rows must not leave the intercept without any curvature.
        return np.maximum(self.term.convex_loss.diagonal(self._curvature), 1e-14)

    def slopes(self, vector: Array) -> Array:
        """Return the derivatives of `losses` along `vector`."""
        residuals = self.term.loss.gradient(self.image, self.term.target)
        return np.asarray(np.einsum("mkn,mkn->mn", residuals, self.term.image(vector)))

    def gradient(self) -> Array:
        return self.term.design.pull_back(self._residuals)

    def slope(self, vector: Array, image: Array) -> float:
        return dot(self._residuals, image)

    def hvp(self, vector: Array) -> Array:
        term = self.term
        response = term.convex_loss.apply_curvature(self._curvature, term.image(vector))
        response *= term.weights[:, None]
        return term.design.pull_back(response)

    def hessian(self, n_outputs: int) -> Array:
        term, side = self.term, self.term.design.n_columns
        hessian = np.zeros((len(term.weights), side, n_outputs, side, n_outputs))
        for output, unit in enumerate(np.eye(n_outputs)):
            change = np.broadcast_to(unit[:, None], self.image.shape)
            response = term.convex_loss.apply_curvature(self._curvature, change)
            for other in range(output + 1):
                weights = response[:, other] * term.weights
                gram = term.grams.exact(np.maximum(weights, 0))
                gram -= term.grams.exact(np.maximum(-weights, 0))
                hessian[:, :, output, :, other] = hessian[:, :, other, :, output] = gram
        if term.convex_loss.is_redundant and term.design.intercept:
            # No gradient moves the intercepts' sum, so any curvature will do for it.
            stiffness = np.einsum("mkk->m", hessian[:, -1, :, -1]) / n_outputs**2
            hessian[:, -1, :, -1] += stiffness[:, None, None]
        return hessian

    def preconditioner(
        self, penalty: Array, previous: LinearPreconditioner | None
    ) -> LinearPreconditioner:
        term, design, curvatures = self.term, self.term.design, self.curvatures
        weighted = curvatures * term.weights[:, None]
        sample = weighted[..., :: 1 + design.n_rows // _WATCHED].copy()
        if previous is not None and not previous.is_coarse:
            drift = np.abs(sample - previous.sample).sum(axis=(1, 2))
            if (drift < 0.02 * sample.sum(axis=(1, 2))).all():
                return previous.with_penalty(penalty, slack=1.01)
        is_redundant, side = term.convex_loss.is_redundant, design.n_columns
        if design.is_narrow:
            build = partial(
                term.grams.by_output, block_weights(curvatures, weighted, side)
            )
            preconditioner = cholesky_preconditioner(
                build, side, penalty, is_redundant, previous
            )
        else:
            preconditioner = wide_preconditioner(
                design, weighted, penalty, is_redundant
            )
        preconditioner.sample = sample
        return preconditioner


class GramDataFit(DataFit):
    """A quadratic `RowDataFit`, expanded about its baseline. The image is a gradient."""

    def __init__(self, origin: Array, expansion: Expansion, floor: float) -> None:
        self.origin = origin
        self.origin_values, self.origin_gradient, self.grams = expansion
        # The value is a difference from the baseline's, and has its rounding.
        self._floor = floor + 1e-13 * float(self.origin_values.sum())

    @property
    def floor(self) -> float:
        return self._floor

    def image(self, vector: Array) -> Array:
        image: Array = self.grams @ vector
        return image

    def at(self, coef: Array, image: Array | None = None) -> DataFitState:
        if image is None:
            image = self.origin_gradient + self.image(coef - self.origin)
        return _GramState(self, coef, image)


class _GramState(DataFitState):
    def __init__(self, term: GramDataFit, coef: Array, gradient: Array) -> None:
        self._term, self._coef = term, coef
        self.image = gradient

    @cached_property
    def values(self) -> Array:
        term = self._term
        change = (self._coef - term.origin) * (term.origin_gradient + self.image)
        values: Array = term.origin_values + 0.5 * change.sum(axis=(1, 2))
        return np.maximum(values, 0.0)

    def gradient(self) -> Array:
        return self.image

    def slope(self, vector: Array, image: Array) -> float:
        return dot(self.image, vector)

    def hvp(self, vector: Array) -> Array:
        return self._term.image(vector)

    def hessian(self, n_outputs: int) -> Array:
        hessian: Array = np.einsum("mij,kl->mikjl", self._term.grams, np.eye(n_outputs))
        return hessian

    def preconditioner(
        self, penalty: Array, previous: LinearPreconditioner | None
    ) -> LinearPreconditioner:
        if previous is not None:
            return previous.with_penalty(penalty, slack=1.01)
        grams = self._term.grams[:, None]
        preconditioner = CholeskyPreconditioner(grams, cost=grams.shape[2] / 50)
        preconditioner.factorize(penalty)
        return preconditioner

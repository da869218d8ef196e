"""The data's share of an objective, for a stack of models with their own weights."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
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
from skbilevel.linear.proximal.hessians import Hessian, hessian_of_gram, hessian_of_rows
from skbilevel.optim.arrays import Array, dot
from skbilevel.optim.point import Point

#: A preconditioner that is asked to be fresh keeps its factors only if each penalty is
#: within this factor of the new one, and so changes no step by more than a percent.
FRESH_PENALTY_SLACK = 1.01
# A preconditioner keeps the curvatures of up to this many rows, to tell when it is
# stale. That is enough to estimate their mean change, and does not grow with X.
_SAMPLED_ROWS = 4096
# It is stale once those have changed by this share. A lower limit builds more Gram
# matrices, and a higher one takes more iterations.
_MAX_DRIFT = 0.02
# A loss per unit of weight is zero below the rounding of the target's squared range (a
# few machine precisions), plus the square of an error of 1e-13 of the target's size.
_RANGE_ROUNDING = 5e-16
_SIZE_ROUNDING = 1e-26
# Saturated rows must not leave the intercept without any curvature.
_MIN_CURVATURE = 1e-14
# A value from Gram matrices is a difference from the baseline's, and has the rounding
# of that: some hundreds of machine precisions, as it is a long sum.
_GRAM_ROUNDING = 1e-13
# From known Gram matrices, a factorisation costs about one iteration for this many
# columns: it is cubic in them and an iteration is square, but it runs faster per flop.
_COLUMNS_PER_ITERATION = 50


class DataFit(ABC):
    """A function of the coefficients that depends on them through a linear image."""

    line_tolerance = Point.line_tolerance

    @property
    @abstractmethod
    def floor(self) -> float:
        """A value below which the data fit is zero for every purpose."""

    @property
    @abstractmethod
    def is_quadratic(self) -> bool:
        """Whether its Hessian is constant."""

    @abstractmethod
    def columns(self, mask: Array) -> DataFit:
        """Return the data fit of some columns, which include any intercept."""

    @abstractmethod
    def image(self, vector: Array) -> Array:
        """Return the image of a change of the coefficients."""

    @abstractmethod
    def at(self, coef: Array, image: Array | None = None) -> DataFitState:
        """Return the data fit at `coef`, whose image may be known."""


class DataFitState(ABC):
    """A data fit at one set of coefficients, evaluated on demand."""

    image: Array

    @property
    @abstractmethod
    def n_outputs(self) -> int:
        """The number of margins of a row."""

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
    def hessian_on(self, model: int, index: Array) -> Hessian:
        """Return one model's Hessian in some of its flattened coefficients."""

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

    @property
    def is_quadratic(self) -> bool:
        return self.convex_loss.is_quadratic

    def columns(self, mask: Array) -> RowDataFit:
        if mask.all():
            return self
        return replace(self, design=self.design.columns(mask[: self.design.n_features]))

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
        """The builder of the models' Gram matrices."""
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
        rounding = _RANGE_ROUNDING * spread**2 + _SIZE_ROUNDING * size**2
        return float(self.weights.sum()) * (rounding or 1.0)

    def loss_decreases(self, before: Array, after: Array) -> Callable[[float], Array]:
        """Return a function that sums the rows' loss decreases, clipped at a limit.

        It gives four weighted sums: of 1, the decrease, its magnitude and its square.
        """
        is_used = self.weights > 0
        decreases = self.at(before).losses[is_used] - self.at(after).losses[is_used]

        def sums(limit: float) -> Array:
            kept = np.clip(decreases, -limit, limit)
            powers = np.stack([np.ones_like(kept), kept, np.abs(kept), kept**2])
            return np.asarray(powers @ self.weights[is_used])

        return sums

    def expansion(self, origin: Array) -> Expansion:
        """Return what determines the data fit about `origin`, for a quadratic loss."""
        state = self.at(origin)
        return Expansion(state.values, state.gradient(), self.grams.exact(self.weights))


class RowState(DataFitState):
    """A `RowDataFit` at given margins."""

    def __init__(self, data_fit: RowDataFit, margins: Array) -> None:
        self.data_fit = data_fit
        self.image = margins

    @property
    def n_outputs(self) -> int:
        return len(self.data_fit.target)

    @cached_property
    def losses(self) -> Array:
        """Each model's unweighted loss on each row."""
        return self.data_fit.loss.value(self.image, self.data_fit.target)

    @cached_property
    def values(self) -> Array:
        values: Array = np.einsum("mn,mn->m", self.losses, self.data_fit.weights)
        return values

    @cached_property
    def _residuals(self) -> Array:
        residuals = self.data_fit.loss.gradient(self.image, self.data_fit.target)
        residuals *= self.data_fit.weights[:, None]
        return residuals

    @cached_property
    def _curvature(self) -> Array:
        return self.data_fit.convex_loss.curvature(self.image, self.data_fit.target)

    @property
    def curvatures(self) -> Array:
        """The diagonal of each row's Hessian, for a preconditioner."""
        diagonal = self.data_fit.convex_loss.diagonal(self._curvature)
        return np.maximum(diagonal, _MIN_CURVATURE)

    def slopes(self, vector: Array) -> Array:
        """Return the derivatives of `losses` along `vector`."""
        residuals = self.data_fit.loss.gradient(self.image, self.data_fit.target)
        change = self.data_fit.image(vector)
        return np.asarray(np.einsum("mkn,mkn->mn", residuals, change))

    def gradient(self) -> Array:
        return self.data_fit.design.pull_back(self._residuals)

    def slope(self, vector: Array, image: Array) -> float:
        return dot(self._residuals, image)

    def hvp(self, vector: Array) -> Array:
        data_fit = self.data_fit
        change = data_fit.image(vector)
        response = data_fit.convex_loss.apply_curvature(self._curvature, change)
        response *= data_fit.weights[:, None]
        return data_fit.design.pull_back(response)

    def hessian(self, n_outputs: int) -> Array:
        data_fit, side = self.data_fit, self.data_fit.design.n_columns
        hessian = np.zeros((len(data_fit.weights), side, n_outputs, side, n_outputs))
        for output, unit in enumerate(np.eye(n_outputs)):
            change = np.broadcast_to(unit[:, None], self.image.shape)
            response = data_fit.convex_loss.apply_curvature(self._curvature, change)
            for other in range(output + 1):
                weights = response[:, other] * data_fit.weights
                gram = data_fit.grams.exact(np.maximum(weights, 0))
                gram -= data_fit.grams.exact(np.maximum(-weights, 0))
                hessian[:, :, output, :, other] = hessian[:, :, other, :, output] = gram
        if data_fit.convex_loss.is_redundant and data_fit.design.intercept:
            # No gradient moves the intercepts' sum, so any curvature will do for it.
            curvature = np.einsum("mkk->m", hessian[:, -1, :, -1]) / n_outputs**2
            hessian[:, -1, :, -1] += curvature[:, None, None]
        return hessian

    def hessian_on(self, model: int, index: Array) -> Hessian:
        own, curvature = self.data_fit, self._curvature[model, None]
        rows = np.maximum(curvature, _MIN_CURVATURE), own.weights[model]
        return hessian_of_rows(
            own.design, own.convex_loss, *rows, index, self.n_outputs
        )

    def preconditioner(
        self, penalty: Array, previous: LinearPreconditioner | None
    ) -> LinearPreconditioner:
        data_fit, curvatures = self.data_fit, self.curvatures
        design = data_fit.design
        weighted = curvatures * data_fit.weights[:, None]
        sample = weighted[..., :: 1 + design.n_rows // _SAMPLED_ROWS].copy()
        if previous is not None and not previous.is_coarse:
            drift = np.abs(sample - previous.sample).sum(axis=(1, 2))
            if (drift < _MAX_DRIFT * sample.sum(axis=(1, 2))).all():
                return previous.with_penalty(penalty, FRESH_PENALTY_SLACK)
        is_redundant, side = data_fit.convex_loss.is_redundant, design.n_columns
        if design.is_narrow:
            build = partial(
                data_fit.grams.by_output, block_weights(curvatures, weighted, side)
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
    """A quadratic `RowDataFit`, expanded about its baseline.

    Its image of the coefficients is the gradient.
    """

    def __init__(self, origin: Array, expansion: Expansion, floor: float) -> None:
        self.origin = origin
        self.origin_values, self.origin_gradient, self.grams = expansion
        self._floor = floor + _GRAM_ROUNDING * float(self.origin_values.sum())

    @property
    def floor(self) -> float:
        return self._floor

    @property
    def is_quadratic(self) -> bool:
        return True

    def columns(self, mask: Array) -> GramDataFit:
        if mask.all():
            return self
        gradient, grams = self.origin_gradient[:, mask], self.grams[:, mask][..., mask]
        expansion = Expansion(self.origin_values, gradient, grams)
        return GramDataFit(self.origin[:, mask], expansion, self._floor)

    def image(self, vector: Array) -> Array:
        image: Array = self.grams @ vector
        return image

    def at(self, coef: Array, image: Array | None = None) -> DataFitState:
        if image is None:
            image = self.origin_gradient + self.image(coef - self.origin)
        return _GramState(self, coef, image)


class _GramState(DataFitState):
    def __init__(self, data_fit: GramDataFit, coef: Array, gradient: Array) -> None:
        self._data_fit, self._coef = data_fit, coef
        self.image = gradient

    @property
    def n_outputs(self) -> int:
        return int(self._coef.shape[2])

    @cached_property
    def values(self) -> Array:
        data_fit = self._data_fit
        change = (self._coef - data_fit.origin) * (
            data_fit.origin_gradient + self.image
        )
        values: Array = data_fit.origin_values + 0.5 * change.sum(axis=(1, 2))
        return np.maximum(values, 0.0)

    def gradient(self) -> Array:
        return self.image

    def slope(self, vector: Array, image: Array) -> float:
        return dot(self.image, vector)

    def hvp(self, vector: Array) -> Array:
        return self._data_fit.image(vector)

    def hessian(self, n_outputs: int) -> Array:
        grams = self._data_fit.grams
        hessian: Array = np.einsum("mij,kl->mikjl", grams, np.eye(n_outputs))
        return hessian

    def hessian_on(self, model: int, index: Array) -> Hessian:
        return hessian_of_gram(self._data_fit.grams[model], index, self.n_outputs)

    def preconditioner(
        self, penalty: Array, previous: LinearPreconditioner | None
    ) -> LinearPreconditioner:
        if previous is not None:
            return previous.with_penalty(penalty, FRESH_PENALTY_SLACK)
        grams = self._data_fit.grams[:, None]
        cost = grams.shape[2] / _COLUMNS_PER_ITERATION
        preconditioner = CholeskyPreconditioner(grams, cost)
        preconditioner.factorize(penalty)
        return preconditioner

"""The data's share of an objective, for a stack of models with their own weights."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skbilevel.linear.curvature import MIN_CURVATURE, Curvature
from skbilevel.linear.design import MAX_SIDE, Design
from skbilevel.linear.float32 import Float32Design, is_in_range
from skbilevel.linear.grams import Grams
from skbilevel.linear.losses import ConvexLoss, LossState, RowLoss, SquaredLoss
from skbilevel.linear.preconditioners.base import LinearPreconditioner
from skbilevel.linear.preconditioners.choice import choose_preconditioner, has_faded
from skbilevel.linear.proximal.hessians import Hessian, hessian_of_gram, hessian_of_rows
from skbilevel.linear.schur import SplitHessian
from skbilevel.optim.arrays import Array, dot
from skbilevel.optim.point import Point

# A loss per unit of weight is zero below the rounding of the target's squared range (a
# few machine precisions), plus the square of an error of 1e-13 of the target's size.
_RANGE_ROUNDING = 5e-16
_SIZE_ROUNDING = 1e-26
# With fewer margins and multiplications than these, Python's overhead leaves float32
# nothing to gain.
_MIN_FLOAT32_MARGINS = 2**13
_MIN_FLOAT32_PRODUCTS = 2**17
# Folds share the rows' curvatures if they have this many rows for each column, and if
# no more than this share of those curvatures is below their mean by this factor.
_MIN_ROWS_PER_COLUMN = 10
_MAX_UNLIKE_SHARE = 0.01
_UNLIKE_RATIO = 2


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

    @cached_property
    def in_float32(self) -> DataFit | None:
        """A rougher form that is quicker to evaluate, if there is one."""
        return None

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

    @property
    @abstractmethod
    def image(self) -> Array:
        """The image of the coefficients."""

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
    def hessian(self) -> Array:
        """Return shape (n_models, n_columns, n_outputs, n_columns, n_outputs)."""

    @abstractmethod
    def hessian_on(self, model: int, index: Array) -> Hessian:
        """Return one model's Hessian in some of its flattened coefficients."""

    @abstractmethod
    def preconditioner(
        self,
        penalty: Array,
        previous: LinearPreconditioner | None,
        known: SplitHessian | None = None,
    ) -> LinearPreconditioner:
        """Build a preconditioner, or adapt `previous` if its curvature still holds.

        A `known` Hessian of the one model may save building any.
        """

    def has_faded(self, previous: LinearPreconditioner) -> bool:
        """Tell whether some rows have lost most of their weight since `previous`."""
        return False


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
    #: A copy of the design in float32. With it, the coefficients are in float64, and
    #: all that has an entry for each row is in float32.
    rough: Float32Design | None = None
    #: What is added to each row's margins.
    offset: Array | None = None

    @property
    def is_quadratic(self) -> bool:
        return self.convex_loss.is_quadratic

    def columns(self, mask: Array) -> RowDataFit:
        if mask.all():
            return self
        design = self.design.columns(mask[: self.design.n_features])
        return replace(self, design=design)

    def image(self, vector: Array) -> Array:
        return (self.rough or self.design).margins(vector)

    def at(self, coef: Array, image: Array | None = None) -> RowState:
        return RowState(self, coef, image)

    @cached_property
    def loss_at(self) -> Callable[[Array], LossState]:
        """Evaluates the rows' loss at their margins."""
        return self.loss.on(self.target)

    @property
    def is_float32_safe(self) -> bool:
        """Whether the loss, the weights and the design all have a form in float32."""
        has_form = isinstance(self.loss, ConvexLoss) and self.loss.has_float32
        is_usable = has_form and is_in_range(self.weights.max())
        return is_usable and self.design.in_float32 is not None

    @cached_property
    def in_float32(self) -> DataFit | None:
        n_vectors = len(self.weights) * len(self.target)
        is_large = n_vectors * self.design.n_rows >= _MIN_FLOAT32_MARGINS
        is_large |= n_vectors * self.design.size >= _MIN_FLOAT32_PRODUCTS
        if not (is_large and self.is_float32_safe):
            return None
        arrays = self.target.astype(np.float32), self.weights.astype(np.float32)
        return replace(
            self, target=arrays[0], weights=arrays[1], rough=self.design.in_float32
        )

    @cached_property
    def convex_loss(self) -> ConvexLoss:
        """The loss, for the uses that need its curvature."""
        if not isinstance(self.loss, ConvexLoss):
            raise TypeError(f"{type(self.loss).__name__} has no second derivatives.")
        return self.loss

    @property
    def as_near_the_fit(self) -> RowDataFit:
        """A data fit whose curvature at the baseline is like its own at the fit."""
        is_robust = self.convex_loss.family.is_robust
        return replace(self, loss=SquaredLoss()) if is_robust else self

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
        if isinstance(self.loss, ConvexLoss) and size:  # a deviance has other units
            rounding /= float(self.loss.family.variance(np.array(size)))
        return float(self.weights.sum()) * (rounding or 1.0)

    def loss_decreases(self, before: Array, after: Array) -> Callable[[float], Array]:
        """Return the `clipped_sums` of the rows' loss decreases."""
        is_used = self.weights > 0
        decreases = self.at(before).losses[is_used] - self.at(after).losses[is_used]
        return clipped_sums(decreases, self.weights[is_used])

    def expansion(self, origin: Array) -> Expansion:
        """Return what determines the data fit about `origin`, for a quadratic loss."""
        state = self.at(origin)
        return Expansion(state.values, state.gradient(), self.grams.exact(self.weights))


def clipped_sums(values: Array, weights: Array) -> Callable[[float], Array]:
    """Return a function that sums the values, clipped at a limit.

    It gives four weighted sums: of 1, the value, its magnitude and its square.
    """

    def sums(limit: float) -> Array:
        kept = np.clip(values, -limit, limit)
        powers = np.stack([np.ones_like(kept), kept, np.abs(kept), kept**2])
        return np.asarray(powers @ weights)

    return sums


class RowState(DataFitState):
    """A `RowDataFit` at given coefficients, whose margins may be known."""

    def __init__(
        self, data_fit: RowDataFit, coef: Array, margins: Array | None
    ) -> None:
        self.data_fit, self._coef, self._margins = data_fit, coef, margins

    @property
    def image(self) -> Array:
        if self._margins is None:
            self._margins = self.data_fit.image(self._coef)
            if self.data_fit.offset is not None:
                self._margins += self.data_fit.offset
        return self._margins

    @cached_property
    def _loss(self) -> LossState:
        return self.data_fit.loss_at(self.image)

    @property
    def n_outputs(self) -> int:
        return len(self.data_fit.target)

    @cached_property
    def losses(self) -> Array:
        """Each model's unweighted loss on each row."""
        return self._loss.value()

    @cached_property
    def values(self) -> Array:
        values: Array = np.einsum("mn,mn->m", self.losses, self.data_fit.weights)
        return values

    @cached_property
    def residuals(self) -> Array:
        """The gradient of `values` in the margins."""
        return self._loss.gradient(self.data_fit.weights)

    @cached_property
    def _row_curvatures(self) -> Array:
        values = self._loss.curvature()
        if self.data_fit.convex_loss.family.has_curvature_jumps:
            # All the rows of an unpenalized column may lie where such a loss is flat.
            values = np.maximum(values, MIN_CURVATURE)
        return values

    @property
    def curvature(self) -> Curvature:
        """The models' Hessians. It is not kept, since it caches arrays of the rows."""
        own, values = self.data_fit, self._row_curvatures
        return Curvature(
            own.design, own.convex_loss, values, own.weights, self.n_outputs
        )

    def slopes(self, vector: Array) -> Array:
        """Return the derivatives of `losses` along `vector`."""
        residuals = self._loss.gradient(np.ones_like(self.data_fit.weights))
        change = self.data_fit.image(vector)
        return np.asarray(np.einsum("mkn,mkn->mn", residuals, change))

    def gradient(self) -> Array:
        data_fit = self.data_fit
        return (data_fit.rough or data_fit.design).pull_back(self.residuals)

    def slope(self, vector: Array, image: Array) -> float:
        return dot(self.residuals, image)

    def hvp(self, vector: Array) -> Array:
        return self.curvature.times(vector, self.data_fit.rough)

    def hessian(self) -> Array:
        data_fit, hessian = self.data_fit, self.curvature.matrices()
        if data_fit.convex_loss.is_redundant and data_fit.design.intercept:
            # No gradient moves the intercepts' sum, so any curvature will do for it.
            curvature = np.einsum("mkk->m", hessian[:, -1, :, -1]) / self.n_outputs**2
            hessian[:, -1, :, -1] += curvature[:, None, None]
        return hessian

    @cached_property
    def _pooled_grams(self) -> Array | None:
        """All the models' Hessians for the price of one, if their curvatures agree."""
        curvature, is_used = self.curvature, self.data_fit.weights > 0
        values = curvature.row_diagonals[:, 0]
        totals = (values * is_used).sum(axis=0)
        is_unlike = is_used & (_UNLIKE_RATIO * values * is_used.sum(axis=0) < totals)
        if is_unlike.sum() > _MAX_UNLIKE_SHARE * is_used.sum():
            return None
        return self.data_fit.grams.pooled(curvature.weighted[:, 0])

    def hessian_on(self, model: int, index: Array) -> Hessian:
        own, weights = self.data_fit, self.data_fit.weights[model, None]
        side = own.design.n_columns
        is_cheaper = side**2 < len(own.weights) * len(index) ** 2
        may_pool = is_cheaper and self.n_outputs == 1 and not own.is_quadratic
        is_tall = side < min(own.design.n_rows / _MIN_ROWS_PER_COLUMN, MAX_SIDE)
        if may_pool and is_tall and self._pooled_grams is not None:
            return hessian_of_gram(self._pooled_grams[model], index, 1)
        values = np.maximum(self._row_curvatures[model, None], MIN_CURVATURE)
        curvature = Curvature(
            own.design, own.convex_loss, values, weights, self.n_outputs
        )
        return hessian_of_rows(curvature, index)

    def preconditioner(
        self,
        penalty: Array,
        previous: LinearPreconditioner | None,
        known: SplitHessian | None = None,
    ) -> LinearPreconditioner:
        grams = self.data_fit.grams
        return choose_preconditioner(self.curvature, grams, penalty, previous, known)

    def has_faded(self, previous: LinearPreconditioner) -> bool:
        return has_faded(self.data_fit.weights, previous)

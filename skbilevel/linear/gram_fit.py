"""A quadratic data fit, from Gram matrices in place of the rows."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from skbilevel.linear.data_fit import DataFit, DataFitState, Expansion
from skbilevel.linear.preconditioners.base import (
    FRESH_PENALTY_SLACK,
    LinearPreconditioner,
)
from skbilevel.linear.preconditioners.cholesky import CholeskyPreconditioner
from skbilevel.linear.proximal.hessians import Hessian, hessian_of_gram
from skbilevel.linear.schur import SplitHessian
from skbilevel.optim.arrays import Array, dot

#: A value from Gram matrices is a difference from the baseline's, and has the rounding
#: of that: some hundreds of machine precisions, as it is a long sum.
GRAM_ROUNDING = 1e-13
# From known Gram matrices, a factorisation costs about one iteration for this many
# columns: it is cubic in them and an iteration is square, but it runs faster per flop.
_COLUMNS_PER_ITERATION = 50


class GramDataFit(DataFit):
    """A quadratic `RowDataFit`, expanded about its baseline.

    Its image of the coefficients is the gradient.
    """

    def __init__(self, origin: Array, expansion: Expansion, floor: float) -> None:
        self.origin = origin
        self.origin_values, self.origin_gradient, self.grams = expansion
        self._floor = floor + GRAM_ROUNDING * float(self.origin_values.sum())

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
        self._gradient = gradient

    @property
    def image(self) -> Array:
        return self._gradient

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

    def hessian(self) -> Array:
        grams = self._data_fit.grams
        hessian: Array = np.einsum("mij,kl->mikjl", grams, np.eye(self.n_outputs))
        return hessian

    def hessian_on(self, model: int, index: Array) -> Hessian:
        return hessian_of_gram(self._data_fit.grams[model], index, self.n_outputs)

    def preconditioner(
        self,
        penalty: Array,
        previous: LinearPreconditioner | None,
        known: SplitHessian | None = None,
    ) -> LinearPreconditioner:
        if previous is not None:
            return previous.with_penalty(penalty, FRESH_PENALTY_SLACK)
        grams = self._data_fit.grams[:, None]
        cost = grams.shape[2] / _COLUMNS_PER_ITERATION
        preconditioner = CholeskyPreconditioner(grams, cost)
        preconditioner.factorize(penalty)
        return preconditioner

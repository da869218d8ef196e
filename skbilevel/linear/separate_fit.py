"""A stack of models that each have rows of their own, as held-out folds do."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skbilevel.linear.data_fit import DataFit, DataFitState, RowDataFit
from skbilevel.linear.preconditioners.base import LinearPreconditioner
from skbilevel.linear.proximal.hessians import Hessian
from skbilevel.optim.arrays import Array


@dataclass(frozen=True, eq=False)
class SeparateDataFit(DataFit):
    """One data fit for each model. Its image has their margins side by side."""

    parts: list[RowDataFit]

    @cached_property
    def floor(self) -> float:
        return sum(part.floor for part in self.parts)

    @property
    def is_quadratic(self) -> bool:
        return self.parts[0].is_quadratic

    def columns(self, mask: Array) -> SeparateDataFit:
        return SeparateDataFit([part.columns(mask) for part in self.parts])

    def image(self, vector: Array) -> Array:
        return self.at(vector).image

    def at(self, coef: Array, image: Array | None = None) -> DataFitState:
        return _SeparateState(self, coef, image)

    def split(self, image: Array) -> list[Array]:
        """Return each model's share of an image."""
        ends = np.cumsum([part.design.n_rows for part in self.parts])
        return np.split(image, ends[:-1], axis=-1)


class _SeparateState(DataFitState):
    def __init__(
        self, data_fit: SeparateDataFit, coef: Array, image: Array | None
    ) -> None:
        self._data_fit = data_fit
        images = [None] * len(coef) if image is None else data_fit.split(image)
        each = zip(data_fit.parts, coef[:, None], images, strict=True)
        self._states = [part.at(own, margins) for part, own, margins in each]

    @property
    def image(self) -> Array:
        return np.concatenate([state.image for state in self._states], axis=-1)

    @property
    def n_outputs(self) -> int:
        return self._states[0].n_outputs

    @cached_property
    def values(self) -> Array:
        return np.concatenate([state.values for state in self._states])

    def gradient(self) -> Array:
        return np.concatenate([state.gradient() for state in self._states])

    def slope(self, vector: Array, image: Array) -> float:
        images = self._data_fit.split(image)
        each = zip(self._states, vector[:, None], images, strict=True)
        return sum(state.slope(own, margins) for state, own, margins in each)

    def hvp(self, vector: Array) -> Array:
        pairs = zip(self._states, vector[:, None], strict=True)
        return np.concatenate([state.hvp(own) for state, own in pairs])

    def hessian(self, n_outputs: int) -> Array:
        return np.concatenate([state.hessian(n_outputs) for state in self._states])

    def hessian_on(self, model: int, index: Array) -> Hessian:
        return self._states[model].hessian_on(0, index)

    def preconditioner(
        self, penalty: Array, previous: LinearPreconditioner | None
    ) -> LinearPreconditioner:
        raise TypeError("Held-out rows are never fitted.")

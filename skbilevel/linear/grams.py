"""The Gram matrices of a stack of models, for the price of one."""

import numpy as np

from skbilevel.linear.design import Design
from skbilevel.optim.arrays import Array

#: The models that use a row are coded as the bits of a float64, which holds 53.
MAX_MODELS = 50
# K-fold splits give one stratum per model. Shuffled splits give exponentially many, and
# a matrix for each would take more memory and time than one for each model.
_MAX_STRATA_PER_MODEL = 2


class Grams:
    """Splits the rows into strata that the same models use.

    A model's Gram matrix is then a sum over strata. Unlike subtracting the held-out
    rows from the total, this loses no digits to an outlier among them.
    """

    def __init__(self, design: Design, weights: Array) -> None:
        self.design = design
        self._is_used = weights > 0
        self._n_models = np.maximum(self._is_used.sum(axis=0), 1)
        self._strata: list[Array] = []
        if 1 < len(weights) <= MAX_MODELS:
            patterns = 2.0 ** np.arange(len(weights)) @ self._is_used
            kinds = np.unique(patterns[patterns > 0])
            if len(kinds) <= _MAX_STRATA_PER_MODEL * len(weights):
                self._strata = [np.flatnonzero(patterns == kind) for kind in kinds]
                totals = np.transpose([weights.take(s, 1).sum(1) for s in self._strata])
                # Each model's weight of a stratum, over the mean of those that use it.
                self._multiples = totals * (totals > 0).sum(axis=0) / totals.sum(axis=0)

    def pooled(self, weights: Array) -> Array:
        """Return the matrices, perhaps with rows at multiples of their mean weights."""
        if not self._strata:
            return self._separate(weights)
        mean = (weights.sum(axis=0) / self._n_models).astype(weights.dtype)
        side = self.design.n_columns
        parts = np.empty((len(self._strata), side, side), weights.dtype)
        for part, stratum in zip(parts, self._strata, strict=True):
            rows = stratum[mean[stratum] > 0]
            part[:] = self.design.gram(rows, mean[rows])
        multiples = self._multiples.astype(weights.dtype)
        grams: Array = multiples @ parts.reshape(len(parts), -1)
        return grams.reshape(-1, side, side)

    def by_output(self, weights: Array, dtype: type) -> Array:
        """Return `pooled` for each output; `weights` has those on its middle axis."""
        return np.stack(
            [self.pooled(w) for w in weights.astype(dtype).swapaxes(0, 1)], 1
        )

    def exact(self, weights: Array) -> Array:
        """Return each model's matrix under its own weights."""
        agree = np.array_equal(weights, self._is_used * weights.max(axis=0))
        return self.pooled(weights) if agree else self._separate(weights)

    def _separate(self, weights: Array) -> Array:
        grams = [self.design.gram(np.flatnonzero(w), w[w > 0]) for w in weights]
        return np.array(grams, dtype=weights.dtype)


def triangle(side: int) -> tuple[tuple[Array, Array], Array]:
    """Return the indices of an upper triangle, and each entry's place among them."""
    left, right = np.triu_indices(side)
    places = np.empty((side, side), np.intp)
    places[left, right] = places[right, left] = np.arange(len(left))
    return (left, right), places

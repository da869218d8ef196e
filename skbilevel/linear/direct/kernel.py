"""A wide design as the inner products of its rows, beside a few columns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from skbilevel.linear.design import Design
from skbilevel.optim.arrays import Array

# Inner products keep eight digits of the columns that are this many times smaller, in
# their squares over their penalties, than the greatest.
_MAX_RATIO = 1e8
# The coefficients of a block of vectors hold this many values, which is 32 MiB.
_BLOCK = 2**22


@dataclass(frozen=True, eq=False)
class KernelSplit:
    """The columns that go into the inner products, and those that are kept apart.

    A column is kept apart if it has no penalty, or so little that it would swamp the
    others. So is the intercept.
    """

    design: Design
    #: The inverse of each column's penalty, and 0 for those that are kept apart.
    scales: Array
    apart: Array

    @classmethod
    def of(
        cls, design: Design, weights: Array, penalty: Array, least_factor: float = 1.0
    ) -> KernelSplit:
        """Split the columns, for penalties down to `least_factor` times these."""
        scales = np.divide(1, penalty, out=np.zeros(len(penalty)), where=penalty > 0)
        scales[design.n_features :] = 0.0
        sizes = design.moment(weights[None], 2)[0] * scales[: design.n_features]
        # As many columns as there are rows span them, and the least of those counts.
        least = np.sort(sizes)[-design.n_rows :][0]
        scales[np.flatnonzero(sizes > _MAX_RATIO * (least_factor + least))] = 0.0
        return cls(design, scales, np.flatnonzero(scales == 0))

    def kernel(self) -> Array:
        """Return the rows' inner products, each column over its penalty."""
        return self.design.kernel(self.scales[: self.design.n_features])

    def columns_apart(self) -> Array:
        """Return those columns, of shape (n_rows, n_apart)."""
        if not len(self.apart):
            return np.zeros((self.design.n_rows, 0))
        units = np.zeros((1, self.design.n_columns, len(self.apart)))
        units[0, self.apart, np.arange(len(self.apart))] = 1.0
        return np.asarray(self.design.margins(units)[0].T)

    def coef(self, dual: Array) -> Array:
        """Return the coefficients of the kernel's columns, given one for each row."""
        return np.asarray(self.scales[:, None] * self.design.pull_back(dual.T[None])[0])


def mapped_diagonal(
    to_coef: Callable[[Array], Array], matrix: Array, n_columns: int
) -> Array:
    """Return the diagonal of ``C @ matrix @ C.T``, where `to_coef` multiplies by C."""
    side, width = len(matrix), max(_BLOCK // n_columns, 1)
    diagonal = np.zeros(n_columns)
    for left in range(0, side, width):
        units = np.eye(side, min(width, side - left), -left)
        mapped = to_coef(matrix[:, left : left + width])
        diagonal += np.einsum("cr,cr->c", mapped, to_coef(units))
    return diagonal

"""The Gaussian prior that keeps many upper variables from overfitting the folds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skbilevel.optim.arrays import Array, dot


@dataclass(frozen=True, eq=False)
class Prior:
    """Ties the entries of ``x - centre`` to each other, or holds each at zero."""

    shrinkage: float = 0.0
    centre: Array | float = 0.0
    #: If given, each entry is held at its centre, with this weight.
    weights: Array | None = None
    #: If given, x times these is added, for entries that have an exponential prior.
    slopes: Array | None = None
    #: The entries that are tied to each other, although there are `weights`.
    tied: slice | None = None

    @classmethod
    def joined(cls, parts: Sequence[tuple[Prior, int]]) -> Prior:
        """Return the prior of consecutive blocks, given each one's prior and size."""
        if len(parts) == 1:
            return parts[0][0]
        shrinkage = next(
            (prior.shrinkage for prior, _ in parts if prior.shrinkage), 0.0
        )
        centre, weights, slopes = np.zeros((3, sum(size for _, size in parts)))
        tied, first = None, 0
        for prior, size in parts:
            span, first = slice(first, first + size), first + size
            centre[span] = prior.centre
            weights[span] = 1.0 if prior.weights is None else prior.weights
            weights[span] *= prior.shrinkage / (shrinkage or 1.0)
            slopes[span] = 0.0 if prior.slopes is None else prior.slopes
            if prior.shrinkage and prior.free_level is not None:
                assert tied is None, "only one block has a free level"
                tied = span
        return cls(shrinkage, centre, weights, slopes, tied)

    @property
    def free_level(self) -> slice | None:
        """The entries that can rise together at no cost, if any can."""
        return slice(None) if self.weights is None else self.tied

    def per_row(self, x: Array, n_rows: float) -> tuple[float, Array]:
        """Return the negative log-prior divided by `n_rows`, and its gradient."""
        deviation = x - self.centre
        if (tied := self.free_level) is not None:
            # Free penalties make the held-out rows look easy, which would drag the
            # common level down without end. So only a rise of it is free.
            deviation[tied] -= max(deviation[tied].mean(), 0.0)
        weighted = deviation if self.weights is None else self.weights * deviation
        gradient = self.shrinkage / n_rows * weighted
        value = 0.5 * dot(gradient, deviation)
        if self.slopes is None:
            return value, gradient
        return value + dot(self.slopes, x) / n_rows, gradient + self.slopes / n_rows

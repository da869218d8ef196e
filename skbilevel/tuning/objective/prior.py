"""The Gaussian prior that keeps many upper variables from overfitting the folds."""

from __future__ import annotations

from dataclasses import dataclass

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

    @property
    def has_free_level(self) -> bool:
        """Whether all the entries can rise together at no cost."""
        return self.weights is None

    def per_row(self, x: Array, n_rows: float) -> tuple[float, Array]:
        """Return the negative log-prior divided by `n_rows`, and its gradient."""
        deviation = x - self.centre
        if self.weights is None:
            # Free penalties make the held-out rows look easy, which would drag the
            # common level down without end. So only a rise of it is free.
            deviation -= max(deviation.mean(), 0.0)
        weighted = deviation if self.weights is None else self.weights * deviation
        gradient = self.shrinkage / n_rows * weighted
        value = 0.5 * dot(gradient, deviation)
        if self.slopes is None:
            return value, gradient
        return value + dot(self.slopes, x) / n_rows, gradient + self.slopes / n_rows

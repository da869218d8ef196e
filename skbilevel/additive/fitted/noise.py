"""How observations scatter about a regressor's predictions, as held-out rows show.

An additive model of the residuals' log size gives each row a scale. The quantiles of
the residuals so scaled, in a few ranges of the prediction, then give those of an
observation.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from skbilevel.additive.binned.components import interpolate
from skbilevel.optim.arrays import Array


@dataclass(frozen=True, eq=False)
class Noise:
    """That of one target. An estimator holds it as a plain dict."""

    #: Some axes, with what each bin adds to the log scale; the same for some
    #: predictions.
    axes: list[int]
    tables: list[Array]
    predictions: Array
    by_prediction: Array
    #: The middle of each range, and its scaled residuals' quantiles at `levels`.
    middles: Array
    levels: Array
    quantiles: Array
    #: The least value that the target can have, and whether its values are whole.
    least: float
    is_count: bool
    #: The coverage that each of the lower `levels` stands for. Format 3 measured that
    #: of counts, and otherwise it is what the levels say.
    coverages: Array
    #: Whether the residuals were divided by the root of the loss's variance function.
    is_pearson: bool = True
    #: The variance of the margin that the held-out residuals already include, or None
    #: in format 3.
    included: float | None = None
    #: The least level that there were enough rows for.
    least_level: float = 0.0

    def predict(
        self, places: Array, means: Array, spreads: Array, levels: Array
    ) -> Array:
        """Return quantiles, given the predictions and the roots of their `variance`."""
        scales = self.scales(places, means) * (spreads if self.is_pearson else 1.0)
        lower = self.levels[: len(self.coverages)]
        tails = np.interp(np.abs(2 * levels - 1), self.coverages[::-1], lower[::-1])
        levels = np.where(levels < 0.5, tails, 1 - tails)
        own = np.array([np.interp(levels, self.levels, q) for q in self.quantiles])
        scaled = np.transpose([np.interp(means, self.middles, q) for q in own.T])
        return np.asarray(means[:, None] + scales[:, None] * scaled)

    def possible(self, quantiles: Array, means: Array, levels: Array) -> Array:
        """Move quantiles to values that y can have. The last is the median."""
        if not self.is_count:
            return np.asarray(np.maximum(quantiles[:, :-1], self.least))
        # Rounded inwards, they leave the same share of the rows on either side.
        low = np.minimum(np.ceil(quantiles), np.floor(means)[:, None])
        high, median = np.floor(quantiles), np.rint(quantiles[:, -1:])
        if self.included is not None:
            low, high = np.minimum(np.rint(quantiles), median), np.maximum(high, median)
        else:
            high = np.maximum(high, low)
        return np.asarray(np.where(levels < 0.5, low, high)[:, :-1].clip(self.least))

    def scales(self, places: Array, means: Array) -> Array:
        """Return each row's scale."""
        logs = np.interp(means, self.predictions, self.by_prediction)
        for axis, table in zip(self.axes, self.tables, strict=True):
            logs += interpolate(table, places[:, axis])
        return np.asarray(np.exp(logs))

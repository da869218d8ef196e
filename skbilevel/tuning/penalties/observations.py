"""How many independent observations a weighted row stands for.

The fit is the same whatever its weights mean, but the likelihood and the bands are not.
A frequency stands for so many observations. An exposure, the size of an averaged group
or a survey's weight belongs to one.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from skbilevel.linear.losses import ConvexLoss
from skbilevel.optim.arrays import Array
from skbilevel.tuning.data.rows import Rows

WEIGHT_TYPES = ("auto", "frequency", "precision", "sampling")
# One observation has the weight at the first of these quantiles, or else at the second.
# A few light rows can move neither.
_UNIT_QUANTILES = (0.1, 0.02)
# Weights fade from frequencies to precisions as the residuals favour those by from the
# first to the second of these log-likelihood ratios.
_EVIDENCE = (2.0, 6.0)


class WeightMeaning(NamedTuple):
    """A row's count is a product of powers of its weight, in some units."""

    #: The weight of one observation in each class, and how far each unit is believed.
    units: Array
    beliefs: Array
    #: Whether the residuals of a fit could lower the beliefs.
    is_open: bool = False

    @classmethod
    def of(cls, rows: Rows, weight_type: str) -> WeightMeaning:
        """Read the weights alone.

        Under "auto", they count as far as they are whole multiples of one low weight
        in each class, whose own weight is no frequency.
        """
        n_classes = 1 if rows.codes is None else max(len(rows.target), 2)
        weights, is_used = rows.weights, rows.weights > 0
        if weight_type != "auto" or not np.ptp(weights[is_used]):
            return cls(np.ones((1, n_classes)), np.array([weight_type == "frequency"]))
        units, classes = np.ones((len(_UNIT_QUANTILES), n_classes)), _classes(rows)
        for label in np.unique(classes[is_used]):
            own = weights[is_used & (classes == label)]
            units[:, label] = np.quantile(own, _UNIT_QUANTILES, method="lower")
        multiples = np.maximum(weights / units[:, classes], 1)
        # The cosines of whole numbers are 1, and those of any others have a mean near
        # 0.
        extra = np.minimum(multiples - 1, 1)
        sums = (extra * np.cos(2 * np.pi * (multiples % 1))).sum(axis=1)
        doubts = 2 * (extra.sum(axis=1) - sums) / np.maximum(extra.sum(axis=1), 1)
        first, second = np.maximum(1 - doubts, 0)
        beliefs = np.array([first, (1 - first) * second])
        return cls(units, beliefs, rows.codes is None and bool(beliefs.any()))

    def counts(self, rows: Rows) -> Array:
        """Return the number of independent observations in each row."""
        multiples = np.maximum(rows.weights / self.units[:, _classes(rows)], 1)
        powers = multiples ** self.beliefs[:, None]
        return np.asarray((rows.weights > 0) * powers.prod(axis=0))

    def given_fit(self, rows: Rows, loss: ConvexLoss, coef: Array) -> WeightMeaning:
        """Believe in precisions as far as the squared residuals fall as 1 / weight."""
        if not self.is_open:
            return self
        is_used = rows.weights > 0
        means = loss.predict(rows.data_fit(loss, [rows.weights]).at(coef).image[0])[
            :, is_used
        ]
        squares = np.square(rows.target[:, is_used] - means) / loss.family.variance(
            means
        )
        squares, logs = squares[squares.any(axis=1)], np.log(rows.weights[is_used])
        ratios = squares.sum(axis=1) / (squares @ np.exp(logs - logs.mean()))
        evidence = len(logs) / 2 * np.log(ratios).sum()
        beliefs = self.beliefs * np.interp(evidence, _EVIDENCE, (1, 0))
        return WeightMeaning(self.units, beliefs)


def _classes(rows: Rows) -> Array:
    return np.zeros(len(rows.weights), np.intp) if rows.codes is None else rows.codes

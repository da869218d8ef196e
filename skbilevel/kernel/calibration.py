"""A smooth criterion for the margins of support vector classifiers.

Each margin times a common slope is taken for the log odds of a row's own class against
one other (Platt, 1999). Those give the own class a probability p, and the row's loss is
the squared error of p. That follows the error rate more closely than the log loss does,
which a few rows far on the wrong side can rule. The slope is fitted to the held-out
rows, so the size of the margins does not count. There is no offset, since ``predict``
has none.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from skbilevel.optim.arrays import Array

# The logarithms of the slope times the margins' root mean square that are tried first.
# At the least, the classifier has as good as no opinion.
_LOG_SLOPES = np.array([-7.0, -2.0, -1.0, 0.0, 1.0, 2.0, 3.0, 4.0, 6.0])
_MAX_EXPONENT = 200.0


class HeldOutMargins(NamedTuple):
    """Some rows' margins against each other class; infinite where there is none."""

    margins: Array
    #: What Platt's softened target leaves to the other classes. It keeps the slope
    #: finite where no held-out row is wrong.
    doubts: Array
    #: Each row's share in the criterion.
    shares: Array

    def losses(self, slope: float) -> tuple[Array, Array]:
        """Return each row's expected squared error, and its slopes in the log odds."""
        odds = np.exp(np.minimum(-slope * self.margins, _MAX_EXPONENT))
        own = 1 / (1 + odds.sum(axis=1))
        errors = own - (1 - self.doubts)
        losses = np.square(errors) + self.doubts * (1 - self.doubts)
        return losses, odds * (2 * errors * own**2)[:, None]


def calibrated_loss(rows: HeldOutMargins) -> tuple[Array, Array]:
    """Return each row's loss at the best slope, and the criterion's gradient."""
    finite = np.where(np.isfinite(rows.margins), rows.margins, 0)
    weighted = rows.shares[:, None] * finite
    size = float(np.sqrt(np.vdot(weighted, finite))) or 1.0

    def at(log_slope: float) -> tuple[float, float]:
        losses, in_odds = rows.losses(np.exp(log_slope) / size)
        return float(rows.shares @ losses), float(np.vdot(in_odds, weighted))

    values, slopes = np.transpose([at(each) for each in _LOG_SLOPES])
    log_slope = _LOG_SLOPES[best := int(values.argmin())]
    other = best + (1 if slopes[best] < 0 else -1)
    if 0 <= other < len(slopes) and slopes[best] * slopes[other] < 0:
        log_slope = brentq(lambda each: at(each)[1], log_slope, _LOG_SLOPES[other])
    losses, in_odds = rows.losses(slope := np.exp(log_slope) / size)
    gradient = slope * rows.shares[:, None] * in_odds
    # The slope follows the size, which matters where it is not at a minimum.
    return losses, gradient - np.vdot(gradient, finite) / size**2 * weighted

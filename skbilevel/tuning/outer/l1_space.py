"""Where to look for an L1 penalty, from the gradient of the model with no features.

Above the greatest entry of that gradient, every coefficient is zero. Around the size
that noise alone would give an entry, useless columns begin to enter.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from skbilevel.linear.data_fit import RowDataFit
from skbilevel.optim.arrays import Array
from skbilevel.tuning.outer.kinks import KinkedSearch
from skbilevel.tuning.outer.search_space import SearchSpace

# The noise is measured in this many columns, the first that would enter.
_N_LEADING = 20
# The start is this share of that noise, part of which the features will explain,
_START_SHARE = 0.5
# but its logarithm is within this range below the penalty that leaves only zeros.
_START_DEPTHS = (1.0, 6.0)
# The default bounds on its logarithm. A fold's rows may be weighted up, and this
# far below the start a penalty is lost in the solver's tolerance.
_ABOVE_ZEROS = 2.0
_BELOW_START = 16.0
# A path ends this far above the least penalty that leaves only zeros.
_BEYOND_TOP = 0.1


class L1Scale(NamedTuple):
    """Logarithms of L1 penalties."""

    start: float
    #: The least that leaves every coefficient zero.
    top: float
    #: One that does so on any part of the rows.
    ceiling: float


def find_l1_scale(data_fit: RowDataFit, varies: Array, shares: Array) -> L1Scale:
    """Read the scale off the baseline's loss, given the columns' penalty factors."""
    state, design = data_fit.at(data_fit.baseline), data_fit.design
    shares = np.where(varies, shares[: design.n_features], 1.0)
    pulls = (
        np.abs(state.gradient()[0, : design.n_features]).max(axis=1) * varies / shares
    )
    squares = np.square(data_fit.loss.gradient(state.image, data_fit.target))
    variances = design.moment(squares.mean(axis=1) * data_fit.weights, 2)[0] / shares**2
    leading = np.argsort(-pulls)[:_N_LEADING]
    if not len(leading := leading[pulls[leading] > 0]):
        return L1Scale(0.0, 0.0, 0.0)
    top = math.log(pulls[leading[0]])
    noise = _START_SHARE * math.sqrt(np.median(variances[leading]))
    depth = top - math.log(noise) if noise else math.inf
    start = top - min(max(depth, _START_DEPTHS[0]), _START_DEPTHS[1])
    # A fold's gradient may far exceed that of all the rows, but not Cauchy's bound.
    total = float(data_fit.weights.sum()) * len(data_fit.target)
    most = total * float(variances[varies].max())
    return L1Scale(start, top, max(math.log(most) / 2, top))


def space_at_ratio(
    ridge: SearchSpace,
    scale: L1Scale,
    shares: tuple[float, float],
    bounds: tuple[float, float] | None,
) -> SearchSpace:
    """Return the space of a penalty whose L1 and L2 parts are these multiples of it."""
    span = ridge.span
    # An L1 penalty goes with a column's deviation, and an L2 penalty with its variance.
    least = scale.start - (span[1] - span[0]) / 2
    of_l1 = scale.start, least - _BELOW_START, scale.ceiling + _ABOVE_ZEROS, scale.top
    of_l2 = ridge.start, *ridge.bounds, ridge.bounds[1]
    # Whichever part acts first sets each mark.
    marks = [
        np.subtract(own, math.log(share))
        for own, share in zip((of_l1, of_l2), shares, strict=True)
        if share
    ]
    start, low, high, top = np.min(marks, axis=0).tolist()
    low, high = bounds or (low, high)
    search = KinkedSearch(top=top)
    start = min(max(start, low), high)
    last = min(top + _BEYOND_TOP, high) if shares[0] else ridge.top
    return ridge._replace(
        start=start, bounds=(low, high), top=last, scalar_search=search
    )

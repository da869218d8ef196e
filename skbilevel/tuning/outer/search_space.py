"""Where to look for a penalty, from the scale of the data.

A penalty begins to act on a column when it nears that column's curvature: the summed
weight, times the loss's curvature, times the column's variance.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from skbilevel.linear.data_fit import RowDataFit
from skbilevel.linear.design import Design
from skbilevel.optim.arrays import Array
from skbilevel.optim.optimizers.base import Optimizer
from skbilevel.tuning.outer.dips import L2Search

# Stands in for a loss that is flat at the baseline, so that logarithms stay finite.
_MIN_CURVATURE = 1e-12
# With very many rows, the start is no weaker than this share of a column's curvature:
# below that the criterion is too flat to give a direction.
_MIN_START_SHARE = 1e-4
# The default bounds, as shares of the least column's curvature and of all columns'.
# At the first no column feels the penalty, and at the second the model is a constant.
_LOWER_BOUND_SHARE = 1e-10
_UPPER_BOUND_SHARE = 1e4
# Under this share of the second, the model keeps less than a tenth of its effect.
_TOP_SHARE = 10
# On wide data the lower bound rises, but to no more than this share: a column in tiny
# units may have a penalty of its own, and must be able to get free of it.
_MAX_LOWER_BOUND_SHARE = 1e-3
# This many columns for each row can fit any target, so smaller ones never matter.
_COLUMNS_PER_ROW = 2


class SearchSpace(NamedTuple):
    """A start and bounds for the log of a penalty, and the search that suits it."""

    start: float
    bounds: tuple[float, float]
    #: A log penalty within those, under which the model is nearly a constant.
    top: float
    scalar_search: Optimizer
    #: The log penalties between which the columns' scales may hide other minima.
    span: tuple[float, float]
    #: The logarithm of each feature's variance; the median where it has none.
    log_variances: Array
    #: Marks the penalised features that are not constant.
    varies: Array


def find_search_space(
    data_fit: RowDataFit,
    shares: Array,
    bounds: tuple[float, float] | None,
    *,
    is_shared: bool = False,
) -> SearchSpace:
    """Read the search space off the training loss at its baseline.

    `shares` are the columns' factors on their penalty, and `is_shared` says that all of
    them have the same one.
    """
    design, total = data_fit.design, float(data_fit.weights.sum())
    curvature = mean_curvature(data_fit)
    varies, variances, squared_units = column_scales(
        design, data_fit.weights, shares[: design.n_features] > 0
    )
    if varies.any():  # a factor on a penalty acts as a smaller unit does
        factors = shares[: design.n_features][varies]
        variances, squared_units = variances / factors, squared_units / factors
    typical = float(np.median(variances))
    # The penalty under which all columns together explain as much as the noise.
    n_columns = min(max(len(variances), _MIN_START_SHARE * total), total)
    start = math.log(curvature * typical * n_columns)
    # Any n centred columns of n rows are dependent. So the Hessian is singular once the
    # penalty is lost in the rounding of the n greatest, however small the others are.
    spanning = np.sort(variances)[-design.n_rows :][0]
    floor = _LOWER_BOUND_SHARE * spanning
    if not is_shared:
        floor = min(floor, _MAX_LOWER_BOUND_SHARE * variances.min())
    low, high = bounds or (
        math.log(floor * total * curvature),
        math.log(_UPPER_BOUND_SHARE * total * curvature * variances.sum()),
    )
    # Columns on other scales can each add a local minimum of their own.
    least = np.sort(squared_units)[-_COLUMNS_PER_ROW * design.n_rows :][0]
    span = (
        start + math.log(min(least / typical, 1)),
        start + math.log(variances.max() / typical),
    )
    search = L2Search(span=span)
    if not (design.is_narrow or design.is_short):
        # With no exact preconditioner, a cold solve is quick only under a firm penalty.
        start = max(start, math.log(curvature * variances.sum()))
    log_variances = np.full(design.n_features, math.log(typical))
    log_variances[varies] = np.log(variances[: varies.sum()])
    start = min(max(start, low), high)
    top = min(math.log(_TOP_SHARE * total * curvature * variances.sum()), high)
    return SearchSpace(start, (low, high), top, search, span, log_variances, varies)


def mean_curvature(data_fit: RowDataFit) -> float:
    """Return the loss's second derivative in a margin, at the baseline."""
    loss, weights = data_fit.as_near_the_fit.convex_loss, data_fit.weights
    margins = np.zeros((1, *data_fit.target.shape))
    if data_fit.design.intercept:
        margins += data_fit.baseline[:, -1, :, None]
    by_row = loss.diagonal(loss.curvature(margins, data_fit.target)).mean(axis=1)
    return max(float((by_row * weights).sum()) / float(weights.sum()), _MIN_CURVATURE)


def column_scales(
    design: Design, weights: Array, is_penalized: Array
) -> tuple[Array, Array, Array]:
    """Mark the columns that vary, and return their variances and squared units.

    The unit is the size of the values that make up the variance. It is 1 for a rare
    indicator, whose small variance is no sign of small units.
    """
    shares = weights / weights.sum()
    variances = design.moment(shares, 2)[0]
    if not np.isfinite(variances).all():
        raise ValueError("X holds values too large to square; rescale it.")
    varies = is_penalized & design.varies(variances)
    if not varies.any():
        return varies, np.ones(1), np.ones(1)
    squared_units = design.moment(shares, 4)[0][varies] / variances[varies]
    return varies, variances[varies], np.maximum(squared_units, variances[varies])

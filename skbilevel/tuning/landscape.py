"""Where to look for a penalty, from the scale of the data."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from skbilevel.linear.data_fit import RowDataFit
from skbilevel.optim.arrays import Array
from skbilevel.optim.optimizers.scalar import ScalarSearch


class Landscape(NamedTuple):
    """A start and bounds for the log of a penalty, and the search that suits it."""

    start: float
    bounds: tuple[float, float]
    search: ScalarSearch
    #: The logarithm of each feature's variance; the median where it has none.
    log_scales: Array


def survey(
    term: RowDataFit, is_penalized: Array, bounds: tuple[float, float] | None
) -> Landscape:
    """Read the landscape off the training loss at its baseline.

    A penalty begins to act on a column when it nears that column's curvature, which
    is the summed weight times the loss's curvature times the column's variance.
    """
    design, loss, total = term.design, term.convex_loss, float(term.weights.sum())
    margins = np.zeros((1, *term.target.shape))
    if design.intercept:
        margins += term.baseline[:, -1, :, None]
    curvatures = loss.diagonal(loss.curvature(margins, term.target)).mean(axis=1)
    curvature = max(float((curvatures * term.weights).sum()) / total, 1e-12)
    varies, variances, reaches = _column_scales(term, is_penalized[: design.n_features])
    typical = float(np.median(variances))
    # The penalty under which all columns together explain as much as the noise.
    n_columns = min(max(len(variances), 1e-4 * total), total)
    start = math.log(curvature * typical * n_columns)
    low, high = bounds or (
        math.log(1e-10 * total * curvature * variances.min()),
        math.log(1e4 * total * curvature * variances.sum()),
    )
    # Columns on other scales can each open a valley of their own. The loss can fall
    # again only by what overfitting costs, which is of order parameters per row.
    # Once the larger columns can fit every row, no penalty sets the smaller ones free.
    least = np.sort(reaches)[-2 * design.n_rows :][0]
    search = ScalarSearch(
        span=(
            start + math.log(min(least / typical, 1)),
            start + math.log(variances.max() / typical),
        ),
        barrier=min(max(4 * term.baseline.size / total, 0.01), 0.5),
    )
    if not (design.is_narrow or design.is_short):
        # With no exact metric, a cold solve is quick only under a firm penalty.
        start = max(start, math.log(curvature * variances.sum()))
    log_scales = np.full(design.n_features, math.log(typical))
    log_scales[varies] = np.log(variances[: varies.sum()])
    return Landscape(min(max(start, low), high), (low, high), search, log_scales)


def _column_scales(term: RowDataFit, is_penalized: Array) -> tuple[Array, Array, Array]:
    """Mark the columns that vary, and return their variances and squared reaches.

    The reach is the size of the values that make up the variance. It is 1 for a
    rare indicator, whose small variance is no sign of small units.
    """
    shares = term.weights / term.weights.sum()
    variances = term.design.moment(shares, 2)[0]
    if not np.isfinite(variances).all():
        raise ValueError("X holds values too large to square; rescale it.")
    varies = is_penalized & (variances > (1e-12 * term.design.offset) ** 2)
    if not varies.any():
        return varies, np.ones(1), np.ones(1)
    reaches = term.design.moment(shares, 4)[0][varies] / variances[varies]
    return varies, variances[varies], np.maximum(reaches, variances[varies])

"""A start for one ridge penalty that is its minimum, from the whole curve at once.

On a small table that costs no more than one evaluation, whose time is all Python's.
"""

from __future__ import annotations

import numpy as np

from skbilevel.optim.optimizers.scalar import Knot, cubic_minimum
from skbilevel.tuning.objective.base import UpperObjective
from skbilevel.tuning.objective.direct import ridge_parts
from skbilevel.tuning.stages.search_space import SearchSpace

# Cubics between points of this distance place a minimum to within the default tol.
_STEP = 0.5
# The points cover the eigenvalues, and this much to either side.
_MARGINS = (6.0, 4.0)
# A slope at an end of more than this share of the value may lead to a lower minimum.
_FLAT = 1e-4
# With more errors than this to compute, the usual search is quicker.
_MAX_ERRORS = 2**17


def ridge_minimum(objective: UpperObjective, space: SearchSpace) -> float | None:
    """Return the best log penalty, if it is cheap to find and not on a tail."""
    if len(parts := ridge_parts(objective)) != 1:
        return None
    (part,), n_targets = parts, len(parts[0].train.target)
    span, reach = part.path.span(space.start), part.path.reach(space.start)
    low = max(span[0] - _MARGINS[0], reach[0], space.bounds[0])
    grid = np.arange(low, min(span[1] + _MARGINS[1], reach[1], space.bounds[1]), _STEP)
    if not 0 < len(grid) * part.train.target.size <= _MAX_ERRORS:
        return None
    curves = part.curves(
        np.tile(grid, n_targets), np.arange(n_targets).repeat(len(grid))
    )
    values, slopes = curves.reshape(2, n_targets, -1).sum(axis=1)
    best = int(values.argmin())
    left = best - int(slopes[best] > 0)
    falls_on = max(slopes[0], -slopes[-1]) > _FLAT * values[best]
    if falls_on or not 0 <= left < len(grid) - 1:
        return None
    first, second = (Knot(grid[j], values[j], slopes[j]) for j in (left, left + 1))
    value, x = cubic_minimum(first, second, 0.0)
    return float(x if value < np.inf else grid[best])

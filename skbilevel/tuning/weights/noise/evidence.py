"""How much a row counts in a test of significance."""

from __future__ import annotations

import numpy as np

from skbilevel.optim.arrays import Array
from skbilevel.tuning.data.dealing import distinct_ranks

# Just under 1, so that rounding cannot move a quantile past an exact tie.
_BELOW_TIE = 1 - 1e-9


def as_counts(weights: Array, values: Array) -> Array:
    """Rescale weights to add up to the number of distinct `values`.

    A row with a weight of 1,000, or with 1,000 copies, is still one observation, and
    must not make a chance pattern look certain.
    """
    n_distinct = 1 + distinct_ranks(values[weights > 0]).max()
    return np.asarray(weights * (n_distinct / weights.sum()))


def weighted_quantile(values: Array, weights: Array, share: float) -> float:
    """Return the least value that has `share` of the weight at or below it."""
    order = np.argsort(values)
    mass = np.cumsum(weights[order])
    return float(values[order][np.searchsorted(mass, mass[-1] * share * _BELOW_TIE)])

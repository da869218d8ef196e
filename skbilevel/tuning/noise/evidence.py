"""How much a row counts in a test of significance."""

from __future__ import annotations

import numpy as np

from skbilevel.optim.arrays import Array

# Values that differ by less than this share of their spread differ only by rounding.
_ROUNDING = 1e-10
# Just under 1, so that rounding cannot move a quantile past an exact tie.
_BELOW_TIE = 1 - 1e-9


def distinct_ranks(values: Array) -> Array:
    """Return each value's rank among the distinct ones, which starts at 0."""
    order = np.argsort(values, kind="stable")
    ordered = values[order]
    limit = _ROUNDING * np.median(np.abs(ordered)) if len(values) else 0.0
    ranks = np.zeros(len(values), np.intp)
    ranks[order[1:]] = np.cumsum(np.diff(ordered) > limit)
    return ranks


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

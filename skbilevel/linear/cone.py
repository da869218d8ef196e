"""The nearest point of a polyhedral cone, by Mehrotra's interior-point method.

Its work does not depend on how many of the inequalities bind, where that of an
active-set method grows with their cube.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skbilevel.linear.factors import Factors
from skbilevel.optim.arrays import Array

_MAX_ITER = 100
# The method ends when the duality gap is below the first plus this share of the cost.
_GAP, _GAP_SHARE = 0.02, 1e-3
# A step goes this share of the way to the boundary.
_TO_BOUNDARY = 0.99


class Inequalities(NamedTuple):
    """A Khatri-Rao matrix, whose product with some variables must not be negative.

    It has a row for each row of `left` with each column of `right`.
    """

    #: The places of its variables.
    columns: Array
    #: Of shape (n_left, n_columns).
    left: Array
    #: Of shape (n_functions, n_right), and the function that each column takes.
    right: Array
    picks: Array

    def times(self, x: Array) -> Array:
        """Return the product with all the variables, of shape (n_left, n_right)."""
        return np.asarray(self.left * x[self.columns] @ self.right[self.picks])

    def transposed_times(self, values: Array) -> Array:
        """Return the transpose's product with a value for each row."""
        values = values.reshape(len(self.left), -1)
        return np.asarray(((values @ self.right.T)[:, self.picks] * self.left).sum(0))

    def gram(self, weights: Array) -> Array:
        """Return the weighted Gram matrix, without forming the rows."""
        weights = weights.reshape(len(self.left), -1)
        gram = np.empty((len(self.columns),) * 2)
        for pick in np.unique(self.picks):
            inner = (weights * self.right[pick] @ self.right.T)[:, self.picks]
            is_own = self.picks == pick
            gram[is_own] = self.left[:, is_own].T @ (self.left * inner)
        return gram

    def scale(self, x: Array, variances: Array) -> float:
        """Return how large a row's value is, or could be at little cost."""
        squares = self._replace(left=self.left**2, right=self.right**2)
        return float(np.sqrt(np.mean(self.times(x) ** 2 + squares.times(variances))))


def project(
    precision: Array, centre: Array, cone: Sequence[Inequalities]
) -> tuple[Array, bool]:
    """Minimise half the squared distance from `centre`, and tell of success.

    The variables beyond the side of `precision` are auxiliary, and cost nothing.
    """
    n_costly, x = len(precision), centre.copy()
    precision = np.pad(precision, (0, len(x) - n_costly))
    variances = np.pad(1 / precision.diagonal()[:n_costly], (0, len(x) - n_costly))
    slacks = [own.times(x).clip(0) + own.scale(x, variances) for own in cone]
    ends = np.cumsum([own.size for own in slacks])[:-1]
    slack = np.concatenate(slacks, axis=None)
    # Zero lies in the cone, so its cost bounds the first gap.
    dual = (1 + x @ precision @ x) / len(slack) / slack

    def times(x: Array) -> Array:
        return np.concatenate([own.times(x) for own in cone], axis=None)

    def direction(factors: Factors, target: Array) -> tuple[Array, Array, Array, float]:
        """Return Newton's step to `slack * dual = target`, and its greatest length."""
        residual, right = times(x) - slack, precision @ (centre - x)
        pulls = np.split((target - dual * residual) / slack, ends)
        for own, pull in zip(cone, pulls, strict=True):
            right[own.columns] += own.transposed_times(pull)
        step = factors.solve(right)
        slack_step = times(step) + residual
        dual_step = (target - dual * slack_step) / slack - dual
        fall = -min((slack_step / slack).min(), (dual_step / dual).min())
        return step, slack_step, dual_step, _TO_BOUNDARY / max(fall, _TO_BOUNDARY)

    for _ in range(_MAX_ITER):
        gap, cost = slack @ dual, (x - centre) @ precision @ (x - centre) / 2
        if gap < _GAP + _GAP_SHARE * cost:  # the residuals have fallen at least as fast
            return x, True
        hessian = precision.copy()
        for own, weights in zip(cone, np.split(dual / slack, ends), strict=True):
            hessian[np.ix_(own.columns, own.columns)] += own.gram(weights)
        factors = Factors(hessian, 0.0)
        _, slack_step, dual_step, length = direction(factors, 0 * slack)
        reached = (slack + length * slack_step) @ (dual + length * dual_step)
        target = (reached / gap) ** 3 * gap / len(slack) - slack_step * dual_step
        step, slack_step, dual_step, length = direction(factors, target)
        x += length * step
        slack += length * slack_step
        dual += length * dual_step
    return x, False

"""The covariance behind the bands of an additive model's terms."""

from __future__ import annotations

import numpy as np

from skbilevel.linear.curvature import Curvature
from skbilevel.linear.laplace import Posterior
from skbilevel.linear.schur import SplitFactors, SplitHessian
from skbilevel.optim.arrays import Array

# The rows cannot rule out a part whose strongest column has this much curvature for
# each unit of penalty. So the bands allow for one, however great its penalty is.
_UNDETECTABLE = 2.0
# So many wide categories are each eliminated in turn.
_MAX_CATEGORIES = 3


class Bands:
    """Covariances for a dispersion of 1, with a first axis as in `SplitHessian`."""

    def __init__(
        self, posterior: Posterior, curvature: Curvature, groups: Array
    ) -> None:
        model, hessian = posterior.model, posterior.model.hessian
        strongest = np.zeros(groups.max() + 1)
        np.maximum.at(
            strongest, groups, (posterior.penalty > 0) * hessian.diagonal.mean(0)
        )
        most = np.where(
            strongest[groups] > 0, strongest[groups] / _UNDETECTABLE, np.inf
        )
        self._penalty = np.minimum(posterior.penalty, most)
        # A column that is constant within the levels of a category is as uncertain as
        # those, which shows only where that category is eliminated.
        hessians = [hessian] + [
            SplitHessian.of(curvature, self._penalty, [own, *hessian.categories])
            for own in hessian.categories[1:_MAX_CATEGORIES]
        ]
        self._factors = [SplitFactors(each, self._penalty) for each in hessians]
        #: Each output's multiple of the covariances.
        self.dispersions = model.free_share * posterior.dispersions
        # As Marra and Wood advise, a band includes the variance of the mean margin.
        # Otherwise it would shrink to a point where a line crosses zero.
        design, weights = curvature.design, curvature.weights
        means = design.pull_back(weights[None] / weights.sum()) * design.intercept
        solved = self._factors[0].solve(means.repeat(len(hessian.grams), axis=0))
        self.level_variances = self.dispersions * (solved * means).sum(axis=(1, 2))

    def variances(self, columns: Array) -> Array:
        """Return those of some coefficients."""
        return np.asarray(np.max([f.variances[:, columns] for f in self._factors], 0))

    def covariance(self, columns: Array) -> Array:
        """Return that of some coefficients."""
        widest = max(self._factors, key=lambda f: f.variances[:, columns].sum())
        return widest.covariance(columns)

    def prior_variance(self, column: int) -> Array:
        """Return each output's variance of a coefficient of which no row tells."""
        return np.asarray(self.dispersions / (self._penalty[column] or np.inf))

"""The covariances behind the bands of an additive model's terms, and their tests."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from skbilevel.linear.data_fit import RowState
from skbilevel.linear.factors import upper_factors
from skbilevel.linear.family import Link
from skbilevel.linear.laplace import Posterior, working_state
from skbilevel.linear.scatter import Clusters, Scatter
from skbilevel.linear.schur import SplitFactors, SplitHessian
from skbilevel.optim.arrays import Array

# The rows cannot rule out a part whose strongest column has this much curvature for
# each unit of penalty. So the bands allow for one, however great its penalty is.
_UNDETECTABLE = 2.0
# Effects of the groups with less than this are as good as none.
_NEGLIGIBLE = 0.01
# So many wide categories are each eliminated in turn.
_MAX_CATEGORIES = 3
_JITTER = 1e-10


class Bands:
    """Covariances for a dispersion of 1, with a first axis as in `SplitHessian`.

    They are sandwich estimates, which allow for weights, uneven noise and `clusters`.
    """

    def __init__(
        self,
        posterior: Posterior,
        state: RowState,
        parts: Array,
        counts: Array,
        clusters: Clusters | None = None,
    ) -> None:
        state = working_state(state, posterior.model.coef.T[None])
        model, curvature, self.clusters = posterior.model, state.curvature, clusters
        self.scatter = Scatter(posterior, state, counts)
        #: Each output's multiple of the covariances.
        self.dispersions = self.scatter.dispersions
        strongest = np.zeros(parts.max() + 1)
        diagonal = (posterior.penalty > 0) * model.hessian.diagonal.mean(0)
        np.maximum.at(strongest, parts, diagonal)
        #: For each column, the greatest curvature of any in its part.
        self.strongest = strongest = strongest[parts]
        most = np.where(strongest > 0, strongest / _UNDETECTABLE, np.inf)
        self.penalty = np.minimum(posterior.penalty, most)
        # The variance of the groups' effects, less what the model's prior allows for.
        self._between, hessian = np.zeros(len(model.hessian.grams)), model.hessian
        if clusters:
            self._between, own = (
                self.scatter.group_variances(clusters),
                clusters.columns,
            )
            if len(own) and (hessian.joint[own].all() or own[0] in hessian.levels):
                # New groups tell the folds little of this penalty.
                variance = max(self._between.mean(), _NEGLIGIBLE / strongest[own[0]])
                self.penalty[own] = max(posterior.penalty[own[0]], 1 / variance)
                self._between = (self._between - 1 / self.penalty[own[0]]).clip(0)
        categories = hessian.categories
        #: The posterior under these penalties, for independent rows of even noise.
        self.plain = model.posterior(self.penalty)
        # A column that is constant within the levels of a category is as uncertain as
        # those, which shows only where that category is eliminated.
        others = [
            SplitFactors(
                SplitHessian.of(curvature, self.penalty, [own, *categories]),
                self.penalty,
            )
            for own in categories[1:_MAX_CATEGORIES]
        ]
        # Two classes vary as their probability says, unless their weights differ.
        self._is_observed = not curvature.loss.family.has_known_dispersion or bool(
            np.ptp((curvature.weights[0] / self.scatter.counts)[counts > 0])
        )
        self._sums: dict[SplitFactors, tuple[Array, Array, Array]] = {}
        self._factors = [
            self._sandwich(each, self._is_observed, self._between)
            for each in (self.plain.factors, *others)
        ]
        self.factors = self._factors[0]
        # As Marra and Wood advise, a band includes the variance of the mean margin.
        # Otherwise it would shrink to a point where a line crosses zero.
        design, weights = curvature.design, curvature.weights
        means = design.pull_back(weights[None] / weights.sum()) * design.intercept
        solved = self.factors.solve(means.repeat(len(self._between), axis=0))
        self.level_variances = self.dispersions * (solved * means).sum(axis=(1, 2))

    def _sandwich(
        self, factors: SplitFactors, is_observed: bool, between: Array
    ) -> SplitFactors:
        scatter, between = self.scatter, between[:, None]
        shared = between * np.square(scatter.weights) / scatter.counts
        meat, diagonal = scatter.by_rows(factors, shared, is_observed=is_observed)
        if between.any():
            _, of_groups, own = self._by_groups(factors)
            meat, diagonal = (
                meat + between[..., None] * of_groups,
                diagonal + between * own,
            )
        inverses = factors.inverses
        if meat.any():
            inverses = inverses + inverses @ meat @ inverses
        return factors.with_inverses(inverses, diagonal)

    def _by_groups(self, factors: SplitFactors) -> tuple[Array, Array, Array]:
        if factors not in self._sums:
            assert self.clusters is not None, "only groups have sums"
            self._sums[factors] = self.scatter.by_groups(factors, self.clusters)
        return self._sums[factors]

    @cached_property
    def by_model(self) -> SplitFactors:
        """The covariances if the loss's own variance function holds."""
        if not self._is_observed:
            return self.factors
        return self._sandwich(self.plain.factors, False, self._between)

    @property
    def by_rows(self) -> SplitFactors:
        """The same if the groups have no effects."""
        return self._sandwich(self.plain.factors, False, 0 * self._between)

    @cached_property
    def by_clusters(self) -> SplitFactors:
        """The covariances under any correlation within the groups, if they are many."""
        assert self.clusters is not None, "it is for groups"
        factors, penalty = self.plain.factors, self.penalty.copy()
        penalty[self.clusters.columns] = 0  # the errors include the groups' effects
        hessian, inverses = factors.hessian, factors.inverses
        eliminated = factors.eliminated * np.sqrt(penalty[hessian.levels, None])
        meat = self._by_groups(factors)[0] + np.diag(penalty[hessian.joint])
        meat += eliminated.swapaxes(1, 2) @ eliminated
        return self.factors.with_inverses(inverses @ meat @ inverses)

    @property
    def roots(self) -> Array:
        """Matrices whose products with their transposes are the joint covariances."""
        return upper_factors(self.factors.inverses, 0.0, _JITTER).swapaxes(1, 2)

    def variances(self, columns: Array) -> Array:
        """Return those of some coefficients."""
        return np.asarray(np.max([f.variances[:, columns] for f in self._factors], 0))

    def covariance(self, columns: Array) -> Array:
        """Return that of some coefficients."""
        widest = max(self._factors, key=lambda f: f.variances[:, columns].sum())
        return widest.covariance(columns)

    def spread(self, levels: Array) -> Array:
        """Return each output's variance of a level that no row has.

        It is the others' expected square, as the folds can hardly tell their penalty.
        """
        coef = self.plain.coef[:, levels]
        errors = self.plain.factors.variances[:, levels].mean(axis=1)
        spread = np.square(coef).mean(axis=1) + self.dispersions * errors
        if self.clusters and levels[0] in self.clusters.columns:
            # Under a log link, what the fit left out shows as a variance of factors.
            rest = self.dispersions * self._between
            is_log = self.scatter.state.curvature.loss.family.link is Link.LOG
            spread += np.log1p(rest) if is_log else rest
        return np.asarray(spread)

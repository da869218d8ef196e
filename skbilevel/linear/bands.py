"""The covariance behind the bands of an additive model's terms, and tests of those."""

from __future__ import annotations

import numpy as np
from scipy.special import chdtrc

from skbilevel.linear.data_fit import RowState
from skbilevel.linear.design import Design
from skbilevel.linear.factors import upper_factors
from skbilevel.linear.laplace import Posterior
from skbilevel.linear.schur import MANY_LEVELS, SplitFactors, SplitHessian
from skbilevel.optim.arrays import Array

# The rows cannot rule out a part whose strongest column has this much curvature for
# each unit of penalty. So the bands allow for one, however great its penalty is.
_UNDETECTABLE = 2.0
# So many wide categories are each eliminated in turn.
_MAX_CATEGORIES = 3
# A small residual may be luck or leverage, so it lowers a row's noise only by this
# share.
_OWN_NOISE = 0.9
# A test is most powerful against parts of this much curvature for each unit of penalty.
_TESTED_STRENGTH = 10.0
_BATCH_ROWS = 2048
_JITTER = 1e-10


class Bands:
    """Covariances for a dispersion of 1, with a first axis as in `SplitHessian`.

    A regressor's are sandwich estimates, which allow for noise that is uneven.
    """

    def __init__(
        self, posterior: Posterior, state: RowState, groups: Array, counts: Array
    ) -> None:
        model, hessian, curvature = (
            posterior.model,
            posterior.model.hessian,
            state.curvature,
        )
        strongest = np.zeros(groups.max() + 1)
        np.maximum.at(
            strongest, groups, (posterior.penalty > 0) * hessian.diagonal.mean(0)
        )
        self._strongest = strongest = strongest[groups]
        most = np.where(strongest > 0, strongest / _UNDETECTABLE, np.inf)
        self.penalty = np.minimum(posterior.penalty, most)
        self._plain = model.posterior(self.penalty)
        # A column that is constant within the levels of a category is as uncertain as
        # those, which shows only where that category is eliminated.
        self._factors = [self._plain.factors] + [
            SplitFactors(
                SplitHessian.of(curvature, self.penalty, [own, *hessian.categories]),
                self.penalty,
            )
            for own in hessian.categories[1:_MAX_CATEGORIES]
        ]
        design, weights = curvature.design, curvature.weights
        if not curvature.loss.family.has_known_dispersion:
            excess = _relative_noise(state, counts) - 1
            excess = np.maximum(excess, _OWN_NOISE * excess)
            self._factors = [_sandwich(each, design, excess) for each in self._factors]
        self.factors = self._factors[0]
        #: Each output's multiple of the covariances.
        self.dispersions = model.free_share * posterior.dispersions
        # As Marra and Wood advise, a band includes the variance of the mean margin.
        # Otherwise it would shrink to a point where a line crosses zero.
        means = design.pull_back(weights[None] / weights.sum()) * design.intercept
        solved = self.factors.solve(means.repeat(len(hessian.grams), axis=0))
        self.level_variances = self.dispersions * (solved * means).sum(axis=(1, 2))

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

    def prior_variance(self, column: int) -> Array:
        """Return each output's variance of a coefficient of which no row tells."""
        return np.asarray(self.dispersions / (self.penalty[column] or np.inf))

    def p_value(self, columns: Array) -> float:
        """Test that some columns have no effect, given the others.

        This is a score test of a variance component, with Satterthwaite's
        approximation. Its weights do not depend on the columns' tuned penalties.
        """
        plain, penalty = self._plain, self.penalty[columns]
        ridge = self._strongest[columns] / _TESTED_STRENGTH + np.finfo(float).tiny
        coef = (
            plain.coef[:, columns]
            / np.sqrt(self.dispersions / plain.model.free_share)[:, None]
        )
        if len(columns) > MANY_LEVELS and not plain.model.hessian.joint[columns].any():
            precisions = 1 / plain.factors.variances[:, columns]
            information = (precisions - penalty).clip(0)
            statistic = (np.square(precisions * coef) / (information + ridge)).sum()
            shares = information / (information + ridge)
            mean, squares = shares.sum(), np.square(shares).sum()
        else:
            precisions = np.linalg.inv(plain.factors.covariance(columns))
            spread = precisions @ self.factors.covariance(columns) @ precisions
            weights = np.linalg.inv(precisions + np.diag(ridge - penalty))
            scores = precisions @ coef[..., None]
            statistic = (scores * (weights @ scores)).sum()
            shares = weights @ (spread - np.diag(penalty))
            mean, squares = (
                np.einsum("bii", shares).sum(),
                (shares * shares.swapaxes(1, 2)).sum(),
            )
        if not min(mean, squares) > 0:
            return 1.0
        return float(
            chdtrc(plain.multiplicity * mean**2 / squares, statistic * mean / squares)
        )


def _relative_noise(state: RowState, counts: Array) -> Array:
    """Return each row's squared gradient over its curvature, with a mean of 1."""
    data_fit, weighted = state.data_fit, state.curvature.weighted[0]
    gradients = (
        data_fit.loss.gradient(state.image, data_fit.target)[0] * data_fit.weights
    )
    squares = np.square(gradients) / np.maximum(counts, 1)
    totals = squares.sum(axis=1, keepdims=True)
    shares = np.divide(squares, totals, out=np.zeros_like(squares), where=totals > 0)
    shares = shares.mean(axis=0, keepdims=True) if len(weighted) == 1 else shares
    expected = weighted / weighted.sum(axis=1, keepdims=True)
    return np.asarray(
        np.divide(shares, expected, out=np.ones_like(shares), where=expected > 0)
    )


def _sandwich(factors: SplitFactors, design: Design, excess: Array) -> SplitFactors:
    """Add to the joint covariances what each row's excess of noise contributes."""
    hessian, meat = factors.hessian, np.zeros_like(factors.hessian.grams)
    (rows, weights), (joint,) = hessian.sample, np.nonzero(hessian.joint)
    design = design if isinstance(rows, slice) else design.rows(rows)
    weights, is_level = weights * excess[:, rows], np.zeros(design.n_features, bool)
    is_level[hessian.levels] = True
    for top in range(0, design.n_rows, _BATCH_ROWS):
        batch = slice(top, top + _BATCH_ROWS)
        features = design.transposed(batch, joint, np.float64)
        for gram, own, eliminated in zip(
            meat, weights[:, batch], factors.eliminated, strict=True
        ):
            rest = features
            if is_level.any():
                levels = design.rows(batch).columns(is_level).uncentred()
                rest = features - levels.margins(eliminated[None])[0]
            for sign in (1, -1):
                rooted = rest[:, sign * own > 0] * np.sqrt(np.abs(own[sign * own > 0]))
                gram += sign * (rooted @ rooted.T)
    inverses = factors.inverses
    return factors.with_inverses(inverses + inverses @ meat @ inverses)

"""Tests that some columns of an additive model have no effect, given the others.

It is a score test of a variance component, with Satterthwaite's approximation to the
null distribution. Its weights do not depend on the columns' tuned penalties.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc

from skbilevel.linear.bands import Bands
from skbilevel.linear.scatter import information
from skbilevel.linear.schur import MANY_LEVELS, SplitFactors
from skbilevel.optim.arrays import Array

# Nearer to 1, a p-value would outweigh a small one when they are combined.
_LEAST_P, _MOST_P = 1e-300, 0.99
# A fit that leaves a term fewer degrees of freedom than this is the null model itself.
_AS_ZERO = 0.25
_TINY = float(np.finfo(float).tiny)


class Borrowed(NamedTuple):
    """Other columns, a share of whose effect counts as that of the tested ones."""

    columns: Array
    #: What each of them adds to each tested coefficient.
    shares: Array
    #: The covariance of the error in what they add.
    noise: Array


class Outcome(NamedTuple):
    """What a test found."""

    p_value: float
    #: By how much the groups' residuals raised the variance over that of the bands.
    inflation: float = 1.0


class _Scores(NamedTuple):
    """Those of the tested columns, with a first axis for the outputs or their Hessians.

    The second is for sets of columns that are independent, as a wide category's are.
    """

    scores: Array
    information: Array
    #: Their covariance under each account of the noise, on one more first axis.
    covariances: Array
    #: Those of the tested effects, which are `mixing` times the coefficients of `read`.
    precisions: Array
    columns: Array
    read: Array
    mixing: Array


class TermTests:
    """The tests of one fitted model, given each column's degrees of freedom."""

    def __init__(self, bands: Bands, freedoms: Array) -> None:
        self._freedoms = freedoms
        self._bands, plain, scatter = bands, bands.plain, bands.scatter
        state, (rows, copies) = scatter.state, scatter.sample
        design, self._loss = state.curvature.design, state.curvature.loss
        self._design = design if isinstance(rows, slice) else design.rows(rows)
        self._weights = state.curvature.weights[0, rows] * copies
        self._margins = state.image[..., rows]
        self._target = state.data_fit.target[:, rows]
        # What the kurtosis of the observations leaves in each column's score.
        variances = scatter.by_weight[None] / scatter.by_weight.max()
        fourths = design.moment(np.square(variances) / scatter.counts, 4)[0]
        seconds = design.moment(variances, 2)[0]
        self._kurtoses = scatter.kurtosis * fourths / (np.square(seconds) + _TINY)
        self._scales = np.sqrt(bands.dispersions / plain.model.free_share)[:, None]

    def run(
        self, columns: Array, strengths: Sequence[Array], borrowed: Borrowed | None
    ) -> Outcome:
        """Test some columns against each alternative, and combine the results.

        In an alternative, the strongest column of each part has so much curvature for
        each unit of penalty.
        """
        bands, clusters = self._bands, self._bands.clusters
        variants, n_free = [bands.factors, bands.by_model], bands.scatter.n_free
        if self._loss.family.has_known_dispersion:
            n_free = np.inf
        if clusters and columns[0] in clusters.columns:
            variants = [bands.by_rows]
        elif clusters:
            variants, n_free = [*variants, bands.by_clusters], clusters.n_groups - 1
        own, p_values, inflation = self._scores(columns, borrowed, variants), [], 1.0
        for each in strengths:
            statistic, weights = self._statistic(
                own, each / bands.strongest[columns].clip(_TINY)
            )
            shares = weights @ own.covariances
            diagonals = np.einsum("...ii->...i", shares).reshape(
                len(shares), -1, len(columns)
            )
            means = diagonals.sum(axis=(1, 2))
            squares = (shares * shares.swapaxes(3, 4)).sum(axis=(1, 2, 3, 4))
            squares += (np.square(diagonals) @ self._kurtoses[columns]).sum(axis=1) / 2
            # Neither the model of the noise nor the residuals may speak against it.
            p_values.append(
                max(
                    _tail(statistic, bands.plain.multiplicity, *moments, n_free)
                    for moments in zip(means, squares, strict=True)
                )
            )
            if len(means) > 2 and means[0] > 0:
                inflation = max(inflation, means[2] / means[0])
        return Outcome(_combined(p_values), inflation)

    def _scores(
        self, columns: Array, borrowed: Borrowed | None, variants: list[SplitFactors]
    ) -> _Scores:
        """Work the scores at zero out from the posterior, by taking the prior off."""
        plain, hessian = self._bands.plain, self._bands.plain.model.hessian
        is_wide = len(columns) > MANY_LEVELS and not hessian.joint[columns].any()
        n_sets, size = (len(columns), 1) if is_wide else (1, len(columns))
        read, mixing, noise = columns, np.eye(size), np.zeros(1)
        if borrowed and not is_wide:
            read = np.append(columns, borrowed.columns)
            mixing, noise = np.hstack([mixing, borrowed.shares]), borrowed.noise

        def mixed(factors: SplitFactors) -> Array:
            if is_wide:
                return np.asarray(factors.variances[:, read, None, None])
            return np.asarray(mixing @ factors.covariance(read)[:, None])

        joint = mixed(plain.factors)
        precisions = np.linalg.inv(joint @ mixing.T + noise)
        pulls = precisions @ joint[..., :size]
        penalty = self._bands.penalty[columns].reshape(n_sets, 1, size)
        prior = pulls * penalty @ pulls.swapaxes(2, 3)
        coef = plain.coef[:, read] / self._scales
        covariances = [
            precisions @ (mixed(factors) @ mixing.T + noise) @ precisions - prior
            for factors in variants
        ]
        return _Scores(
            precisions @ mixing @ coef.reshape(len(coef), n_sets, -1, 1),
            precisions - prior,
            np.array(covariances),
            precisions,
            columns,
            read,
            mixing,
        )

    def _statistic(self, own: _Scores, variances: Array) -> tuple[float, Array]:
        """Return it and its weights, given the prior variances of the alternative."""
        roots = np.sqrt(variances).reshape(*own.scores.shape[1:])
        both = roots * roots.swapaxes(1, 2)
        weights = both * np.linalg.inv(both * own.information + np.eye(roots.shape[1]))
        best = weights @ own.scores
        statistic = float((own.scores * best).sum())
        is_null = self._freedoms[own.read].sum() < _AS_ZERO
        if statistic > 0 and not (is_null or self._loss.is_quadratic):
            prior = statistic - float((best * (own.information @ best)).sum())
            statistic *= self._at_null(own, best, max(prior, 0.0))
        return statistic, weights

    def _at_null(self, own: _Scores, best: Array, prior: float) -> float:
        """Return the score statistic at the null model, over that of the quadratic one.

        The loss was expanded about the fit, which under separation is far from there.
        The two are compared on the line from the null model to the best alternative.
        """
        bands, plain = self._bands, self._bands.plain
        steps = np.zeros((2, *plain.coef.shape))
        moves = own.mixing.T @ np.stack([own.scores, own.precisions @ best])
        steps[..., own.read] = moves.reshape(*steps.shape[:2], -1) * self._scales
        to_null, line = (plain.factors.solve_outputs(step) for step in steps)
        to_null = plain.coef - to_null - plain.model.coef
        change, along = self._design.margins(np.stack([to_null.T, line.T]))[:, None]
        loss, margins = self._loss, self._margins
        weights = self._weights * along
        curvature = loss.curvature(margins, self._target)
        line[:, own.columns] = 0
        prior *= np.square(self._scales).mean()
        prior += (np.square(line) @ bands.penalty).sum()
        slope = prior + (weights * loss.apply_curvature(curvature, along)).sum()
        ends = (margins, margins + change)
        near, far = (loss.gradient(each, self._target) for each in ends)
        rest = (weights * (far - near - loss.apply_curvature(curvature, change))).sum()
        near, far = (
            prior + (weights * along * information(loss, m)).sum() for m in ends
        )
        return float(np.square(1 - rest / slope) * near / far)


def _combined(p_values: Sequence[float]) -> float:
    """Return one p-value for tests that may be correlated, by the Cauchy rule."""
    if len(p_values) == 1:
        return p_values[0]
    angles = np.pi * np.clip(p_values, _LEAST_P, _MOST_P)
    return float(np.arctan2(1, np.mean(1 / np.tan(angles))) / np.pi)


def _tail(
    statistic: float, copies: float, mean: float, squares: float, n_free: float
) -> float:
    """Return the p-value of a weighted sum of squares, from its weights' moments."""
    if not min(mean, squares) > 0:
        return 1.0
    dof, ratio = copies * mean**2 / squares, statistic / (copies * mean)
    return float(
        chdtrc(dof, dof * ratio) if n_free == np.inf else fdtrc(dof, n_free, ratio)
    )

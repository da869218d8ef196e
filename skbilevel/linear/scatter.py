"""How the gradient of a fitted loss varies, from row to row and from group to group.

A covariance is a sandwich: that variance between two inverse Hessians. A model of the
variance is steady but may be wrong, and the residuals' own squares are the opposite.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from skbilevel.linear.data_fit import RowState
from skbilevel.linear.design import Design
from skbilevel.linear.laplace import Posterior
from skbilevel.linear.losses import ConvexLoss
from skbilevel.linear.schur import RowSample, SplitFactors, sample_rows
from skbilevel.optim.arrays import Array

# No row's variance is taken for less than this share of its curvature, which keeps a
# sandwich positive where the Hessian is approximate.
_LEAST_SHARE = 0.1
# Before its residuals are seen, a level's noise is believed to differ from the model's
# with this variance, as a share of it.
_DOUBT = 0.1
# So many random signs tell what the groups add to a column outside the Gram matrix.
_N_PROBES = 16
_BATCH_ROWS = 2048
_TINY = 1e-300


class Clusters(NamedTuple):
    """Groups of rows whose errors may be correlated."""

    #: The number of each row's group, and how many groups have weight.
    groups: Array
    n_groups: int
    #: The rows' margins, as they were predicted without their own groups.
    margins: Array
    #: The columns that give each group an effect, if there are any.
    columns: Array


def information(loss: ConvexLoss, margins: Array) -> Array:
    """Return the curvature that the loss is expected to have, for a single model."""
    (values,) = loss.diagonal(loss.curvature(margins, loss.predict(margins)[0]))
    if not (loss.family.has_known_dispersion or values.min() > 0):
        return np.ones(values.shape)  # it is flat where the prediction is right
    return np.asarray(np.maximum(values, _TINY))


class Scatter:
    """Variances are over the `dispersions`, with a first axis as in `SplitHessian`."""

    def __init__(self, posterior: Posterior, state: RowState, counts: Array) -> None:
        data_fit, share = state.data_fit, posterior.model.free_share
        self.state, self.counts = state, np.maximum(counts, 1)
        self._hessian, self._penalty = posterior.model.hessian, posterior.penalty
        loss, (weights,) = data_fit.convex_loss, data_fit.weights
        self.weights = state.curvature.weighted[0] / share
        self.gradients = loss.gradient(state.image, data_fit.target)[0] * weights
        used = posterior.degrees_of_freedom.sum() / share / len(self.gradients)
        #: The degrees of freedom of the residuals.
        self.n_free = max(float(counts.sum() - used), 1.0)
        squares = np.square(self.gradients) / self.counts * counts.sum() / self.n_free
        # The weight of each of a row's observations, of which its variance is a power.
        units = np.where(weights > 0, weights / self.counts, 1.0)
        expected, power = information(loss, state.image) * weights, 1.0
        if not loss.family.has_known_dispersion:
            power = _weight_power(squares / units, expected.mean(0) / units, units)
        expected, totals = expected * units**power, self.weights.sum(axis=1)
        factors = np.ones(len(squares))
        if not loss.family.has_known_dispersion:
            factors = (
                squares @ units ** (-1 - power) / (expected @ units ** (-1 - power))
            )
        #: Each output's multiple of the covariances.
        self.dispersions = np.maximum(
            factors * expected.sum(axis=1) / totals,
            _LEAST_SHARE * share * posterior.model.dispersion.least,
        )
        #: The variance of each row's gradient, by the model and by its residual.
        self.expected = expected * (totals / expected.sum(axis=1))[:, None]
        self.observed = self.pooled(squares)
        #: What the weights alone make of those.
        self.by_weight = weights * units**power

    def pooled(self, squares: Array) -> Array:
        """Divide each output's by its dispersion, and average those that are alike."""
        scaled = squares / self.dispersions.reshape(-1, *[1] * (squares.ndim - 1))
        is_alike = len(self.weights) == 1
        return np.asarray(scaled.mean(axis=0, keepdims=True) if is_alike else scaled)

    @cached_property
    def kurtosis(self) -> float:
        """The excess kurtosis of an observation's gradient, which rare events raise."""
        squares = np.divide(
            self.observed,
            self.by_weight,
            out=np.zeros_like(self.observed),
            where=self.by_weight > 0,
        )
        counts = self.counts * (self.by_weight > 0)
        squares /= np.maximum(squares @ counts / counts.sum(), _TINY)[:, None]
        return max(float((np.square(squares) @ counts).mean() / counts.sum()) - 3, 0.0)

    @cached_property
    def sample(self) -> RowSample:
        """Rows that stand for all, with the number of rows that each stands for."""
        hessian, design = self._hessian, self.state.curvature.design
        scales = 1 / (hessian.diagonal.mean(axis=0) + self._penalty + _TINY)
        rows, weights = sample_rows(design, self.expected + _TINY, scales)
        return RowSample(rows, weights[0] / (self.expected[0, rows] + _TINY))

    def group_variances(self, clusters: Clusters) -> Array:
        """Return the variance of a group's effect, by the method of moments."""
        errors, groups = self._errors(clusters), clusters.groups
        sizes = np.bincount(groups, self.weights.mean(axis=0)) + _TINY

        def between_rows(values: Array) -> Array:
            sums = np.array([np.square(np.bincount(groups, v)) for v in values])
            own = [np.bincount(groups, v) for v in np.square(values) / self.counts]
            return np.asarray((sums - own) @ (1 / sizes))

        products = self.pooled(between_rows(errors)).clip(0)
        return np.asarray(products / np.maximum(between_rows(self.weights), _TINY))

    def _errors(self, clusters: Clusters) -> Array:
        """Return the gradients at the margins of new groups, to first order."""
        curvature, change = self.state.curvature, clusters.margins - self.state.image
        response = curvature.loss.apply_curvature(curvature.values, change)
        return np.asarray(self.gradients + response[0] * curvature.weights[0])

    def by_rows(
        self, factors: SplitFactors, shared: Array, *, is_observed: bool
    ) -> tuple[Array, Array]:
        """Return what the rows' variances add to the Gram matrices and to the diagonal.

        Of each variance, `shared` is left to the row's group.
        """
        design, (rows, copies) = self.state.curvature.design, self.sample
        floor = _LEAST_SHARE * self.weights
        excess = np.maximum(self.expected - shared, floor) - self.weights
        meat, diagonal = np.zeros_like(factors.inverses), np.zeros_like(factors.pivots)
        if not is_observed and np.allclose(excess, 0, atol=1e-9 * self.weights.mean()):
            return meat, diagonal
        diagonal[:, : design.n_features] = design.moment(excess, 2)
        index = np.arange(design.n_rows)[rows]
        for batch, features, rests in _batches(factors, design, index):
            own = index[batch]
            if is_observed:
                pivots = factors.pivots[:, factors.hessian.joint].mean(axis=0)
                found = self._moderated(own, _level_leverages(features, pivots))
                found = np.maximum(found - shared[:, own], floor[:, own])
                excess[:, own] = found - self.weights[:, own]
            weights = excess[:, own] * copies[batch]
            for gram, rest, signed in zip(meat, rests, weights, strict=True):
                for sign in (1, -1):
                    is_own = sign * signed > 0
                    rooted = rest[:, is_own] * np.sqrt(sign * signed[is_own])
                    gram += sign * (rooted @ rooted.T)
        return meat, diagonal

    def _moderated(self, rows: Array, leverages: Array) -> Array:
        """Shrink the rows' own variances to the model's, where a level has few rows.

        What is too large to be chance stays. `leverages` are for a unit of variance.
        """
        family = self.state.curvature.loss.family
        has_events = family.is_positive or family.has_known_dispersion
        chance = 2 + has_events * self.kurtosis  # the variance of a squared residual
        expected, observed = self.expected[:, rows], self.observed[:, rows]
        noise = chance * leverages * expected / self.counts[rows]
        by_chance = np.minimum(observed - expected, 2 * chance * expected)
        return np.asarray(observed - by_chance * noise / (noise + _DOUBT))

    def by_groups(
        self, factors: SplitFactors, clusters: Clusters
    ) -> tuple[Array, Array, Array]:
        """Return the summed outer products of the groups' gradients.

        Also return what effects of unit variance add to those, and to the diagonal.
        """
        design, groups = self.state.curvature.design, clusters.groups
        errors = self._errors(clusters) / np.sqrt(self.dispersions)[:, None]
        errors = errors.reshape(len(self.weights), -1, len(groups))
        # For each Gram matrix, the values of the rows that each group sums.
        values = np.concatenate(
            [self.weights[:, None], errors / np.sqrt(errors.shape[1])], axis=1
        )
        meats = np.zeros((2, *factors.inverses.shape))
        order = np.argsort(groups, kind="stable")
        ordered, carried = np.append(groups[order], -1), np.zeros(1)
        for batch, _, rests in _batches(factors, design, order):
            (starts,) = np.nonzero(np.diff(ordered[:-1][batch], prepend=-1))
            sums = np.array(
                [
                    [np.add.reduceat(rest * own, starts, axis=1) for own in by_block]
                    for rest, by_block in zip(
                        rests, values[..., order[batch]], strict=True
                    )
                ]
            )
            sums[..., 0] += carried
            end = min(batch.stop, len(order))
            carried = sums[..., -1] * (ordered[end - 1] == ordered[end])
            sums[..., -1] -= carried  # a group that goes on in the next batch
            products = sums @ sums.swapaxes(2, 3)
            meats += [products[:, 1:].sum(axis=1), products[:, 0]]
        diagonal = np.zeros_like(factors.pivots)
        shape = 0 if factors.hessian.joint.all() else _N_PROBES, groups.max() + 1
        for signs in np.random.default_rng(0).choice([-1.0, 1.0], shape):
            sums = design.pull_back((self.weights * signs[groups])[None])[0].T
            diagonal += np.square(sums) / _N_PROBES
        return meats[0], meats[1], diagonal


def _level_leverages(features: Array, pivots: Array) -> Array:
    """Return each row's greatest leverage in any column that has just two values."""
    low, high = features.min(1, keepdims=True), features.max(1, keepdims=True)
    is_flag = ((features == low) | (features == high)).all(axis=1)
    shares = np.square(features[is_flag]) / pivots[is_flag, None]
    return np.asarray(shares.max(axis=0, initial=0))


def _weight_power(squares: Array, expected: Array, units: Array) -> float:
    """Return from 0, if the weights act as precisions, to 1, if noise ignores them."""
    logs, totals = np.log(units), squares.sum(axis=1, keepdims=True)
    if not (np.ptp(logs[expected > 0]) and totals.all()):
        return 1.0
    logs -= np.average(logs, weights=expected)
    shares = (squares / totals).sum(axis=0)
    found = minimize_scalar(
        lambda power: np.log(shares @ np.exp(-power * logs)),
        bounds=(0, 1),
        method="bounded",
    )
    return float(found.x)


def _batches(
    factors: SplitFactors, design: Design, rows: Array
) -> Iterator[tuple[slice, Array, list[Array]]]:
    """Yield some rows' joint columns, and the same less what their levels explain."""
    hessian = factors.hessian
    is_level = np.isin(np.arange(design.n_features), hessian.levels)
    for top in range(0, len(rows), _BATCH_ROWS):
        batch = slice(top, top + _BATCH_ROWS)
        features = design.transposed(rows[batch], np.flatnonzero(hessian.joint), float)
        rests = [features] * len(factors.eliminated)
        if is_level.any():
            levels = design.rows(rows[batch]).columns(is_level).uncentred()
            rests = [features - levels.margins(e[None])[0] for e in factors.eliminated]
        yield batch, features, rests

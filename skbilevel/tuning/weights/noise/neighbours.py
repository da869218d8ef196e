"""Tells wrong labels from a border between classes that a linear model cannot follow.

Both leave rows that the model places firmly in another class. But noise strikes rows
one by one, whereas rows beyond a bend of the border lie among others of their label.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse
from scipy.spatial import KDTree

from skbilevel.linear.design import Design
from skbilevel.optim.arrays import Array
from skbilevel.tuning.data.dealing import distinct_ranks
from skbilevel.tuning.weights.noise.evidence import as_counts
from skbilevel.tuning.weights.noise.labels import Labelled, NoiseModel

# Neighbours are found in this many random directions. In many more a tree is slow, and
# with many columns a linear model has few bends to miss.
_N_DIRECTIONS = 8
# Enough to outvote a third of wrong labels, and still local among hundreds of rows.
_N_NEIGHBOURS = 15
# They are drawn from at most this many points, and may be this share further away than
# the nearest. Both keep the search far cheaper than a fit.
_MAX_POINTS = 10_000
_DISTANCE_SLACK = 1.0
# A column whose deviation is below this share of its mean is constant but for rounding.
_CONSTANT_COLUMN = 1e-12
# A unanimous vote moves a calibrated logit by at most this much,
_MAX_VOTE = 12.0
# and only if votes gain this much log-likelihood, as chance does once in 400 times.
_MIN_GAIN = 4.0
# No vote could overturn a linear model far from its border. So each class's logit is
# also tried within this distance of the greatest, where a clear vote reaches it.
_MAX_DEFICITS = (np.inf, _MAX_VOTE / 4)


def project(design: Design, weights: Array) -> Array:
    """Return the rows' coordinates along fixed directions in standardised columns."""
    centred = design.with_intercept().centred(weights)
    deviations = np.sqrt(centred.moment(weights[None] / weights.sum(), 2)[0])
    draws = np.random.default_rng(0).normal(size=(design.n_features, _N_DIRECTIONS))
    directions = np.linalg.qr(draws)[0]
    is_varied = deviations > _CONSTANT_COLUMN * np.abs(centred.offset)
    directions[is_varied] /= deviations[is_varied, None]
    directions[~is_varied] = 0.0
    coef = np.vstack([directions, np.zeros(directions.shape[1])])
    return np.asarray(centred.margins(coef[None])[0].T)


class Neighbours(NamedTuple):
    """Weighted means of the rows at each point, and of the points near each row."""

    at_points: sparse.csr_array
    near_rows: sparse.csr_array

    @classmethod
    def of(cls, points: Array, weights: Array) -> Neighbours:
        """Find the neighbours of rows of positive weight. Copies are no neighbours."""
        keys = points.sum(axis=1)
        places = distinct_ranks(keys - keys.min() + np.ptp(keys))
        distinct = points[np.unique(places, return_index=True)[1]]
        shares = weights / np.bincount(places, weights)[places]
        at_points = sparse.csr_array((shares, (places, np.arange(len(places)))))
        numbers = np.arange(len(distinct))
        pool = numbers[:: 1 + len(numbers) // _MAX_POINTS]
        ranks = np.arange(min(_N_NEIGHBOURS + 1, len(pool))) + 1
        near = pool[KDTree(distinct[pool]).query(distinct, ranks, _DISTANCE_SLACK)[1]]
        values = (near != numbers[:, None]) / _N_NEIGHBOURS
        entries = values.ravel(), (np.repeat(numbers, len(ranks)), near.ravel())
        near_points = sparse.csr_array(entries, shape=(len(numbers),) * 2)
        return cls(at_points, near_points[places])

    def correction(self, model: NoiseModel, rows: Labelled) -> Array:
        """Return what to add to the logits, where nearby labels depart from them."""
        logits, codes, weights = rows
        expected = model.transition.T @ model.true_probabilities(logits)
        residuals = (codes == np.arange(len(logits))[:, None]) - expected
        votes = (self.near_rows @ (self.at_points @ residuals.T)).T / model.slope
        counts = as_counts(weights, logits[0] + np.pi * codes)
        chances = model.transition[:, codes]

        calibrated = model.slope * logits + model.bias[:, None]
        deficits = (calibrated.max(axis=0) - calibrated) / model.slope

        def loss(size: float, lift: Array | float) -> float:
            joint = model.true_probabilities(logits + lift + size * votes) * chances
            return float(-np.log(joint.sum(axis=0) + np.finfo(float).tiny) @ counts)

        lifts = [np.maximum(deficits - most / model.slope, 0) for most in _MAX_DEFICITS]
        options = {"bounds": (0, _MAX_VOTE), "method": "bounded"}
        fits = [optimize.minimize_scalar(loss, args=(v,), **options) for v in lifts]
        best, lift = min(zip(fits, lifts, strict=True), key=lambda each: each[0].fun)
        gain = min(loss(0, 0.0), loss(0, lift)) - best.fun
        return np.asarray((lift + best.x * votes) * (gain > _MIN_GAIN))

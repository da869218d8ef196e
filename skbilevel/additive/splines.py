"""Penalised splines, in a basis that turns their penalty into a plain ridge.

A penalty on the second differences of B-spline coefficients is a Gaussian prior on
curves. The columns here are that prior's principal components over the training rows
(the basis of Demmler and Reinsch). They are uncorrelated, and the wigglier ones are
smaller, so equal penalties on all of them smooth the curve.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy.interpolate import BSpline
from scipy.special import ndtri

from skbilevel.optim.arrays import Array

DEGREE = 3
# The leading components of this many more B-splines depend little on where knots lie.
_EXTRA_SPLINES = 5
# The components are computed on this many points, or on so many for each B-spline.
_GRID_SIZE, _POINTS_PER_SPLINE = 128, 8
# A component with less than this share of the first one's variance is rounding. That of
# the k-th is about 1 / k**4, so a large basis allows for this share of that.
_MIN_VARIANCE, _MIN_SHARE_OF_USUAL = 1e-10, 1e-3
# Of more B-splines than this, some in the tails have next to no rows. So that they
# count, this share of the rows is taken to be spread over all of them.
_MANY_SPLINES, _STRAY_SHARE = 64, 0.01
#: Beyond this many columns, the least of them would be rounding.
MAX_N_BASIS = 400
# Keeps the normal scores of rows with next to no weight finite.
_MIN_RANK = 1e-9


def fit_curve(values: Array, shares: Array, n_basis: int) -> tuple[Array, Array]:
    """Return the knots, and the B-spline coefficients of each column.

    `values` are distinct and sorted, and `shares` are their weights, which add up to 1.
    """
    ranks = np.cumsum(shares) - shares / 2
    warped = warp(values, ranks)
    even_knots, prior, slope = _prior(min(n_basis + _EXTRA_SPLINES, len(values) + 2))
    knots = np.interp(even_knots, warped, values)
    values, shares = _binned(values, shares, warped, len(prior))
    splines = BSpline.construct_fast(knots, np.eye(len(prior)), DEGREE)(values)
    means = shares @ splines
    gram = (splines - means).T @ (shares[:, None] * (splines - means))
    if _MANY_SPLINES < len(prior) <= len(values):
        gram += _STRAY_SHARE * (np.eye(len(prior)) - 1 / len(prior)) / len(prior)
    # The penalty leaves a line in the warped values free. It gets as much variance as
    # all the bends together, which makes a logarithm as likely as a hump.
    slope = slope / np.sqrt(slope @ gram @ slope)
    prior = prior - np.outer(slope, slope @ gram @ prior)
    prior = np.column_stack([prior / np.sqrt(np.vdot(prior, gram @ prior)), slope])
    return knots, _components(prior, gram, means, n_basis)


def fit_cycle(phases: Array, shares: Array, n_basis: int) -> tuple[Array, Array]:
    """Do the same for a periodic curve of `phases`, which lie from 0 to 1."""
    size = n_basis + _EXTRA_SPLINES
    phases, shares = _binned(phases, shares, phases, size)
    knots = np.arange(-DEGREE, size + DEGREE + 1) / size
    ring = np.eye(size)
    differences = np.roll(ring, 1, 0) - 2 * ring + np.roll(ring, -1, 0)
    # The last B-splines repeat the first ones.
    prior = np.linalg.pinv(differences, 1e-10)[np.arange(size + DEGREE) % size]
    splines = BSpline.construct_fast(knots, np.eye(size + DEGREE), DEGREE)(phases)
    means = shares @ splines
    gram = (splines - means).T @ (shares[:, None] * (splines - means))
    return knots, _components(prior, gram, means, n_basis)


def warp(values: Array, ranks: Array) -> Array:
    """Map the values to the range from 0 to 1 in which the knots are evenly spaced.

    It is the mean of three scales. Ranks put knots where the rows are, normal scores
    keep some for the tails, and the values themselves bridge wide gaps.
    """
    scores = ndtri(np.clip(ranks, _MIN_RANK, 1 - _MIN_RANK))
    scales = [(s - s[0]) / (s[-1] - s[0] or 1.0) for s in (ranks, scores, values)]
    return np.asarray(sum(scales) / len(scales))


def _binned(
    values: Array, shares: Array, places: Array, n_splines: int
) -> tuple[Array, Array]:
    """Merge the sorted values whose `places`, from 0 to 1, are in one bin."""
    if len(values) <= (size := max(_GRID_SIZE, _POINTS_PER_SPLINE * n_splines)):
        return values, shares
    starts = np.unique(np.searchsorted(places, np.arange(size) / size))
    starts = starts[starts < len(values)]
    totals = np.add.reduceat(shares, starts)
    return np.add.reduceat(shares * values, starts) / totals, totals


@cache
def _prior(n_splines: int) -> tuple[Array, Array, Array]:
    """Return even knots, a square root of the prior's covariance, and a line."""
    inner = np.linspace(0, 1, n_splines - DEGREE + 1)
    knots = np.pad(inner, DEGREE, mode="edge")
    # The coefficients of a line are these means of knots, Greville's abscissae.
    line = np.convolve(knots[1:-1], np.ones(DEGREE) / DEGREE, "valid")
    slopes = np.diff(np.eye(n_splines), axis=0) / np.diff(line)[:, None]
    bends = np.diff(slopes, axis=0) / np.sqrt(line[2:] - line[:-2])[:, None]
    return knots, np.linalg.pinv(bends), line


def _components(prior: Array, gram: Array, means: Array, n_basis: int) -> Array:
    """Return the leading components, centred, with variances that add up to 1."""
    variances, axes = np.linalg.eigh(prior.T @ gram @ prior)
    least = min(_MIN_VARIANCE, _MIN_SHARE_OF_USUAL / len(prior) ** 4)
    count = min(n_basis, int((variances > least * variances[-1]).sum()))
    coefs = prior @ axes[:, : -count - 1 : -1] / np.sqrt(variances.sum())
    coefs -= means @ coefs  # B-splines add up to 1
    # Any fixed rule for the signs makes the folds' columns alike.
    signs = np.sign(np.exp(np.arange(len(coefs))) @ coefs)
    return np.ascontiguousarray(coefs * np.where(signs, signs, 1))

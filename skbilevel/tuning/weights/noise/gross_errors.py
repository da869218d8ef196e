"""Tells a regression's gross errors from a long tail, rare counts or a rare category.

A large residual alone proves nothing: dropping the long tail of a skewed target would
bias every prediction. So residuals count as errors only beyond a gap, where the tail
thins out or stops falling, or if both tails are heavy alike.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincc, rel_entr

from skbilevel.linear.design import Design
from skbilevel.linear.losses import ConvexLoss
from skbilevel.optim.arrays import Array
from skbilevel.tuning.weights.noise.evidence import as_counts, weighted_quantile

# The first quartile and the median of |z| for a standard normal z.
_NORMAL_QUARTILE = 0.3186
_NORMAL_MEDIAN = 0.6745
# Within this many robust deviations, even a clean tail may fall slowly.
_BULK = 2.0
# A gap is a span of at least a factor of 2 in the size of the residuals,
_GAP_WIDTH = math.log(2)
# over which their tail falls more slowly than this power. Any tail with a finite mean
# falls faster than the power 1 in the end.
_MAX_GAP_EXPONENT = 0.4
# The chance of a gap, or of a category of outliers, below which it is not put down to
# luck.
_SIGNIFICANCE = 0.005
_MIN_SURPRISE = -math.log(_SIGNIFICANCE)
# Errors that overlap the tail leave no empty span, but the exponent is less than this,
_MAX_PLATEAU_EXPONENT = 0.8
# and has dropped to this share of what it was, or the rows to this share of a peak on
# either side. In the usual distributions the exponent grows and there is one peak.
_PLATEAU_DROP = 0.8
# This share of a side's rows must lie before its gap, or the gap is no tail's.
_MIN_BULK_SHARE = 0.25
# Both tails are heavy if this share of the rows lie beyond this many deviations, which
# is more than Student's t with three degrees of freedom has there,
_HEAVY_SHARE = 0.025
_HEAVY_DEVIATIONS = 4.0
# and the lighter tail has this share of them, so that dropping both adds little bias.
_MIN_TAIL_SHARE = 0.25
# A second mode of the target lies within this many deviations, and has this share of
# its rows in the half with the nearer predictions, where errors have only a half.
_MAX_MODE_DEVIATIONS = 10.0
_MIN_MODE_SHARE = 0.7
# One row cannot show that its category explains it; this stands for two or more.
_MIN_CATEGORY_ROWS = 1.5
# A variance is at least that at this share of a low, robust estimate of the mean.
_MIN_MEAN = 0.25
# Residuals of this many deviations lie below every window.
_NEGLIGIBLE = 0.1
_TINY = 1e-300


class Target(NamedTuple):
    """One output of a regression, with what its ties say about its scale."""

    values: Array
    weights: Array
    #: The weights without the rows of the commonest value. A model that predicts that
    #: value, often zero, has a median error of nearly nothing.
    varied: Array
    #: Half the usual step between values. No error is measured more finely.
    resolution: float

    @classmethod
    def of(cls, values: Array, weights: Array) -> Target:
        """Describe the values of positive weight."""
        is_used = weights > 0
        distinct, places = np.unique(values[is_used], return_inverse=True)
        if len(distinct) < 2:
            return cls(values, weights, weights, 0.0)
        totals = np.bincount(places, weights[is_used])
        steps = np.diff(distinct)
        nearest = np.minimum(np.append(steps, np.inf), np.append(np.inf, steps))
        varied = weights * (values != distinct[totals.argmax()])
        return cls(values, weights, varied, weighted_quantile(nearest, totals, 0.5) / 2)

    def residuals(self, loss: ConvexLoss, margins: Array) -> Array:
        """Return the Pearson residuals, in robust standard deviations.

        The first quartile gives the deviation, since errors may be half of the rows
        that are not zero.
        """
        predictions = loss.predict(margins)
        # A GLM that has seen few events predicts next to nothing for most rows.
        quartile = weighted_quantile(np.abs(self.values), self.varied, 0.25)
        least = _MIN_MEAN * quartile * self.varied.sum() / self.weights.sum()
        variances = loss.family.variance(np.maximum(predictions, least))
        return self._standardise(self.values - predictions, variances)

    def deviations(self) -> Array:
        """Return the residuals about the median, which need no model."""
        median = weighted_quantile(self.values, self.weights, 0.5)
        return self._standardise(self.values - median, np.ones(len(self.values)))

    def _standardise(self, errors: Array, variances: Array) -> Array:
        spreads = np.sqrt(np.maximum(variances, _TINY))
        sizes = np.maximum(np.abs(errors), self.resolution) / spreads
        deviation = weighted_quantile(sizes, self.varied, 0.25) / _NORMAL_QUARTILE
        return np.asarray(errors / spreads / (deviation or math.inf))


def find_gross_errors(target: Target, residuals: Array) -> Array:
    """Return 1 for each value that is far too high, -1 if too low, and else 0."""
    sizes, signs = np.abs(residuals), np.sign(residuals)
    if not sizes.any():
        return np.zeros(len(sizes))
    counts = as_counts(target.weights, residuals + math.pi * target.values)
    limits = np.full(len(sizes), _heavy_tails(residuals, counts, target.varied))
    for sign in (-1, 1):
        side = (signs != -sign) & (counts > 0)
        gap = _gap(sizes[side], counts[side])
        limits[signs == sign] = np.minimum(limits[signs == sign], gap)
    return np.asarray(signs * (sizes > limits))


def _heavy_tails(residuals: Array, counts: Array, varied: Array) -> float:
    """Return where both tails begin, if they are heavy alike, and else infinity."""
    median = weighted_quantile(np.abs(residuals), varied, 0.5)
    limit = _HEAVY_DEVIATIONS * max(median / _NORMAL_MEDIAN, 1)
    tails = [counts[sign * residuals > limit].sum() for sign in (-1, 1)]
    is_heavy = sum(tails) - math.sqrt(sum(tails)) > _HEAVY_SHARE * counts.sum()
    return limit if is_heavy and min(tails) > _MIN_TAIL_SHARE * sum(tails) else math.inf


def _gap(sizes: Array, counts: Array) -> float:
    """Return the size beyond which one side's residuals are errors, or infinity."""
    order = np.argsort(sizes)
    logs = np.log(np.maximum(sizes[order], _NEGLIGIBLE))
    counts, limit = counts[order], math.inf
    # Errors of one kind may hide nearer ones of another.
    while len(logs) > 1 and (cut := _cut(logs, counts)) < math.inf:
        logs, counts, limit = logs[logs <= cut], counts[logs <= cut], math.exp(cut)
    return limit


class _Windows(NamedTuple):
    """Spans of the log size, with how many rows end in each and how much they cover.

    The ratio of the two is the hazard rate, which is the local exponent of the tail.
    """

    inside: Array
    length: Array

    @classmethod
    def of(cls, logs: Array, counts: Array, low: Array, high: Array) -> _Windows:
        mass, moment = (np.append(0, np.cumsum(v)) for v in (counts, counts * logs))
        first, last = np.searchsorted(logs, [low, high], side="right")
        inside = mass[last] - mass[first]
        covered = moment[last] - moment[first] - low * inside
        length = covered + (high - low) * (mass[-1] - mass[last])
        return cls(inside, np.maximum(length, _TINY))

    def has_fewer_than(self, expected: Array) -> Array:
        """Tell where so few rows are beyond a Poisson distribution's luck."""
        chance = gammaincc(self.inside + 1, np.maximum(expected, 0))
        return np.asarray(chance < _SIGNIFICANCE)


def _cut(logs: Array, counts: Array) -> float:
    """Return the log size at which the sorted `logs` thin out, or infinity."""
    starts = np.maximum(logs[:-1], 0.0)
    ends = np.maximum(starts + _GAP_WIDTH, np.nextafter(logs[1:], -np.inf))
    is_gap = _is_gap(logs, counts, starts, ends) & (logs[1:] > starts)
    is_gap &= np.cumsum(counts)[:-1] >= _MIN_BULK_SHARE * counts.sum()
    if not is_gap.any():
        return math.inf
    # Far errors make the clean tail look flat too. It ends where the rows are about as
    # few as they get.
    window = _Windows.of(logs, counts, starts, ends)
    inside = np.where(is_gap, window.inside, np.inf)
    first = np.argmax(inside <= inside.min() + 2 * math.sqrt(inside.min() + 1))
    is_near = (starts >= starts[first]) & (starts <= ends[first] + _GAP_WIDTH)
    best = np.argmax(is_near * window.length / (inside + 1))
    return float(starts[best] + logs[best + 1]) / 2


def _is_gap(logs: Array, counts: Array, starts: Array, ends: Array) -> Array:
    """Tell which windows are nearly empty, a plateau of the tail, or a dip in it."""
    window = _Windows.of(logs, counts, starts, ends)
    before = _Windows.of(logs, counts, starts - _GAP_WIDTH, starts)
    exponent = window.inside / window.length
    # A tail goes on falling at least as fast as before, less one standard error.
    fewest = before.inside - np.sqrt(before.inside)
    expected = np.maximum.accumulate(fewest / before.length) * window.length
    is_empty = (
        (exponent < _MAX_GAP_EXPONENT)
        & (ends > math.log(_BULK) + _GAP_WIDTH)
        & window.has_fewer_than(np.maximum(expected, _MAX_GAP_EXPONENT * window.length))
    )
    is_plateau = window.has_fewer_than(_PLATEAU_DROP * expected)
    # Of rare counts, most are ones, which lie two windows below the first.
    lower = _Windows.of(logs, counts, starts - 2 * _GAP_WIDTH, starts - _GAP_WIDTH)
    peaks = np.minimum(
        np.maximum.accumulate(np.maximum(before.inside, lower.inside)),
        np.maximum.accumulate(window.inside[::-1])[::-1],
    )
    is_dip = window.has_fewer_than(_PLATEAU_DROP * (peaks - np.sqrt(peaks)))
    return np.asarray(
        is_empty | ((is_plateau | is_dip) & (exponent < _MAX_PLATEAU_EXPONENT))
    )


def explained_by_the_model(
    target: Target, predictions: Array, residuals: Array, is_outlier: Array
) -> Array:
    """Mark one side's outliers for which the predictions give a reason.

    An ordinary value with an extraordinary prediction shows only that the model
    extrapolates. And errors strike anywhere, whereas a target's own second mode, such
    as top incomes, lies where the model predicts most.
    """
    weights, values = target.weights, target.values
    others = values[~is_outlier & (weights > 0)]
    if not len(others) or not weights[is_outlier].any():
        return is_outlier
    typical = weighted_quantile(residuals, weights * is_outlier, 0.5)
    if abs(typical) < _MAX_MODE_DEVIATIONS:
        counts = as_counts(weights, residuals + math.pi * values)
        is_upper = predictions > weighted_quantile(predictions, weights, 0.5)
        is_toward = is_upper == (typical > 0)
        expected = np.average(is_toward, weights=weights)
        share = np.average(is_toward, weights=weights * is_outlier)
        surprise = counts[is_outlier].sum() * _divergence(share, expected)
        if share > max(expected, _MIN_MODE_SHARE) and surprise > _MIN_SURPRISE:
            return is_outlier
    low, high = others.min(), others.max()
    is_ordinary = (low <= values) & (values <= high)
    return np.asarray(is_ordinary & ((predictions < low) | (predictions > high)))


def _divergence(share: Array | float, expected: Array | float) -> Array:
    """Return the exponent, for each row, of Chernoff's bound on a share's chance."""
    return np.asarray(rel_entr(share, expected) + rel_entr(1 - share, 1 - expected))


def explained_by_a_column(
    design: Design, weights: Array, is_outlier: Array, residuals: Array
) -> Array:
    """Mark the rows of each category in which most rows are outliers, beyond chance.

    A column's moments tell how many rows carry it, and at what value, whatever its
    scale. A line through the column then gives the share of outliers among those.
    """
    shares = weights / weights.sum()
    overall = float(shares @ is_outlier)
    centred = design.with_intercept().centred(weights)
    second, fourth = (centred.moment(shares[None], power)[0] for power in (2, 4))
    covariances = centred.pull_back((shares * (is_outlier - overall))[None, None])
    with np.errstate(divide="ignore", invalid="ignore"):
        slopes = covariances[0, :-1, 0] / second
        n_rows = np.count_nonzero(weights) * second**2 / fourth
        inside = np.minimum(overall + np.abs(slopes) * np.sqrt(fourth / second), 1)
        surprise = n_rows * _divergence(inside, overall)
        is_found = surprise > _MIN_SURPRISE + math.log(design.n_features)
    is_explained = np.zeros(len(weights), dtype=bool)
    for column in np.flatnonzero(
        is_found & (inside > 0.5) & (n_rows > _MIN_CATEGORY_ROWS)
    ):
        line = np.zeros((1, centred.n_columns, 1))
        line[0, column], line[0, -1] = slopes[column], overall
        members = (centred.margins(line)[0, 0] > 0.5) & is_outlier & (weights > 0)
        if members.any():
            is_explained[members] |= before_gap(residuals[members], weights[members])
    return is_explained


def before_gap(residuals: Array, weights: Array) -> Array:
    """Mark the outliers of one kind that are alike, since errors may be among them."""
    sizes = np.abs(residuals) / weighted_quantile(np.abs(residuals), weights, 0.5)
    return np.asarray(sizes <= _gap(sizes, as_counts(weights, sizes)))

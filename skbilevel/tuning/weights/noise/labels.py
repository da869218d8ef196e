"""A noise transition matrix, fitted by maximum likelihood to out-of-fold logits.

The true class has the probabilities ``softmax(slope * logits + bias)``, and the given
label is drawn from its row of the matrix. Wrong labels show as a floor under the
probability of a label, however sure the logits are of another class.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import optimize

from skbilevel.linear.losses import softmax
from skbilevel.optim.arrays import Array
from skbilevel.tuning.weights.noise.evidence import as_counts

# The log odds of a wrong label against the right one: never likelier, or the classes
# could swap names, and at the lower end as good as zero.
_ODDS_BOUNDS = (-14.0, 0.0)
# A fit starts from these odds of any wrong label, and a slope of 1 / deviation.
_FIRST_ODDS = 0.1
# In those units, the probabilities are flat or all but 0 and 1 beyond this log slope.
_MAX_LOG_SLOPE = 5.0
# This keeps the bias of a class with no rows finite.
_MAX_BIAS = 40.0
# The trusted rows may have other class shares, but each bias within about this much.
# With no such tie, a weak signal cannot tell which class the noise has swollen.
_TRUSTED_BIAS_DEVIATION = 0.5
# A linear model is sure and wrong of some right labels too, so trusted rows may seem to
# have this share of real noise. They overrule the noise if they are likelier to have
# all of it, by more than any one row can show.
_APPARENT_SHARE = 1 / 3
# An entry gets a parameter of its own if it exceeds the rest of its row by this much.
_MIN_CONFUSION = 0.1
# The fit runs to rounding, so that its end does not depend on the order of the rows.
_FIT_OPTIONS = {"maxiter": 300, "ftol": 1e-13, "gtol": 1e-7, "maxcor": 30}
_TINY = 1e-300


class Labelled(NamedTuple):
    """Rows' logits, of shape (n_classes, n_rows), their labels and their weights."""

    logits: Array
    codes: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """The calibration of the logits, and the noise on top of it."""

    slope: float
    bias: Array
    #: The probability of the column's label, if the true class is the row's.
    transition: Array
    #: The log-likelihood beyond that of no noise, less a cost for each parameter.
    gain: float = 0.0

    def true_probabilities(self, logits: Array) -> Array:
        """Return the probability of each true class, before the label is seen."""
        calibrated = self.slope * logits + self.bias[:, None]
        return softmax(calibrated.reshape(-1, *logits.shape[-2:])).reshape(logits.shape)

    def posterior(self, logits: Array, codes: Array) -> Array:
        """Return the probability of each true class, given the label too."""
        joint = (self.true_probabilities(logits) + _TINY) * self.transition[:, codes]
        return np.asarray(joint / joint.sum(axis=0))


def fit_noise_model(
    rows: Labelled, trusted: Labelled | None = None, max_noise: float | None = None
) -> NoiseModel:
    """Return the best of no noise, one rate, a few confusions, and a full matrix.

    Trusted rows tell the slope, and so how much of the doubt is overlap of the classes.
    If they show the same floor as the other rows, that is no noise.
    """
    likelihood = _Likelihood(rows, trusted)
    n_classes, n_rows = len(rows.logits), likelihood.n_rows
    is_off = ~np.eye(n_classes, dtype=bool)
    clean = likelihood.maximize(np.full(is_off.shape, -1))
    uniform = likelihood.maximize(np.where(is_off, 0, -1))
    full = likelihood.maximize(_numbered(is_off, 0), uniform)
    # Akaike's cost for the first parameter, and Schwarz's for the others: classes that
    # merely lie close together make single entries look significant.
    extra = 1.0 if n_classes == 2 else math.log(n_rows) / 2
    fits = [(clean, 0.0), (uniform, 1.0), (full, 1 + extra * (is_off.sum() - 1))]
    if n_classes > 2:
        # A confusion also has to be picked from the other entries of its row.
        matrix, choice = full.model.transition, math.log(n_classes - 1)
        if (is_large := _confusions(matrix)).any():
            pattern = np.where(is_off & ~is_large, 0, _numbered(is_large, 1))
            cost = 1 + (extra + choice) * is_large.sum()
            fits.append((likelihood.maximize(pattern, full), cost))
        # Classes that lie close together are confused both ways. The others are more
        # surely noise, and may share one rate.
        if (is_large := _confusions(np.maximum(matrix - matrix.T, 0))).sum() > 1:
            pattern = np.where(is_off, is_large, -1)
            cost = 1 + extra + choice * is_large.sum() + n_classes * math.log(2)
            fits.append((likelihood.maximize(pattern, full), cost))
    best, cost = max(fits, key=lambda each: each[0].value - each[1])
    if trusted is not None and best is not clean:
        some, whole = (
            _Likelihood(rows, trusted, share=share).maximize(best.pattern, best).value
            for share in (_APPARENT_SHARE, 1.0)
        )
        if whole > max(some, best.value) - math.log(_APPARENT_SHARE):
            return clean.model
    wrong = best.model.transition * is_off
    if max_noise is not None and (rates := wrong.sum(axis=1)).max() > max_noise:
        wrong *= np.minimum(max_noise / np.maximum(rates, _TINY), 1)[:, None]
        matrix = wrong + np.diag(1 - wrong.sum(axis=1))
        best = _Likelihood(rows, trusted, matrix).maximize(clean.pattern)
        if best.value - cost <= clean.value:
            return clean.model
    return replace(best.model, gain=best.value - cost - clean.value)


def recalibrate(
    model: NoiseModel, rows: Labelled, trusted: Labelled | None = None
) -> NoiseModel:
    """Fit the slope and the bias of other logits, under the same noise."""
    pattern = np.full(model.transition.shape, -1)
    found = _Likelihood(rows, trusted, model.transition).maximize(pattern)
    return replace(found.model, gain=model.gain)


def _numbered(mask: Array, first: int) -> Array:
    """Give each marked entry a parameter's number, and the others -1."""
    return np.where(mask, first - 1 + np.cumsum(mask).reshape(mask.shape), -1)


def _confusions(transition: Array) -> Array:
    """Mark each class's commonest wrong label, where it stands out from the others."""
    wrong = transition - np.diag(np.diag(transition))
    top = wrong.max(axis=1)
    rest = (wrong.sum(axis=1) - top) / (len(wrong) - 2)
    return np.asarray((wrong == top[:, None]) & (top - rest > _MIN_CONFUSION)[:, None])


class _Fit(NamedTuple):
    model: NoiseModel
    value: float
    #: The log slope and the biases, as the optimizer sees them.
    calibration: Array
    #: Entries of the matrix that have one number here share their odds.
    pattern: Array


class _Likelihood:
    """The log-likelihood of the labels, with the logits in units of their spread."""

    def __init__(
        self,
        rows: Labelled,
        trusted: Labelled | None,
        fixed: Array | None = None,
        share: float = 0.0,
    ) -> None:
        #: The share of the trusted rows on which the matrix acts too.
        self._share = share
        #: The odds to which those of the free entries add.
        self._odds = np.eye(len(rows.logits)) if fixed is None else fixed
        shares = rows.weights / rows.weights.sum()
        self._centre = rows.logits @ shares
        deviations = rows.logits - self._centre[:, None]
        self._unit = math.sqrt(np.square(deviations).mean(axis=0) @ shares) or 1.0
        self._sets = [self._prepare(each) for each in (rows, trusted) if each]
        self.n_rows = float(self._sets[0].weights.sum())

    def _prepare(self, rows: Labelled) -> Labelled:
        logits = (rows.logits - self._centre[:, None]) / self._unit
        counts = as_counts(rows.weights, logits[0] + math.pi * rows.codes)
        return Labelled(logits, rows.codes, counts)

    def maximize(self, pattern: Array, start: _Fit | None = None) -> _Fit:
        """Fit the matrix whose entries of one number in `pattern` share their odds."""
        n_classes, is_free = len(pattern), pattern >= 0
        numbers = pattern[is_free]
        if start is None:
            odds = np.full(len(numbers), _FIRST_ODDS / (n_classes - 1))
            calibration = np.concatenate([[0.0], *map(self._first_bias, self._sets)])
        else:
            matrix, calibration = start.model.transition, start.calibration
            odds = (matrix / np.diag(matrix)[:, None])[is_free]
            odds = np.maximum(odds, _FIRST_ODDS / n_classes**2)
        log_odds = np.log(np.bincount(numbers, odds) / np.bincount(numbers))
        bounds = [(-_MAX_LOG_SLOPE, _MAX_LOG_SLOPE)]
        bounds += [(-_MAX_BIAS, _MAX_BIAS)] * (len(calibration) - 1)
        found = optimize.minimize(
            self._loss,
            np.append(calibration, log_odds),
            args=(pattern,),
            jac=True,
            method="L-BFGS-B",
            bounds=bounds + [_ODDS_BOUNDS] * len(log_odds),
            options=_FIT_OPTIONS,
        )
        slope, biases, transition = self._unpack(found.x, pattern)
        slope /= self._unit
        model = NoiseModel(slope, biases[0] - slope * self._centre, transition)
        return _Fit(
            model, -found.fun * self.n_rows, found.x[: len(calibration)], pattern
        )

    @staticmethod
    def _first_bias(rows: Labelled) -> Array:
        logs = np.log(1 + np.bincount(rows.codes, rows.weights, len(rows.logits)))
        return np.asarray(logs - logs.mean())

    def _unpack(self, x: Array, pattern: Array) -> tuple[float, Array, Array]:
        end = 1 + len(self._sets) * len(pattern)
        odds = np.append(np.exp(x[end:]), 0.0)[pattern] + self._odds
        transition = odds / odds.sum(axis=1, keepdims=True)
        return math.exp(x[0]), x[1:end].reshape(len(self._sets), -1), transition

    def _loss(self, x: Array, pattern: Array) -> tuple[float, Array]:
        """Return minus the log-likelihood per row, and its gradient."""
        slope, biases, transition = self._unpack(x, pattern)
        shared = self._share * transition
        matrices = [transition, shared + (1 - self._share) * np.eye(len(pattern))]
        values, in_slope, in_biases, counts = zip(
            *map(_expectation, self._sets, [slope] * 2, biases, matrices), strict=True
        )
        pairs = counts[0]
        if self._share:
            pairs = pairs + counts[1] * shared / (matrices[1] + _TINY)
        in_odds = pairs - transition * pairs.sum(axis=1, keepdims=True)
        is_free, apart = pattern >= 0, (biases - biases[::-1]) / _TRUSTED_BIAS_DEVIATION
        value = sum(values) - np.square(apart[0]).sum() / 2
        gradient = np.concatenate(
            [
                [slope * sum(in_slope)],
                *(in_biases - apart / _TRUSTED_BIAS_DEVIATION),
                np.bincount(pattern[is_free], in_odds[is_free]),
            ]
        )
        return -value / self.n_rows, -gradient / self.n_rows


def _expectation(
    rows: Labelled, slope: float, bias: Array, transition: Array
) -> tuple[float, float, Array, Array]:
    """Return the log-likelihood and its derivatives in the slope and in the bias.

    Last comes the expected weight of each pair of a true class and a label.
    """
    logits, codes, weights = rows
    prior = softmax((slope * logits + bias[:, None])[None])[0]
    posterior = (prior + _TINY) * transition[:, codes]
    evidence = posterior.sum(axis=0)
    posterior *= weights / evidence
    counts = np.array([np.bincount(codes, row, len(bias)) for row in posterior])
    posterior -= prior * weights
    in_slope = float(np.vdot(posterior, logits))
    return float(np.log(evidence) @ weights), in_slope, posterior.sum(axis=1), counts

"""Quantiles of a row's expected value, and of an observation about that."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit, logit, ndtri, softmax

from skbilevel.additive.fitted.noise import Noise
from skbilevel.linear.family import Link
from skbilevel.linear.losses import ConvexLoss
from skbilevel.optim.arrays import Array

# This share of the mean is added to a quantile, so that 0 has a logarithm.
_NEAR_ZERO = 0.01
_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class Mean:
    """The posterior of some rows' margins, each array of shape (n_rows, n_outputs)."""

    loss: ConvexLoss
    margins: Array
    variances: Array
    #: If the training rows separate, the same under bounded priors.
    bounded: Mean | None = None

    def quantiles(self, levels: Array, included: float = 0.0) -> Array:
        """Return those of the expected values, less some of the margins' variance."""
        margins, deviations = self._moments(included)
        ends = margins + deviations * ndtri(levels)
        if self.bounded:
            # On the side where its prior has pulled a margin, the rows bound it too.
            centres, deviations = self.bounded._moments(included)
            inner = centres + deviations * ndtri(levels)
            ends = np.where(
                centres > margins,
                np.minimum(ends, np.maximum(inner, margins)),
                np.maximum(ends, np.minimum(inner, margins)),
            )
        is_logit = self.loss.family.link is Link.LOGIT
        return np.asarray(expit(ends) if is_logit else self.loss.predict(ends))

    def _moments(self, included: float) -> tuple[Array, Array]:
        margins, variances = self.margins, (self.variances - included).clip(0)
        if self.loss.is_redundant:
            margins, variances = _against_the_rest(margins, variances)
        return margins[..., None], np.sqrt(variances)[..., None]


def observation_quantiles(
    noises: Sequence[dict[str, Any]], places: Array, mean: Mean, levels: Array
) -> Array:
    """Return shape (n_rows, n_targets, n_levels)."""
    loss, found, levels = mean.loss, [], np.append(levels, 0.5)
    for k, means in enumerate(loss.predict(mean.margins).T):
        noise, spreads = Noise(**noises[k]), np.sqrt(loss.family.variance(means))
        quantiles = noise.predict(places, means, spreads, levels)
        if noise.included is not None:
            quantiles = _widened(quantiles, mean, k, noise, levels)
        found.append(noise.possible(quantiles, means, levels))
    return np.stack(found, axis=1)


def _widened(
    quantiles: Array, mean: Mean, target: int, noise: Noise, levels: Array
) -> Array:
    """Add the error of the mean that held-out rows lacked, as for an unseen level.

    The last of the levels is the median. No interval ends narrower than the mean's.
    """
    extra = mean.quantiles(levels, noise.included or 0.0)[:, target]
    whole, opposite = (mean.quantiles(own)[:, target] for own in (levels, 1 - levels))
    # Under a log link the error is a factor, so the two add up as logarithms.
    is_log = mean.loss.family.link is Link.LOG
    there, back = (np.log, np.exp) if is_log else (np.positive, np.positive)
    shift = is_log * (_NEAR_ZERO * whole[:, -1:] + _TINY)

    def from_median(values: Array) -> Array:
        return np.asarray(there(values) - there(values[:, -1:]))

    shifted = np.maximum(quantiles, noise.least) + shift
    tiny, centres = is_log * _TINY, there(shifted[:, -1:])
    reach = np.hypot(from_median(shifted), from_median(extra + tiny))
    least = np.abs(from_median(whole + tiny))
    widened = back(centres + np.sign(levels - 0.5) * np.maximum(reach, least)) - shift
    lows = np.maximum(back(centres + from_median(opposite + tiny)) - shift, noise.least)
    highs = np.maximum(widened, lows + whole - opposite)
    return np.asarray(np.where(levels > 0.5, highs, widened))


def _against_the_rest(margins: Array, variances: Array) -> tuple[Array, Array]:
    """Return the log odds of each class of a softmax, and their variances."""
    chances = softmax(margins, axis=1).clip(
        np.finfo(float).tiny, 1 - np.finfo(float).eps
    )
    n_classes, spreads = margins.shape[1], []
    for k in range(n_classes):
        others = softmax(np.delete(margins, k, axis=1), axis=1)
        own = variances[:, k] + (
            np.square(others) * np.delete(variances, k, axis=1)
        ).sum(1)
        # The margins add up to zero, so they vary against each other.
        spreads.append(own * n_classes / (n_classes - 1))
    return logit(chances), np.transpose(spreads)

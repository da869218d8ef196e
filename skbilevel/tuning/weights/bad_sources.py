"""Tests whether the targets of some sources are worse than those of the others."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, ndtri
from scipy.stats import rankdata

from skbilevel.optim.arrays import Array
from skbilevel.tuning.hyperparameters.feature_groups import Groups
from skbilevel.tuning.objective.criteria import class_logits
from skbilevel.tuning.weights.noise.evidence import as_counts
from skbilevel.tuning.weights.noise.labels import Labelled, fit_noise_model
from skbilevel.tuning.weights.out_of_fold import OutOfFold
from skbilevel.tuning.weights.wrong_values import fit_robustly

#: The chance that classes or sources which need no weights are given some.
SIGNIFICANCE = 0.01
# A whole source of noise is no gross error, and inflates the median loss this much.
_SOURCE_SCALE_FACTOR = 10
_TINY = 1e-300


class SourceReport(NamedTuple):
    """What the folds of the training rows say of the sources."""

    has_bad_source: bool
    #: The scale of a regression's bounded criterion.
    scale: float = 1.0
    #: Half of Pearson's estimate of a regression's dispersion, summed over its targets.
    typical_loss: float = 0.0


def examine_sources(folds: OutOfFold, sources: Groups) -> SourceReport:
    """Tell whether the folds predict some sources' rows worse, beyond chance."""
    setup, training = folds.setup, folds.setup.training
    loss, given = training.loss, setup.dataset.weights
    if training.classes is not None:
        margins = folds.fit(np.ones(len(given)))[0]
        target = loss.encode(setup.codes, len(training.classes))
        ranks = _rank_scores(folds, loss.value(margins[None], target)[0], sources)
        return SourceReport(
            _differ(ranks) and _differ(_excess_loss_scores(folds, margins, sources))
        )
    robust = fit_robustly(folds)
    margins, target = robust.margins[None], setup.dataset.y.reshape(len(given), -1).T
    squares = np.square(loss.gradient(margins, target)).sum(axis=(0, 1)) @ given
    curvature = loss.curvature(margins, target).mean(axis=(0, 1)) @ given
    return SourceReport(
        _differ(_rank_scores(folds, loss.value(margins, target)[0], sources)),
        robust.scale / _SOURCE_SCALE_FACTOR,
        float(squares / curvature) / 2 if curvature > 0 else 0.0,
    )


def _differ(scores: Array) -> bool:
    """Tell whether one standard score is too high, or all are too far from zero.

    The first test, with Bonferroni's correction, finds one bad source among many. The
    second finds many, each of which is too small to stand out.
    """
    n_sources, level = len(scores), SIGNIFICANCE / 2
    if n_sources < 2:
        return False
    spread = scores @ scores * (1 - 1 / n_sources)
    return bool(
        scores.max() > -ndtri(level / n_sources)
        or spread > chdtri(n_sources - 1, level)
    )


def _rank_scores(folds: OutOfFold, losses: Array, sources: Groups) -> Array:
    """Score each source by the sum of its losses' ranks within their classes."""
    kept = folds.is_held_out
    codes, losses = folds.setup.codes[kept], losses[kept]
    counts, ranks = as_counts(folds.setup.dataset.weights[kept], losses), losses * 0
    for code in np.unique(codes):
        own = codes == code
        places = rankdata(losses[own], method="dense").astype(np.intp) - 1
        mass = np.bincount(places, counts[own])
        ranks[own] = ((np.cumsum(mass) - mass / 2) / mass.sum())[places] - 0.5
    variances = np.average(ranks**2, weights=counts) * counts
    return _standard_scores(sources.index[kept], counts * ranks, variances)


def _excess_loss_scores(folds: OutOfFold, margins: Array, sources: Groups) -> Array:
    """Score each source by its log loss beyond what calibrated probabilities expect.

    Right labels near the boundary between classes have a high loss too, but there the
    probabilities foresee it.
    """
    setup, kept = folds.setup, folds.is_held_out
    codes, given = setup.codes[kept], setup.dataset.weights[kept]
    logits = class_logits(setup.training.loss, margins[:, kept])
    noise = fit_noise_model(Labelled(logits, codes, given))
    probabilities = noise.transition.T @ noise.true_probabilities(logits)
    excess = -np.log(probabilities + _TINY)
    excess -= (probabilities * excess).sum(axis=0)
    observed = excess[codes, np.arange(len(codes))]
    counts, variances = as_counts(given, observed), (probabilities * excess**2).sum(0)
    return _standard_scores(sources.index[kept], counts * observed, counts * variances)


def _standard_scores(index: Array, values: Array, variances: Array) -> Array:
    """Standardise each source's sum of values, which add up to zero over all rows."""
    sums, own = np.bincount(index, values), np.bincount(index, variances)
    deviations = np.sqrt(own * np.maximum(1 - own / (own.sum() or 1.0), 0))
    return np.asarray(sums[deviations > 0] / deviations[deviations > 0])

"""The first weights of a classifier's rows, from a model of the noise in its labels."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from skbilevel.optim.arrays import Array
from skbilevel.tuning.noise.labels import (
    Labelled,
    NoiseModel,
    fit_noise_model,
    recalibrate,
)
from skbilevel.tuning.objective.base import Coefs
from skbilevel.tuning.objective.criteria import class_logits, label_probability
from skbilevel.tuning.stages.out_of_fold import OutOfFold

# Classes that merely overlap look like a little noise. So the weights go all the way
# from 1 only at this gain in log-likelihood, and at this share of wrong labels.
_CERTAIN_GAIN = 4.0
_CERTAIN_RATE = 0.1
# A wrong belief about the classes' shares costs the most accuracy, so it needs more
# gain: a unit for each 5% of the weight that it moves between classes.
_GAIN_PER_SHIFT = 20.0
# Every class keeps at least this share of its weight, or no model could predict it.
_MIN_CLASS_SHARE = 0.04
_TINY = 1e-12


class LabelReport(NamedTuple):
    """What a search tells of each row's label."""

    quality: Array
    is_issue: Array
    #: The number of the most likely true class.
    suggested: Array
    noise_matrix: Array


class LabelNoise(NamedTuple):
    """The noise that the folds show, and the weights that undo it."""

    factors: Array
    #: From 0 to 1: how far the weights have gone from 1 to what the model asks for.
    support: float
    model: NoiseModel
    coefs: Coefs
    report: LabelReport


def estimate_label_noise(folds: OutOfFold) -> LabelNoise:
    """Fit the noise, reweight the rows, and do both once more.

    Each row's label has shaped the others' weights by then, so a third round would
    only confirm the models' own opinions.
    """
    setup = folds.setup
    codes, given, loss = setup.codes, setup.dataset.weights, setup.training.loss
    factors = np.ones(len(codes))
    margins, coefs = folds.fit(factors)
    model = scorer = fit_noise_model(*_evidence(folds, margins, coefs))
    posterior = model.posterior(class_logits(loss, margins), codes)
    support = _support(model, posterior, codes, given * folds.is_held_out)
    if support > 0:
        margins, coefs = folds.fit(_factors(folds, posterior, support), coefs)
        evidence, logits = _evidence(folds, margins, coefs), class_logits(loss, margins)
        # The second fit finds too little noise, which errs on the safe side for the
        # weights. The report keeps the first matrix.
        model, second = recalibrate(model, *evidence), fit_noise_model(*evidence)
        scorer = second if second.gain > 0 else model
        posterior = model.posterior(logits, codes)
        factors = _factors(folds, scorer.posterior(logits, codes), support)
    target = loss.encode(codes, len(posterior))
    report = LabelReport(
        label_probability(loss, margins[None], target)[0],
        (_doubt(posterior, codes) > 0.5) & folds.is_used,
        np.where(folds.is_used, posterior.argmax(axis=0), codes),
        model.transition,
    )
    return LabelNoise(factors, support, scorer, coefs, report)


def _evidence(
    folds: OutOfFold, margins: Array, coefs: Coefs
) -> tuple[Labelled, Labelled | None]:
    """Return the rows that were held out, and the trusted ones if there are any."""
    setup, kept, trusted = folds.setup, folds.is_held_out, None
    loss = setup.training.loss
    if setup.dataset.has_validation:
        test, weights = setup.folds[0].test, setup.folds[0].test_weights.to_array()
        of_mean = test.design.margins(np.mean(coefs, axis=0)[None])[0]
        trusted = Labelled(class_logits(loss, of_mean), np.asarray(test.codes), weights)
    logits = class_logits(loss, margins[:, kept])
    rows = Labelled(logits, setup.codes[kept], setup.dataset.weights[kept])
    return rows, trusted


def _support(
    model: NoiseModel, posterior: Array, codes: Array, weights: Array
) -> float:
    shares = weights / weights.sum()
    rate = float(_doubt(posterior, codes) @ shares)
    shift = np.abs(posterior @ shares - np.bincount(codes, shares, len(posterior)))
    needed = _CERTAIN_GAIN + _GAIN_PER_SHIFT * float(shift.sum()) / 2
    return min(model.gain / needed, 1) * min(rate / _CERTAIN_RATE, 1)


def _doubt(posterior: Array, codes: Array) -> Array:
    """Return the probability that each label is wrong."""
    return np.asarray(1 - posterior[codes, np.arange(len(codes))])


def _factors(folds: OutOfFold, posterior: Array, support: float) -> Array:
    """Weigh each row by the chance that its label is right, at its class's true share.

    Models are surer of rows that they trained on, so those are rescaled apart.
    """
    setup, factors = folds.setup, np.ones(posterior.shape[1])
    is_right = np.maximum(1 - _doubt(posterior, setup.codes), _TINY)
    for rows in (folds.is_held_out, folds.is_used & ~folds.is_held_out):
        if not rows.any():
            continue
        codes, given = setup.codes[rows], setup.dataset.weights[rows]
        totals = wanted = np.bincount(codes, given, len(posterior))
        if not setup.training.model.is_balanced:
            wanted = np.maximum(posterior[:, rows] @ given, _MIN_CLASS_SHARE * totals)
            wanted *= totals.sum() / wanted[totals > 0].sum()
        kept = np.bincount(codes, given * is_right[rows])
        factors[rows] = is_right[rows] * wanted[codes] / np.where(kept, kept, 1)[codes]
    return np.asarray(1 + support * (factors - 1))

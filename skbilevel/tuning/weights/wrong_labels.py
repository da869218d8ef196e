"""The first weights of a classifier's rows, from a model of the noise in its labels."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from skbilevel.optim.arrays import Array
from skbilevel.tuning.objective.base import Coefs
from skbilevel.tuning.objective.criteria import class_logits, label_probability
from skbilevel.tuning.weights.noise.labels import (
    Labelled,
    NoiseModel,
    fit_noise_model,
    recalibrate,
)
from skbilevel.tuning.weights.noise.neighbours import Neighbours, project
from skbilevel.tuning.weights.out_of_fold import OutOfFold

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


class _Belief(NamedTuple):
    """A model of the noise, every row's logits, and the rows that it was fitted to."""

    model: NoiseModel
    logits: Array
    evidence: tuple[Labelled, Labelled | None]

    def posterior(self, codes: Array) -> Array:
        return self.model.posterior(self.logits, codes)


def estimate_label_noise(folds: OutOfFold, max_noise: float | None) -> LabelNoise:
    """Fit the noise, reweight the rows, and do both once more.

    Each row's label has shaped the others' weights by then, so a third round would
    only confirm the models' own opinions.
    """
    setup = folds.setup
    codes, given, loss = setup.codes, setup.dataset.weights, setup.training.loss
    factors = np.ones(len(codes))
    margins, coefs = folds.fit(factors)
    evidence = _evidence(folds, margins, coefs)
    first = _Belief(
        fit_noise_model(*evidence, max_noise), class_logits(loss, margins), evidence
    )
    shares, neighbours = given * folds.is_held_out, None
    if _support(first, codes, shares) > 0:
        neighbours = _neighbours(folds)
        first = _with_votes(folds, first, neighbours, max_noise)
    model, posterior = first.model, first.posterior(codes)
    support, scorer = _support(first, codes, shares), first.model
    if neighbours is not None and support > 0:
        margins, coefs = folds.fit(_factors(folds, posterior, support), coefs)
        evidence, logits = _evidence(folds, margins, coefs), class_logits(loss, margins)
        second = _Belief(fit_noise_model(*evidence, max_noise), logits, evidence)
        second = _with_votes(folds, second, neighbours, max_noise)
        # The second fit finds too little noise, which errs on the safe side for the
        # weights. The report keeps the first matrix.
        model = recalibrate(model, *second.evidence)
        posterior = model.posterior(second.logits, codes)
        scorer = second.model if second.model.gain > 0 else model
        factors = _factors(folds, scorer.posterior(second.logits, codes), support)
        if second.logits is not logits:  # the criterion has no votes
            scorer = recalibrate(scorer, *evidence)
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


def _neighbours(folds: OutOfFold) -> Neighbours:
    rows, kept = folds.setup.training.rows, folds.is_held_out
    found = project(rows.design, rows.weights)
    # With no refit, a pipeline's features are at hand only for the first fold's rows.
    points = np.zeros((len(kept), found.shape[1]))
    points[rows.index] = found
    return Neighbours.of(points[kept], folds.setup.dataset.weights[kept])


def _with_votes(
    folds: OutOfFold, belief: _Belief, neighbours: Neighbours, max_noise: float | None
) -> _Belief:
    """Let nearby labels correct the logits, and fit the noise that is left."""
    rows, trusted = belief.evidence
    correction = neighbours.correction(belief.model, rows)
    if not correction.any():
        return belief
    logits = belief.logits.copy()
    logits[:, folds.is_held_out] += correction
    evidence = rows._replace(logits=rows.logits + correction), trusted
    return _Belief(fit_noise_model(*evidence, max_noise), logits, evidence)


def _support(belief: _Belief, codes: Array, weights: Array) -> float:
    model, posterior, shares = (
        belief.model,
        belief.posterior(codes),
        weights / weights.sum(),
    )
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

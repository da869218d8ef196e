"""The first weights of a regression's rows, which leave out its gross errors."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from skbilevel.optim.arrays import Array
from skbilevel.tuning.objective.base import Coefs
from skbilevel.tuning.outer.options import OuterOptions
from skbilevel.tuning.weights.noise.evidence import weighted_quantile
from skbilevel.tuning.weights.noise.gross_errors import (
    Target,
    before_gap,
    explained_by_a_column,
    explained_by_the_model,
    find_gross_errors,
)
from skbilevel.tuning.weights.out_of_fold import OutOfFold
from skbilevel.tuning.weights.regimes import lie_together

# In the robust fit, a row has half its weight at this many deviations,
_HALF_WEIGHT = 4.0
# and beyond that its weight falls as this power, much faster than its loss grows.
_DECAY = 8
# The power above is still finite at this many deviations.
_MAX_RESIDUAL = 1e30
_MAX_REFITS = 30
# The tolerance is relative to the coefficients, which may dwarf the residuals.
_FIT_TOL = 1e-6
# Refitting ends when it leaves more than this share of the median loss.
_SETTLED = 0.98
# With Gaussian errors, an error of three standard deviations has 20 median losses.
_MEDIANS_PER_OUTLIER = 20


class RobustFit(NamedTuple):
    """Models of the folds that outliers do not move."""

    margins: Array
    coefs: Coefs
    #: The loss of an error of about three standard deviations.
    scale: float


def fit_robustly(folds: OutOfFold) -> RobustFit:
    """Refit with little weight on large residuals, until their scale settles.

    A gross error can outweigh all other rows, and hide behind one of the other sign.
    So even the first fit gives little weight to values far from the median.
    """
    targets, loss = _targets(folds), folds.setup.training.loss
    y = np.array([target.values for target in targets])
    factors, coefs, scale = _factors([t.deviations() for t in targets]), None, np.inf
    for _ in range(_MAX_REFITS):
        margins, coefs = folds.fit(factors, coefs, _FIT_TOL)
        losses, previous = loss.value(margins[None], y)[0], scale
        scale = weighted_quantile(losses, targets[0].varied, 0.5)
        if not scale < _SETTLED * previous:
            break
        factors = _factors(
            [t.residuals(loss, m) for t, m in zip(targets, margins, strict=True)]
        )
    assert coefs is not None, "there was a fit"
    return RobustFit(margins, coefs, _MEDIANS_PER_OUTLIER * scale or 1.0)


def find_wrong_values(
    folds: OutOfFold, robust: RobustFit, max_noise: float | None, options: OuterOptions
) -> tuple[Array, Coefs]:
    """Mark the gross errors, and return models that were fitted without them.

    The robust fit also leaves out a long tail. So what it suggests must stand out
    again once all the other rows are back.
    """
    margins, coefs = robust.margins, robust.coefs
    if (is_wrong := _outliers(folds, margins)).any():
        margins, coefs = folds.fit(1.0 * ~is_wrong, coefs, _FIT_TOL)
        is_wrong = _outliers(folds, margins)
    if not is_wrong.any():
        return is_wrong, coefs
    is_wrong &= ~_regimes(folds, margins, is_wrong, options)
    dataset, loss = folds.setup.dataset, folds.setup.training.loss
    losses = loss.value(margins[None], dataset.y.reshape(len(is_wrong), -1).T)[0]
    if max_noise is not None:
        order, given = np.argsort(-losses), dataset.weights * folds.is_used
        is_wrong[order] &= (
            np.cumsum((given * is_wrong)[order]) <= max_noise * given.sum()
        )
    if dataset.has_validation and is_wrong.any():
        is_wrong &= not _is_overruled(folds, coefs, losses[is_wrong].min())
    return is_wrong, coefs


def _regimes(
    folds: OutOfFold, margins: Array, is_wrong: Array, options: OuterOptions
) -> Array:
    """Mark the far rows that lie together in X, on one side of the predictions."""
    setup, is_regime = folds.setup, np.zeros_like(is_wrong)
    for target, own in zip(_targets(folds), margins, strict=True):
        residuals = target.residuals(setup.training.loss, own)
        signs = find_gross_errors(target, residuals)
        for sign in (-1, 1):
            members = lie_together(setup, is_wrong & (signs == sign), options)
            if (members := members & (target.weights > 0)).any():
                is_regime[members] |= before_gap(
                    residuals[members], target.weights[members]
                )
    return is_regime


def _is_overruled(folds: OutOfFold, coefs: Coefs, least_loss: float) -> bool:
    """Tell whether trusted rows are as far off, and gain if no row is dropped."""
    (whole,), loss = folds.setup.folds, folds.setup.training.loss
    weights = whole.test_weights.to_array()
    trusted = whole.test.data_fit(loss, [weights])
    cleaned = trusted.at(np.mean(coefs, axis=0)[None])
    if cleaned.losses[0, weights > 0].max() < least_loss:
        return False
    plain = folds.fit(np.ones(len(folds.is_used)), tol=_FIT_TOL)[1]
    return bool(trusted.at(np.mean(plain, axis=0)[None]).values < cleaned.values)


def _factors(residuals: list[Array]) -> Array:
    worst = np.minimum(np.abs(residuals).max(axis=0), _MAX_RESIDUAL)
    return np.asarray(1 / (1 + (worst / _HALF_WEIGHT) ** _DECAY))


def _targets(folds: OutOfFold) -> list[Target]:
    dataset = folds.setup.dataset
    outputs = dataset.y.reshape(len(dataset.y), -1).T
    return [Target.of(values, dataset.weights * folds.is_used) for values in outputs]


def _outliers(folds: OutOfFold, margins: Array) -> Array:
    training, is_wrong = folds.setup.training, np.zeros(margins.shape[1], dtype=bool)
    rows = training.rows
    for target, own in zip(_targets(folds), margins, strict=True):
        residuals = target.residuals(training.loss, own)
        signs = find_gross_errors(target, residuals)
        for sign in (-1, 1):
            if (is_outlier := (signs == sign) & folds.is_used).any():
                is_outlier[rows.index] &= ~explained_by_a_column(
                    rows.design,
                    rows.weights,
                    is_outlier[rows.index],
                    residuals[rows.index],
                )
                is_wrong |= is_outlier & ~explained_by_the_model(
                    target, training.loss.predict(own), residuals, is_outlier
                )
    return is_wrong

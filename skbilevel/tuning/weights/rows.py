"""Learns a weight for each training row, under fixed penalties.

The folds give each row its first weight, which is also the centre of its prior. The
hypergradient then moves the weights from there.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from skbilevel.optim.arrays import Array
from skbilevel.optim.box import Box
from skbilevel.tuning.data.folds import usable
from skbilevel.tuning.hyperparameters.prior import Prior
from skbilevel.tuning.hyperparameters.spec import WeightSpec
from skbilevel.tuning.hyperparameters.weight_map import MIN_LOG_FACTOR, RowWeights
from skbilevel.tuning.objective.base import Coefs
from skbilevel.tuning.objective.criteria import Criterion, criterion_of
from skbilevel.tuning.outer.options import OuterOptions, Start
from skbilevel.tuning.setup import Setup
from skbilevel.tuning.weights.noise.criterion import NoisyLabelLoss
from skbilevel.tuning.weights.out_of_fold import OutOfFold, log_factors
from skbilevel.tuning.weights.problem import (
    DEFAULT_SHRINKAGE,
    WeightProblem,
    over_weights,
    weight_variable,
    weighted_folds,
)
from skbilevel.tuning.weights.wrong_labels import LabelNoise, estimate_label_noise
from skbilevel.tuning.weights.wrong_values import find_wrong_values, fit_robustly

# The folds have already had their say in the start, and much freedom would let the
# weights fit their noise.
_FOLD_SHRINKAGE = 10.0
# No row is worth more than some fifty others, however rare its class.
_LOG_FACTOR_BOUNDS = (MIN_LOG_FACTOR, 4.0)


class _Evidence(NamedTuple):
    """What the folds of the training rows say of each."""

    factors: Array
    coefs: Coefs
    #: From 0 to 1: how sure it is that some targets are wrong.
    support: float
    #: The scale of a regression's bounded criterion.
    scale: float = 1.0
    noise: LabelNoise | None = None


def row_problem(
    setup: Setup, spec: WeightSpec, log_penalties: Array, options: OuterOptions
) -> WeightProblem:
    """Return the problem of one weight for each row."""
    out_of_fold, given = OutOfFold.of(setup, log_penalties), setup.dataset.weights
    found = _examine_rows(out_of_fold, spec.max_noise, options)
    training, shrinkage = setup.training, spec.shrinkage
    criterion = criterion_of(training, setup.criterion).with_scale(lambda: found.scale)
    folds, coefs = weighted_folds(setup, setup.folds, setup.criterion), found.coefs
    if setup.dataset.has_validation:
        coefs, default = [np.mean(coefs, axis=0)], DEFAULT_SHRINKAGE
    else:
        default = _FOLD_SHRINKAGE / (found.support or 1.0)
        if not found.support and shrinkage != 0:
            options = options.without_steps()
        if found.noise is None:
            kept = usable(fold.reweight_test(found.factors) for fold in folds)
            numbers = {fold.number for fold in kept}
            coefs = [
                c for f, c in zip(folds, coefs, strict=True) if f.number in numbers
            ]
            folds = kept
        elif setup.criterion == "auto":
            folds = setup.folds
            criterion = Criterion(NoisyLabelLoss(training.loss, found.noise.model))
    # Balanced classes keep their totals. A row that no fold uses keeps its weight, and
    # so do those of a class that the trusted rows lack, since they cannot judge it.
    is_free = out_of_fold.is_used.copy()
    if setup.dataset.has_validation and (codes := folds[0].test.codes) is not None:
        is_free &= np.isin(setup.codes, codes[folds[0].test.weights > 0])
    strata = (1 + setup.codes * training.model.is_balanced) * is_free
    rows = RowWeights.like(given, found.factors, strata)
    x = np.minimum(log_factors(found.factors), _LOG_FACTOR_BOUNDS[1])
    bounds = Box(*(np.where(is_free, side, x) for side in _LOG_FACTOR_BOUNDS))
    prior = Prior(default if shrinkage is None else shrinkage, x, given)
    variable = weight_variable(setup, rows, prior, log_penalties, bounds)
    return WeightProblem(
        setup,
        over_weights(setup, folds, criterion, variable),
        Start(prior, coefs, options),
        bounds,
        noise=found.noise,
    )


def _examine_rows(
    folds: OutOfFold, max_noise: float | None, options: OuterOptions
) -> _Evidence:
    if folds.setup.training.model.is_classifier:
        noise = estimate_label_noise(folds, max_noise)
        return _Evidence(noise.factors, noise.coefs, noise.support, noise=noise)
    robust = fit_robustly(folds)
    is_wrong, coefs = find_wrong_values(folds, robust, max_noise, options)
    given, factors = folds.setup.dataset.weights * folds.is_used, 1.0 * ~is_wrong
    factors[folds.is_used] *= given.sum() / (given * factors).sum()
    return _Evidence(factors, coefs, float(is_wrong.any()), robust.scale)

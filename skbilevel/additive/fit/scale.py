"""Fits the scale and the quantiles of one target's held-out residuals."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from skbilevel.additive.binned.binning import group_block
from skbilevel.additive.binned.model import KINDS, Model
from skbilevel.additive.fitted.noise import Noise
from skbilevel.linear.binned import BinnedDesign, BinnedMatrix, Block
from skbilevel.linear.losses import SquaredLoss
from skbilevel.optim.arrays import Array
from skbilevel.tuning.data.dealing import N_FOLDS
from skbilevel.tuning.data.rows import Rows
from skbilevel.tuning.hyperparameters.penalty_map import PenaltyMap
from skbilevel.tuning.penalties.likelihood import Likelihood, fit_pilot

# The scale depends on the prediction, by so many cosines on so many bins of its ranks.
_N_COSINES, _N_BINS = 8, 32
# This share of the mean size is added to each residual's, so that 0 has a logarithm.
_FLOOR = 0.1
# Each range of the prediction has at least so many rows, and there are at most so many.
_MIN_RANGE_ROWS, _MAX_RANGES = 400, 5
# The log penalties of the scale stay this near the log of the number of rows.
_PENALTY_RANGE = 10.0
# The held-out rows chose the model's size and its smoothness, which flatters their
# residuals as about so many fitted parameters would.
_N_TUNED = 2
# A scale that other folds confirm by fewer standard errors than this is dropped.
_N_ERRORS = 2.0
# The rows of a group are compared by whether they lie in tails of this size.
_TAIL = 0.1
# The levels of the quantiles that are kept, which are finer in the tails.
_LEVELS = np.concatenate([[0], ndtr(np.linspace(-3.5, 3.5, 141)), [1]])


def fit_noise(
    model: Model, axes: list[int], means: Array, y: Array, groups: Array | None
) -> Noise:
    """Fit the held-out predictions of a model's rows, with a scale along some axes."""
    residuals = (y - means) / np.sqrt(model.loss.family.variance(means))
    counts = model.counts
    sizes = np.abs(residuals)
    floor = _FLOOR * np.average(sizes, weights=counts) or np.finfo(float).tiny
    middles = (np.arange(_N_BINS) + 0.5) / _N_BINS
    predictions = np.unique(_quantiles(means, counts, middles))
    tables, logs = _fit_scale(
        model, axes, means, predictions, np.log(sizes + floor), groups
    )
    scaled = residuals / np.exp(logs)
    if groups is not None:
        counts = counts / _design_effect(scaled, counts, groups)
    scaled *= 1 + _N_TUNED / counts.sum()
    n_ranges = int(np.clip(counts.clip(max=1).sum() // _MIN_RANGE_ROWS, 1, _MAX_RANGES))
    ranges = np.array_split(np.argsort(means, kind="stable"), n_ranges)
    is_positive = model.loss.family.is_positive
    return Noise(
        axes,
        tables[:-1],
        predictions,
        tables[-1],
        np.array([np.median(means[own]) for own in ranges]),
        _LEVELS,
        np.array([_quantiles(scaled[own], counts[own], _LEVELS) for own in ranges]),
        least=0.0 if is_positive else -np.inf,
        is_count=is_positive and bool((y == np.rint(y)).all()),
        coverages=1 - 2 * _LEVELS[_LEVELS <= 0.5],
        least_level=float(1 / (1 + min(counts[own].sum() for own in ranges))),
    )


def _design_effect(scaled: Array, counts: Array, groups: Array) -> float:
    """Return how many grouped rows tell as much of the tails as an independent one."""
    low, high = _quantiles(scaled, counts, np.array([_TAIL, 1 - _TAIL]))
    between, within = 0.0, 0.0
    for is_out in (scaled < low, scaled > high):
        errors = is_out - np.average(is_out, weights=counts)
        between += np.square(np.bincount(groups, counts * errors)).sum()
        within += counts @ np.square(errors)
    return max(between / (within or 1.0), 1.0)


def _quantiles(values: Array, counts: Array, levels: Array) -> Array:
    """Return quantiles at which the k-th of n values has the level k / (n + 1)."""
    order = np.argsort(values, kind="stable")
    ranks = np.cumsum(counts[order]) - (counts[order] - 1) / 2
    return np.asarray(np.interp(levels, ranks / (counts.sum() + 1), values[order]))


def _fit_scale(
    model: Model,
    axes: list[int],
    means: Array,
    predictions: Array,
    logs: Array,
    groups: Array | None,
) -> tuple[list[Array], Array]:
    """Return each axis's table and then the prediction's, and each row's log scale."""
    ranks = (np.arange(len(predictions)) + 0.5) / len(predictions)
    waves = np.arange(1, _N_COSINES + 1)[:, None]
    bins = np.searchsorted(predictions[:-1] / 2 + predictions[1:] / 2, means)
    units = model.rows.index if groups is None else groups
    own = len(model.rows.design.matrix.codes)
    codes = [*model.rows.design.matrix.codes, bins, units]
    blocks, kinds = [Block.of(own, np.cos(np.pi * waves * ranks) / waves)], [0]
    for (key, block), kind in zip(model.table.mains.items(), model.kinds, strict=False):
        if set(key.axes) & set(axes) and not sparse.issparse(block.tables[0]):
            blocks.append(block)
            kinds.append(1 + kind)
    scaling, counts = BinnedMatrix(codes, blocks), model.counts
    if groups is not None and (shared := group_block(own + 1, groups, counts)).width:
        # What a group's rows share would otherwise pass for an effect of its columns.
        blocks, kinds = [*blocks, shared], [*kinds, 1 + len(KINDS)]
    design = BinnedDesign(BinnedMatrix(codes, blocks), True)
    rows = Rows(design, logs[None], counts, None, model.rows.index)
    coef, fitted = _cross_fit(rows, np.array(kinds), units, scaling.shape[1])
    tables = {j: np.zeros(model.table.axes[j].n_bins) for j in axes}
    tables[own] = np.zeros(len(predictions))
    for block, span in zip(scaling.blocks, scaling.spans, strict=True):
        tables[block.variables[0]] += block.values(coef[span, None])[0]
    for j in axes:  # nothing tells how the scale goes on beyond the rows
        axis = model.table.axes[j]
        if len(axis.points) and not axis.cycle:
            tables[j][[0, len(axis.points) - 1]] = tables[j][[1, len(axis.points) - 2]]
    return list(tables.values()), fitted


def _cross_fit(
    rows: Rows, kinds: Array, units: Array, width: int
) -> tuple[Array, Array]:
    """Return the first coefficients, and their sum in each row from the other folds.

    A scale makes its own residuals look more even than new ones are. So it is shrunk as
    far as folds of the `units` fail to confirm it, in the manner of James and Stein.
    """
    design, counts, start = rows.design, rows.weights, np.log(rows.weights.sum())
    likelihood = Likelihood(
        rows.data_fit(SquaredLoss(), [counts]),
        counts,
        PenaltyMap.of_widths(design.matrix.widths),
        (start - _PENALTY_RANGE, start + _PENALTY_RANGE),
    )
    _, prior, coef = fit_pilot(likelihood, rows, "frequency", kinds, start)
    found = likelihood.maximize(prior.centre, coef, prior)
    penalty, fitted = found.posterior.penalty, np.zeros(len(counts))
    folds = np.unique(units, return_inverse=True)[1] % N_FOLDS
    is_scaling = np.arange(design.n_columns) < width
    sums = design.pull_back(counts[None, None] / counts.sum())[0, :, 0] * is_scaling
    for fold in np.unique(folds) if folds.any() else ():
        data_fit = rows.data_fit(SquaredLoss(), [counts * (folds != fold)])
        working = replace(likelihood, data_fit=data_fit).expand(found.coef, penalty)
        own = working.posterior(penalty).coef[0] * is_scaling
        margins = design.margins(own[None, :, None])[0, 0] - sums @ own
        fitted[folds == fold] = margins[folds == fold]
    logs = rows.target[0] - np.average(rows.target[0], weights=counts)
    agreements, size = counts * logs * fitted, counts @ np.square(fitted)
    error = np.hypot.reduce(np.bincount(units, agreements / np.sqrt(counts)))
    agreement = max(agreements.sum(), np.finfo(float).tiny)
    trust = 1 - (_N_ERRORS * error / max(agreement, _N_ERRORS * error)) ** 2
    share = trust * min(agreement / (size or 1), 1)
    coef = share * found.coef[0, :, 0]
    return coef, share * fitted + sums @ coef

"""How observations scatter about a regressor's predictions, as held-out rows show.

An additive model of the residuals' log size gives each row a scale. The quantiles of
the residuals so scaled, in a few ranges of the prediction, then give an interval's
ends.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from skbilevel.additive.binned.components import interpolate
from skbilevel.additive.binned.model import Model
from skbilevel.linear.binned import BinnedDesign, BinnedMatrix, Block
from skbilevel.linear.losses import SquaredLoss
from skbilevel.optim.arrays import Array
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
# The levels of the quantiles that are kept, which are finer in the tails.
_LEVELS = np.concatenate([[0], ndtr(np.linspace(-3.5, 3.5, 141)), [1]])


@dataclass(frozen=True, eq=False)
class Noise:
    """That of one target. An estimator holds it as a plain dict."""

    #: Some axes, with what each bin adds to the log scale; the same for some
    #: predictions.
    axes: list[int]
    tables: list[Array]
    predictions: Array
    by_prediction: Array
    #: The middle of each range, and its scaled residuals' quantiles at `levels`.
    middles: Array
    levels: Array
    quantiles: Array
    #: The least value that the target can have, and whether its values are whole.
    least: float
    is_count: bool
    #: The share of held-out rows that the ends at each of the lower `levels` cover.
    coverages: Array
    #: Whether the residuals were divided by the root of the loss's variance function.
    is_pearson: bool = True

    def interval(
        self, places: Array, means: Array, spreads: Array, coverage: float
    ) -> Array:
        """Return the ends, given the predictions and the roots of their `variance`."""
        spreads = spreads if self.is_pearson else np.ones_like(spreads)
        tails = self.levels[: len(self.coverages)]
        tail = float(np.interp(coverage, self.coverages[::-1], tails[::-1]))
        return self.ends(means, spreads * self.scales(places, means), tail)

    def scales(self, places: Array, means: Array) -> Array:
        """Return each row's scale."""
        logs = np.interp(means, self.predictions, self.by_prediction)
        for axis, table in zip(self.axes, self.tables, strict=True):
            logs += interpolate(table, places[:, axis])
        return np.asarray(np.exp(logs))

    def ends(self, means: Array, scales: Array, tail: float) -> Array:
        """Return the ends that leave this share of the residuals on each side."""
        own = np.array(
            [np.interp([tail, 1 - tail], self.levels, q) for q in self.quantiles]
        )
        low, high = (means + scales * np.interp(means, self.middles, q) for q in own.T)
        if self.is_count:
            low, high = np.minimum(np.ceil(low), np.floor(means)), np.floor(high)
        low = np.maximum(low, self.least)
        return np.column_stack([low, np.maximum(high, low)])


def fit_noise(model: Model, axes: list[int], means: Array, y: Array) -> Noise:
    """Fit the held-out predictions of a model's rows, with a scale along some axes."""
    spreads = np.sqrt(model.loss.family.variance(means))
    residuals, counts = (y - means) / spreads, model.counts
    sizes = np.abs(residuals)
    logs = np.log(
        sizes + (_FLOOR * np.average(sizes, weights=counts) or np.finfo(float).tiny)
    )
    predictions = np.unique(
        _quantiles(means, counts, (np.arange(_N_BINS) + 0.5) / _N_BINS)
    )
    tables, by_prediction, dof = _fit_scale(model, axes, means, predictions, logs)
    is_positive = model.loss.family.is_positive
    least = 0.0 if is_positive else -np.inf
    is_count = is_positive and bool((y == np.rint(y)).all())
    none = np.zeros(0)
    noise = Noise(
        axes,
        tables,
        predictions,
        by_prediction,
        none,
        _LEVELS,
        none,
        least,
        is_count,
        none,
    )
    places = np.zeros((len(y), max(axes) + 1))
    places[:, axes] = np.transpose([model.rows.design.matrix.codes[j] for j in axes])
    scales = noise.scales(places, means)
    n_ranges = min(max(len(y) // _MIN_RANGE_ROWS, 1), _MAX_RANGES)
    ranges = np.array_split(np.argsort(means, kind="stable"), n_ranges)
    # The scale was fitted to these residuals, and makes them look this much more even.
    scaled = residuals / scales * (1 + dof / counts.sum())
    noise = replace(
        noise,
        middles=np.array([np.median(means[own]) for own in ranges]),
        quantiles=np.array(
            [_quantiles(scaled[own], counts[own], _LEVELS) for own in ranges]
        ),
    )
    tails = _LEVELS[_LEVELS <= 0.5]
    coverages = 1 - 2 * tails
    if is_count:  # whole ends cover more than their levels say
        ends = (noise.ends(means, spreads * scales, tail) for tail in tails)
        inside = [(low <= y) & (y <= high) for low, high in map(np.transpose, ends)]
        coverages = np.average(inside, axis=1, weights=counts)
    return replace(noise, coverages=coverages)


def _quantiles(values: Array, counts: Array, levels: Array) -> Array:
    """Return quantiles at which the k-th of n values has the level k / (n + 1)."""
    order = np.argsort(values, kind="stable")
    ranks = np.cumsum(counts[order]) - (counts[order] - 1) / 2
    return np.asarray(np.interp(levels, ranks / (counts.sum() + 1), values[order]))


def _fit_scale(
    model: Model, axes: list[int], means: Array, predictions: Array, logs: Array
) -> tuple[list[Array], Array, float]:
    """Return each axis's table, that of the prediction, and their freedom."""
    ranks = (np.arange(len(predictions)) + 0.5) / len(predictions)
    waves = np.arange(1, _N_COSINES + 1)[:, None]
    codes = [*model.rows.design.matrix.codes]
    codes.append(np.searchsorted(predictions[:-1] / 2 + predictions[1:] / 2, means))
    blocks, kinds = (
        [Block.of(len(codes) - 1, np.cos(np.pi * waves * ranks) / waves)],
        [0],
    )
    for (key, block), kind in zip(model.table.mains.items(), model.kinds, strict=False):
        if set(key.axes) & set(axes) and not sparse.issparse(block.tables[0]):
            blocks.append(block)
            kinds.append(1 + kind)
    matrix, counts = BinnedMatrix(codes, blocks), model.counts
    rows = Rows(BinnedDesign(matrix, True), logs[None], counts, None, model.rows.index)
    data_fit, start = rows.data_fit(SquaredLoss(), [counts]), np.log(counts.sum())
    bounds = (start - _PENALTY_RANGE, start + _PENALTY_RANGE)
    likelihood = Likelihood(
        data_fit, counts, PenaltyMap.of_widths(matrix.widths), bounds
    )
    _, prior, coef = fit_pilot(likelihood, rows, "frequency", np.array(kinds), start)
    found = likelihood.maximize(prior.centre, coef, prior)
    coef = found.coef[0]
    tables = {j: np.zeros(model.table.axes[j].n_bins) for j in axes}
    tables[len(codes) - 1] = np.full(len(predictions), coef[-1, 0])
    for block, span in zip(blocks, matrix.spans, strict=True):
        tables[block.variables[0]] += block.values(coef[span])[0]
    *by_axis, by_prediction = tables.values()
    return by_axis, by_prediction, float(found.posterior.degrees_of_freedom.sum())

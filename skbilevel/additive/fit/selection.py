"""Grows a model on some rows: its main effects, and then detail and pairs in rounds."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from skbilevel.additive.binned.binning import PartKey
from skbilevel.additive.binned.model import Model
from skbilevel.additive.fit.screening import MAX_FACTORS, screen_details, screen_pairs
from skbilevel.linear.binned import BinnedDesign, BinnedMatrix
from skbilevel.linear.design import MAX_SIDE
from skbilevel.linear.laplace import Posterior
from skbilevel.linear.marginal_likelihood import Hyperprior
from skbilevel.linear.schur import WEAK, max_joint
from skbilevel.linear.score_test import Admitted, admit
from skbilevel.optim.arrays import Array
from skbilevel.tuning.data.dealing import distinct_ranks, project
from skbilevel.tuning.model.term_makers import DETAIL, PAIR
from skbilevel.tuning.penalties.likelihood import MostLikely, Pilot

#: A part that was found is dropped if it has fewer degrees of freedom than this.
MIN_DOF = 0.1
# The exact score test takes so many columns of a pair, of a detail, and of all
# together,
_TESTED_WIDTHS, _TESTED_IN_ALL = {PAIR: 16, DETAIL: 32}, 512
# from at most so many candidates.
_MAX_TESTED = 64
# The prior variances that a test tries, times the rows' summed curvature.
_SIGNALS = 2.0 ** np.arange(-1, 25)
# As in Benjamini and Hochberg's rule, the number of candidates that may pass by chance
# grows with the number that have passed. No test has a level above the last figure.
_BY_CHANCE, _BY_CHANCE_PER_FOUND, _MAX_LEVEL = 0.15, 0.3, 0.25
# A part has the columns with this much curvature for each unit of penalty, a few at
# least, and at most this multiple of those that it had.
_MIN_STRENGTH, _MIN_WIDTH, _GROWTH = 0.1, 4, 3
# Variances that differ by less than this share tie.
_TIE = 1e-6
# With very many rows, what is certain may still not matter. A part must gain the first
# share of the loss, and a column about half of the second.
_PART_SHARE, _COLUMN_SHARE = 1e-4, 5e-6
# Without noise every column is certain. So a loss below the first share of a constant
# model's counts as the second share of it.
_NO_NOISE, _AS_NOISE = 1e-3, 0.5
# The rounds end when one adds less than these shares of the columns and of the loss.
_MIN_GROWTH, _MIN_PROGRESS = 0.15, 0.005
# Rows have copies if there are this many observations for each distinct one. Then the
# columns are at most half as many as those, or the second figure.
_COPIES, _MIN_ROOM = 1.2, 64
# The penalty of a part that was found is nearly free.
_FOUND_PRECISION = 0.05
# Where classes separate, nothing in the rows bounds a pair's effect on a rare
# combination. So its prior deviation is at most this many units of the margin.
_MAX_DEVIATION = 8.0


class Grown(NamedTuple):
    """A model after some rounds, under its most likely penalties."""

    model: Model
    found: MostLikely
    #: The dispersions for which the centres of the penalties' prior hold.
    dispersions: Array
    #: Whether another round would add too little to try.
    is_settled: bool = False


@dataclass(frozen=True, eq=False)
class Selection:
    """What may be added to the main effects."""

    pilot: Pilot
    #: Those of every log penalty.
    bounds: tuple[float, float]
    #: The pairs that the user named, and the most that the model may have.
    named: Sequence[PartKey]
    max_pairs: float
    #: Is told of each round.
    report: Callable[[], None]

    def start(self, model: Model) -> Grown:
        """Fit the main effects."""
        _, prior, coef = self.pilot
        found = model.likelihood(self._bounds(model)).maximize(
            prior.centre, coef, prior
        )
        return Grown(model, found, found.posterior.dispersions)

    def transfer(self, other: Grown, model: Model) -> Grown:
        """Fit the parts that were grown on other rows."""
        model, (x, coef, _, prior) = model.resized(other.model.sizes), other.found
        found = model.likelihood(self._bounds(model)).maximize(x, coef, prior, np.inf)
        return Grown(model, found, other.dispersions)

    def step(self, grown: Grown) -> Grown:
        """Take one round, which adds and widens parts."""
        model, found, dispersions, is_settled = grown
        if is_settled:
            return grown
        self.report()
        admitted = self._admit(model, found)
        starts = {key: -math.log(each.variance) for key, each in admitted.items()}
        x = dict(zip(model.keys, found.x.tolist(), strict=True)) | starts
        sizes = self._sizes(model, found.posterior, x)
        added = sum(max(n - model.sizes.get(key, 0), 0) for key, n in sizes.items())
        if not starts and added <= _MIN_GROWTH * sum(model.sizes.values()):
            return grown._replace(is_settled=True)
        # A penalty is the dispersion over a prior variance, and the belief is in that.
        shift = np.log(found.posterior.dispersions / dispersions).mean()
        centres = x | dict(zip(model.keys, found.prior.centre + shift, strict=True))
        dispersions, larger = found.posterior.dispersions, model.resized(sizes)
        precisions = np.resize(found.prior.precision, len(model.table.mains))
        prior = Hyperprior(
            np.array([centres[key] for key in larger.keys]),
            np.append(precisions, [_FOUND_PRECISION] * len(sizes)),
            found.prior.max_slope,
        )
        likelihood = larger.likelihood(bounds := self._bounds(larger))
        first = np.clip([x[key] for key in larger.keys], *bounds)
        coef = larger.carried(model, found.coef)
        found = likelihood.maximize(first, coef, prior, np.inf)
        promised = sum(each.gain for each in admitted.values())
        is_settled = promised < _MIN_PROGRESS * found.posterior.misfit
        is_settled &= added <= _MIN_GROWTH * sum(sizes.values())
        return Grown(larger, found, dispersions, is_settled)

    def finish(self, grown: Grown) -> Grown:
        """Settle the penalties, which a round takes from one expansion of the loss."""
        model, found = grown.model, grown.found
        if not model.sizes or model.loss.is_quadratic:
            return grown
        least = 2 + _PART_SHARE * found.posterior.misfit
        found = model.likelihood(self._bounds(model)).maximize(
            found.x, found.coef, found.prior, least, found.posterior.model.hessian
        )
        return grown._replace(found=found)

    def _bounds(self, model: Model) -> tuple[Array, float]:
        """Return the least log penalty of each part, and the greatest of all."""
        low = np.full(len(model.keys), self.bounds[0])
        for number, (key, block) in enumerate(model.blocks.items()):
            if key.kind == PAIR and model.rows.codes is not None:
                left, right = (t[p] ** 2 for t, p in zip(*block[1:], strict=True))
                unit = model.rows.weights.sum() / model.counts.sum()
                low[number] = np.log(unit * (left.T @ right).max() / _MAX_DEVIATION**2)
        return low, self.bounds[1]

    def _admit(self, model: Model, found: MostLikely) -> dict[PartKey, Admitted]:
        """Return the details and the pairs that pass the score test."""
        table, posterior = model.table, found.posterior
        residuals = _residuals(model, found)
        variances = _SIGNALS / posterior.model.hessian.curvature
        n_pairs = sum(key.kind == PAIR for key in model.sizes)
        named = [key for key in self.named if key not in model.sizes]
        room = self.max_pairs - n_pairs - len(named)
        rough = _screen(model, posterior, residuals, variances, with_pairs=room > 0)
        keys = [*named, *sorted(rough, key=lambda key: -rough[key])[:_MAX_TESTED]]
        blocks = [table.block(key, _TESTED_WIDTHS[key.kind]) for key in keys]
        ends = np.cumsum([block.width for block in blocks[len(named) :]])
        if not (count := len(named) + int((ends <= _TESTED_IN_ALL).sum())):
            return {}
        needed = {
            PAIR: _threshold(math.comb(len(table.axes), 2), n_pairs),
            DETAIL: _threshold(len(table.details), len(model.sizes) - n_pairs),
        }
        least = _PART_SHARE * posterior.misfit
        thresholds = np.array([max(needed[key.kind], least) for key in keys])
        thresholds[: len(named)] = -np.inf
        design = model.rows.design
        tested = BinnedDesign(design.matrix.with_blocks(blocks[:count]), False)
        admitted: dict[PartKey, Admitted] = {}
        for each in admit(tested, thresholds, variances, design, posterior, residuals):
            key = keys[each.number]
            is_found_pair = key.kind == PAIR and key not in named
            room -= is_found_pair
            if room >= 0 or not is_found_pair:
                admitted[key] = each
        return admitted

    def _sizes(
        self,
        model: Model,
        posterior: Posterior,
        x: Mapping[PartKey, float],
    ) -> dict[PartKey, int]:
        """Give each part the columns that its penalty leaves some freedom."""
        hessian, table = posterior.model.hessian, model.table
        freedoms = model.by_part(posterior.degrees_of_freedom)
        strengths = {}
        for key in (key for key in x if key not in table.mains):
            if freedoms.get(key, np.inf) > MIN_DOF or key in self.named:
                most = _GROWTH * max(model.sizes.get(key, 0), _TESTED_WIDTHS[PAIR])
                factor = hessian.curvature / math.exp(x[key])
                # Of columns that tie, the levels' names would decide which come first.
                own = table.variances(key)
                is_kept = own >= (1 - _TIE) * own[:most].min(initial=np.inf)
                strengths[key] = factor * own[is_kept]
        is_strong = hessian.diagonal.mean(axis=0) > WEAK * posterior.penalty
        n_mains = sum(block.width for block in table.mains.values())
        limit = min(
            max_joint(len(hessian.grams), len(model.counts)), _most_columns(model)
        )
        room = max(limit - int((is_strong & hessian.joint)[:n_mains].sum()), limit // 4)
        ranked = np.sort(np.concatenate([np.zeros(room + 1), *strengths.values()]))
        matters = _COLUMN_SHARE * _misfit_that_matters(model, posterior)
        least = max(_MIN_STRENGTH, matters, ranked[-1 - room])
        return {
            key: max(int((own > least).sum()), min(len(own), _MIN_WIDTH))
            for key, own in strengths.items()
        }


def _misfit_that_matters(model: Model, posterior: Posterior) -> float:
    """Return the misfit, or what stands in for it if a target has hardly any noise."""
    if model.rows.codes is not None or len(posterior.dispersions) > 1:
        return posterior.misfit
    data_fit = model.data_fit
    whole = float(data_fit.at(data_fit.baseline).values[0] / posterior.dispersions[0])
    return (
        _AS_NOISE * whole if posterior.misfit < _NO_NOISE * whole else posterior.misfit
    )


def _most_columns(model: Model) -> int:
    """Keep a regression from interpolating rows that have copies.

    Its dispersion would go to zero, and its likelihood would grow without bound.
    """
    rows, is_used = model.rows, model.counts > 0
    if rows.codes is not None or len(np.unique(rows.target[0])) > 2 * MAX_SIDE:
        return MAX_SIDE
    n_distinct = 1 + int(distinct_ranks(project(rows)[is_used]).max())
    has_copies = model.counts.sum() > _COPIES * n_distinct
    return max(n_distinct // 2, _MIN_ROOM) if has_copies else MAX_SIDE


def _threshold(n_candidates: int, n_found: int) -> float:
    """Return the gain that a candidate needs, as half the square of a z-score."""
    level = (_BY_CHANCE + _BY_CHANCE_PER_FOUND * n_found) / max(n_candidates, 1)
    return float(ndtri(min(level, _MAX_LEVEL)) ** 2 / 2)


def _residuals(model: Model, found: MostLikely) -> Array:
    """Return the rows' weighted gradients, over the roots of their dispersions."""
    rows, posterior = model.rows, found.posterior
    state = model.data_fit.at(found.coef)
    residuals = model.loss.gradient(state.image, rows.target)[0] * rows.weights
    residuals /= np.sqrt(posterior.dispersions)[:, None]
    if rows.codes is not None:
        # Classes that nearly separate vary far less than their probabilities say.
        per_count = 1 / np.maximum(model.counts, 1)
        spread = (np.square(residuals) @ per_count).mean()
        # A fit takes its leverage off each row's variance in any case.
        weights = state.curvature.weighted[0]
        by_row = (np.square(weights) @ per_count).sum() / weights.sum()
        fitted = by_row * posterior.degrees_of_freedom.sum() / len(residuals)
        total = weights.sum(axis=1).mean()
        expected = max(total - fitted, total / 2)
        residuals /= math.sqrt(min(spread / expected, 1) or 1)
    return np.asarray(residuals)


def _screen(
    model: Model,
    posterior: Posterior,
    residuals: Array,
    variances: Array,
    *,
    with_pairs: bool,
) -> dict[PartKey, float]:
    """Return the rough gains of the candidates that have any."""
    table, hessian = model.table, posterior.model.hessian
    matrix: BinnedMatrix = model.rows.design.matrix
    freedoms = np.zeros(len(table.axes))
    for key, dof in model.by_part(posterior.degrees_of_freedom).items():
        freedoms[list(key.axes)] += dof * (key in table.mains)
    rough = screen_details(table, matrix, residuals, hessian, variances, freedoms)
    axes = np.argsort(-freedoms, kind="stable")
    axes = np.sort(axes[~np.isin(axes, table.unpaired)][:MAX_FACTORS])
    if with_pairs and len(axes) > 1:
        count = _MAX_TESTED + len(model.sizes)
        rough |= screen_pairs(table, matrix, residuals, hessian, variances, axes, count)
    return {key: g for key, g in rough.items() if g > 0 and key not in model.sizes}

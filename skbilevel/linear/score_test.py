"""How much marginal likelihood a new group of columns would add to a model.

With the scores u and the information v of uncorrelated columns, both in units of the
dispersion, a prior variance t gains the sum of (t u² / (1 + t v) - log(1 + t v)) / 2.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from skbilevel.linear.binned import BinnedDesign
from skbilevel.linear.design import Design
from skbilevel.linear.laplace import Posterior
from skbilevel.optim.arrays import Array

# Rows are expanded in batches of this many.
_BATCH_ROWS = 2048


def gains(squares: Array, information: Array, variances: ArrayLike) -> Array:
    """Return each column's gain under each prior variance, on a new first axis."""
    t = np.reshape(variances, (-1, *[1] * squares.ndim)).astype(squares.dtype)
    signals = t * information
    return np.asarray((t * squares / (1 + signals) - np.log(1 + signals)) / 2)


class Admitted(NamedTuple):
    """A group of columns, its gain, and the prior variance that gives it."""

    number: int
    gain: float
    variance: float


def admit(
    candidates: BinnedDesign,
    thresholds: Array,
    variances: Array,
    design: Design,
    posterior: Posterior,
    residuals: Array,
) -> Iterator[Admitted]:
    """Yield the groups that gain enough, the best first and each given those before.

    `residuals` are the weighted gradients of the model's rows, over the roots of their
    dispersions. What the model's own columns could explain does not count.
    """
    information = _information(candidates, design, posterior)
    scores = candidates.pull_back(residuals[None])[0].T
    # One array of columns for each Hessian.
    scores = scores.reshape(len(information), -1, scores.shape[1]).swapaxes(1, 2).copy()
    free_share, spans = posterior.model.free_share, candidates.matrix.spans

    def best(number: int) -> Admitted:
        span = spans[number]
        values, axes = np.linalg.eigh(information[:, span, span])
        squares = np.square(axes.swapaxes(1, 2) @ scores[:, span]) / free_share
        by_variance = gains(squares, values.clip(0)[..., None], variances)
        totals = free_share * by_variance.sum(axis=(1, 2, 3))
        return Admitted(number, float(totals.max()), float(variances[totals.argmax()]))

    firsts = np.array([best(number).gain for number in range(len(spans))])
    for number in np.argsort(-firsts.astype(np.float32), kind="stable").tolist():
        if firsts[number] < thresholds[number]:
            continue
        if (found := best(number)).gain >= thresholds[number]:
            yield found
            span = spans[number]
            own = (
                information[:, span, span]
                + np.eye(span.stop - span.start) / found.variance
            )
            shared = np.linalg.solve(own, information[:, span]).swapaxes(1, 2)
            scores -= shared @ scores[:, span]
            information -= shared @ information[:, span]


def _information(candidates: Design, design: Design, posterior: Posterior) -> Array:
    """Return the candidates' Gram matrices, with the model's columns projected out."""
    hessian, size = posterior.model.hessian, candidates.n_columns
    (rows, weights), (joint,) = hessian.sample, np.nonzero(hessian.joint)
    if not isinstance(rows, slice):
        candidates, design = candidates.rows(rows), design.rows(rows)
    grams = np.zeros((len(weights), size, size))
    cross, of_levels = (
        np.zeros((len(weights), len(own), size)) for own in (joint, hessian.levels)
    )
    unit = weights.max()  # which keeps them within the range of float32
    is_level = np.isin(np.arange(design.n_features), hessian.levels)
    for top in range(0, design.n_rows, _BATCH_ROWS):
        batch = slice(top, top + _BATCH_ROWS)
        new = candidates.transposed(batch, np.arange(size), np.float32)
        old = design.transposed(batch, joint, np.float32)
        for k, roots in enumerate(np.sqrt(weights[:, batch] / unit).astype(np.float32)):
            rooted = new * roots
            grams[k] += rooted @ rooted.T
            rooted *= roots
            cross[k] += old @ rooted.T
            if is_level.any():
                levels = design.rows(batch).columns(is_level).uncentred()
                of_levels[k] += levels.pull_back(rooted[None])[0]
    return np.asarray(
        unit * (grams - unit * posterior.factors.explained(cross, of_levels))
    )

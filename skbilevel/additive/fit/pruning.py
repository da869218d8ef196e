"""Finds how much evidence a pair needs, before the held-out rows would miss it."""

from __future__ import annotations

from collections.abc import Container, Sequence

import numpy as np

from skbilevel.additive.binned.binning import PartKey
from skbilevel.additive.fit.growth import SLIGHT, Folds
from skbilevel.additive.fit.selection import Grown
from skbilevel.optim.arrays import Array
from skbilevel.tuning.model.term_makers import PAIR

# The least evidence that is tried, from keeping all the pairs to keeping none.
_THRESHOLDS = (-np.inf, 0, 1, 2, 4, 8, 16, 32, 64, np.inf)


def evidence(grown: Grown, named: Container[PartKey]) -> dict[PartKey, float]:
    """Return the log marginal likelihood that each found pair adds to the others.

    This is the Savage-Dickey ratio of its prior and posterior densities at zero.
    """
    posterior, found = grown.found.posterior, {}
    for key, span in grown.model.spans.items():
        if key.kind == PAIR and key not in named:
            columns = np.arange(span.start, span.stop)
            covariance = posterior.factors.covariance(columns)
            coef = posterior.coef[:, columns, None]
            wald = (coef * np.linalg.solve(covariance, coef)).sum(axis=(1, 2))
            shrunk = np.linalg.slogdet(covariance * posterior.penalty[columns])[1].sum()
            total = (
                wald / posterior.dispersions
            ).sum() + posterior.multiplicity * shrunk
            found[key] = float(total / 2)
    return found


def prune(
    folds: Folds, grown: Sequence[Grown], coefs: list[Array]
) -> tuple[float, list[list[PartKey]], list[Array]]:
    """Return the highest threshold that costs the held-out rows nothing.

    With it come the pairs that are below it in each fold, and the coefficients of the
    rest. This is cost-complexity pruning, so the folds need not have the same pairs.
    """
    found = [evidence(each, folds.selection.named) for each in grown]
    weak = [[[k for k in own if own[k] < t] for t in _THRESHOLDS] for own in found]
    best = len(_THRESHOLDS) - 1
    if any(found):
        tasks = list(zip(grown, coefs, weak, strict=True))
        coefs = folds.trial.workers.map(_pruned, tasks)
        totals = folds.losses(folds.margins(grown, coefs)) @ folds.weights
        least = np.nanmin(totals)
        (lowest,) = np.nonzero(totals <= least + SLIGHT * abs(least))
        best = int(lowest[-1])
        coefs = [own[[best]] for own in coefs]
    return _THRESHOLDS[best], [own[best] for own in weak], coefs


def _pruned(grown: Grown, coef: Array, weak: Sequence[Sequence[PartKey]]) -> Array:
    """Return the coefficients after a Newton step that takes each set of parts to 0."""
    factors, spans = grown.found.posterior.factors, grown.model.spans
    by_count = {0: coef[0]}
    for keys in weak:
        if len(keys) not in by_count:
            columns = np.concatenate([np.r_[spans[key]] for key in keys])
            pulls, own = np.zeros_like(coef[0].T), coef[0, columns].T[..., None]
            pulls[:, columns] = np.linalg.solve(factors.covariance(columns), own)[
                ..., 0
            ]
            by_count[len(keys)] = left = coef[0] - factors.solve_outputs(pulls).T
            left[columns] = 0
    return np.array([by_count[len(keys)] for keys in weak])

"""One fit of an additive estimator, from its binned rows to its posterior."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skbilevel.additive.binned.model import KINDS, Model
from skbilevel.additive.binned.monotone import constrain
from skbilevel.additive.fit.selection import MIN_DOF, Selection
from skbilevel.linear.laplace import Posterior
from skbilevel.linear.schur import SplitHessian
from skbilevel.optim.arrays import Array
from skbilevel.tuning.data.fold_weights import FoldWeights
from skbilevel.tuning.data.folds import Fold, usable
from skbilevel.tuning.objective.criteria import Criterion
from skbilevel.tuning.outer.options import OuterOptions
from skbilevel.tuning.parallel import Workers
from skbilevel.tuning.penalties.blend import LikelyFold, Verdict, overrule

# With no more folds than this, each has many rows, and the model of all the rows goes
# on from the first one's. If that had the second number of rows, its terms stay as they
# are.
_FEW_FOLDS, _MANY_ROWS = 2, 40_000
# The last fit leaves the square of this share of its objective.
_TOL, _MAX_ITER = 1e-4, 2000


class Fitted(NamedTuple):
    """The model of all the rows, expanded about its coefficients."""

    model: Model
    posterior: Posterior
    verdict: Verdict
    n_splits: int
    is_converged: bool
    #: The number of each row that a fold held out, and its margins there.
    held_out: Array
    margins: Array


def fit_model(
    whole: Model,
    splits: Sequence[tuple[Array, Array]],
    selection: Selection,
    criterion: Criterion,
    options: OuterOptions,
    workers: Workers,
) -> Fitted:
    """Grow a model in each fold, let the folds set its penalties, and refit.

    Each side of a split holds the share of each row's weight that it gets.
    """
    sides = [[whole.reweighted(shares) for shares in split] for split in splits]
    folds = usable(_fold(k, train, test) for k, (train, test) in enumerate(sides))
    starts = [sides[fold.number][0] for fold in folds]
    starts += [whole] * (len(folds) > _FEW_FOLDS)
    grown = workers.map(selection.grow, [(start,) for start in starts])
    likely = []
    for fold, (model, found) in zip(folds, grown, strict=False):
        test = sides[fold.number][1].resized(model.sizes).rows
        own = replace(fold, train=model.rows, test=test, penalties=model.penalties)
        likely.append(LikelyFold(own, found, model.kinds))
    unit = float(whole.rows.weights.sum() / whole.counts.sum())
    verdict = overrule(
        likely, len(KINDS), whole.loss, criterion, workers, options, unit
    )
    states = []
    for each, (model, found), y in zip(likely, grown, verdict.result.y, strict=False):
        coef, rows = y[None], each.fold.test
        if model.signs:
            x = verdict.applied(found.x, model.kinds).clip(*selection.bounds)
            posterior = _posterior(model, x, coef, found.posterior.model.hessian)
            coef = constrain(model, posterior, coef, is_rough=True)[0]
        states.append(rows.data_fit(whole.loss, [rows.weights]).at(coef))
    held_out = np.concatenate([each.fold.test.index for each in likely])
    margins = np.hstack([state.image[0] for state in states])
    if whole.signs:
        losses = np.concatenate([state.losses[0] for state in states])
        weights = np.concatenate([e.fold.test_weights.to_array() for e in likely])
        mean = float(np.average(losses, weights=weights))
        verdict = verdict._replace(criterion=criterion.factor * mean)
    model, found = grown[-1]
    known: SplitHessian | None = None
    if len(folds) > _FEW_FOLDS:
        known = found.posterior.model.hessian
    elif len(model.counts) < _MANY_ROWS:
        model, found = selection.grow(whole.resized(model.sizes), found)
        known = found.posterior.model.hessian
    else:
        model = whole.resized(model.sizes)
    n_splits, bounds = len(folds), selection.bounds
    del sides, folds, starts, grown, likely, states  # their memory is not needed again
    x, coef = verdict.applied(found.x, model.kinds).clip(*bounds), found.coef
    posterior = _posterior(model, x, coef, known)
    is_kept = {
        key: dof > MIN_DOF or key not in model.sizes or key in selection.named
        for key, dof in model.by_part(posterior.degrees_of_freedom).items()
    }
    if not all(is_kept.values()):
        smaller = model.resized({k: n for k, n in model.sizes.items() if is_kept[k]})
        model, coef, x = smaller, smaller.carried(model, coef), x[[*is_kept.values()]]
        posterior = _posterior(model, x, coef, None)
    solution = model.likelihood(bounds).fit(coef, posterior, _TOL, _MAX_ITER)
    coef, is_converged = solution.point.y, solution.converged
    if model.signs:
        coef, is_monotone = constrain(model, posterior, coef)
        is_converged &= is_monotone
    posterior = _posterior(model, x, coef, posterior.model.hessian)
    return Fitted(model, posterior, verdict, n_splits, is_converged, held_out, margins)


def _fold(number: int, train: Model, test: Model) -> Fold:
    own, other = (FoldWeights(side.rows.weights) for side in (train, test))
    return Fold(number, train.rows, own, test.rows, other, train.penalties)


def _posterior(
    model: Model, x: Array, coef: Array, known: SplitHessian | None
) -> Posterior:
    penalty, likelihood = (
        model.penalties.penalty(x)[:, 0],
        model.likelihood((0, np.inf)),
    )
    return likelihood.expand(coef, penalty, known).posterior(penalty)

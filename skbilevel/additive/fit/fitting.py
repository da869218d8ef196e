"""One fit of an additive estimator, from its binned rows to its posterior."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skbilevel.additive.binned.model import KINDS, Model
from skbilevel.additive.binned.monotone import constrain
from skbilevel.additive.fit.selection import MIN_DOF, Selection
from skbilevel.linear.family import Link
from skbilevel.linear.laplace import Posterior
from skbilevel.linear.schur import SplitHessian
from skbilevel.optim.arrays import Array
from skbilevel.tuning.data.fold_weights import FoldWeights
from skbilevel.tuning.data.folds import Fold, usable
from skbilevel.tuning.objective.criteria import Criterion
from skbilevel.tuning.outer.options import OuterOptions
from skbilevel.tuning.parallel import Workers
from skbilevel.tuning.penalties.blend import LikelyFold, Verdict, overrule
from skbilevel.tuning.penalties.likelihood import MostLikely

# With no more folds than this, each has many rows, and the model of all the rows goes
# on from the first one's. If that had the second number of rows, its terms stay as they
# are.
_FEW_FOLDS, _MANY_ROWS = 2, 40_000
# The last fit leaves the square of this share of its objective.
_TOL, _MAX_ITER = 1e-4, 2000
# Under a log link, the fitted total may differ from the observed one by this share.
_IMBALANCE = 0.02


class HeldOut(NamedTuple):
    """What the folds found."""

    verdict: Verdict
    n_splits: int
    #: The number of each row that a fold held out, and its margins there.
    rows: Array
    margins: Array


class Fitted(NamedTuple):
    """The model of all the rows, expanded about its coefficients."""

    model: Model
    posterior: Posterior
    is_converged: bool
    held_out: HeldOut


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
    held_out, model, found = _cross_validate(
        whole, splits, selection, criterion, options, workers
    )
    known: SplitHessian | None = None
    if held_out.n_splits > _FEW_FOLDS:  # the model has all the rows already
        known = found.posterior.model.hessian
    elif len(model.counts) < _MANY_ROWS:
        model, found = selection.grow(whole.resized(model.sizes), found)
        known = found.posterior.model.hessian
    else:
        model = whole.resized(model.sizes)
    x = held_out.verdict.applied(found.x, model.kinds).clip(*selection.bounds)
    model, posterior, is_converged = _refit(model, x, found.coef, known, selection)
    return Fitted(model, posterior, is_converged, held_out)


def _cross_validate(
    whole: Model,
    splits: Sequence[tuple[Array, Array]],
    selection: Selection,
    criterion: Criterion,
    options: OuterOptions,
    workers: Workers,
) -> tuple[HeldOut, Model, MostLikely]:
    """Return what the folds found, and the last model that was grown beside them.

    That has all the rows if there are more than a few folds.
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
    models = [model for model, _ in grown[: len(folds)]]
    return _predict(likely, models, verdict, criterion, selection.bounds), *grown[-1]


def _predict(
    folds: Sequence[LikelyFold],
    models: Sequence[Model],
    verdict: Verdict,
    criterion: Criterion,
    bounds: tuple[float, float],
) -> HeldOut:
    """Predict the held-out rows, under any constraints that the steps have ignored."""
    states = []
    for (fold, found, _), model, y in zip(folds, models, verdict.result.y, strict=True):
        coef = y[None]
        if model.signs:
            x = verdict.applied(found.x, model.kinds).clip(*bounds)
            posterior = _posterior(model, x, coef, found.posterior.model.hessian)
            coef = constrain(model, posterior, coef, is_rough=True)[0]
        states.append(fold.test.data_fit(model.loss, [fold.test.weights]).at(coef))
    if models[0].signs:
        losses = np.concatenate([state.losses[0] for state in states])
        weights = np.concatenate([each.fold.test_weights.to_array() for each in folds])
        mean = float(np.average(losses, weights=weights))
        verdict = verdict._replace(criterion=criterion.factor * mean)
    index = np.concatenate([each.fold.test.index for each in folds])
    margins = np.hstack([state.image[0] for state in states])
    return HeldOut(verdict, len(folds), index, margins)


def _refit(
    model: Model,
    x: Array,
    coef: Array,
    known: SplitHessian | None,
    selection: Selection,
) -> tuple[Model, Posterior, bool]:
    """Drop the found parts that log penalties x leave no freedom, and fit the rest.

    Also tells whether the fit converged.
    """
    posterior = _posterior(model, x, coef, known)
    is_kept = {
        key: dof > MIN_DOF or key not in model.sizes or key in selection.named
        for key, dof in model.by_part(posterior.degrees_of_freedom).items()
    }
    if not all(is_kept.values()):
        smaller = model.resized({k: n for k, n in model.sizes.items() if is_kept[k]})
        model, coef, x = smaller, smaller.carried(model, coef), x[[*is_kept.values()]]
        posterior = _posterior(model, x, coef, None)
    solution = model.likelihood(selection.bounds).fit(coef, posterior, _TOL, _MAX_ITER)
    coef, is_converged = solution.point.y, solution.converged
    if model.signs:
        coef, is_monotone = constrain(model, posterior, coef)
        is_converged &= is_monotone
    if model.loss.family.link is Link.LOG:
        coef = _balanced(model, coef)
    return model, _posterior(model, x, coef, posterior.model.hessian), is_converged


def _balanced(model: Model, coef: Array) -> Array:
    """Move the intercept until the fitted total is near the observed one.

    Only the Poisson loss makes them equal. Others discount the rows of a large mean, so
    a model that follows some noise falls short of the total.
    """
    rows, coef = model.rows, coef.copy()
    fitted = np.exp(model.data_fit.at(coef).image[0]) @ rows.weights
    gap = np.log(rows.target @ rows.weights / fitted)
    coef[0, -1] += gap - gap.clip(-_IMBALANCE, _IMBALANCE)
    return coef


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

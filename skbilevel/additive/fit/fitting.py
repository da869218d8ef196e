"""One fit of an additive estimator, from its binned rows to its posterior."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from skbilevel.additive.binned.binning import PartKey
from skbilevel.additive.binned.model import Model
from skbilevel.additive.binned.monotone import constrain
from skbilevel.additive.fit.growth import Folds, Stage, Trial
from skbilevel.additive.fit.pilot import estimate
from skbilevel.additive.fit.pruning import evidence, prune
from skbilevel.additive.fit.selection import MIN_DOF, Selection
from skbilevel.linear.family import Link
from skbilevel.linear.laplace import Posterior
from skbilevel.linear.parametric import ParametricLoss
from skbilevel.linear.schur import SplitHessian
from skbilevel.optim.arrays import Array
from skbilevel.tuning.penalties.blend import Verdict

# The model of all the rows goes on from a fold's. If that had so many rows, its terms
# stay as they are.
_MANY_ROWS = 40_000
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
    #: The loss, if its parameter was open.
    loss: ParametricLoss | None


def fit_model(
    candidates: Sequence[tuple[Model, Selection]],
    trial: Trial,
    kind: type[ParametricLoss] | None,
) -> Fitted:
    """Grow a model in each fold, let the folds set its size and penalties, and refit.

    A second candidate, with effects of the groups, is taken if the folds prefer it.
    They also have the last word on the parameter of a loss of some `kind`.
    """
    folds, stage = _choose([Folds(*each, trial) for each in candidates])
    stage, whole, selection = folds.grow(stage), folds.whole, folds.selection
    held_out, least = _predict(folds, stage)
    grown = max(stage.grown, key=lambda each: round(each.model.counts.sum()))
    has_grown, known = bool(stage.n_rounds), None
    del folds, stage  # which frees the other folds' matrices
    if len(grown.model.counts) < _MANY_ROWS:
        if has_grown:  # more rows support a little more
            grown = selection.finish(selection.step(selection.transfer(grown, whole)))
        else:
            grown = selection.start(whole)
        known = grown.found.posterior.model.hessian
    weak = [k for k, own in evidence(grown, selection.named).items() if own < least]
    model = grown.model if known else whole.resized(grown.model.sizes)
    x = held_out.verdict.applied(grown.found.x, model.kinds).clip(*selection.bounds)
    posterior = _posterior(model, x, grown.found.coef, known)
    loss = None
    if kind is not None:
        loss, model, held_out = _with_loss(kind, model, grown.found.coef, held_out)
        # A penalty is the dispersion over a prior variance, and the belief is in that.
        other = _posterior(model, x, grown.found.coef, None)
        x = x + np.log(other.dispersions / posterior.dispersions).mean()
        posterior = other.model.posterior(model.penalties.penalty(x)[:, 0])
    return Fitted(*_refit(model, x, posterior, weak, selection), held_out, loss)


def _with_loss(
    kind: type[ParametricLoss], model: Model, coef: Array, held_out: HeldOut
) -> tuple[ParametricLoss, Model, HeldOut]:
    """Estimate the loss from the held-out margins, and the fit's for any other rows."""
    margins, rows = model.data_fit.at(model.for_new_groups(coef)).image, held_out.rows
    margins[0][:, rows] = held_out.margins
    found = estimate(kind, model, margins)
    model = replace(model, loss=found.convex_loss)
    losses = model.loss.value(held_out.margins[None], model.rows.target[:, rows])[0]
    mean = float(np.average(losses, weights=model.rows.weights[rows]))
    verdict = held_out.verdict._replace(criterion=model.loss.family.factor * mean)
    return found.loss, model, held_out._replace(verdict=verdict)


def _choose(candidates: Sequence[Folds]) -> tuple[Folds, Stage]:
    """Return the folds of the better main effects, which the first has on a tie.

    Effects of the groups add nothing to a prediction, so any gain is enough for them.
    """
    first, *others = candidates
    folds, stage = first, first.start()
    for other in others:
        stage, new = folds.overruled(stage), other.overruled(other.start())
        if other.weights @ new.losses < folds.weights @ stage.losses:
            folds, stage = other, new
    return folds, stage


def _predict(folds: Folds, stage: Stage) -> tuple[HeldOut, float]:
    """Predict the held-out rows, and return the evidence that a pair needs too.

    The predictions are without the other pairs, and under any constraints.
    """
    verdict = cast(Verdict, stage.verdict)
    least, weak, coefs = prune(folds, stage.grown, [y[None] for y in verdict.result.y])
    for k, (model, found, *_) in enumerate(stage.grown if folds.whole.signs else ()):
        x = verdict.applied(found.x, model.kinds).clip(*folds.selection.bounds)
        smaller, x, coef = _dropped(model, x, coefs[k], weak[k])
        known = None if weak[k] else found.posterior.model.hessian
        posterior = _posterior(smaller, x, coef, known)
        coef = constrain(smaller, posterior, coef, is_rough=True)[0]
        coefs[k] = model.carried(smaller, coef)
    margins = folds.margins(stage.grown, coefs)
    mean = float(np.average(folds.losses(margins)[0], weights=folds.weights))
    verdict = verdict._replace(criterion=folds.trial.criterion.factor * mean)
    return HeldOut(verdict, len(coefs), folds.index, margins[0]), least


def _dropped(
    model: Model, x: Array, coef: Array, keys: Collection[PartKey]
) -> tuple[Model, Array, Array]:
    """Return the model without some parts, its log penalties and its coefficients."""
    if not keys:
        return model, x, coef
    smaller = model.resized({k: n for k, n in model.sizes.items() if k not in keys})
    is_kept = [key not in keys for key in model.keys]
    return smaller, x[is_kept], smaller.carried(model, coef)


def _refit(
    model: Model,
    x: Array,
    posterior: Posterior,
    weak: Collection[PartKey],
    selection: Selection,
) -> tuple[Model, Posterior, bool]:
    """Drop weak pairs and the found parts that have no freedom left, and fit the rest.

    Also tells whether the fit converged.
    """
    freedoms = model.by_part(posterior.degrees_of_freedom)
    idle = {key for key in model.sizes if freedoms[key] <= MIN_DOF} - {*selection.named}
    coef = posterior.model.coef.T[None]
    if dropped := idle.union(weak):
        model, x, coef = _dropped(model, x, coef, dropped)
        posterior = _posterior(model, x, coef, None)
    solution = model.likelihood(selection.bounds).fit(coef, posterior, _TOL, _MAX_ITER)
    coef, is_converged = solution.point.y, solution.converged
    if model.signs:
        coef, is_monotone = constrain(model, posterior, coef)
        is_converged &= is_monotone
    if (
        model.loss.family.link is Link.LOG
        and (model.rows.target @ model.rows.weights).all()
    ):
        coef = _balanced(model, coef)
    # Rows that separate weigh too little to show that a Hessian has gone stale.
    known = posterior.model.hessian if model.loss.is_quadratic else None
    return model, _posterior(model, x, coef, known), is_converged


def _balanced(model: Model, coef: Array) -> Array:
    """Move the intercept until the fitted total is near the observed one.

    Only the Poisson loss makes them equal. Others discount the rows of a large mean, so
    a model that follows some noise falls short of the total.
    """
    rows, coef = model.rows, coef.copy()
    fitted = (
        np.exp(model.data_fit.at(model.for_new_groups(coef)).image[0]) @ rows.weights
    )
    gap = np.log(rows.target @ rows.weights / fitted)
    coef[0, -1] += gap - gap.clip(-_IMBALANCE, _IMBALANCE)
    return coef


def _posterior(
    model: Model, x: Array, coef: Array, known: SplitHessian | None
) -> Posterior:
    penalty, likelihood = (
        model.penalties.penalty(x)[:, 0],
        model.likelihood((0, np.inf)),
    )
    return likelihood.expand(coef, penalty, known).posterior(penalty)

"""Lets the folds overrule the marginal likelihood, through a few upper variables.

The likelihood takes the rows to be independent and alike, and it can overfit by
choosing many penalties. So each fold has the log penalties that are most likely on its
own training rows, and the upper variables move those of all folds alike. One blends
them with a common log penalty, one adds to all, and the others add to one kind of part
each.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skbilevel.linear.losses import ConvexLoss
from skbilevel.optim.arrays import Array
from skbilevel.optim.box import Box
from skbilevel.optim.result import Result
from skbilevel.tuning.data.folds import Fold
from skbilevel.tuning.hyperparameters.penalty_map import LinearMap
from skbilevel.tuning.hyperparameters.prior import Prior
from skbilevel.tuning.objective.base import Coefs, Precision
from skbilevel.tuning.objective.criteria import Criterion
from skbilevel.tuning.objective.cross_validation import CrossValidation
from skbilevel.tuning.outer.options import OuterOptions, Start
from skbilevel.tuning.parallel import Workers
from skbilevel.tuning.penalties.likelihood import MostLikely

# The first variable runs from 0 to this, so that a unit of it moves about as much as a
# unit of the others. At its end, all the parts of a kind have one penalty.
_FULL_BLEND = 4.0
# The precisions of the level and of each kind's offset, and the log-likelihood that the
# folds must gain for a full blend.
_LEVEL_PRECISION, _KIND_PRECISION, _BLEND_COST = 0.1, 0.3, 2.0
# The offsets go no further than this: up, to where no freedom is left, and down.
_OFFSETS = (-3.0, 30.0)
# A slope of less log-likelihood than the first figure is noise, and one of less than
# the second share of the criterion is too little to go on for.
_MIN_SLOPE, _MIN_TOL = 0.5, 5e-4
# The inner solves may be this much looser than those for a single penalty.
_SLACK = 10.0
# A held-out loss of this multiple of the penalised training loss calls for a second
# start, at a penalty of the second share of the rows' curvature.
_OVERFIT, _FIRM = 1.3, 0.05


class Blend(NamedTuple):
    """The map from the upper variables to a model's log penalties."""

    common: float
    n_kinds: int

    def jacobian(self, x: Array, kinds: Array) -> Array:
        """Return its matrix, given the most likely log penalties and their kinds."""
        is_kind = kinds[:, None] == np.arange(self.n_kinds)
        return np.column_stack(
            [(self.common - x) / _FULL_BLEND, np.ones(len(x)), is_kind]
        )


class Verdict(NamedTuple):
    """What the folds found."""

    blend: Blend
    result: Result
    #: The mean held-out criterion.
    criterion: float

    def applied(self, x: Array, kinds: Array) -> Array:
        """Return the log penalties that replace the most likely ones."""
        return np.asarray(x + self.blend.jacobian(x, kinds) @ self.result.x)


class LikelyFold(NamedTuple):
    """A fold, what is most likely on its training rows, and the kind of each group."""

    fold: Fold
    found: MostLikely
    kinds: Array

    def at(self, x: Array) -> Fold:
        """Return the fold whose log penalties are x more than its upper variable."""
        own, hessian = self.fold.penalties, self.found.posterior.model.hessian
        penalties = replace(own, shares=own.penalty(x))
        return replace(self.fold, penalties=penalties, hessian=hessian)


def overrule(
    folds: Sequence[LikelyFold],
    n_kinds: int,
    loss: ConvexLoss,
    criterion: Criterion,
    workers: Workers,
    options: OuterOptions,
    unit: float,
    near: Verdict | None = None,
) -> Verdict:
    """Take the hypergradient steps, from zero or from the verdict on similar models.

    `unit` is the weight of one observation.
    """
    blend, moved = Blend(_typical(folds), n_kinds), []
    # A row counts alike in any fold, so exposures act alike as weights and as an
    # offset.
    total = float(np.mean([each.fold.test_weights.to_array().sum() for each in folds]))
    for each in folds:
        fold, jacobian = each.at(each.found.x), blend.jacobian(each.found.x, each.kinds)
        own = LinearMap(fold.penalties.index, fold.penalties.shares, jacobian)
        moved.append(replace(fold, penalties=own, test_total=total))
    objective = CrossValidation.of(moved, loss, criterion, workers)
    precisions = np.array([0, _LEVEL_PRECISION, *[_KIND_PRECISION] * n_kinds])
    first = np.eye(len(precisions))[0]
    prior = Prior(unit, 0 * first, precisions, first * unit * _BLEND_COST / _FULL_BLEND)
    box = Box(
        np.where(first, 0, _OFFSETS[0]), np.where(first, _FULL_BLEND, _OFFSETS[1])
    )
    tol = max(_MIN_TOL, 2 * _MIN_SLOPE * unit / objective.n_test)
    options = replace(options, tol=tol, precision=Precision(_SLACK))

    def descend(x: Array, coefs: Coefs) -> Verdict:
        result = Start(prior, coefs, options, x).minimize(objective, box)
        ys = objective.problem(Precision()).split(result.y)
        pairs = zip(objective.batches, ys, strict=True)
        held_out = sum(batch.test.data_fit.at(y).values.sum() for batch, y in pairs)
        return Verdict(blend, result, float(held_out))

    start = 0 * first if near is None else near.result.x
    verdict = descend(start, [each.found.coef[0] for each in folds])
    in_sample = np.mean(
        [
            found.posterior.deviances.sum() / 2 / fold.train_weights.to_array().sum()
            for fold, found, _ in folds
        ]
    )
    if (
        options.max_iter == 0
        or near is not None
        or verdict.criterion < _OVERFIT * criterion.factor * in_sample
    ):
        return verdict
    # Near interpolation the criterion is flat, so start again from one firm penalty.
    curvature = folds[0].found.posterior.model.hessian.curvature
    x = _FULL_BLEND * first
    x[1] = np.clip(np.log(_FIRM * curvature) - blend.common, *_OFFSETS)
    return min(verdict, descend(x, objective.baseline), key=lambda v: v.result.fun)


def _typical(folds: Sequence[LikelyFold]) -> float:
    """Return the mean log penalty of the folds' degrees of freedom."""
    logs, freedoms = [], []
    for fold, found, _ in folds:
        is_penalized = found.posterior.penalty > 0
        logs.append(found.x[fold.penalties.index[is_penalized, 0]])
        freedoms.append(found.posterior.degrees_of_freedom[is_penalized] + 1e-12)
    return float(np.average(np.concatenate(logs), weights=np.concatenate(freedoms)))

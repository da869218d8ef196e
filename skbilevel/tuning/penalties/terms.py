"""Tunes the penalties of the terms that a pipeline's `AdditiveFeatures` makes.

The folds alone are too noisy to set dozens of penalties. So the marginal likelihood
proposes them, the folds overrule it through a few variables, and then each penalty
moves by itself under a firm prior.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from skbilevel.linear.losses import ConvexLoss
from skbilevel.optim.arrays import Array
from skbilevel.tuning.data.folds import Fold
from skbilevel.tuning.hyperparameters.prior import Prior
from skbilevel.tuning.model.term_makers import weight_type_of
from skbilevel.tuning.objective.base import Observer
from skbilevel.tuning.objective.cross_validation import CrossValidation
from skbilevel.tuning.outer.options import Start
from skbilevel.tuning.penalties.blend import LikelyFold, overrule
from skbilevel.tuning.penalties.likelihood import Likelihood, Pilot, fit_pilot
from skbilevel.tuning.penalties.problem import PenaltyProblem, TunedPenalties

#: At last, the folds move each log penalty with a deviation of about 0.6.
DEFAULT_SHRINKAGE = 3.0


def tune_terms(problem: PenaltyProblem, observer: Observer) -> TunedPenalties:
    """Tune a penalty for each part. In a fold, x is relative to that fold's own."""
    setup, objective = problem.setup, problem.objective
    options, space = problem.solver.options, problem.solver.space
    rows, folds = setup.training.rows, objective.on_folds()
    assert isinstance(folds, CrossValidation), "no other objective has folds"
    kinds = np.unique(setup.groups.kinds, return_inverse=True)[1]
    whole = Likelihood(
        setup.training.data_fit(), rows.weights, setup.penalties, space.bounds
    )
    weight_type = weight_type_of(setup.splits.preprocessor.estimator)
    first = fit_pilot(whole, rows, weight_type, kinds, space.start)
    counts, prior = first.meaning.counts(rows), first.prior
    found = replace(whole, counts=counts).maximize(prior.centre, first.coef, prior)
    tasks = []
    for fold, baseline in zip(folds.folds, folds.baseline, strict=True):
        # A fold with the refit's columns has nearly its coefficients.
        is_alike = np.array_equal(fold.penalties.index, setup.penalties.index)
        own = first if is_alike else first._replace(coef=baseline[None])
        tasks.append((fold, folds.loss, own, kinds, space.bounds))
    likely = setup.workers.map(_most_likely, tasks)
    # The criterion is a weighted sum, in the weights' unit.
    unit = float(rows.weights.sum() / counts.sum())
    steps = replace(options.pilot(), max_iter=0 if options.max_iter == 0 else None)
    verdict = overrule(
        likely, kinds.max() + 1, folds.loss, folds.criterion, setup.workers, steps, unit
    )
    centre, coefs = verdict.applied(found.x, kinds).clip(*space.bounds), [found.coef[0]]
    if folds is objective:
        owns = (verdict.applied(e.found.x, kinds).clip(*space.bounds) for e in likely)
        moved = [each.at(own - centre) for each, own in zip(likely, owns, strict=True)]
        objective, coefs = folds.with_folds(moved), verdict.result.y
    shrinkage = (
        DEFAULT_SHRINKAGE * unit if problem.shrinkage is None else problem.shrinkage
    )
    start = Start(Prior(shrinkage, centre, np.ones(len(centre))), coefs, options)
    return replace(problem, objective=objective).solve_from(start, observer)


def _most_likely(
    fold: Fold,
    loss: ConvexLoss,
    pilot: Pilot,
    kinds: Array,
    bounds: tuple[float, float],
) -> LikelyFold:
    rows, weights = fold.train, fold.train_weights.to_array()
    counts = pilot.meaning.counts(replace(rows, weights=rows.weights * (weights > 0)))
    likelihood = Likelihood(
        rows.data_fit(loss, [weights]), counts, fold.penalties, bounds
    )
    found = likelihood.maximize(pilot.prior.centre, pilot.coef, pilot.prior)
    return LikelyFold(fold, found, kinds)

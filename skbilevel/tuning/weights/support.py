"""Lets weights go from their start only as far as the held-out rows support."""

from __future__ import annotations

from dataclasses import replace

from scipy.special import chdtri

from skbilevel.tuning.data.dealing import weight_per_row
from skbilevel.tuning.data.folds import held_out_weights
from skbilevel.tuning.hyperparameters.prior import Prior
from skbilevel.tuning.hyperparameters.spec import WeightSpec
from skbilevel.tuning.objective.base import Coefs
from skbilevel.tuning.objective.criteria import criterion_of
from skbilevel.tuning.outer.options import Start
from skbilevel.tuning.outer.shrinkage import PathRule, choose_shrinkage, z_score
from skbilevel.tuning.weights.bad_sources import SIGNIFICANCE
from skbilevel.tuning.weights.problem import WeightProblem, over_weights, weighted_folds

# The test of the groups lets each log weight move by about 3, which is nearly free.
_TEST_SHRINKAGE = 0.1
# Freer weights gain tens of percent where the rows differ, and lose a few where they do
# not. So a gain of one standard error is enough. Weights overfit late in a run, which
# fewer iterations would hide.
_RULE = PathRule(needed=1.0, min_rows=10, max_iter=15)


def with_chosen_shrinkage(problem: WeightProblem, spec: WeightSpec) -> WeightProblem:
    """Choose the shrinkage by nested cross-validation, unless it is given."""
    if spec.shrinkage is not None or problem.start.options.max_iter == 0:
        return problem
    if problem.noise is not None and problem.noise.support:
        # The trusted rows have let the noise stand, and the start has undone it. A
        # freer prior then gains no accuracy, and the search for it takes most time.
        return problem
    start, objective = problem.start, problem.objective
    pilot = start._replace(options=start.options.pilot())
    shrinkage, gain, _ = choose_shrinkage(
        objective, pilot, problem.bounds, _rule(problem)
    )
    if shrinkage < start.prior.shrinkage and problem.groups is None:
        # With few errors among the rows, nearly all gain a little from any confidence,
        # and a z-score says too much. Groups have passed a test of this kind already.
        before = problem.evaluate().fun
        after = before - objective.criterion.factor * gain
        if not is_beyond_chance(problem, before, after, 1):
            return problem
    prior = replace(start.prior, shrinkage=shrinkage)
    return replace(problem, start=start._replace(prior=prior))


def is_widely_shared(problem: WeightProblem, before: Coefs, after: Coefs) -> bool:
    """Tell whether a gain is more than that of a few held-out rows far out in X."""
    needed, min_rows, *_ = _rule(problem)
    return z_score(problem.objective.loss_decreases(before, after), min_rows) > needed


def _rule(problem: WeightProblem) -> PathRule:
    return _RULE.in_unit(weight_per_row(problem.objective.folds))


def if_groups_differ(problem: WeightProblem, spec: WeightSpec) -> WeightProblem:
    """Take the held-out rows at their word, if there are enough of them."""
    if spec.shrinkage == 0:
        return problem
    setup, prior, coefs = problem.setup, problem.start.prior, problem.start.coefs
    objective = over_weights(
        setup,
        weighted_folds(setup, setup.folds, "auto"),
        criterion_of(setup.training, "auto"),
        problem.variable,
    )
    start = problem.start._replace(
        prior=replace(prior, shrinkage=_TEST_SHRINKAGE * weight_per_row(setup.folds))
    )
    likelihood = replace(problem, objective=objective, start=start)
    result, n_free = likelihood.pilot(), min(len(start.x) - 1, coefs[0].size)
    before = float(result.history["fun"][0])
    free = Start(Prior(centre=result.x), result.y, start.options)
    after = replace(likelihood, start=free).evaluate().fun
    if not is_beyond_chance(likelihood, before, after, max(n_free, 1)):
        return problem.without_steps()
    return with_chosen_shrinkage(problem, spec)


def is_beyond_chance(
    problem: WeightProblem, before: float, after: float, n_free: int
) -> bool:
    """Test a fall of the objective by the held-out likelihood ratio.

    A few rows can all be easy by chance. So where the loss leaves the size of the
    noise open, that is at least the training rows' typical loss.
    """
    criterion, dispersion = problem.objective.criterion.as_likelihood(), 0.5
    if criterion.n_gaussian:
        least = criterion.factor * problem.typical_loss
        dispersion = max(before, least) / criterion.n_gaussian
    weights = held_out_weights(problem.objective.folds)
    n_rows = weights.sum() ** 2 / (weights @ weights)  # Kish's effective sample size
    return bool(n_rows * (before - after) > dispersion * chdtri(n_free, SIGNIFICANCE))

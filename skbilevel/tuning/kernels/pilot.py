"""Finds where the last stage of a kernel model's search starts, on a cheaper problem.

That has fewer rows or folds if the table is large. For a support vector machine it is
kernel ridge regression of the same target, whose best length scales are nearly the
same. Its criterion is smooth, and one factorisation costs less than libsvm's fits.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from skbilevel.optim.arrays import Array
from skbilevel.optim.result import Result
from skbilevel.tuning.data.dealing import deal_folds, weight_per_row
from skbilevel.tuning.data.folds import Fold
from skbilevel.tuning.hyperparameters.blocks import Penalties
from skbilevel.tuning.hyperparameters.kernel_blocks import Epsilon, LengthScales
from skbilevel.tuning.hyperparameters.prior import Prior
from skbilevel.tuning.hyperparameters.spec import PenaltySpec
from skbilevel.tuning.hyperparameters.upper_variable import UpperVariable
from skbilevel.tuning.kernels.plan import KernelPlan
from skbilevel.tuning.kernels.space import tied_variable
from skbilevel.tuning.objective.base import Observer
from skbilevel.tuning.objective.cross_validation import MIN_NESTED_SPLITS
from skbilevel.tuning.outer.options import Start
from skbilevel.tuning.outer.shrinkage import PathRule, choose_shrinkage
from skbilevel.tuning.outer.valley import ValleySearch

# A factorisation takes the cube of its rows, so an exact kernel's pilot has about the
# first number of them. That of a Nystroem step has the folds that hold out the second.
_MAX_ROWS, _HELD_OUT_ROWS = 1500, 1500
# Length scales that may move by a fifth cost next to nothing where all columns matter
# alike, so the shrinkage is at most the first of these. Its path starts at the second.
_SHRINKAGES = (25.0, 8.0)
# Each of the path's steps costs about as much as the search for one length scale, and
# a weaker prior than theirs gains no more. Each takes so many iterations.
_PATH_STEPS, _PATH_ITERATIONS = 2, 3
# Two measures of the columns' sizes differ if their ratio varies by this factor.
_UNLIKE = 2.0
# A ridge's penalty goes no lower than this share of its start, where libsvm is quick.
_LEAST_PENALTY = 2e-3
# The epsilon that suits a regression is about this many deviations of its errors.
_EPSILON = 0.4


class FirstPoint(NamedTuple):
    """The variable of the last stage, where it starts, and the search that suits it."""

    variable: UpperVariable
    x: Array
    #: None leaves several length scales to the usual optimizer.
    search: ValleySearch | None
    #: The points that a pilot run with one length scale has visited.
    path: Sequence[Array] = ()


def find_start(plan: KernelPlan) -> FirstPoint:
    """Take the stages before the last."""
    pilot = _cheaper(plan)
    if len(plan.groups.names) > 1:
        return _for_groups(plan, pilot)
    variable = _tied(plan, np.zeros(1))
    search = _valley(plan, variable)
    is_own = pilot.model is plan.model
    if is_own and (
        pilot.setup.folds is plan.setup.folds or not plan.options.is_default
    ):
        return FirstPoint(variable, variable.start, search)
    first = _tied(pilot, np.zeros(1), is_ridge=not is_own)
    path: list[Array] = []
    found = _minimize(pilot, first, observer=lambda point: path.append(point.x))
    x, *path = (
        own if is_own else _from_ridge(plan, variable, first, own, found.fun)
        for own in (found.x, *path)
    )
    return FirstPoint(variable, x, replace(search, is_local=True), path)


def _for_groups(plan: KernelPlan, pilot: KernelPlan) -> FirstPoint:
    """Find the prior on the groups' length scales, and then its best point nearby."""
    spec, is_own = (
        cast(PenaltySpec, plan.setup.spec.length_scale),
        pilot.model is plan.model,
    )
    tied = _best_tied(pilot, is_ridge=not is_own)
    one = cast(LengthScales, tied[LengthScales.name])
    free, shrinkage = one.untied(spec.log_bounds), spec.shrinkage
    variable = tied.with_block(replace(free, prior=Prior(1.0, free.start)))
    x, setup, options = variable.start, pilot.setup, pilot.options
    if shrinkage is None:
        # With fewer folds, none could be set aside whole.
        folds = max(setup.folds, plan.setup.folds[-MIN_NESTED_SPLITS:], key=len)
        if setup.dataset.is_leave_one_out:
            folds = deal_folds(setup.training, folds[0].train, folds[0].penalties)
        objective = pilot.objective(variable, folds, options)
        start = Start(variable.prior, objective.baseline, options, x)
        rule = PathRule.for_groups(len(free.start), _PATH_ITERATIONS)
        rule = rule._replace(limits=_SHRINKAGES, max_steps=_PATH_STEPS)
        rule = rule.in_unit(weight_per_row(folds))
        shrinkage, _, x = choose_shrinkage(objective, start, variable.bounds, rule)
    free = replace(free, prior=Prior(shrinkage, free.start))
    variable = tied.with_block(free).started_at(x)
    if is_own:
        return FirstPoint(variable, variable.start, None)
    found = _minimize(pilot, variable)
    own = _tied(plan, one.offsets).with_block(free)
    return FirstPoint(own, _from_ridge(plan, own, variable, found.x, found.fun), None)


def _cheaper(plan: KernelPlan) -> KernelPlan:
    """Return the plan of the pilot runs."""
    setup, model, kernel = plan.setup, plan.model, plan.model.kernel
    folds = _few_folds(setup.folds) if kernel.nystroem else _few_rows(setup.folds)
    options = replace(plan.options.pilot(), tol=plan.pilot_tol)
    if not (kernel.is_svm and setup.spec.penalty):
        return replace(plan, setup=setup.with_folds(folds), options=options)
    # Kernel ridge has no intercept.
    whole = setup.training.rows
    mean = np.average(whole.target, axis=1, weights=whole.weights)[:, None]
    sides = {rows for fold in folds for rows in (fold.train, fold.test, whole)}
    centred = {rows: replace(rows, target=rows.target - mean) for rows in sides}
    splits = setup.splits._replace(
        training=replace(setup.training, rows=centred[whole]),
        folds=[replace(f, train=centred[f.train], test=centred[f.test]) for f in folds],
    )
    spec = replace(setup.spec, penalty=PenaltySpec(), tunes_epsilon=False)
    ridge = replace(model.spec, kernel=replace(kernel, is_svm=False, epsilon=None))
    return replace(
        plan,
        setup=replace(setup, spec=spec, splits=splits),
        model=replace(model, spec=ridge),
        options=options,
    )


def _few_folds(folds: list[Fold]) -> list[Fold]:
    """Return the last folds, which in a series are those with most training rows."""
    sizes = np.cumsum(
        [np.count_nonzero(f.test_weights.to_array()) for f in folds[::-1]]
    )
    count = 1 + int(np.searchsorted(sizes, _HELD_OUT_ROWS))
    return folds if count >= len(folds) else folds[-count:]


def _few_rows(folds: list[Fold]) -> list[Fold]:
    """Leave out the same random rows on both sides of each fold."""
    share = _MAX_ROWS / max(len(fold.train_index) for fold in folds)
    if share >= 1:
        return folds
    n_rows = 1 + max(rows.index.max() for f in folds for rows in (f.train, f.test))
    is_kept = np.random.default_rng(0).random(n_rows) < share
    thinned = (
        f.reweight_train(is_kept).reweight_test(is_kept).if_usable() for f in folds
    )
    return [fold for fold in thinned if fold] or folds


def _from_ridge(
    plan: KernelPlan,
    variable: UpperVariable,
    ridge: UpperVariable,
    x: Array,
    squared_error: float,
) -> Array:
    """Return the point of a support vector machine that is like a ridge's.

    A ridge's dual coefficient is an error over alpha, and C bounds that of the machine.
    So C is a typical error over alpha, which for classes is a margin of 1.
    """
    known, error = ridge.split(x), math.sqrt(squared_error)
    if plan.model.kernel.epsilon is not None:
        with np.errstate(divide="ignore"):
            known[Penalties.name] = known[Penalties.name] - np.log(error)
            known[Epsilon.name] = np.log([_EPSILON * error])
    return variable.bounds.clip(
        np.concatenate([known[b.name] for b in variable.blocks])
    )


def _tied(plan: KernelPlan, offsets: Array, is_ridge: bool = False) -> UpperVariable:
    setup = plan.setup
    variable = tied_variable(
        setup.spec, setup.training, plan.model, plan.spreads, offsets
    )
    if not is_ridge:
        return variable
    own = variable[Penalties.name]
    low = float(own.start[0]) + math.log(_LEAST_PENALTY)
    return variable.with_block(replace(own, bounds=(low, float(own.bounds[1]))))


def _valley(plan: KernelPlan, variable: UpperVariable) -> ValleySearch:
    names = np.array([block.name for block in variable.blocks])
    is_scale, is_penalty = names == LengthScales.name, names == Penalties.name
    units = np.where(is_scale, 1 / plan.model.kernel.function.power, 1.0)
    return ValleySearch(units=units, weaker=-1.0 * is_penalty, longer=1.0 * is_scale)


def _minimize(
    pilot: KernelPlan,
    variable: UpperVariable,
    max_iter: int | None = None,
    observer: Observer | None = None,
) -> Result:
    is_tied = len(variable.start) == len(variable.blocks)
    search = _valley(pilot, variable) if is_tied else None
    options = replace(pilot.options, optimizer=search, max_iter=max_iter)
    objective = pilot.objective(variable, pilot.setup.folds, options)
    start = Start(variable.prior, objective.baseline, options, variable.start)
    return start.minimize(objective, variable.bounds, observer)


def _best_tied(pilot: KernelPlan, is_ridge: bool) -> UpperVariable:
    """Return a start at the best length scales that follow the columns' sizes."""
    n_groups, (deviations, units, _) = len(pilot.groups.names), pilot.spreads
    own, other = (pilot.groups.means(each, n_groups) for each in (deviations, units))
    first, second = _tied(pilot, own, is_ridge), _tied(pilot, other, is_ridge)
    found = _minimize(pilot, first)
    if np.ptp(own - other) > np.log(_UNLIKE):
        second = second.started_at(found.x + second.start - first.start)
        if _minimize(pilot, second, max_iter=0).fun < found.fun:
            return second
    return first.started_at(found.x)

"""Learns how much related rows count beside the rows that matter.

Those rows train as well as judge, by folds among them. The others get a common level,
which is tuned with that of the penalties. Each source, class or row deviates from that
level, under a prior.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from operator import attrgetter
from typing import cast

import numpy as np

from skbilevel.optim.arrays import Array
from skbilevel.optim.box import Box
from skbilevel.optim.result import Result
from skbilevel.tuning.data.dealing import deal_folds, deal_trusted_rows, weight_per_row
from skbilevel.tuning.data.folds import Fold
from skbilevel.tuning.hyperparameters.blocks import (
    Penalties,
)
from skbilevel.tuning.hyperparameters.prior import Prior
from skbilevel.tuning.hyperparameters.spec import WeightSpec
from skbilevel.tuning.hyperparameters.upper_variable import UpperVariable
from skbilevel.tuning.hyperparameters.weight_map import (
    MIN_LOG_FACTOR,
    BorrowedWeights,
    Pullback,
    WeightMap,
)
from skbilevel.tuning.outer.dips import GlobalSearch
from skbilevel.tuning.outer.options import OuterOptions, Start
from skbilevel.tuning.setup import Setup
from skbilevel.tuning.weights.problem import (
    DEFAULT_SHRINKAGE,
    MIN_TEST_FACTOR,
    NO_LEVERAGE,
    WeightProblem,
    over_weights,
    pilot_penalties,
    variances_of,
    weight_variable,
    weighted_folds,
    with_penalty_level,
)
from skbilevel.tuning.weights.support import is_beyond_chance

# The criterion is flat where the borrowed rows rule, and where they count for nothing.
# So a second search starts where they have this share of the other rows' weight.
_LOW_START = 1 / 3
# A few dozen rows often seem by chance to do better without the others, or with hardly
# any penalty. So each fall of the level by a factor of e costs this much likelihood,
_LEVEL_COST = 0.5
# and the log penalty has a prior of this precision, about the best for all the rows.
_PENALTY_PRECISION = 0.5
# A source's log weight deviates from the level by about 2, so that one good source
# among bad ones can keep its weight.
_GROUP_SHRINKAGE = 0.3
# A level that is this far from a pilot run's lies in another dip.
_OTHER_DIP = 1.0


@dataclass(frozen=True, eq=False, kw_only=True)
class BorrowingProblem(WeightProblem):
    """x is that of `BorrowedWeights`, and then perhaps the level of the penalties."""

    penalty_precision: float

    def penalty_prior(self, x: Array) -> Prior | None:
        if Penalties.name not in self.variable.split(x):
            return None
        # Rows that have lost their weight have no say in the penalty any more.
        centre = _pooled_penalties(self.setup, self.factors(x), self.start.options)
        return Prior(self.penalty_precision, centre[:1], np.ones(1))


def borrow_for_trusted_rows(
    problem: WeightProblem, spec: WeightSpec, n_folds: int, moves_penalties: bool
) -> WeightProblem:
    """Turn a problem on the held-out set into one in which that set trains too."""
    setup = problem.setup
    both = replace(setup, splits=deal_trusted_rows(setup.splits, n_folds))
    is_borrowed = np.arange(len(both.weights)) < len(setup.weights)
    folds = weighted_folds(both, both.folds, both.criterion)
    return _borrow(problem, spec, both, folds, is_borrowed, moves_penalties)


def borrow_for_held_out_sources(
    problem: WeightProblem, spec: WeightSpec, is_borrowed: Array, moves_penalties: bool
) -> WeightProblem:
    """Give the sources that no fold holds out a common level."""
    setup, folds = problem.setup, problem.objective.folds
    rows = is_borrowed[setup.sources.index]
    return _borrow(problem, spec, setup, folds, rows, moves_penalties)


def _borrow(
    problem: WeightProblem,
    spec: WeightSpec,
    setup: Setup,
    folds: list[Fold],
    is_borrowed: Array,
    moves_penalties: bool,
) -> WeightProblem:
    """Add the level, and perhaps that of the penalties, to a problem's variables."""
    given, options, level = setup.weights, problem.start.options, len(problem.start.x)
    weight_map = BorrowedWeights(given, problem.block.weight_map, is_borrowed)
    # The priors count in held-out rows, whatever the unit of their weights.
    unit, shrinkage = weight_per_row(folds) * (spec.shrinkage != 0), spec.shrinkage
    if shrinkage is None:  # the prior of a row has that row's own weight already
        shrinkage = DEFAULT_SHRINKAGE if spec.by == "row" else _GROUP_SHRINKAGE * unit
    x, (weights, slopes) = np.append(problem.start.x, 0.0), np.zeros((2, level + 1))
    weights[:level], slopes[level] = problem.start.prior.weights, -_LEVEL_COST * unit
    prior, (low, high) = Prior(shrinkage, x, weights, slopes), problem.bounds
    box = Box(np.append(low, MIN_LOG_FACTOR), np.append(high, 0.0))
    if moves_penalties:
        log_penalties = _pooled_penalties(setup, weight_map.at(x)[0], options)
        variable = weight_variable(setup, weight_map, prior, log_penalties, box)
        variable = with_penalty_level(setup, variable, _PENALTY_PRECISION * unit)
    else:
        log_penalties = setup.own_log_penalties
        variable = weight_variable(setup, weight_map, prior, log_penalties, box)
    criterion = problem.objective.criterion.as_likelihood()
    objective = over_weights(setup, folds, criterion, variable)
    x, box = variable.start, variable.bounds
    start = Start(variable.prior, objective.baseline, options)
    borrowing = BorrowingProblem(
        setup,
        objective,
        start,
        box,
        problem.groups,
        problem.noise,
        penalty_precision=_PENALTY_PRECISION * unit,
    )
    if options.max_iter == 0:
        return borrowing
    lower = x.copy()
    lower[level] = np.log(_LOW_START * (given @ ~is_borrowed) / (given @ is_borrowed))
    if moves_penalties:  # rows that contradict each other ask for a huge penalty
        lower[-1] = min(setup.search_space.start - log_penalties[0], 0.0)
    # One good source may be worth much, though all of them together are not.
    is_free = (np.arange(len(x)) >= level) | (spec.by != "row")
    free = replace(borrowing, bounds=Box(*np.where(is_free, box, x)))
    best = min(
        (_pilot(free, first) for first in (x, box.clip(lower))), key=attrgetter("fun")
    )
    other = _lowest_level(borrowing, best)
    if abs(other[level] - best.x[level]) > _OTHER_DIP:
        far = _pilot(free, other)  # a few rows often have one by chance
        best = far if is_beyond_chance(borrowing, best.fun, far.fun, 1) else best
    return replace(borrowing, start=start._replace(coefs=best.y, first=best.x))


def _pilot(problem: WeightProblem, first: Array) -> Result:
    return replace(problem, start=problem.start._replace(first=first)).pilot()


@dataclass(frozen=True, eq=False)
class _Level(WeightMap):
    """x is the last entry of another map's, whose other entries are fixed."""

    whole: WeightMap
    fixed: Array

    def at(self, x: Array) -> tuple[Array, Pullback]:
        factors, pull_back = self.whole.at(np.append(self.fixed, x))
        return factors, lambda gradient: pull_back(gradient)[..., -1:]


def _lowest_level(problem: WeightProblem, found: Result) -> Array:
    """Look over the whole range of the level, and return x at its lowest dip."""
    block, prior, setup = problem.block, problem.start.prior, problem.setup
    whole, level = cast(BorrowedWeights, block.weight_map), len(block.start) - 1
    # Below this level, the borrowed rows have next to no leverage.
    rows = setup.training.rows
    is_borrowed = whole.is_borrowed[rows.index]
    theirs, own = (
        variances_of(rows, side) * (rows.weights @ side)
        for side in (is_borrowed, ~is_borrowed)
    )
    low = np.log(NO_LEVERAGE / (theirs[own > 0] / own[own > 0]).max(initial=1.0))
    x, slopes = found.x[level, None], cast(Array, prior.slopes)[level, None]
    along = replace(
        block,
        start=x,
        bounds=(max(min(low, x[0]), MIN_LOG_FACTOR), 0.0),
        prior=Prior(prior.shrinkage, x, np.zeros(1), slopes),
        weight_map=_Level(whole.given, whole, found.x[:level]),
    )
    log_penalties = problem.variable.log_penalties + found.x[level + 1 :].sum()
    variable = UpperVariable((along,), log_penalties)
    options = replace(problem.start.options.pilot(), optimizer=GlobalSearch())
    objective = over_weights(
        setup, problem.objective.folds, problem.objective.criterion, variable
    )
    best = Start(variable.prior, found.y, options).minimize(objective, variable.bounds)
    return np.concatenate([found.x[:level], best.x, found.x[level + 1 :]])


def _pooled_penalties(setup: Setup, factors: Array, options: OuterOptions) -> Array:
    """Return the log penalties that suit all the rows, under these factors."""
    training = setup.training
    dealt = deal_folds(training, training.rows, setup.penalties)
    folds = [fold.reweight_train(factors) for fold in dealt]
    least = MIN_TEST_FACTOR * training.model.is_classifier
    return pilot_penalties(setup.reweighted(factors, folds, least), options.pilot())

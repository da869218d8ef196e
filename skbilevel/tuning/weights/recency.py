"""Learns the half-life of the rows' weights, on folds that go forward in time."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from skbilevel.optim.arrays import Array
from skbilevel.optim.result import Result
from skbilevel.tuning.data.fold_weights import FoldWeights
from skbilevel.tuning.data.folds import Fold
from skbilevel.tuning.data.forward import last_credible
from skbilevel.tuning.hyperparameters.blocks import (
    HalfLife,
)
from skbilevel.tuning.hyperparameters.prior import Prior
from skbilevel.tuning.hyperparameters.spec import WeightSpec
from skbilevel.tuning.hyperparameters.upper_variable import UpperVariable
from skbilevel.tuning.hyperparameters.weight_map import RecencyWeights
from skbilevel.tuning.objective.base import Coefs
from skbilevel.tuning.objective.criteria import criterion_of
from skbilevel.tuning.objective.cross_validation import CrossValidation
from skbilevel.tuning.outer.dips import GlobalSearch
from skbilevel.tuning.outer.options import OuterOptions, Start
from skbilevel.tuning.outer.solver import PenaltySolver
from skbilevel.tuning.reporting.history import Candidate, History
from skbilevel.tuning.setup import Setup
from skbilevel.tuning.weights.out_of_fold import OutOfFold
from skbilevel.tuning.weights.problem import (
    LearnedWeights,
    WeightProblem,
    over_weights,
    weighted_folds,
    with_penalty_level,
)
from skbilevel.tuning.weights.support import is_beyond_chance, is_widely_shared
from skbilevel.tuning.weights.wrong_values import fit_robustly

# With this many half-lives between neighbouring times, the newest rows alone count.
_MAX_HALF_LIVES_PER_STEP = 16


class _HalfLifeSearch(GlobalSearch):
    # Each step builds new Gram matrices, so none is taken to gain less than tol.
    gain_factor = math.inf


@dataclass(frozen=True, eq=False, kw_only=True)
class RecencyProblem(WeightProblem):
    """x is a `HalfLife`, and then perhaps the level of the penalties."""

    #: The best models under equal weights, and their criterion if x starts elsewhere.
    equal_coefs: Coefs
    equal_value: float | None = None

    def conclude(self, result: Result, history: History) -> tuple[Result, History]:
        """Go back to equal weights, unless the others are better beyond chance."""
        before = self.equal_value
        before = float(history.table["objective"][0]) if before is None else before
        if not history.best.x[0] or (
            is_beyond_chance(self, before, result.fun, 1)
            and is_widely_shared(self, self.equal_coefs, result.y)
        ):
            return result, history
        x = np.append(0.0, history.best.x[1:])
        start = self.start._replace(first=x, coefs=self.equal_coefs)
        equal = replace(self, start=start).evaluate()
        result = replace(
            result,
            x=x,
            fun=equal.fun,
            jac=equal.jac,
            at_bound=equal.at_bound,
            message=f"{result.message} The gain over equal weights is within chance.",
        )
        return result, replace(history, best=Candidate(0, x, self.equal_coefs))

    def folds(self, x: Array) -> list[Fold]:
        block, folds = self.block, []
        for fold in self.setup.folds:
            given, index = fold.train_weights.to_array()[None], fold.train.index
            weights = block.weight_map.in_models(x, given, index, block.scale)[0]
            folds.append(replace(fold, train_weights=FoldWeights(weights[0])))
        return folds

    def learned(self, x: Array) -> LearnedWeights:
        half_life = self.variable.report(x)["half_life"]
        return LearnedWeights(self.factors(x), half_life=half_life)


def recency_problem(
    setup: Setup,
    spec: WeightSpec,
    log_penalties: Array,
    options: OuterOptions,
    moves_penalties: bool,
) -> WeightProblem:
    """Return the problem of the half-life, from equal weights."""
    given = setup.dataset.weights
    times = np.minimum(setup.dataset.times, last_credible(setup.dataset.times, given))
    distinct = np.unique(times[given > 0])
    span = float(np.ptp(distinct)) or 1.0
    step = np.median(np.diff(distinct)) if len(distinct) > 1 else span
    bounds = 0.0, math.log1p(_MAX_HALF_LIVES_PER_STEP * span / step)
    criterion = criterion_of(setup.training, setup.criterion).with_scale(
        lambda: fit_robustly(OutOfFold.of(setup, log_penalties)).scale
    )
    block = HalfLife(
        np.zeros(1),
        bounds,
        weight_map=RecencyWeights(given, (times - distinct[-1]) / span),
        scale=setup.training.scale,
        given=given,
        span=span,
    )
    variable = UpperVariable((block,), log_penalties)
    folds = weighted_folds(setup, setup.folds, setup.criterion)
    objective = over_weights(setup, folds, criterion, variable)
    along = _HalfLifeSearch()
    equal = objective.fit(block.start, objective.baseline)
    start = Start(Prior(centre=block.start), equal, options)
    problem = RecencyProblem(
        setup, objective, start, variable.bounds, equal_coefs=equal
    )
    if moves_penalties:
        first = problem.with_options(replace(options.pilot(), optimizer=along))
        found = first.without_steps() if options.max_iter == 0 else first
        return _with_penalties(problem, found.solve())
    if options.optimizer is None and not options.backend.is_noisy:
        return problem.with_options(replace(options, optimizer=along))
    return problem


def _with_penalties(problem: RecencyProblem, found: Result) -> RecencyProblem:
    """Go on from the half-life that was found under fixed penalties."""
    setup, folds = problem.setup, problem.objective.folds
    log_penalties = problem.variable.log_penalties
    criterion, options = problem.objective.criterion, problem.start.options
    equal = CrossValidation.of(folds, setup.training.loss, criterion, setup.workers)
    solver = PenaltySolver(options.pilot(), setup.search_space)
    tied = solver.minimize_tied(equal, log_penalties, equal.baseline, is_global=True)
    variable = with_penalty_level(setup, problem.variable.started_at(found.x))
    return replace(
        problem,
        objective=over_weights(setup, folds, criterion, variable),
        start=Start(Prior(centre=variable.start), found.y, options),
        bounds=variable.bounds,
        equal_coefs=tied.coefs,
        equal_value=tied.value,
    )

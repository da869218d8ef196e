"""One search: the weights first, if any, and then the penalties under those weights."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from sklearn.base import BaseEstimator

from skbilevel.optim.arrays import Array
from skbilevel.optim.result import Result
from skbilevel.tuning.data.folds import reduce_columns
from skbilevel.tuning.hyperparameters.prior import Prior
from skbilevel.tuning.model.scorers import choose_metric, is_multimetric, name_scorers
from skbilevel.tuning.objective.base import Evaluation
from skbilevel.tuning.objective.criteria import criterion_of
from skbilevel.tuning.outer.best_score import ScoreSource
from skbilevel.tuning.outer.path import Visitor
from skbilevel.tuning.outer.solver import PenaltySolver
from skbilevel.tuning.penalties.problem import PenaltyProblem
from skbilevel.tuning.plan import PenaltyPlan, Plan, WeightPlan
from skbilevel.tuning.protocols import Refit, Scoring
from skbilevel.tuning.reporting.history import History, Recorder, StageScoring
from skbilevel.tuning.reporting.scoring import FoldScorer, Scores
from skbilevel.tuning.reporting.screening import screen_of
from skbilevel.tuning.setup import Setup
from skbilevel.tuning.weights.out_of_fold import OutOfFold
from skbilevel.tuning.weights.problem import LearnedWeights, pilot_penalties
from skbilevel.tuning.weights.scored_classes import seek_best_score
from skbilevel.tuning.weights.wrong_values import fit_robustly


@dataclass(frozen=True)
class Reporting:
    """Who scores and watches the points of the last stage."""

    scorer: FoldScorer | None = None
    scoring: Scoring = None
    refit: Refit = True
    error_score: float = np.nan
    #: Is given a function that returns the first fold's estimator at each point.
    listener: Callable[[Callable[[], BaseEstimator]], None] | None = None
    lists_splits: bool = True

    def recorder(
        self, setup: Setup, describe: Callable[[Evaluation], dict[str, float]]
    ) -> Recorder:
        """Return the observer of one stage."""
        models, folds, listener = setup.models, setup.folds, self.listener

        def score(scorer: FoldScorer, point: Evaluation) -> list[Scores]:
            pairs = zip(folds, point.coefs, strict=True)
            return [scorer(fold, coef, point, models) for fold, coef in pairs]

        def notify(point: Evaluation) -> None:
            if listener is not None:
                listener(
                    partial(models.fold_estimator, folds[0], point.coefs[0], point.x)
                )

        is_multi = is_multimetric(self.scoring)
        numbers = [fold.number for fold in folds]
        if setup.dataset.is_leave_one_out:
            numbers = np.flatnonzero(folds[0].test_weights.to_array()).tolist()
        scoring = StageScoring(
            numbers,
            setup.splits.n_splits,
            list(setup.splits.errors),
            self.error_score,
            None if self.scorer is None else partial(score, self.scorer),
            list(name_scorers(self.scoring)) if is_multi else [],
            partial(choose_metric, refit=self.refit, is_multi=is_multi),
            self.lists_splits,
        )
        return Recorder(scoring, describe, notify)


@dataclass(frozen=True, eq=False)
class SearchOutcome:
    """What a stage found, and the rows as it leaves them."""

    setup: Setup
    result: Result
    history: History
    shrinkage: float
    #: The bounds on the log penalties, if those were tuned.
    bounds: tuple[float, float] | None = None
    weights: LearnedWeights | None = None
    penalty_prior: Prior | None = None
    #: What else the user should know of where it ended.
    warnings: list[str] = field(default_factory=list)

    @property
    def x(self) -> Array:
        """The final value of the setup's `variable`."""
        if self.setup.spec.penalty is None and self.weights is not None:
            return self.setup.own_log_penalties
        return self.history.best.x


def run_search(setup: Setup, plan: Plan, reporting: Reporting) -> SearchOutcome:
    """Run the stages of the plan."""
    if plan.weights is None:
        assert plan.penalties is not None, "something is tuned"
        return _tune_penalties(setup, plan.penalties, reporting)
    if plan.penalties is None:
        return _tune_weights(setup, plan.weights, setup.own_log_penalties, reporting)
    if setup.training.model.is_classifier:
        pilot = pilot_penalties(setup, plan.weights.options.pilot())
    else:  # gross errors would ask for a huge penalty
        pilot = np.full(len(setup.groups.names), setup.search_space.start)
    unseen = (
        replace(reporting, listener=None) if plan.weights.seeks_score else Reporting()
    )
    first = _tune_weights(setup, plan.weights, pilot, unseen)
    last = _tune_penalties(first.setup, plan.penalties, reporting, first.penalty_prior)
    result = last.result
    if not first.result.success:
        status, message = first.result.status, first.result.message
        result = replace(result, success=False, status=status, message=message)
    return replace(last, result=result, weights=first.weights)


def _tune_penalties(
    setup: Setup, plan: PenaltyPlan, reporting: Reporting, prior: Prior | None = None
) -> SearchOutcome:
    space, n_groups = setup.search_space, len(setup.groups.names)
    criterion = criterion_of(setup.training, plan.criterion).with_scale(
        lambda: fit_robustly(OutOfFold.of(setup, np.full(n_groups, space.start))).scale
    )
    # The span is that of an L2 penalty, and an L1 penalty has other units.
    span = (np.inf, -np.inf) if plan.is_sparse else space.span
    log_variances = space.log_variances if plan.may_rotate else None
    setup = setup.with_folds(reduce_columns(setup.folds, log_variances))
    describe = partial(_describe, setup, plan.is_sparse)
    recorder, options = reporting.recorder(setup, describe), plan.options
    if plan.seeks_score:
        screen = screen_of(setup.folds)
        scoring = ScoreSource(recorder.last_scores, screen, span, options.is_default)
        options = replace(options, scoring=scoring)
    objective, solver = plan.objective(setup, criterion), PenaltySolver(options, space)
    problem = PenaltyProblem(
        setup,
        objective,
        solver,
        plan.start,
        plan.spec.shrinkage,
        prior,
        callable(reporting.refit),
    )
    result, found, bounds = plan.search(problem, recorder)
    if plan.closed_form is not None:
        result = with_closed_form(result, plan.closed_form)
    history = recorder.finish(result, objective.floor)
    return SearchOutcome(setup, result, history, found.shrinkage, bounds)


def with_closed_form(result: Result, name: str) -> Result:
    """Say in a result that its backend was not used."""
    note = f"A closed form for {name} stood in for the backend."
    return replace(result, message=f"{result.message} {note}")


def _describe(setup: Setup, is_sparse: bool, point: Evaluation) -> dict[str, float]:
    columns = setup.variable.report(point.x)
    if not is_sparse:
        return columns
    pairs = zip(setup.folds, point.coefs, strict=True)
    counts = [np.count_nonzero(fold.train.design.unpack(c)[0]) for fold, c in pairs]
    return columns | {"mean_n_nonzero_coefs": float(np.mean(counts))}


def _tune_weights(
    setup: Setup, plan: WeightPlan, log_penalties: Array, reporting: Reporting
) -> SearchOutcome:
    problem = plan.problem(setup, plan.spec, log_penalties, plan.options)
    if plan.adapt is not None:
        problem = plan.adapt(problem, plan.spec)
    setup = problem.setup
    numbers = {fold.number for fold in problem.objective.folds}
    scored = setup.with_folds([f for f in setup.folds if f.number in numbers])
    scored = replace(scored, spec=replace(setup.spec, penalty=None))  # x has none
    recorder = reporting.recorder(
        scored, lambda point: problem.variable.report(point.x)
    )
    result = problem.solve(recorder)
    if plan.seeks_score:
        visitor = Visitor(problem.objective, problem.start.options, recorder)
        seek_best_score(problem, result, visitor, recorder.last_scores)
    history = recorder.finish(result, problem.objective.floor)
    result, history = problem.conclude(result, history)
    weights, folds = problem.learned(history.best.x), problem.folds(history.best.x)
    setup = setup.reweighted(weights.factors, folds, plan.min_test_factor)
    shrinkage = problem.start.prior.shrinkage
    return SearchOutcome(
        setup,
        result,
        history,
        shrinkage,
        None,
        weights,
        problem.penalty_prior(history.best.x),
    )

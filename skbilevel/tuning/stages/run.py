"""One search: the weights first, if any, and then the penalties under those weights."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from sklearn.base import BaseEstimator

from skbilevel.optim.arrays import Array
from skbilevel.optim.result import Result
from skbilevel.tuning.data.folds import reduce_columns, usable
from skbilevel.tuning.hyperparameters.spec import PenaltySpec, WeightSpec
from skbilevel.tuning.model.scorers import choose_metric, is_multimetric, name_scorers
from skbilevel.tuning.objective.base import Evaluation, Precision, UpperObjective
from skbilevel.tuning.objective.criteria import Criterion, criterion_of
from skbilevel.tuning.objective.cross_validation import CrossValidation
from skbilevel.tuning.objective.leave_one_out import leaving_one_out
from skbilevel.tuning.objective.targets import has_closed_form, targets_on_folds
from skbilevel.tuning.protocols import Refit, Scoring
from skbilevel.tuning.reporting.history import History, Recorder, StageScoring
from skbilevel.tuning.reporting.scoring import FoldScorer, Scores
from skbilevel.tuning.reporting.screening import confusion_figures
from skbilevel.tuning.stages.best_score import ScoreSource
from skbilevel.tuning.stages.elastic_net import tune_elastic_net
from skbilevel.tuning.stages.group_weights import group_problem
from skbilevel.tuning.stages.out_of_fold import OutOfFold, deal_folds
from skbilevel.tuning.stages.outer import OuterOptions, PenaltySolver
from skbilevel.tuning.stages.penalties import tune_penalties
from skbilevel.tuning.stages.search_space import find_search_space
from skbilevel.tuning.stages.setup import Setup
from skbilevel.tuning.stages.terms import tune_terms
from skbilevel.tuning.stages.weight_problem import LearnedWeights
from skbilevel.tuning.stages.weights import row_problem
from skbilevel.tuning.stages.wrong_values import fit_robustly

# A row that is not trusted to train a model has little weight in testing one. It keeps
# this much, or the labels left would be separable, and ask for no penalty.
_MIN_TEST_FACTOR = 0.1
# A model that fits any labels, or none, cannot tell the right from the wrong. So the
# weights are learned under a log penalty within this distance of the search's start.
_MAX_PILOT_MOVE = 5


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
            setup.dataset.n_splits,
            list(setup.splits.errors),
            self.error_score,
            None if self.scorer is None else partial(score, self.scorer),
            list(name_scorers(self.scoring)) if is_multi else [],
            partial(choose_metric, refit=self.refit, is_multi=is_multi),
            self.lists_splits,
        )
        return Recorder(scoring, describe, notify)

    def steering(
        self, solver: PenaltySolver, setup: Setup, recorder: Recorder
    ) -> PenaltySolver:
        """Return the solver that also seeks the best score, if there is one penalty."""
        if self.scorer is None or len(setup.groups.names) > 1:
            return solver
        # The span is that of an L2 penalty, and an L1 penalty has other units.
        span = (
            solver.space.scalar_search.span
            if setup.training.model.is_smooth
            else (np.inf, -np.inf)
        )
        source = ScoreSource(
            recorder.last_scores, partial(confusion_figures, setup.folds), span
        )
        return solver.with_options(replace(solver.options, scoring=source))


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

    @property
    def log_penalties(self) -> Array:
        """The logarithms of the groups' final penalties."""
        if self.setup.spec.penalty is None:
            return self.setup.own_log_penalties
        return self.history.best.x


def run_search(
    setup: Setup, options: OuterOptions, reporting: Reporting
) -> SearchOutcome:
    """Run the stages that the setup asks for."""
    penalty, weight = setup.spec.penalty, setup.spec.weight
    if weight is None:
        assert penalty is not None, "something is tuned"
        return _penalty_stage(setup, penalty, options, reporting)
    if penalty is None:
        return _weight_stage(setup, weight, setup.own_log_penalties, options, reporting)
    pilot = _pilot_penalties(setup, penalty, options)
    first = _weight_stage(setup, weight, pilot, options, Reporting())
    # A robust criterion would drive the penalty to 0 for the sake of confidence.
    criterion = "auto" if setup.criterion == "robust" else setup.criterion
    setup = replace(first.setup, criterion=criterion)
    last = _penalty_stage(setup, penalty, options, reporting)
    result = last.result
    if not first.result.success:
        status, message = first.result.status, first.result.message
        result = replace(result, success=False, status=status, message=message)
    return replace(last, result=result, weights=first.weights)


def _penalty_solver(
    setup: Setup, spec: PenaltySpec, options: OuterOptions
) -> PenaltySolver:
    is_penalized = setup.penalties.shares[:, 0] > 0
    space = find_search_space(setup.training.data_fit(), is_penalized, spec.log_bounds)
    return PenaltySolver(options, space)


def _penalty_stage(
    setup: Setup, spec: PenaltySpec, options: OuterOptions, reporting: Reporting
) -> SearchOutcome:
    # Scorers compare every point with the others, so none may be solved loosely.
    precision = Precision(is_uniform=reporting.scorer is not None)
    solver = _penalty_solver(setup, spec, replace(options, precision=precision))
    space, n_groups = solver.space, len(setup.groups.names)
    criterion = criterion_of(setup.training, setup.criterion).with_scale(
        lambda: fit_robustly(OutOfFold.of(setup, np.full(n_groups, space.start))).scale
    )
    if not setup.training.model.is_smooth:
        recorder = reporting.recorder(setup, partial(_describe_sparse, setup))
        found = tune_elastic_net(
            setup,
            spec,
            criterion,
            reporting.steering(solver, setup, recorder),
            recorder,
            adds_path=callable(reporting.refit),
        )
        history = recorder.finish(found.result, found.floor)
        return SearchOutcome(
            setup, found.result, history, found.shrinkage, found.bounds
        )
    # The closed form of leave-one-out works on the rows' inner products by itself.
    is_rotated = setup.groups.is_one and not setup.is_closed_form
    setup = setup.with_folds(
        reduce_columns(setup.folds, space.log_variances if is_rotated else None)
    )
    recorder = reporting.recorder(setup, lambda point: _describe_penalties(point.x))
    objective, solver = (
        _objective(setup, criterion),
        reporting.steering(solver, setup, recorder),
    )
    if spec.kind == "term" and n_groups > 1:
        result, shrinkage = tune_terms(
            setup, objective, spec.shrinkage, solver, recorder
        )
    else:
        result, shrinkage = tune_penalties(
            objective,
            setup.penalties,
            n_groups,
            spec.shrinkage,
            solver,
            recorder,
            may_jump=reporting.scorer is None and not callable(reporting.refit),
        )
    history = recorder.finish(result, objective.floor)
    return SearchOutcome(setup, result, history, shrinkage, space.bounds)


def _objective(setup: Setup, criterion: Criterion) -> UpperObjective:
    folds, settings = setup.folds, (setup.training.loss, criterion, setup.workers)
    if setup.dataset.is_leave_one_out:

        def make_folds() -> CrossValidation:
            return CrossValidation.of(deal_folds(setup), *settings)

        return leaving_one_out(folds[0], setup.training, criterion, make_folds)
    is_by_target = setup.groups.is_by_target and len(setup.groups.names) > 1
    if is_by_target and has_closed_form(folds, criterion):
        return targets_on_folds(folds, *settings)
    return CrossValidation.of(folds, *settings)


def _describe_penalties(x: Array) -> dict[str, float]:
    if len(x) == 1:
        return {}
    low, middle, high = np.exp([x.min(), np.median(x), x.max()]).tolist()
    return {"min_penalty": low, "median_penalty": middle, "max_penalty": high}


def _describe_sparse(setup: Setup, point: Evaluation) -> dict[str, float]:
    pairs = zip(setup.folds, point.coefs, strict=True)
    counts = [np.count_nonzero(c[: fold.train.design.n_features]) for fold, c in pairs]
    penalties = _describe_penalties(setup.models.log_penalties(point.x))
    return penalties | {"mean_n_nonzero_coefs": float(np.mean(counts))}


def _pilot_penalties(setup: Setup, spec: PenaltySpec, options: OuterOptions) -> Array:
    """Return the log penalties under which the weights are learned."""
    solver, training = _penalty_solver(setup, spec, options.pilot()), setup.training
    x = np.full(len(setup.groups.names), solver.space.start)
    if not training.model.is_classifier:  # gross errors would ask for a huge penalty
        return x
    criterion = criterion_of(training, "auto")
    objective = CrossValidation.of(setup.folds, training.loss, criterion, setup.workers)
    tied = solver.minimize_tied(objective, x, objective.baseline, is_global=True)
    return np.asarray(np.clip(tied.x, x - _MAX_PILOT_MOVE, x + _MAX_PILOT_MOVE))


def _weight_stage(
    setup: Setup,
    spec: WeightSpec,
    log_penalties: Array,
    options: OuterOptions,
    reporting: Reporting,
) -> SearchOutcome:
    pose = row_problem if spec.by == "row" else group_problem
    problem = pose(setup, spec.shrinkage, log_penalties, options)
    objective = problem.objective
    numbers = {fold.number for fold in objective.folds}
    scored = setup.with_folds([f for f in setup.folds if f.number in numbers])
    recorder = reporting.recorder(scored, lambda point: problem.describe(point.x))
    result = problem.solve(recorder)
    history = recorder.finish(result, objective.floor)
    weights = problem.learned(history.best.x)
    setup = _reweight(setup, spec, weights.factors)
    return SearchOutcome(
        setup, result, history, objective.prior.shrinkage, None, weights
    )


def _reweight(setup: Setup, spec: WeightSpec, factors: Array) -> Setup:
    """Return the setup in which each row's weight is multiplied by its factor."""
    total = float(setup.dataset.weights @ factors)
    training = setup.training.reweighted(factors).with_total_weight(total)
    folds = [
        f.reweight_train(factors).rescale_train(training.scale) for f in setup.folds
    ]
    if not (setup.dataset.has_validation or spec.by == "class"):
        least = _MIN_TEST_FACTOR if training.model.is_classifier else 0.0
        test_factors = np.maximum(factors, least)
        folds = [fold.reweight_test(test_factors) for fold in folds]
    splits = setup.splits._replace(training=training, folds=usable(folds))
    return replace(setup, splits=splits)

"""The one place where the settings become a method.

`check_combination` refuses what cannot work before any row is read. `make_plan` then
chooses the method for the shape of the data, and names the settings that it leaves out.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

from sklearn.base import BaseEstimator
from sklearn.utils import get_tags

from skbilevel.linear.losses import SquaredLoss
from skbilevel.optim.arrays import Array
from skbilevel.optim.backends.aid import AID
from skbilevel.optim.backends.base import Backend
from skbilevel.optim.backends.f2ba import F2BA
from skbilevel.tuning.data.dataset import FitArguments
from skbilevel.tuning.data.folds import reduce_columns
from skbilevel.tuning.hyperparameters.spec import PenaltySpec
from skbilevel.tuning.model.pipeline import is_sampler, steps_of
from skbilevel.tuning.objective.base import Observer, Precision, UpperObjective
from skbilevel.tuning.objective.criteria import Criterion, criterion_of
from skbilevel.tuning.objective.support import OnSupport
from skbilevel.tuning.objective.targets import has_closed_form
from skbilevel.tuning.outer.options import OuterOptions
from skbilevel.tuning.penalties import objectives, sparse
from skbilevel.tuning.penalties.groups import start_tied
from skbilevel.tuning.penalties.one import start_at_ridge_minimum, start_from_scale
from skbilevel.tuning.penalties.problem import (
    ChooseStart,
    PenaltyProblem,
    TunedPenalties,
)
from skbilevel.tuning.penalties.targets import start_each_target
from skbilevel.tuning.penalties.terms import start_most_likely
from skbilevel.tuning.reporting.history import MAX_LISTED
from skbilevel.tuning.setup import Setup
from skbilevel.tuning.weights.groups import class_problem, source_problem
from skbilevel.tuning.weights.problem import WeightProblem
from skbilevel.tuning.weights.rows import row_problem

_WEIGHT_PROBLEMS = {
    "row": row_problem,
    "class": class_problem,
    "source": source_problem,
}
# A row that is not trusted to train a classifier has little weight in testing one. It
# keeps this much, or the labels left would be separable, and ask for no penalty.
_MIN_TEST_FACTOR = 0.1


@dataclass(frozen=True)
class PenaltyPlan:
    """How the penalties are tuned."""

    spec: PenaltySpec
    criterion: str
    objective: Callable[[Setup, Criterion], UpperObjective]
    #: Chooses the prior, whose centre is the start.
    start: ChooseStart
    #: The backend among these holds the inner solver.
    options: OuterOptions
    search: Callable[[PenaltyProblem, Observer], TunedPenalties] = PenaltyProblem.solve
    #: Whether an L1 penalty or a constraint sets coefficients to zero.
    is_sparse: bool = False
    #: Whether the columns may be rotated, which leaves one L2 penalty as it is.
    may_rotate: bool = False
    #: Whether the search goes on from the criterion's minimum to the best score.
    seeks_score: bool = False
    #: What gives the hypergradients, if the backend does not.
    closed_form: str | None = None


@dataclass(frozen=True)
class WeightPlan:
    """How the weights are tuned."""

    problem: Callable[[Setup, float | None, Array, OuterOptions], WeightProblem]
    shrinkage: float | None
    options: OuterOptions
    #: The least factor of a held-out row afterwards; None if those keep their weights.
    min_test_factor: float | None


@dataclass(frozen=True)
class Plan:
    """The stages of a search. The weights come first, if both are tuned."""

    weights: WeightPlan | None
    penalties: PenaltyPlan | None
    #: Each names a setting that does not act as the user would expect.
    warnings: tuple[str, ...]


def check_combination(arguments: FitArguments, backend: Backend) -> None:
    """Refuse settings, each valid by itself, that cannot work together."""
    model, penalty = arguments.model, arguments.spec.penalty
    if not model.is_smooth:
        _check_sparse_backend(backend)
    if isinstance(arguments.search.cv, str):
        _check_loo(arguments, backend)
    _check_weights(arguments)
    if (
        penalty is not None
        and penalty.kind == "target"
        and (
            model.is_per_feature
            or not (model.is_multi_output and model.is_smooth)
            or penalty.unpenalized is not None
        )
    ):
        raise ValueError(
            "A penalty for each target needs a plain Ridge, and no unpenalized "
            "columns; otherwise wrap the search in MultiOutputRegressor."
        )


def _check_sparse_backend(backend: Backend) -> None:
    if not isinstance(backend, AID | F2BA):
        raise ValueError(
            f"backend={type(backend).__name__} takes plain gradient steps, which "
            "cannot follow an L1 penalty or positive=True; use 'aid' or 'f2ba'."
        )
    solvers = backend.inner, getattr(backend, "penalized", None)
    if any(solver and solver.n_steps for solver in solvers):
        raise ValueError(
            "A fixed number of inner steps cannot find the support of an L1 penalty or "
            "of positive=True; leave n_steps and step out of the backend's AGD."
        )


def _check_loo(arguments: FitArguments, backend: Backend) -> None:
    model, steps = arguments.model, steps_of(arguments.search.estimator)[:-1]
    if arguments.spec.weight is not None or not model.is_smooth:
        raise ValueError(
            "cv='loo' tunes only L2 penalties, with no L1 part, positive=True or "
            "tuned weights; use folds, as in cv=5, or cv=LeaveOneOut() for a fit to "
            "each row."
        )
    if not (isinstance(backend, AID) or model.convex_loss().is_quadratic):
        raise ValueError(
            "cv='loo' factorises the Hessian and differentiates through it, so it "
            f"cannot take backend={type(backend).__name__}; use 'aid', or folds."
        )
    if arguments.validation is None and any(map(is_sampler, steps)):
        raise ValueError(
            "cv='loo' fits the steps once, so a sampler would leave copies of a row in "
            "the model that is to predict it; use folds, as in cv=5."
        )


def _check_weights(arguments: FitArguments) -> None:
    model, spec = arguments.model, arguments.spec
    by = None if spec.weight is None else spec.weight.by
    if by is not None and not model.is_smooth:
        raise ValueError(
            "Sample weights can be tuned only under a plain L2 penalty, since the "
            "model of their noise needs smooth fits. Tune them with such a model, "
            "and pass its sample_weight_ to this search's fit."
        )
    if (by == "source") != (arguments.sources is not None):
        raise ValueError(
            "SampleWeight(by='source') and fit(..., sources=...) go together; "
            "pass both or neither."
        )
    if spec.includes_trusted and arguments.validation is None:
        raise ValueError("include_trusted needs X_val and y_val; pass those to fit.")
    if by == "class" and not model.is_classifier:
        raise ValueError("SampleWeight(by='class') needs a classifier; use by='row'.")
    if by == "class" and model.is_balanced:
        raise ValueError(
            "class_weight='balanced' undoes SampleWeight(by='class'); remove one."
        )


def make_plan(arguments: FitArguments, options: OuterOptions, setup: Setup) -> Plan:
    """Choose the method for settings that `check_combination` has let pass."""
    penalty, weight = arguments.spec.penalty, arguments.spec.weight
    is_listed = penalty is not None and len(setup.groups.names) <= MAX_LISTED
    if callable(arguments.search.refit) and not is_listed:
        raise ValueError(
            f"A callable refit needs from 1 to {MAX_LISTED} tuned penalties; "
            "use scoring to pick the best point instead."
        )
    weights, penalties, warnings = None, None, [*_warn_of_splits(arguments, setup)]
    if weight is not None:
        least: float | None = _MIN_TEST_FACTOR * arguments.model.is_classifier
        if setup.dataset.has_validation or weight.by == "class":
            least = None
        weights = WeightPlan(
            _WEIGHT_PROBLEMS[weight.by], weight.shrinkage, options, least
        )
        if weight.include_trusted and not arguments.search.refit:
            warnings.append("include_trusted has no effect with refit=False.")
    if penalty is not None:
        penalties, idle = _plan_penalties(arguments, penalty, options, setup)
        warnings += _warn_of_prior(penalty, setup)
        if weight is None:  # or else the weights use all the options
            warnings += idle
    return Plan(weights, penalties, tuple(warnings))


def _plan_penalties(
    arguments: FitArguments, spec: PenaltySpec, options: OuterOptions, setup: Setup
) -> tuple[PenaltyPlan, list[str]]:
    """Return the plan, and a warning for each option that it has no use for."""
    search, is_one = arguments.search, len(setup.groups.names) == 1
    # After the weights, a robust criterion would drive the penalty to 0 for the sake of
    # confidence.
    is_reset = arguments.spec.weight is not None and search.criterion == "robust"
    is_scored, has_callable = search.scoring is not None, callable(search.refit)
    plan = PenaltyPlan(
        spec,
        "auto" if is_reset else search.criterion,
        objectives.on_folds,
        start_from_scale if is_one else start_tied,
        # Scorers compare every point with the others, so none may be solved loosely.
        replace(options, precision=Precision(is_uniform=is_scored)),
        seeks_score=is_one and is_scored,
    )
    if not arguments.model.is_smooth:
        return _plan_sparse(plan, setup, adds_path=is_one and has_callable), []
    idle: list[str] = []
    criterion = criterion_of(setup.training, plan.criterion)
    is_squared = isinstance(criterion.loss, SquaredLoss)
    is_by_target = setup.groups.is_by_target and not is_one
    # The closed form of leave-one-out works on the rows' inner products by itself.
    plan = replace(plan, may_rotate=setup.groups.is_one and not setup.is_closed_form)
    if setup.dataset.is_leave_one_out:
        plan = replace(
            plan, objective=objectives.on_one_fit, closed_form="leave-one-out"
        )
    elif is_by_target and has_closed_form(reduce_columns(setup.folds, None), criterion):
        plan = replace(plan, objective=objectives.by_target, closed_form="each target")
    if plan.closed_form is not None:
        plan, idle = _without_backend(
            plan, keeps_solver=not setup.training.loss.is_quadratic
        )
    # A jump to the minimum suits only those who need not see the points on the way.
    may_jump = (
        not (is_scored or has_callable or options.optimizer)
        and options.max_iter is None
    )
    if is_one and setup.is_closed_form and is_squared and may_jump:
        plan = replace(plan, start=start_at_ridge_minimum)
    elif spec.kind == "term" and not is_one:
        plan = replace(plan, start=start_most_likely)
    elif is_by_target and not spec.shrinkage:  # a tie would ignore the targets' units
        plan = replace(plan, start=start_each_target)
        if is_squared:  # a sum over the targets, so their own minima are the answer
            plan, more = _without_steps(plan)
            idle += more
    return plan, idle


def _plan_sparse(plan: PenaltyPlan, setup: Setup, adds_path: bool) -> PenaltyPlan:
    search: Callable[[PenaltyProblem, Observer], TunedPenalties]
    if setup.training.model.l1_ratio is not None:
        search = partial(sparse.tune_at_own_ratio, adds_path=adds_path)
    elif len(setup.groups.names) == 1:
        search = partial(sparse.tune_with_ratio, adds_path=adds_path)
    else:
        search = sparse.tune_ratio_then_groups
    return replace(
        plan,
        objective=objectives.on_sparse_folds,
        options=replace(plan.options, backend=OnSupport(plan.options.backend)),
        search=search,
        is_sparse=True,
    )


def _without_backend(
    plan: PenaltyPlan, keeps_solver: bool
) -> tuple[PenaltyPlan, list[str]]:
    """Drop the backend for which a closed form stands in, or all but its solver."""
    given = plan.options.backend
    kept = AID(inner=given.inner_solver) if keeps_solver else AID()
    if given == kept:
        return plan, []
    warning = (
        f"backend={given!r} has no effect{' beyond its inner solver' * keeps_solver}, "
        f"since a closed form for {plan.closed_form} gives the hypergradients; leave "
        "it out."
    )
    return replace(plan, options=replace(plan.options, backend=kept)), [warning]


def _without_steps(plan: PenaltyPlan) -> tuple[PenaltyPlan, list[str]]:
    """Drop the options of the outer steps, which each target's own search replaces."""
    options = plan.options
    warnings = [
        f"{name}={value!r} has no effect, since Penalty('target') searches along each "
        "target's penalty by itself; leave it out, or tie the targets by a shrinkage."
        for name in ("optimizer", "escape", "max_iter")
        if (value := getattr(options, name)) is not None
    ]
    options = replace(options, optimizer=None, escape=None, max_iter=None)
    return replace(plan, options=options), warnings


def _warn_of_prior(spec: PenaltySpec, setup: Setup) -> Iterator[str]:
    if len(setup.groups.names) == 1:
        if spec.shrinkage:
            yield (
                f"Penalty's shrinkage={spec.shrinkage:g} has no effect, since there is "
                "only one penalty to tune; leave it out, or give groups in by."
            )
    elif spec.kind == "term" and not setup.training.model.is_smooth:
        yield (
            "'term_penalty' cannot start from the marginal likelihood under an L1 "
            "penalty or positive=True. It ties the terms' penalties to each other "
            "instead, as for any groups, which is slower. To avoid that, end the "
            "pipeline with a plain L2 model, which also drops useless terms."
        )


def _warn_of_splits(arguments: FitArguments, setup: Setup) -> Iterator[str]:
    """Name what the splits leave out. A splitter warns of unused groups by itself."""
    search, dataset, cv = arguments.search, setup.dataset, arguments.search.cv
    if dataset.has_validation and cv is not None:
        yield "cv has no effect, since X_val and y_val replace it; leave it out."
    if arguments.metadata.split.get("groups") is not None:
        if dataset.has_validation:
            yield "groups has no effect, since X_val replaces cv; leave it out."
        elif dataset.is_leave_one_out:
            yield (
                "groups has no effect, since leave-one-out holds out single rows. To "
                "hold out whole groups, use cv=GroupKFold() or cv=LeaveOneGroupOut()."
            )
        elif hasattr(cv, "__iter__") and not hasattr(cv, "split"):
            yield "groups has no effect, since cv lists the splits; leave it out."
    if search.n_jobs not in (None, 1) and not setup.training.rows.design.is_local:
        yield "n_jobs has no effect, since Dask shares out the work; leave it out."
    if dataset.is_leave_one_out and (step := _target_reader(search.estimator)):
        yield (
            f"cv='loo' fits {step} once, with the targets of all the rows, so the "
            "scores are optimistic and the penalty may be too weak. Folds, as in cv=5, "
            "refit it each time."
        )


def _target_reader(estimator: BaseEstimator) -> str | None:
    """Name the first transformer that reads y, however deep it is."""
    steps = steps_of(estimator)[:-1]
    nested = [v for step in steps for v in getattr(step, "get_params", dict)().values()]
    for step in [*steps, *nested]:
        # SelectKBest and its like can do without y, so their tags do not ask for it.
        if isinstance(step, BaseEstimator) and (
            get_tags(step).target_tags.required or hasattr(step, "score_func")
        ):
            return type(step).__name__
    return None

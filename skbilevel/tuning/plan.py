"""The one place where the settings become a method.

`check_combination` has refused what cannot work before any row was read. `make_plan`
chooses the method for the shape of the data, and names the settings that it leaves out.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral

from skbilevel.optim.arrays import Array
from skbilevel.optim.backends.aid import AID
from skbilevel.tuning.checks import warn_of_prior, warn_of_splits, warn_of_weights
from skbilevel.tuning.data.dataset import FitArguments
from skbilevel.tuning.data.dealing import N_FOLDS
from skbilevel.tuning.data.folds import reduce_columns
from skbilevel.tuning.hyperparameters.spec import PenaltySpec, WeightSpec
from skbilevel.tuning.objective.base import Observer, Precision, UpperObjective
from skbilevel.tuning.objective.criteria import Criterion, criterion_of
from skbilevel.tuning.objective.support import OnSupport
from skbilevel.tuning.objective.targets import has_closed_form
from skbilevel.tuning.outer.options import OuterOptions
from skbilevel.tuning.penalties import objectives, sparse
from skbilevel.tuning.penalties.groups import start_from_level_prior, start_tied
from skbilevel.tuning.penalties.one import start_at_ridge_minimum, start_from_scale
from skbilevel.tuning.penalties.problem import (
    ChooseStart,
    PenaltyProblem,
    TunedPenalties,
)
from skbilevel.tuning.penalties.targets import start_each_target
from skbilevel.tuning.penalties.terms import tune_terms
from skbilevel.tuning.reporting.history import MAX_LISTED
from skbilevel.tuning.setup import Setup
from skbilevel.tuning.weights.borrowing import (
    borrow_for_held_out_sources,
    borrow_for_trusted_rows,
)
from skbilevel.tuning.weights.groups import (
    class_problem,
    roles_of_sources,
    source_problem,
    whole_problem,
)
from skbilevel.tuning.weights.problem import MIN_TEST_FACTOR, WeightProblem
from skbilevel.tuning.weights.recency import recency_problem
from skbilevel.tuning.weights.rows import row_problem
from skbilevel.tuning.weights.support import if_groups_differ, with_chosen_shrinkage

_WEIGHT_PROBLEMS: dict[
    str | None, Callable[[Setup, WeightSpec, Array, OuterOptions], WeightProblem]
] = {
    None: whole_problem,
    "row": row_problem,
    "class": class_problem,
    "source": source_problem,
}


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

    spec: WeightSpec
    options: OuterOptions
    #: Finds the start, given the log penalties.
    problem: Callable[[Setup, WeightSpec, Array, OuterOptions], WeightProblem]
    #: Gives the held-out rows their say in the prior.
    adapt: Callable[[WeightProblem, WeightSpec], WeightProblem] | None = None
    #: The least factor of a held-out row afterwards; None if those keep their weights.
    min_test_factor: float | None = None
    #: Whether a few rows judge how much the others count.
    borrows: bool = False


@dataclass(frozen=True)
class Plan:
    """The stages of a search. The weights come first, if both are tuned."""

    weights: WeightPlan | None
    penalties: PenaltyPlan | None
    #: Each names a setting that does not act as the user would expect.
    warnings: tuple[str, ...]


def make_plan(arguments: FitArguments, options: OuterOptions, setup: Setup) -> Plan:
    """Choose the method for settings that `check_combination` has let pass."""
    penalty, weight = arguments.spec.penalty, arguments.spec.weight
    is_listed = penalty is not None and len(setup.groups.names) <= MAX_LISTED
    if callable(arguments.search.refit) and not is_listed:
        raise ValueError(
            f"A callable refit needs from 1 to {MAX_LISTED} tuned penalties; "
            "use scoring to pick the best point instead."
        )
    weights, penalties, warnings = None, None, [*warn_of_splits(arguments, setup)]
    if weight is not None:
        weights = _plan_weights(arguments, weight, options, setup)
        warnings += warn_of_weights(weight, setup)
    if penalty is not None:
        penalties, idle = _plan_penalties(arguments, penalty, options, setup)
        if (
            weights
            and weights.borrows
            and penalties.start in (start_from_scale, start_tied)
        ):
            penalties = replace(penalties, start=start_from_level_prior)
        warnings += warn_of_prior(penalty, setup)
        if weight is None:  # or else the weights use all the options
            warnings += idle
    return Plan(weights, penalties, tuple(warnings))


def _plan_weights(
    arguments: FitArguments, spec: WeightSpec, options: OuterOptions, setup: Setup
) -> WeightPlan:
    moves_penalties = arguments.spec.penalty is not None
    if spec.by == "recency":
        problem = partial(recency_problem, moves_penalties=moves_penalties)
        return WeightPlan(spec, options, problem)
    plan = WeightPlan(spec, options, _WEIGHT_PROBLEMS[spec.by])
    if spec.include_trusted:
        cv = arguments.search.cv
        borrow = partial(
            borrow_for_trusted_rows,
            n_folds=int(cv) if isinstance(cv, Integral) else N_FOLDS,
            moves_penalties=moves_penalties,
        )
        return replace(plan, adapt=borrow, borrows=True)
    if setup.dataset.has_validation or spec.by == "class":
        adapt = with_chosen_shrinkage if spec.by == "row" else if_groups_differ
        return replace(plan, adapt=adapt)
    if spec.by == "source":
        trains, is_held_out = roles_of_sources(setup)
        if (is_borrowed := trains & ~is_held_out).any():
            plan = replace(
                plan, problem=partial(source_problem, is_borrowed=is_borrowed)
            )
            if not (trains & is_held_out).any():  # they are then a held-out set
                return replace(plan, adapt=if_groups_differ)
            borrow = partial(
                borrow_for_held_out_sources,
                is_borrowed=is_borrowed,
                moves_penalties=moves_penalties,
            )
            return replace(plan, adapt=borrow, borrows=True)
    least = MIN_TEST_FACTOR * arguments.model.is_classifier
    return replace(plan, min_test_factor=least)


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
    is_squared = criterion.loss.is_quadratic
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
        plan = replace(plan, search=tune_terms)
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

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
from skbilevel.tuning.objective.base import Precision, UpperObjective
from skbilevel.tuning.objective.criteria import Criterion, criterion_of
from skbilevel.tuning.objective.support import OnSupport
from skbilevel.tuning.objective.targets import has_closed_form
from skbilevel.tuning.outer.options import OuterOptions
from skbilevel.tuning.penalties import objectives, sparse
from skbilevel.tuning.penalties.groups import start_from_level_prior, start_tied
from skbilevel.tuning.penalties.joint import tune_jointly
from skbilevel.tuning.penalties.one import start_at_ridge_minimum, start_from_scale
from skbilevel.tuning.penalties.problem import (
    ChooseStart,
    PenaltyProblem,
    Search,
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
    search: Search = PenaltyProblem.solve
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
    #: Whether the search goes on from the criterion's minimum to the best score.
    seeks_score: bool = False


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
        borrows = weights is not None and weights.borrows
        penalties, idle = _plan_penalties(arguments, penalty, options, setup, borrows)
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
        is_scored = arguments.search.scoring is not None and options.max_iter != 0
        return replace(plan, adapt=adapt, seeks_score=is_scored and spec.by == "class")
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
    arguments: FitArguments,
    spec: PenaltySpec,
    options: OuterOptions,
    setup: Setup,
    borrows: bool,
) -> tuple[PenaltyPlan, list[str]]:
    """Return the plan, and a warning for each option that it has no use for."""
    search, groups = arguments.search, setup.groups
    is_one, is_sparse = len(groups.names) == 1, not arguments.model.is_smooth
    is_scored, has_callable = search.scoring is not None, callable(search.refit)
    is_by_target = groups.is_by_target and not is_one

    # After the weights, a robust criterion would drive the penalty to 0 for the sake of
    # confidence.
    is_reset = arguments.spec.weight is not None and search.criterion == "robust"
    name = "auto" if is_reset else search.criterion
    criterion = criterion_of(setup.training, name)

    objective: Callable[[Setup, Criterion], UpperObjective]
    if setup.dataset.is_leave_one_out:
        objective, closed_form = objectives.on_one_fit, "leave-one-out"
    elif is_by_target and has_closed_form(reduce_columns(setup.folds, None), criterion):
        objective, closed_form = objectives.by_target, "each target"
    else:
        objective, closed_form = objectives.on_folds, None

    # A jump to the minimum suits only those who need not see the points on the way.
    is_watched = is_scored or has_callable or options.optimizer is not None
    may_jump = not is_watched and options.max_iter is None
    is_squared = criterion.loss.is_quadratic
    start: ChooseStart
    if is_one and setup.is_closed_form and is_squared and may_jump:
        start = start_at_ridge_minimum
    elif is_by_target and not spec.shrinkage:  # a tie would ignore the targets' units
        start = start_each_target
    elif borrows:
        start = start_from_level_prior
    else:
        start = start_from_scale if is_one else start_tied

    # Scorers compare every point with the others, so none may be solved loosely.
    options = replace(options, precision=Precision(is_uniform=is_scored))
    idle: list[str] = []
    if is_sparse:
        options = replace(options, backend=OnSupport(options.backend))
    elif closed_form is not None:
        keeps_solver = not setup.training.loss.is_quadratic
        options, idle = without_backend(options, closed_form, keeps_solver)
    if start is start_each_target and is_squared:  # their own minima are the answer
        options, more = _without_steps(options)
        idle += more

    outer = _outer_search(spec, setup)
    is_joint = setup.variable.sets_data_fit
    if is_joint and closed_form is not None:
        raise ValueError(
            f"The closed form for {closed_form} tunes only penalties, and this model "
            "has more to tune; use folds, as in cv=5."
        )
    plan = PenaltyPlan(
        spec,
        name,
        objective,
        start,
        options,
        partial(tune_jointly, first=outer) if is_joint else outer,
        is_sparse,
        # The closed form of leave-one-out works on the rows' inner products by itself.
        may_rotate=groups.is_one and not (is_sparse or setup.is_closed_form),
        seeks_score=is_one and is_scored and not is_joint,
        closed_form=closed_form,
    )
    return plan, idle


def _outer_search(spec: PenaltySpec, setup: Setup) -> Search:
    """Return the search over the penalties and any ratio."""
    model, is_one = setup.training.model, len(setup.groups.names) == 1
    if model.is_smooth:
        is_by_term = spec.kind == "term" and not is_one
        return tune_terms if is_by_term else PenaltyProblem.solve
    if model.l1_ratio is not None:
        return sparse.tune_at_own_ratio
    return sparse.tune_with_ratio if is_one else sparse.tune_ratio_then_groups


def without_backend(
    options: OuterOptions, closed_form: str, keeps_solver: bool
) -> tuple[OuterOptions, list[str]]:
    """Drop the backend for which a closed form stands in, or all but its solver."""
    given = options.backend
    kept = AID(inner=given.inner_solver) if keeps_solver else AID()
    if given == kept:
        return options, []
    warning = (
        f"backend={given!r} has no effect{' beyond its inner solver' * keeps_solver}, "
        f"since a closed form for {closed_form} gives the hypergradients; leave it out."
    )
    return replace(options, backend=kept), [warning]


def _without_steps(options: OuterOptions) -> tuple[OuterOptions, list[str]]:
    """Drop the options of the outer steps, which each target's own search replaces."""
    warnings = [
        f"{name}={value!r} has no effect, since Penalty('target') searches along each "
        "target's penalty by itself; leave it out, or tie the targets by a shrinkage."
        for name in ("optimizer", "escape", "max_iter")
        if (value := getattr(options, name)) is not None
    ]
    return replace(options, optimizer=None, escape=None, max_iter=None), warnings

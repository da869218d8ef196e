"""Tunes further blocks of the upper variable together with the penalties."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from skbilevel.tuning.hyperparameters.blocks import Penalties
from skbilevel.tuning.objective.base import Observer
from skbilevel.tuning.outer.options import Start
from skbilevel.tuning.outer.path import Visitor
from skbilevel.tuning.penalties.problem import PenaltyProblem, Search, TunedPenalties


def tune_jointly(
    problem: PenaltyProblem, observer: Observer, *, first: Search
) -> TunedPenalties:
    """Let `first` tune the blocks that it knows, and then take steps in all of them."""
    solver, variable = problem.solver, problem.setup.variable
    pilot = replace(
        problem, solver=solver.with_options(solver.options.pilot()), adds_path=False
    )
    found = first(pilot, lambda point: None)
    penalties = replace(
        variable[Penalties.name], bounds=found.bounds, prior=found.prior
    )
    variable = variable.with_block(penalties)
    x = np.append(found.result.x, variable.start[len(found.result.x) :])
    box, objective = variable.bounds, problem.objective.on_folds().over(variable)
    start = Start(variable.prior, found.result.y, solver.options, box.clip(x))
    result = start.minimize(objective, box, observer)
    if problem.adds_path:
        visitor = Visitor(objective.with_prior(start.prior), solver.options, observer)
        visitor.follow_path(
            result, np.arange(len(x)) < problem.n_groups, solver.space.top
        )
    return found._replace(result=result)

"""The penalties of a search as its upper variable."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from skbilevel.optim.result import Result
from skbilevel.tuning.hyperparameters.prior import Prior
from skbilevel.tuning.objective.base import Observer, UpperObjective
from skbilevel.tuning.outer.options import Start
from skbilevel.tuning.outer.path import Visitor
from skbilevel.tuning.outer.solver import PenaltySolver
from skbilevel.tuning.setup import Setup


class TunedPenalties(NamedTuple):
    """The result, whose x is the setup's `variable`, and how it came about."""

    result: Result
    #: The prior on the log penalties.
    prior: Prior
    #: The bounds on the log penalties.
    bounds: tuple[float, float]


@dataclass(frozen=True, eq=False)
class PenaltyProblem:
    """An objective over log penalties, with where and how to minimise it."""

    setup: Setup
    objective: UpperObjective
    solver: PenaltySolver
    choose_start: ChooseStart
    #: The strength of the prior; None leaves it to `choose_start`.
    shrinkage: float | None
    #: What the stage of the weights believes of the common log penalty, if anything.
    level_prior: Prior | None = None
    #: Whether the observer also sees stronger penalties, up to the constant model.
    adds_path: bool = False

    @property
    def n_groups(self) -> int:
        """The number of penalties."""
        return len(self.setup.groups.names)

    def solve(self, observer: Observer) -> TunedPenalties:
        """Choose the prior, and take hypergradient steps from its centre."""
        return self.solve_from(self.choose_start(self), observer)

    def solve_from(self, start: Start, observer: Observer) -> TunedPenalties:
        """Take hypergradient steps from a start."""
        bounds = self.solver.space.bounds
        result = start.minimize(self.objective, bounds, observer)
        if self.adds_path:
            objective = self.objective.with_prior(start.prior)
            visitor = Visitor(objective, self.solver.options, observer)
            visitor.follow_path(
                result, np.ones(self.n_groups, bool), self.solver.space.top
            )
        return TunedPenalties(result, start.prior, bounds)


ChooseStart: TypeAlias = Callable[[PenaltyProblem], Start]
Search: TypeAlias = Callable[[PenaltyProblem, Observer], TunedPenalties]

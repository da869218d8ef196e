"""Runs the outer loop over log penalties."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skbilevel.optim.arrays import Array
from skbilevel.optim.box import Box
from skbilevel.optim.optimizers.scalar import ScalarSearch
from skbilevel.optim.result import Result
from skbilevel.tuning.objective.base import Coefs, Observer, UpperObjective
from skbilevel.tuning.outer.options import OuterOptions, minimize_objective
from skbilevel.tuning.outer.search_space import SearchSpace


class TiedOptimum(NamedTuple):
    """The best penalties along the prior's centre, with their models and criterion."""

    x: Array
    coefs: Coefs
    value: float


@dataclass(frozen=True)
class PenaltySolver:
    """Minimises over log penalties, within a search space."""

    options: OuterOptions
    space: SearchSpace

    def with_options(self, options: OuterOptions) -> PenaltySolver:
        """Return the solver of the same space under other options."""
        return replace(self, options=options)

    def options_for(self, objective: UpperObjective, size: int) -> OuterOptions:
        """Return the options, in which one variable gets the search that suits it."""
        is_noisy = objective.backend_for(self.options.backend).is_noisy
        if self.options.optimizer is None and size == 1 and not is_noisy:
            return replace(self.options, optimizer=self.space.scalar_search)
        return self.options

    def minimize(
        self,
        objective: UpperObjective,
        x: Array,
        coefs: Coefs,
        observer: Observer | None = None,
    ) -> Result:
        """Minimise from x and its models."""
        bounds, options = self.space.bounds, self.options_for(objective, len(x))
        return minimize_objective(objective, x, coefs, bounds, options, observer)

    def evaluate(self, objective: UpperObjective, x: Array, coefs: Coefs) -> Result:
        """Return the value and the hypergradient at x."""
        solver = self.with_options(replace(self.options, max_iter=0))
        return solver.minimize(objective, x, coefs)

    def minimize_tied(
        self,
        objective: UpperObjective,
        x: Array,
        coefs: Coefs,
        *,
        is_global: bool = False,
    ) -> TiedOptimum:
        """Move all the penalties as one, to the nearest minimum or to the lowest."""
        search = self.space.scalar_search if is_global else ScalarSearch()
        options = replace(self.options, optimizer=search)
        return minimize_tied(objective, x, coefs, self.space.bounds, options)


def minimize_tied(
    objective: UpperObjective,
    x: Array,
    coefs: Coefs,
    bounds: tuple[float, float] | Box,
    options: OuterOptions,
) -> TiedOptimum:
    """Minimise over one variable, which adds to every entry of the prior's centre."""
    centre = objective.prior.centre
    level = np.mean(x - centre, keepdims=True)
    result = minimize_objective(objective.tied(), level, coefs, bounds, options)
    x = np.clip(np.broadcast_to(result.x + centre, x.shape), *bounds)
    return TiedOptimum(x, result.y, result.fun)

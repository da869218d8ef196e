"""Runs the outer loop on the objectives of one search."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from skbilevel.optim.arrays import Array
from skbilevel.optim.backends.base import Backend
from skbilevel.optim.box import Box
from skbilevel.optim.escapes.base import Escape
from skbilevel.optim.loop import minimize
from skbilevel.optim.methods import get_optimizer
from skbilevel.optim.optimizers.base import Optimizer, Outcome, Steps
from skbilevel.optim.optimizers.scalar import ScalarSearch
from skbilevel.optim.result import Result
from skbilevel.optim.run import Run
from skbilevel.optim.trial import Trial
from skbilevel.tuning.objective.base import Coefs, Observer, Precision, UpperObjective
from skbilevel.tuning.stages.best_score import BestScore, ScoreSource
from skbilevel.tuning.stages.search_space import SearchSpace

# A pilot run only finds where the last stage starts, so it can stop this much sooner.
_PILOT_TOL_FACTOR = 3


@dataclass(frozen=True)
class OuterOptions:
    """The settings of the outer loop; None where the search decides."""

    backend: Backend
    optimizer: Optimizer | None
    escape: Escape | None
    max_iter: int | None
    tol: float
    rng: np.random.Generator
    callback: Callable[..., object] | None = None
    precision: Precision = field(default_factory=Precision)
    #: If given, a run with an observer goes on to look for the best score.
    scoring: ScoreSource | None = None

    def pilot(self) -> OuterOptions:
        """Return the default method, for the stages that prepare the last one."""
        return replace(
            self,
            backend=self.backend.pilot(),
            optimizer=None,
            escape=None,
            max_iter=None,
            scoring=None,
            tol=_PILOT_TOL_FACTOR * self.tol,
        )

    def without_steps(self) -> OuterOptions:
        """Return the options of a run whose start is its answer."""
        return replace(self, optimizer=_NoSteps(), escape=None, scoring=None)


@dataclass(frozen=True)
class _NoSteps(Optimizer):
    """Ends where it starts."""

    def descend(self, run: Run, here: Trial) -> Steps:
        yield from ()
        return Outcome(here, "course")


def minimize_objective(
    objective: UpperObjective,
    x: Array,
    coefs: Coefs,
    bounds: tuple[float, float] | Box,
    options: OuterOptions,
    observer: Observer | None = None,
) -> Result:
    """Minimise from x and its models, with bounds for every entry or for each."""
    backend = objective.backend_for(options.backend)
    optimizer = get_optimizer(options.optimizer or "auto", backend)
    if options.scoring is not None and observer is not None:
        optimizer = BestScore(optimizer, options.scoring)
    return minimize(
        objective.problem(options.precision, observer),
        x,
        coefs,
        backend=backend,
        optimizer=optimizer,
        escape=options.escape,
        bounds=Box(*np.reshape(bounds, (2, -1))),
        max_iter=options.max_iter,
        tol=options.tol,
        callback=options.callback,
        random_state=options.rng,
    )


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

    def minimize(
        self,
        objective: UpperObjective,
        x: Array,
        coefs: Coefs,
        observer: Observer | None = None,
    ) -> Result:
        """Minimise from x and its models."""
        options = self.options
        is_noisy = objective.backend_for(options.backend).is_noisy
        if options.optimizer is None and len(x) == 1 and not is_noisy:
            options = replace(options, optimizer=self.space.scalar_search)
        bounds = self.space.bounds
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
        centre = objective.prior.centre
        search = self.space.scalar_search if is_global else ScalarSearch()
        solver = self.with_options(replace(self.options, optimizer=search))
        level = np.mean(x - centre, keepdims=True)
        result = solver.minimize(objective.tied(), level, coefs)
        x = np.clip(np.broadcast_to(result.x + centre, x.shape), *self.space.bounds)
        return TiedOptimum(x, result.y, result.fun)

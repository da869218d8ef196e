"""The options of the outer loop, and where its last run starts."""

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
from skbilevel.optim.result import Result
from skbilevel.optim.run import Run
from skbilevel.optim.trial import Trial
from skbilevel.tuning.hyperparameters.prior import Prior
from skbilevel.tuning.objective.base import Coefs, Observer, Precision, UpperObjective
from skbilevel.tuning.outer.best_score import BestScore, ScoreSource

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

    @property
    def is_default(self) -> bool:
        """Whether the user has left the steps to the search, and so counts on none."""
        is_free = (self.optimizer, self.escape, self.max_iter) == (None, None, None)
        return is_free and self.backend == self.backend.pilot()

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


class Start(NamedTuple):
    """What a search believes before the held-out rows have the last word.

    Each way of choosing a prior returns one, be it by nested cross-validation, by the
    marginal likelihood or by a model of the noise.
    """

    #: It holds the hypergradient steps near its centre.
    prior: Prior
    coefs: Coefs
    options: OuterOptions
    #: Where the steps begin, if not at that centre.
    first: Array | None = None

    @property
    def x(self) -> Array:
        """The first value of the upper variable."""
        return np.asarray(self.prior.centre) if self.first is None else self.first

    def minimize(
        self,
        objective: UpperObjective,
        bounds: tuple[float, float] | Box,
        observer: Observer | None = None,
    ) -> Result:
        """Take the hypergradient steps, under the prior."""
        objective = objective.with_prior(self.prior)
        return minimize_objective(
            objective, self.x, self.coefs, bounds, self.options, observer
        )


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

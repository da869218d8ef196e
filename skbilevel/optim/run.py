"""The objective of the outer loop, as an optimizer sees it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from copy import copy
from typing import NamedTuple, TypeAlias

import numpy as np

from skbilevel.optim.arrays import Array, norm
from skbilevel.optim.backends.base import Backend
from skbilevel.optim.box import Box
from skbilevel.optim.problem import Accuracy, Estimate, Oracle, Problem

# The keys of Result.oracle_calls; "metric" counts the preconditioners that were built.
_KINDS = ("upper_gradient", "lower_gradient", "hvp", "cross", "hessian", "metric")
# Seeds are drawn from all the non-negative values of an int64.
_N_SEEDS = 2**63
# The value's relative error is taken to be this share of the inner tolerance. Solves
# mostly end below their tolerance, and more would hide real decreases from an
# optimizer.
_VALUE_ERROR = 0.1
# Each tightening gains two digits, so that few are needed. None starts from the least
# tolerance or below, since the next would be lost to rounding.
_TIGHTENING = 100
_LEAST_TOLERANCE = 1e-10
# A solve is repeated only if it was made for a gradient over this many times the one
# that it found. With no such slack, nearly every step downhill would be solved twice.
_SLOPE_SLACK = 3

#: Each part's inner variable and the backend's state, to start from.
Starts: TypeAlias = Sequence[tuple[Array, object]]


class Trial(NamedTuple):
    """The objective at one x, with the warm starts that were left there."""

    x: Array
    value: float
    gradient: Array
    #: The gradient, with zeros where a bound blocks the descent.
    free_gradient: Array
    estimates: list[Estimate]
    accuracy: Accuracy

    @property
    def is_sampled(self) -> bool:
        """Whether it comes from mini-batches."""
        return any(part.is_sampled for part in self.estimates)

    @property
    def is_settled(self) -> bool:
        """Whether its value and gradient are exact enough to rely on."""
        return not (self.is_sampled or any(part.is_lagging for part in self.estimates))


class OutOfStepsError(Exception):
    """Ends an optimizer that asks for an evaluation after its last allowed step."""


class Run:
    """Evaluates one problem with one backend, and holds the state of the loop."""

    def __init__(
        self,
        problem: Problem,
        backend: Backend,
        ys: list[Array],
        box: Box,
        tol: float,
        rng: np.random.Generator,
    ) -> None:
        self.problem = problem
        self.backend = backend
        self.box = box
        self.tol = tol
        self.rng = rng
        self.accuracy = problem.accuracy(tol)
        self.calls = Counter(dict.fromkeys(_KINDS, 0))
        self.n_sampled = 0
        self.n_steps = 0
        self.is_out_of_steps = False
        self._first_ys = ys
        # What an escape sets, and what it reports.
        self.is_escaping = False
        #: No point counts as stationary before this step.
        self.min_steps = 0
        self.restart_noise: Callable[[], Array | float] = float
        self.n_escapes = 0
        self.negative_curvature: bool | None = None
        self._probed: tuple[Trial, Run, Trial] | None = None

    def restart(self, x: Array, slope: float = 0.0) -> Trial:
        """Evaluate with no warm start."""
        return self._adapt(x, [(y, None) for y in self._first_ys], slope)

    def evaluate(self, x: Array, near: Trial, slope: float = 0.0) -> Trial:
        """Evaluate at the projection of x on the box, warm-started from `near`.

        `slope` is the value of `slope_at` that is expected there. Far from a
        stationary point, the problem may allow rougher solves.
        """
        return self._adapt(x, [(part.y, part.state) for part in near.estimates], slope)

    def slope_at(self, trial: Trial) -> float:
        """Return the norm of the free gradient, in the unit of `tol`."""
        return norm(trial.free_gradient) / self.problem.scale(trial.value)

    def probe(self, trial: Trial) -> tuple[Run, Trial]:
        """Return a run that is free of noise, and its evaluation at `trial`."""
        if not self.backend.is_noisy:
            return self, trial
        if self._probed is None or self._probed[0] is not trial:
            exact, seed = copy(self), int(self.rng.integers(_N_SEEDS))
            on_batch = self.backend.probe(seed) if trial.is_sampled else None
            exact.backend, exact._probed = on_batch or self.backend.pilot(), None
            starts = [(part.y, None) for part in trial.estimates]
            self._probed = trial, exact, exact._adapt(trial.x, starts, 0.0)
        return self._probed[1:]

    def meets_tol(self, trial: Trial) -> bool:
        """Tell whether the gradient is known to be small enough."""
        # Where batches never grow, an escape goes by the gradient of a fixed one.
        if self.is_escaping and trial.is_sampled and self.backend.probe(0):
            trial = self.probe(trial)[1]
        return trial.is_settled and self.slope_at(trial) <= self.tol

    def is_stationary(self, trial: Trial) -> bool:
        """Tell whether an optimizer may stop here."""
        return self.n_steps >= self.min_steps and self.meets_tol(trial)

    def noise(self, trial: Trial) -> float:
        """Return a change of the value that inexact inner solves could explain."""
        error = _VALUE_ERROR * trial.accuracy.inner * abs(trial.value)
        return error + self.problem.floor

    def tighten(self) -> bool:
        """Solve more exactly from now on, if that is possible."""
        inner, adjoint = self.accuracy
        if inner > _LEAST_TOLERANCE:
            self.accuracy = Accuracy(inner / _TIGHTENING, adjoint / _TIGHTENING)
        return inner > _LEAST_TOLERANCE

    def limit(self, step: Array) -> Array:
        """Shorten `step` to what the problem allows."""
        excess = float(np.abs(step).max()) / self.problem.max_step
        return step / excess if excess > 1 else step

    def _adapt(self, x: Array, starts: Starts, slope: float) -> Trial:
        """Solve as exactly as the gradient that is found there needs."""
        if not slope or self.backend != self.backend.pilot():  # as it was configured
            return self._evaluate(x, starts, self.accuracy)
        while True:
            trial = self._evaluate(
                x, starts, self.problem.relaxed(self.accuracy, slope)
            )
            slope = self.slope_at(trial)
            enough = self.problem.relaxed(self.accuracy, _SLOPE_SLACK * slope)
            if trial.accuracy.inner <= enough.inner:
                return trial
            starts = [(part.y, part.state) for part in trial.estimates]

    def _evaluate(self, x: Array, starts: Starts, accuracy: Accuracy) -> Trial:
        if self.is_out_of_steps:
            raise OutOfStepsError
        x, tasks = self.box.clip(x), []
        for part, start in zip(self.problem.parts, starts, strict=True):
            # A generator for each part keeps the draws apart from the workers' order.
            rng = self.rng
            if self.backend.is_noisy:
                rng = np.random.default_rng(rng.integers(_N_SEEDS))
            tasks.append((self.backend, Oracle(part, accuracy, rng), x, *start))
        estimates = []
        for estimate, calls in self.problem.map(_estimate, tasks):
            estimates.append(estimate)
            self.n_sampled += calls.pop("sampled_rows", 0)
            self.calls.update(calls)
        value, gradient = self.problem.total(
            x,
            sum(part.value for part in estimates),
            sum((part.gradient for part in estimates[1:]), estimates[0].gradient),
        )
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            raise ValueError(
                "The objective or its hypergradient is NaN or infinite. Shorten any "
                "step size that you have given, or narrow the bounds."
            )
        free = np.where(self.box.is_blocked(x, gradient), 0.0, gradient)
        return Trial(x, value, gradient, free, estimates, accuracy)


def _estimate(
    backend: Backend, oracle: Oracle, x: Array, y: Array, state: object
) -> tuple[Estimate, Counter[str]]:
    # A worker process counts in its own copy of the oracle.
    return backend.estimate(oracle, x, y, state), oracle.calls

"""The objective of the outer loop, as an optimizer sees it."""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple

import numpy as np

from skbilevel.optim.arrays import Array, norm
from skbilevel.optim.backends.base import Backend, Estimate
from skbilevel.optim.box import Box
from skbilevel.optim.problem import Oracle, Problem

_KINDS = ("upper_gradient", "lower_gradient", "hvp", "cross", "metric")


class Trial(NamedTuple):
    """The objective at one x, with the warm starts that were left there."""

    x: Array
    value: float
    gradient: Array
    #: The gradient, with zeros where a bound blocks the descent.
    free_gradient: Array
    estimates: list[Estimate]


class Run:
    """Evaluates one problem with one backend, and keeps the count."""

    def __init__(
        self, problem: Problem, backend: Backend, box: Box, tol: float
    ) -> None:
        self.problem = problem
        self.backend = backend
        self.box = box
        self.tol = tol
        self.accuracy = problem.accuracy(tol)
        self.calls = Counter(dict.fromkeys(_KINDS, 0))

    def start(self, x: Array, ys: list[Array]) -> Trial:
        """Evaluate at the first x."""
        return self._evaluate(x, [(y, None) for y in ys])

    def evaluate(self, x: Array, near: Trial) -> Trial:
        """Evaluate at the projection of x on the box, warm-started from `near`."""
        return self._evaluate(x, [(part.y, part.state) for part in near.estimates])

    def is_stationary(self, trial: Trial) -> bool:
        """Tell whether the gradient meets the tolerance."""
        return norm(trial.free_gradient) <= self.tol * self.problem.scale(trial.value)

    def noise(self, trial: Trial) -> float:
        """Return a change of the value that inexact inner solves could explain."""
        return 0.1 * self.accuracy.inner * abs(trial.value) + self.problem.floor

    def limit(self, step: Array) -> Array:
        """Shorten `step` to what the problem allows."""
        excess = float(np.abs(step).max()) / self.problem.max_step
        return step / excess if excess > 1 else step

    def _evaluate(self, x: Array, starts: list[tuple[Array, object]]) -> Trial:
        x = self.box.clip(x)
        tasks = [
            (self.backend, Oracle(part, self.accuracy), x, *start)
            for part, start in zip(self.problem.parts, starts, strict=True)
        ]
        estimates = []
        for estimate, calls in self.problem.map(_estimate, tasks):
            estimates.append(estimate)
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
        return Trial(x, value, gradient, free, estimates)


def _estimate(
    backend: Backend, oracle: Oracle, x: Array, y: Array, state: object
) -> tuple[Estimate, Counter[str]]:
    # A worker process counts in its own copy of the oracle.
    return backend.estimate(oracle, x, y, state), oracle.calls

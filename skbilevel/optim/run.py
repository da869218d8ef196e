"""The objective of the outer loop, as an optimizer sees it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from copy import copy
from typing import TypeAlias

import numpy as np

from skbilevel.optim.arrays import EPS, Array, norm
from skbilevel.optim.backends.aid import AID
from skbilevel.optim.backends.base import Backend
from skbilevel.optim.box import Box
from skbilevel.optim.point import NotConvexError, NotFiniteError
from skbilevel.optim.problem import Accuracy, Estimate, Oracle, Problem
from skbilevel.optim.stationarity import Stationarity
from skbilevel.optim.trial import Trial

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
_SLOPE_SLACK = 10
# In unknown units a value is taken to be off by this share, which covers the bias of
# F2BA's slopes, or by this many times its machine precision.
_LEAST_VALUE_ERROR = 1e-12
_VALUE_ROUNDING = 10
# When no step lowers the value, a run still counts as converged if the gradient is
# within this factor of tol, or in known units has shrunk to this share of the first.
_TOL_SLACK = 100
_ENOUGH_REDUCTION = 1e-4
# A step that leaves the domain is shortened by this factor, up to so many times.
_RETREAT = 0.1
_MAX_RETREATS = 20
# An exact hypergradient confirms a biased one if it is within this factor of the
# tolerance, or of the biased one's size.
_CONFIRMATION = 2

#: Each part's inner variable and the backend's state, to start from.
Starts: TypeAlias = Sequence[tuple[Array, object]]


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
        *,
        is_tol_given: bool = True,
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
        #: The number of the iterate that evaluations are made for.
        self.next_iterate = 0
        self.is_out_of_steps = False
        self._first_ys = ys
        self._first_gradient: float | None = None
        #: The error of the values that a line search has met, in unknown units.
        self.value_noise = 0.0
        #: Whether `stationarity` decides in place of `tol`.
        self.is_scale_free = not (is_tol_given or problem.has_known_units)
        self.stationarity = Stationarity(self._aside, lambda: problem.epsilon)
        # What an escape sets, and what it reports.
        self.is_escaping = False
        #: No point counts as stationary before this step.
        self.min_steps = 0
        self.restart_noise: Callable[[], Array | float] = float
        #: Whether an optimizer has restarted, and so has added that noise.
        self.has_restarted = False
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

    def attempt(self, x: Array, near: Trial, slope: float = 0.0) -> Trial | None:
        """Evaluate, or return None where a user's problem is not defined or solved."""
        if self.problem.has_known_units:
            return self.evaluate(x, near, slope)
        try:
            trial = self.evaluate(x, near, slope)
        except (NotFiniteError, NotConvexError):
            return None
        is_worse = near.is_converged and not trial.is_converged
        return None if is_worse and not self.backend.may_be_biased else trial

    def step(self, x: Array, near: Trial) -> Trial:
        """Evaluate at x, or as far towards it from `near` as the domain allows."""
        for _ in range(_MAX_RETREATS):
            if (trial := self.attempt(x, near)) is not None:
                return trial
            x = near.x + _RETREAT * (x - near.x)
        return self.evaluate(x, near)

    def note(self, trial: Trial) -> None:
        """Take note of an iterate."""
        self.next_iterate = self.n_steps + 1
        if self._first_gradient is None:
            self._first_gradient = norm(trial.free_gradient)
        if not self.problem.has_known_units:
            self.stationarity.add(trial, self.noise(trial))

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
            return self.slope_at(self.probe(trial)[1]) <= self.tol
        if not trial.is_settled:
            return False
        if not self.is_scale_free:
            return self.slope_at(trial) <= self.tol
        # A run that is out of steps has still succeeded if it meets both of two tests.
        return self.stationarity.is_reached(trial) or (
            self.is_out_of_steps
            and self.slope_at(trial) <= self.tol
            and self.stationarity.is_near(trial)
        )

    def is_near(self, trial: Trial) -> bool:
        """Tell whether a point that no step improves is close enough to stationary."""
        is_small = self.slope_at(trial) <= _TOL_SLACK * self.tol
        if self.problem.has_known_units:
            enough = _ENOUGH_REDUCTION * (self._first_gradient or 0.0)
            return is_small or norm(trial.free_gradient) <= enough
        return (is_small or self.is_scale_free) and self.stationarity.is_near(trial)

    def is_confirmed(self, trial: Trial) -> bool:
        """Tell whether an exact hypergradient agrees that `trial` is stationary."""
        if not self.backend.may_be_biased:
            return True
        exact, found = self._by(self.backend.pilot(), trial)
        if self.is_scale_free:
            return self.stationarity.with_probe(exact._aside).is_near(found)
        slack = _TOL_SLACK**0.5 if self.problem.has_known_units else 1
        allowed = _CONFIRMATION * max(slack * self.tol, self.slope_at(trial))
        return self.slope_at(found) <= allowed

    def survives_rounding(self, trial: Trial) -> bool:
        """Tell whether a success holds in spite of functions that work in float32."""
        if self.problem.epsilon <= EPS:
            return True
        # F2BA cannot see its own bias, which in float32 is far greater than AID's.
        exact, found = self._by(AID(), trial)
        if not self.is_scale_free:
            if self.slope_at(found) <= _CONFIRMATION * self.tol:
                return True
            if self.slope_at(found) > _CONFIRMATION * _TOL_SLACK * self.tol:
                return False
        return self.stationarity.with_probe(exact._aside).survives_rounding(found)

    def is_stationary(self, trial: Trial) -> bool:
        """Tell whether an optimizer may stop here."""
        return self.n_steps >= self.min_steps and self.meets_tol(trial)

    def noise(self, trial: Trial) -> float:
        """Return a change of the value that inexact inner solves could explain."""
        share = _VALUE_ERROR * trial.accuracy.inner
        if not self.problem.has_known_units:
            share = max(_LEAST_VALUE_ERROR, _VALUE_ROUNDING * self.problem.epsilon)
        return share * abs(trial.value) + self.problem.floor + self.value_noise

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

    def _by(self, backend: Backend, trial: Trial) -> tuple[Run, Trial]:
        """Return a run with another backend, and its own evaluation at `trial`."""
        exact = copy(self)
        exact.backend, exact.is_out_of_steps = backend, False
        starts = [(part.y, None) for part in trial.estimates]
        return exact, exact._evaluate(trial.x, starts, self.accuracy)

    def _aside(self, x: Array, near: Trial) -> Trial | None:
        """Evaluate a point that is no step, even after the last one."""
        free = copy(self)
        free.is_out_of_steps = False
        return free.attempt(x, near)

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
        backend = self.backend.at_iterate(self.next_iterate)
        for part, start in zip(self.problem.parts, starts, strict=True):
            # A generator for each part keeps the draws apart from the workers' order.
            rng = self.rng
            if self.backend.is_noisy:
                rng = np.random.default_rng(rng.integers(_N_SEEDS))
            tasks.append((backend, Oracle(part, accuracy, rng), x, *start))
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
            raise NotFiniteError(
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

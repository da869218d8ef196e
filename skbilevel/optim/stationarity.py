"""When a point is stationary, if nothing is known of the units of x or of the value.

No size of a gradient is small in itself. Divided by the curvature, it is a distance to
the stationary point, which can be held against the distances that the run has shown.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from copy import copy
from typing import NamedTuple

import numpy as np

from skbilevel.optim.arrays import EPS, Array, dot, norm
from skbilevel.optim.rounding import Probe, newton_distance
from skbilevel.optim.trial import Trial

#: The share of the reference length within which a stationary point counts as reached.
_TOLERANCE = 1e-8
# That length is the distance travelled, or less if x or the value suggest so, since the
# start may have been far away. Both may be zero, so it stays above this share.
_LEAST_SHARE = 1e-3
# The curvature is the least that this many steps have met.
_N_CURVATURES = 5
# Progress has ended after this many steps without any, or this share of all the steps.
_PATIENCE = 15
_PATIENCE_SHARE = 0.25
# A gradient is lower than the least one so far from this share of it.
_LOWER = 0.9
# The curvature is confirmed over this many times the distance that is allowed. Noise
# cannot then pass for it.
_PROBE = 100
# An entry of the gradient that is still this share of its own greatest size may belong
# to a variable in much larger units, whose distance the others hide.
_UNSETTLED = 0.1
# Where the infimum is approached but not attained, the value must have stopped falling
# for this many steps.
_TAIL_STEPS = 10
# In float32, the distance that was measured is multiplied by this, since a few samples
# understate the rounding.
_MARGIN = 2
# Its curvatures are taken over this many times the distance that is allowed. Rounding
# could pass for curvature over less, and the bend of a narrow valley over more.
_REACH = 4


class _Recent(NamedTuple):
    value: float
    #: The estimated distance to a stationary point, and the length of the last step.
    distance: float
    moved: float


class Stationarity:
    """Follows the iterates of one run."""

    def __init__(self, probe: Probe, precision: Callable[[], float]) -> None:
        self._probe, self._precision = probe, precision
        self._start: tuple[Array, float] | None = None
        self._last: Trial | None = None
        self._peaks: Array = np.zeros(())
        self._curvatures: deque[float] = deque(maxlen=_N_CURVATURES)
        self._recent: deque[_Recent] = deque(maxlen=_TAIL_STEPS + 1)
        self._n_steps = self._progressed_at = 0
        self._least_gradient = self._least_value = self._refuted = math.inf

    def add(self, trial: Trial, noise: float) -> None:
        """Take note of an iterate, whose value may be off by `noise`."""
        if trial is self._last:
            return
        last, self._last = self._last, trial
        self._start = self._start or (trial.x, trial.value)
        self._peaks = np.maximum(self._peaks, np.abs(trial.gradient))
        if last is not None and last.is_settled and trial.is_settled:
            curvature = _secant(last, trial)
            if curvature is not None:
                self._curvatures.append(curvature)
        self._n_steps += 1
        size = norm(trial.free_gradient)
        is_lower = trial.value < self._least_value - noise
        if is_lower or size < _LOWER * self._least_gradient or not trial.is_settled:
            self._progressed_at = self._n_steps
        if trial.is_settled:
            self._least_value = min(self._least_value, trial.value)
            if size < _LOWER * self._least_gradient:
                self._least_gradient = size
        moved = 0.0 if last is None else norm(trial.x - last.x)
        self._recent.append(_Recent(trial.value, self._distance(trial), moved))

    def with_probe(self, probe: Probe) -> Stationarity:
        """Return the same history, for judging another backend's gradients."""
        other = copy(self)
        other._probe = probe
        return other

    def restart(self) -> None:
        """Begin to wait for progress anew, as after a perturbation."""
        self._least_gradient = self._least_value = self._refuted = math.inf
        self._recent.clear()

    @property
    def has_stalled(self) -> bool:
        """Whether neither the value nor the gradient has fallen for many steps."""
        patience = max(_PATIENCE, _PATIENCE_SHARE * self._progressed_at)
        return self._n_steps - self._progressed_at >= patience

    def is_reached(self, trial: Trial) -> bool:
        """Tell whether the last iterate is as close as is asked for."""
        if not norm(trial.free_gradient):
            return True
        distance, curvature = self._distance(trial), min(self._curvatures, default=0.0)
        allowed = _TOLERANCE * self._reference(trial, curvature)
        if self.has_stalled:
            allowed = self._attainable(trial, curvature)
        if distance > allowed or (
            distance > self._refuted / 2 and not self.has_stalled
        ):
            return False
        if self._is_within(trial, allowed):
            return True
        self._refuted, self._progressed_at = distance, self._n_steps
        return False

    def is_near(self, trial: Trial) -> bool:
        """Tell whether a point that no step improves is as near as rounding allows."""
        if not norm(trial.free_gradient):
            return True
        reach = _PROBE * self._attainable(trial, 0.0)
        curvature = self._curvature(trial, trial.free_gradient, reach)
        return self._is_within(trial, self._attainable(trial, curvature))

    def survives_rounding(self, trial: Trial) -> bool:
        """Tell whether x is near by fresh gradients, in every direction."""
        precision = self._precision()
        curvature = min(self._curvatures, default=0.0)
        allowed = self._attainable(trial, curvature)
        limit = precision ** (1 / 3) * max(self._lengths(trial, curvature))
        # The probes begin short, to stay where the objective is quadratic.
        while allowed:
            reach = _REACH * allowed
            distance = _MARGIN * newton_distance(trial, self._probe, reach, precision)
            if distance <= allowed or allowed >= limit:
                return distance <= allowed
            allowed = min(_MARGIN * distance, limit)
        return not norm(trial.free_gradient)

    def is_on_tail(self, trial: Trial) -> bool:
        """Tell whether Newton-like steps gain nothing, although x keeps moving."""
        if len(self._recent) <= _TAIL_STEPS or self._start is None:
            return False
        values, distances, moves = np.transpose(self._recent)
        gain = min(self._start[1] - trial.value, abs(trial.value))
        expected = norm(trial.free_gradient) * distances[-1]
        is_flat = max(values[0] - values[-1], expected) <= math.sqrt(EPS) * gain
        if not is_flat or distances[-1] < distances[:-1].min() / 2:
            return False
        reach = _LEAST_SHARE * norm(trial.x - self._start[0])
        return moves[1:].sum() > reach and self._are_all_near(trial, reach)

    def _distance(self, trial: Trial) -> float:
        curvature = min(self._curvatures, default=0.0)
        return norm(trial.free_gradient) / curvature if curvature else math.inf

    def _lengths(self, trial: Trial, curvature: float) -> tuple[float, float]:
        """Return the distance travelled, and the least that x and the value suggest."""
        assert self._start is not None, "the start has been added"
        by_value = math.sqrt(abs(trial.value) / curvature) if curvature else math.inf
        return norm(trial.x - self._start[0]), min(norm(trial.x), by_value)

    def _reference(self, trial: Trial, curvature: float) -> float:
        travelled, own = self._lengths(trial, curvature)
        return max(min(travelled, own), _LEAST_SHARE * travelled)

    def _attainable(self, trial: Trial, curvature: float) -> float:
        """Return the distance that is accepted once rounding has ended the progress."""
        precision = self._precision()
        return max(
            math.pow(precision, 1 / 3) * self._reference(trial, curvature),
            # The start may have been a solution already.
            math.pow(precision, 2 / 5) * self._lengths(trial, curvature)[1],
            math.pow(precision, 2 / 3) * norm(trial.x),
        )

    def _is_within(self, trial: Trial, allowed: float) -> bool:
        """Confirm the distance by the change of the gradient along it."""
        # In low precision, the usual multiple would leave the quadratic region.
        reach = allowed * min(_PROBE, self._precision() ** (-1 / 6))
        curvature = self._curvature(trial, trial.free_gradient, reach)
        is_within = norm(trial.free_gradient) <= curvature * allowed
        return is_within and self._are_all_near(trial, reach)

    def _are_all_near(self, trial: Trial, reach: float) -> bool:
        """Probe the entries of x whose gradient has hardly fallen, by themselves."""
        gradient = trial.free_gradient
        left = np.where(np.abs(gradient) > _UNSETTLED * self._peaks, gradient, 0.0)
        if not norm(left):
            return True
        return norm(left) <= self._curvature(trial, left, reach) * reach

    def _curvature(self, trial: Trial, ascent: Array, reach: float) -> float:
        """Return the size of the curvature against `ascent`, and 0 if it is unknown."""
        probed = self._probe(trial.x - reach / norm(ascent) * ascent, trial)
        return (probed is not None and _secant(trial, probed)) or 0.0


def _secant(first: Trial, second: Trial) -> float | None:
    moved = second.x - first.x
    if not (squared := dot(moved, moved)):
        return None
    return abs(dot(moved, second.gradient - first.gradient)) / squared

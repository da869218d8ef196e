"""Restarted accelerated gradient descent on the upper variable."""

from dataclasses import dataclass

import numpy as np

from skbilevel.optim.adaptive import NESTEROV
from skbilevel.optim.arrays import Array, dot, norm
from skbilevel.optim.optimizers.base import Optimizer, Outcome, Steps
from skbilevel.optim.optimizers.step_size import AdaptiveStepSize
from skbilevel.optim.run import Run
from skbilevel.optim.settings import check_count, check_number, check_together
from skbilevel.optim.trial import Trial


@dataclass(frozen=True, kw_only=True, repr=False)
class Accelerated(Optimizer):
    """Momentum with restarts: algorithms 2 and 3 of Li (2024).

    It makes RAF2BA with F2BA, RAHGD with AID, and PRAGDA on a minimax problem. The
    iterates that it reports are the extrapolated points, where it takes gradients.

    Parameters
    ----------
    step : float, optional
        The paper's eta. By default it follows the curvature.
    damping : float, optional
        The paper's theta: the momentum is one minus it. By default it is
        ``3 / (k + 3)``, k steps after a restart.
    restart_distance, epoch : float and int, optional
        The paper's B and K; give both or neither. It restarts, with cold inner
        solves, when k times the summed squares of the last k steps exceeds B
        squared. After K steps with no restart it returns the paper's average. By
        default it restarts when the momentum points uphill, and stops on ``tol``.
    """

    step: float | None = None
    damping: float | None = None
    restart_distance: float | None = None
    epoch: int | None = None

    def __post_init__(self) -> None:
        check_number("step", self.step)
        check_number("damping", self.damping, at_most=1)
        check_number("restart_distance", self.restart_distance)
        check_count("epoch", self.epoch)
        check_together(self, "restart_distance", "epoch")

    def descend(self, run: Run, here: Trial) -> Steps:
        step_size, x = AdaptiveStepSize(run, here), here.x
        if self.epoch:  # the start was the cold solve of lines 3 and 4
            here = run.evaluate(x, here)
        epoch = _Epoch(self.epoch)
        while self.epoch or not run.is_stationary(here):
            if self.step is None:
                change = run.limit(step_size.step(here) * here.free_gradient)
            else:
                change = self.step * here.gradient
            x, previous = run.box.clip(here.x - change), x
            epoch.add(here.x, norm(x - previous))
            extrapolated = x
            if self.restart_distance and epoch.distance() > self.restart_distance:
                extrapolated = x = run.box.clip(x + run.restart_noise())
                run.has_restarted = True
                here, epoch = run.restart(x), _Epoch(self.epoch)
            elif epoch.length == self.epoch:
                here = run.evaluate(epoch.average, here)
                yield here
                is_met = run.meets_tol(here) or (
                    run.is_scale_free and run.is_near(here)
                )
                return Outcome(here, "converged" if is_met else "epoch")
            elif not self.epoch and dot(here.gradient, x - previous) > 0:
                epoch = _Epoch(None)
            else:
                damping = self.damping or NESTEROV / (epoch.length + NESTEROV)
                momentum = (1 - damping) * (x - previous)
                extrapolated = x + (momentum if self.step else run.limit(momentum))
            if self.step:
                here = run.evaluate(extrapolated, here)
            else:
                here = run.step(extrapolated, here)
                if not np.array_equal(here.x, run.box.clip(extrapolated)):
                    x, epoch = here.x, _Epoch(self.epoch)  # it had left the domain
            yield here
        return Outcome(here)


class _Epoch:
    """The steps since a restart, and the output of lines 24 and 25 so far."""

    average: Array

    def __init__(self, planned: int | None) -> None:
        self.length = 0
        self._planned = planned
        self._squares, self._shortest = 0.0, np.inf
        self._total: Array = np.zeros(())

    def add(self, extrapolated: Array, moved: float) -> None:
        self._total = self._total + extrapolated
        is_late = self._planned and self.length >= self._planned // 2
        self.length += 1
        self._squares += moved**2
        if is_late and moved < self._shortest:
            self._shortest, self.average = moved, self._total / self.length

    def distance(self) -> float:
        return float(np.sqrt(self.length * self._squares))

"""Looks over the whole range of one penalty, for curves that have several dips.

The look walks out to both ends, and then works as branch and bound does: it splits the
interval that may hold the lowest loss, until none may beat the best point. A subclass
says what the loss is, and what to expect of it between two points.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Generator, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple, TypeAlias, cast

import numpy as np

from skbilevel.optim.arrays import Array
from skbilevel.optim.optimizers.scalar import along
from skbilevel.optim.point import NotConvexError
from skbilevel.optim.run import Run
from skbilevel.optim.trial import Trial
from skbilevel.tuning.objective.problem import SearchProblem

#: The shares of an interval at which its loss is forecast.
SHARES = np.linspace(0, 1, 33)[1:-1]
# What is not known between two points, relative to their middle: a Brownian bridge.
_BRIDGE = 2 * np.sqrt(SHARES * (1 - SHARES))
# A dip between log penalties this close would be slight.
_RESOLUTION = 0.1


class Probe(NamedTuple):
    """A trial, and the loss of each split there."""

    trial: Trial
    losses: Array
    #: What the forecasts need of its models, if anything.
    image: Array = np.empty(0)

    @property
    def x(self) -> float:
        """The log penalty."""
        return float(self.trial.x[0])

    @property
    def loss(self) -> float:
        """The mean over the splits; infinite if a scorer has failed."""
        mean = float(self.losses.mean())
        return mean if math.isfinite(mean) else math.inf


class Interval(NamedTuple):
    """Two neighbours, the least loss that may lie between them, and its place."""

    bound: float
    x: float
    left: Probe
    right: Probe


#: The trials that a look has to show, and then the point that it has found.
Visit: TypeAlias = Generator[Trial, None, Probe]


def uncertainty(changes: Array, width: float, least: float = 0.0) -> Array:
    """Return how far a loss may stray from its forecast, at `SHARES` of an interval.

    The splits disagree on its change over the interval as far as that is noise, and
    noise can turn on the way. So this goes by the standard error of their `changes`.
    A few splits may agree by chance, so their deviation counts as at least `least`.
    """
    deviation = math.hypot(changes.std() if len(changes) > 1 else changes[0], least)
    return np.asarray(deviation / math.sqrt(len(changes)) * min(width, 1) * _BRIDGE)


class Look(ABC):
    """The state of one look. It keeps only the points that may still serve."""

    #: The most intervals that are split.
    max_splits: int

    def __init__(self, run: Run, points: Sequence[Probe]) -> None:
        self.run, self.problem = run, cast(SearchProblem, run.problem)
        points = sorted(points, key=lambda point: point.x)
        self.best = min(points, key=self._rank)
        self.ends = {-1: points[0], 1: points[-1]}
        self.intervals: list[Interval] = []
        for left, right in pairwise(points):
            self._add_interval(left, right)

    def steps(self) -> Generator[Trial, None, None]:
        """Walk to the strong end and to the weak one, and then split intervals."""
        for sign, bound in ((1, self.run.box.high[0]), (-1, self.run.box.low[0])):
            before = None
            while (end := self.ends[sign]).x != bound:
                if not (length := self.step(sign, end, before)):
                    break
                x = sign * min(sign * end.x + length, sign * bound)
                try:
                    new = yield from self.visit(x, self._start(x, end, before))
                except NotConvexError:  # the penalty is lost to rounding from here on
                    break
                self._add(new, end)
                before, self.ends[sign] = end, new
        for _ in range(self.max_splits):
            self.intervals.sort(key=lambda interval: -interval.bound)
            if not self.intervals or not self._may_gain(self.intervals[-1]):
                break
            _, x, *pair = self.intervals.pop()
            pair.sort(key=lambda point: abs(point.x - x))
            start = along(x, pair[0].trial, pair[1].trial)
            with suppress(NotConvexError):
                self._add((yield from self.visit(x, start)), *pair)

    @abstractmethod
    def step(self, sign: int, end: Probe, before: Probe | None) -> float:
        """Return how far to walk on beyond an end; 0 to stop."""

    @abstractmethod
    def visit(self, x: float, start: Trial) -> Visit:
        """Evaluate a point, from the models of `start`."""

    @abstractmethod
    def forecast(self, left: Probe, right: Probe) -> Array:
        """Return the least loss to hope for, at `SHARES` of an interval."""

    @property
    @abstractmethod
    def least_gain(self) -> float:
        """The decrease of the loss that is worth another point."""

    @property
    def least_share(self) -> float:
        """The least share of an interval that a split cuts off, so as to narrow it."""
        return 0.25

    def _start(self, x: float, end: Probe, before: Probe | None) -> Trial:
        """Extrapolate to weaker penalties, under which separable models grow on."""
        if before is None or x > end.x:
            return end.trial
        start = along(x, end.trial, before.trial)
        if not self.problem.has_kinks:
            return start
        pairs = zip(start.estimates, end.trial.estimates, strict=True)
        kept = [new._replace(y=new.y * (new.y * old.y > 0)) for new, old in pairs]
        return start._replace(estimates=kept)  # no coefficient passes through zero

    def _rank(self, point: Probe) -> tuple[float, float]:
        return point.loss, point.trial.value

    def _may_gain(self, interval: Interval) -> bool:
        return interval.bound < self.best.loss - self.least_gain

    def _add(self, point: Probe, *neighbours: Probe) -> None:
        self.best = min(self.best, point, key=self._rank)
        for other in neighbours:
            self._add_interval(*sorted([point, other], key=lambda each: each.x))
        # Models can be large. Those beside the best stay, for a finish by gradient.
        self.intervals = [
            interval
            for interval in self.intervals
            if self._may_gain(interval) or any(self.best is end for end in interval[2:])
        ]

    def _add_interval(self, left: Probe, right: Probe) -> None:
        width, bound, x = right.x - left.x, math.inf, left.x
        if width > _RESOLUTION and math.isfinite(left.loss + right.loss):
            bounds, least = self.forecast(left, right), self.least_share
            share = min(max(SHARES[bounds.argmin()], least), 1 - least)
            bound, x = float(bounds.min()), left.x + share * width
        self.intervals.append(Interval(bound, x, left, right))

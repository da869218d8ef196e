"""The search along one variable whose smooth criterion may have several dips."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skbilevel.optim.arrays import Array
from skbilevel.optim.bracket import Knots
from skbilevel.optim.optimizers.base import Outcome, Steps
from skbilevel.optim.optimizers.scalar import ScalarSearch
from skbilevel.optim.run import Run
from skbilevel.optim.trial import Trial
from skbilevel.tuning.outer.look import SHARES, Look, Probe, Visit

# Another dip is worth looking for if it may be lower by this many times tol.
_DIP_GAIN = 5
# A step to a stronger L2 penalty has this length, since its models are easy to find.
_STRONG_STEP = 3.0
# An end of the span counts as reached from this distance: a factor of e in a penalty.
_SPAN_MARGIN = 1
# A rise goes on for at least the first distance, and outside the span for the second.
_RISE_INSIDE, _RISE_OUTSIDE = 1, 3
# A signal is weak if it gains less than this many times the generalisation gap.
_WEAK_SIGNAL = 2
# Near the constant model, the criterion moves up to this many times as far as the
# training loss does.
_NEAR_CONSTANT = 3


@dataclass(frozen=True, kw_only=True, repr=False)
class GlobalSearch(ScalarSearch):
    """Finds the nearest dip, looks over the rest, and finishes in any lower one."""

    def descend(self, run: Run, here: Trial) -> Steps:
        low = high = here
        steps = self.resume(run, here, [])
        while True:
            try:
                yield (here := next(steps))
            except StopIteration as end:
                nearest: Outcome = end.value
                break
            low = here if here.x < low.x else low
            high = here if here.x > high.x else high
        known = {trial.x.item(): trial for trial in (low, high, nearest.trial)}
        look = self.look(run, [Probe(t, np.array([t.value])) for t in known.values()])
        look.intervals.clear()  # the descent has seen to those
        del low, high, here, known  # their models can be large
        yield from look.steps()
        if look.best.loss >= nearest.trial.value - run.noise(nearest.trial):
            return nearest
        return (yield from self.resume(run, look.best.trial, look.beside_best()))

    def look(self, run: Run, points: list[Probe]) -> CriterionLook:
        """Return the look that goes on from some points."""
        return CriterionLook(run, points)


@dataclass(frozen=True, kw_only=True, repr=False)
class L2Search(GlobalSearch):
    """Along an L2 penalty, the training loss rules out much of the range."""

    #: The log penalties between which the columns' scales may hide other dips.
    span: tuple[float, float]

    def look(self, run: Run, points: list[Probe]) -> CriterionLook:
        return _L2Look(run, points, self.span)


class CriterionLook(Look):
    """Walks over the whole range, and forecasts by the slopes."""

    max_splits = 50

    @property
    def least_gain(self) -> float:
        scale = self.problem.scale(self.best.loss)
        return _DIP_GAIN * self.run.tol * scale + self.problem.floor

    def step(self, sign: int, end: Probe, before: Probe | None) -> float:
        return self.problem.max_step

    def visit(self, x: float, start: Trial) -> Visit:
        trial = self.run.evaluate(np.array([x]), start, self.run.slope_at(start))
        yield trial
        return Probe(trial, np.array([trial.value]))

    def forecast(self, left: Probe, right: Probe) -> Array:
        x = np.array([left.x, right.x])
        values = np.array([left.loss, right.loss])
        slopes = np.concatenate([left.trial.gradient, right.trial.gradient])
        # A slope says nothing of what happens many steps away.
        slopes *= min(2 * self.problem.max_step / (right.x - left.x), 1)
        return Knots(x, values, slopes).between().cubic(SHARES)

    def beside_best(self) -> list[Trial]:
        """Return the neighbours of the best point."""
        best, intervals = self.best, self.intervals
        beside = [each.left.trial for each in intervals if each.right is best]
        return beside + [each.right.trial for each in intervals if each.left is best]

    def rise(self, end: Probe) -> float:
        """Return how far the loss must fall from an end, to be worth the walk."""
        return end.loss - self.best.loss + self.least_gain

    @cached_property
    def baseline(self) -> float:
        """The criterion of the constant models."""
        return self.problem.baseline_criterion()

    def training_loss(self, point: Probe) -> float:
        """Return that of a point's models, in the units of the criterion."""
        return self.baseline * self.problem.training_share(point.trial.estimates)


class _L2Look(CriterionLook):
    """The criterion is the training loss plus a generalisation gap.

    A stronger penalty raises that loss, so it can gain no more than the gap. A weaker
    one widens the gap, so it can gain no more than it takes off that loss.
    """

    def __init__(
        self, run: Run, points: list[Probe], span: tuple[float, float]
    ) -> None:
        self._span = span
        super().__init__(run, points)

    def step(self, sign: int, end: Probe, before: Probe | None) -> float:
        rise, slope = self.rise(end), sign * end.trial.gradient.item()
        step = _STRONG_STEP if sign > 0 else self.problem.max_step
        if rise < -step * slope or (sign > 0 and rise < end.loss - self.baseline):
            return step
        is_inside = sign * (self._span[sign > 0] - end.x) > _SPAN_MARGIN
        rise += max(slope, 0) * (_RISE_INSIDE if is_inside else _RISE_OUTSIDE)
        # By Akaike's count, which needs no pass over the rows, the gap is at most this.
        most = end.loss * min(2 * self.problem.coefficients_per_row, 1)
        if not is_inside and self.baseline - self.best.loss > _WEAK_SIGNAL * most:
            # A clear signal in columns of one scale leaves only the dip of a further
            # one in their differences, which must gain more than chance does.
            return step if sign < 0 and self._can_fit(end, rise + most) else 0.0
        left = self.training_loss(end)
        if sign > 0:
            gain = min(end.loss - left, _NEAR_CONSTANT * (self.baseline - left))
            return step if rise < gain else 0.0
        # What is left of the training residuals moves the held-out ones about as far.
        is_near = rise**2 < left * end.loss
        return step if is_near and self._can_fit(end, rise) else 0.0

    def _can_fit(self, end: Probe, loss: float) -> bool:
        """Tell whether a weaker penalty can take so much off the loss at an end."""
        share, estimates = loss / self.problem.scale(end.loss), end.trial.estimates
        return share < 1 and share < self.problem.reducible_share(estimates)

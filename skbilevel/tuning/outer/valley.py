"""The search over a kernel model's penalty, its one length scale and its epsilon.

Their criterion has a long, shallow valley, along which a weaker penalty makes up for a
longer length scale. It is flat where the length scale is far too long or too short, and
a support vector machine's has many small kinks. So the steps are those of a trust
region, which are long from the first, and a descent that ends is tried again from
further along the valley and from shorter length scales.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass

import numpy as np

from skbilevel.optim.arrays import Array, norm
from skbilevel.optim.optimizers.base import Optimizer, Outcome, Steps
from skbilevel.optim.optimizers.ratio import damped_update
from skbilevel.optim.run import Run
from skbilevel.optim.trial import Trial

# Lengths are in the logarithms of the penalty, of 1 / gamma and of epsilon. The trust
# region starts with the first radius, and grows to the second.
_FIRST_RADIUS, _MAX_RADIUS = 2.0, 4.0
# A failed step divides it by this. One that keeps this share of its promise doubles it.
_SHRINK, _GOOD_STEP = 3.0, 0.5
# The first guess of the curvature across the valley, and along it, over the criterion.
_ACROSS, _ALONG = 0.15, 0.005
# The distance of a new start.
_PROBE = 2.5
# None is made along the valley if the curvature promises this share of a rise there.
_CLEAR_RISE = 0.03
# Between kinks a slope holds only nearby, so no step is taken that is shorter than this
# times the root of tol. That is about a third by default.
_SHORTEST = 5.0
# Shorter length scales are tried so many times, until the criterion is so much higher.
_MAX_SHORTER, _CLEARLY_WORSE = 3, 1.1
# A score is looked for in steps of this length, at no more than so many points.
_SCORE_STEP, _MAX_SCORED = 1.0, 12

_Visits = Generator[Trial, None, Trial]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ValleySearch(Optimizer):
    """A quasi-Newton trust-region search with restarts, for a few variables."""

    #: The change of each entry of x that has the length 1.
    units: Array
    #: In those units, a step to a weaker penalty and one to a longer length scale. Each
    #: is zero if that is not tuned.
    weaker: Array
    longer: Array
    #: Whether the start is near the answer already, so that no other is tried.
    is_local: bool = False
    #: Returns each split's score at the last point, if a scorer picks the best.
    scores: Callable[[], Array | None] | None = None

    compares_values = True

    def descend(self, run: Run, here: Trial) -> Steps:
        search = _Search(self, run, here)
        outcome = yield from search.minimize()
        yield from search.maximize_score()
        return outcome


class _Search:
    """The state of one run."""

    def __init__(self, settings: ValleySearch, run: Run, start: Trial) -> None:
        self.settings, self.run, self.units = settings, run, settings.units
        self.start = self.best = start
        self.seen, self.scores = [start], [self._score()]
        valley = settings.weaker + settings.longer
        self.valley = valley / (norm(valley) or 1.0)
        across = np.eye(len(valley)) - np.outer(self.valley, self.valley)
        #: That of the criterion's logarithm, about the best point.
        self.hessian = _ACROSS * across + _ALONG * np.outer(self.valley, self.valley)
        #: Whether a fit that stalled is what ended the descent to the best point.
        self.is_barred = False

    def _score(self) -> float:
        found = self.settings.scores() if self.settings.scores else None
        return (
            -math.inf if found is None or np.isnan(found).any() else float(found.mean())
        )

    def _visit(self, origin: Trial, step: Array) -> _Visits:
        trial = self.run.evaluate(origin.x + step * self.units, origin)
        if trial.is_converged:  # or else its value may be low by accident
            yield trial
            self.seen.append(trial)
            self.scores.append(self._score())
            if trial.value < self.best.value:
                self.best = trial
        return trial

    def _is_new(self, origin: Trial, step: Array) -> bool:
        """Tell whether a step leads well away from every point so far."""
        x = self.run.box.clip(origin.x + step * self.units)
        nearest = min(norm((x - trial.x) / self.units) for trial in self.seen)
        return nearest > norm(step) / 2

    def minimize(self) -> Steps:
        yield from self._descend(self.start)
        if self.start.is_converged and not self.settings.is_local:
            yield from self._along_valley()
            before = self.best
            yield from self._off_linear_plateau()
            yield from self._at_shorter_scales()
            if self.best is not before:
                yield from self._along_valley()
        return Outcome(self.best, "stalled" if self.is_barred else "converged")

    def _along_valley(self) -> Generator[Trial, None, None]:
        plane = (self.settings.weaker + self.settings.longer) != 0
        values, vectors = np.linalg.eigh(
            self.hessian * np.outer(plane, plane) + np.diag(~plane)
        )
        if values[0] * _PROBE**2 / 2 > _CLEAR_RISE:
            return
        for step in (_PROBE * vectors[:, 0], -_PROBE * vectors[:, 0]):
            while self._is_new(before := self.best, step):
                yield from self._descend((yield from self._visit(before, step)))
                if before.value - self.best.value <= self._least_gain:
                    break

    def _off_linear_plateau(self) -> Generator[Trial, None, None]:
        """Shorten a length scale so long that the kernel is nearly linear.

        The curvature that this adds to the model may pay only at the weak penalty that
        the descent has reached by then.
        """
        longer = self.settings.longer
        is_long = (self.best.x - self.start.x) / self.units @ longer > _PROBE
        if is_long and self._is_new(self.best, step := -_PROBE * longer):
            yield from self._descend((yield from self._visit(self.best, step)))

    def _at_shorter_scales(self) -> Generator[Trial, None, None]:
        """Look for detail that the start is too smooth to show in its gradient."""
        for number in range(1, _MAX_SHORTER + 1):
            if self._is_new(
                self.start, step := -number * _PROBE * self.settings.longer
            ):
                trial = yield from self._visit(self.start, step)
                if trial.value > _CLEARLY_WORSE * self.best.value:
                    return
                yield from self._descend(trial)
            elif self.start.value > _CLEARLY_WORSE * self.best.value:
                return

    @property
    def _least_gain(self) -> float:
        problem = self.run.problem
        return self.run.tol * problem.scale(self.best.value) + problem.floor

    def _descend(self, here: Trial) -> Generator[Trial, None, None]:
        """Take steps for as long as they may lead to a new best point."""
        box, units, is_barred = self.run.box, self.units, False
        hessian, radius = self.hessian, _FIRST_RADIUS / (1 + self.settings.is_local)
        shortest = _SHORTEST * math.sqrt(self.run.tol) * self.run.problem.has_kinks
        while here.is_converged:
            # The logarithm of the criterion has no units, and is more nearly quadratic.
            scale = self.run.problem.scale(here.value)
            slope = here.free_gradient * units / scale
            step = _within(
                hessian, slope, ~box.is_blocked(here.x, here.gradient), radius
            )
            step = (box.clip(here.x + step * units) - here.x) / units
            promise = -(slope + hessian @ step / 2) @ step
            gain = -scale * math.expm1(-promise)
            is_over = gain <= self._least_gain or norm(step) < shortest
            if is_over or here.value - gain > self.best.value:
                break
            trial = yield from self._visit(here, step)
            if not trial.is_converged:
                if is_barred:  # each such fit takes long
                    break
                radius, is_barred = norm(step) / _SHRINK, True
                continue
            new_scale = self.run.problem.scale(trial.value)
            change = (trial.gradient / new_scale - here.gradient / scale) * units
            hessian = damped_update(hessian, step, change)
            if trial.value >= here.value:
                radius = norm(step) / _SHRINK
                continue
            if math.log(scale / new_scale) > _GOOD_STEP * promise:
                radius = min(max(radius, 2 * norm(step)), _MAX_RADIUS)
            here, is_barred = trial, is_barred and radius < _FIRST_RADIUS
        if here is self.best:
            self.is_barred, self.hessian = is_barred, hessian

    def maximize_score(self) -> Generator[Trial, None, None]:
        """Try the neighbours of the best score, unless it follows the criterion."""
        values = [trial.value for trial in self.seen]
        by_value = np.array(self.scores)[np.argsort(values)]
        if max(self.scores) == -math.inf or (by_value[1:] < by_value[:-1]).all():
            return
        directions = self.settings.weaker, self.settings.longer, self.valley
        steps = [sign * _SCORE_STEP * own for own in directions for sign in (1, -1)]
        for _ in range(_MAX_SCORED):
            keys = [(s, -t.value) for s, t in zip(self.scores, self.seen, strict=True)]
            top = self.seen[keys.index(max(keys))]
            step = next((s for s in steps if s.any() and self._is_new(top, s)), None)
            if step is None or not (yield from self._visit(top, step)).is_converged:
                return


def _within(hessian: Array, slope: Array, is_free: Array, radius: float) -> Array:
    """Minimise a convex quadratic in the free entries, within a ball."""
    values, vectors = np.linalg.eigh(hessian[np.ix_(is_free, is_free)])
    own, shift, step = vectors.T @ slope[is_free], 0.0, np.zeros(len(slope))
    values = np.maximum(values, np.finfo(float).eps)
    # Newton's method on the secular equation, as in Nocedal and Wright's algorithm 4.3.
    while (length := norm(own / (values + shift))) > 1.01 * radius:
        bend = float(np.square(own) @ (values + shift) ** -3)
        shift += (length / radius - 1) * length**2 / bend
    step[is_free] = -vectors @ (own / (values + shift))
    return step

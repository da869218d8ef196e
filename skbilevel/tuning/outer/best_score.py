"""Looks along one penalty for the best value of the user's score, which has no slope.

The points that lead to the criterion's minimum are the first of the look. The scorers
see every point until a figure of the `Screen` has matched them, and then only a few.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Generator
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from skbilevel.optim.arrays import Array, norm
from skbilevel.optim.optimizers.base import Optimizer, Steps
from skbilevel.optim.run import OutOfStepsError, Run
from skbilevel.optim.trial import Trial
from skbilevel.tuning.objective.problem import SearchProblem
from skbilevel.tuning.outer.look import SHARES, Look, Probe, Visit, uncertainty
from skbilevel.tuning.reporting.screening import Screen

# A change of the score by this share is none.
_NEGLIGIBLE = 2e-4
# The walk's steps grow by this factor, up to this many times the first.
_GROWTH = 1.5
_LONGEST = 2
# The penalty no longer acts where a step changes the criterion by less than the first
# share or the training loss by less than the second, or where that loss is the third
# share of its baseline's.
_FLAT = 2e-2
_FLAT_TRAINING = 2e-3
_FITTED = 1e-6
# On the weak side, a score is lost once it falls, and is below the best by this many
# standard errors and this share.
_LOST_ERRORS = 2
_LOST_SHARE = 5e-3
# A score is hoped to beat its forecast by this share of its `uncertainty`.
_UNEXPLAINED = 0.5
# No hypergradient is used in the look, so the adjoint only corrects the criterion.
_ADJOINT_TOL = 0.2
# A solve that is only screened may err this much, which changes hardly a prediction.
_SCREENING_TOL = 3e-4
# Two values are the same if they differ by less than this share.
_SAME = 1e-6
# A figure and the scorer may differ by this much where they count the same rows.
_ROUNDING = 1e-12


class ScoreSource(NamedTuple):
    """How the points of a stage can be scored."""

    #: Returns each split's score at the last point observed; None if no score picks.
    last: Callable[[], Array | None]
    screen: Screen
    #: The log penalties between which the columns' scales may hide other maxima.
    span: tuple[float, float]
    #: Whether points may go unseen by the scorers, and so uncounted.
    may_skip: bool


@dataclass(frozen=True, repr=False)
class BestScore(Optimizer):
    """Lets `first` minimise the criterion, and goes on along the first entry of x.

    The outcome stays that of `first`, since it is the observer that picks by score.
    """

    first: Optimizer
    scoring: ScoreSource

    @property
    def compares_values(self) -> bool:  # type: ignore[override]
        return self.first.compares_values

    def perturbed(self, run: Run, here: Trial, noise: Array) -> Array:
        return self.first.perturbed(run, here, noise)

    def descend(self, run: Run, here: Trial) -> Steps:
        judge, steps = _Judge(run, self.scoring), self.first.descend(run, here)
        judge.note(here)
        skipped: list[Trial] = []
        while True:
            try:
                trial = next(steps)
            except StopIteration as end:
                outcome = end.value
                break
            if self.scoring.may_skip and self.scoring.screen.is_matched:
                skipped.append(trial)
            else:
                yield trial
                judge.note(trial)
        if any(trial is outcome.trial for trial in skipped):
            skipped = [trial for trial in skipped if trial is not outcome.trial]
            yield outcome.trial
            judge.note(outcome.trial)
        if outcome.status == "converged":
            settings = run.backend, run.accuracy
            with suppress(OutOfStepsError):
                yield from judge.look(outcome.trial.x, skipped)
            run.backend, run.accuracy = settings
        return outcome  # type: ignore[no-any-return]


class _Judge:
    """Scores points, by the scorer or by the screen. A loss is minus a score."""

    def __init__(self, run: Run, source: ScoreSource) -> None:
        self.run, self.source, self.screen = run, source, source.screen
        self._exact = run.accuracy._replace(adjoint=_ADJOINT_TOL)
        self._scored: list[Probe] = []

    def note(self, trial: Trial) -> None:
        """Keep the point that the scorers have just seen, if it can compete."""
        if (scores := self.source.last()) is not None and trial.is_settled:
            self._scored.append(point := Probe(trial, -scores, self._image(trial)))
            self.screen.compare(point.image, -point.loss)

    def look(self, x: Array, skipped: list[Trial]) -> Generator[Trial, None, None]:
        """Yield the points that the scorers are to see. A ratio stays as it is in x."""
        run, screen = self.run, self.screen
        self._scored = [p for p in self._scored if (p.trial.x[1:] == x[1:]).all()]
        if all(p.loss == math.inf for p in self._scored) or self._is_criterion():
            return
        if run.backend != run.backend.pilot():  # the states are another backend's
            for j, point in enumerate(self._scored):
                estimates = [e._replace(state=None) for e in point.trial.estimates]
                trial = point.trial._replace(estimates=estimates)
                self._scored[j] = point._replace(trial=trial)
        run.backend = run.backend.pilot()
        skipped = [trial for trial in skipped if (trial.x[1:] == x[1:]).all()]
        # No figure exceeds 1.
        while not screen.is_matched or min(p.loss for p in self._scored) > -1:
            known = [*map(self._screened, skipped)] if screen.is_matched else []
            look = _ScoreLook(self, [*self._scored, *known])
            yield from look.steps()
            if min(point.loss for point in self._scored) <= look.best.loss + _ROUNDING:
                return
            # The scorer has the last word, and may show that the figure was wrong.
            figure = screen.figure
            yield from self._score(look.best.trial.x, look.best.trial)
            if screen.figure == figure:
                return

    def visit(self, x: Array, start: Trial) -> Visit:
        """Evaluate a point as cheaply as its score allows."""
        if not (self.source.may_skip and self.screen.is_matched):
            return (yield from self._score(x, start))
        self.run.accuracy = self._exact._replace(inner=_SCREENING_TOL)
        return self._screened(self.run.evaluate(x, start))

    def _score(self, x: Array, start: Trial) -> Visit:
        self.run.accuracy = self._exact
        trial = self.run.evaluate(x, start)
        yield trial
        self.note(trial)
        return self._scored[-1]

    def _screened(self, trial: Trial) -> Probe:
        image = self._image(trial)
        return Probe(trial, -self.screen.scores(image), image)

    def _image(self, trial: Trial) -> Array:
        if self.screen.figure is None:
            return np.empty(0)
        problem = cast(SearchProblem, self.run.problem)
        point = problem.evaluation(trial.x, trial.value, trial.estimates, True)
        return self.screen.image(point)

    def _is_criterion(self) -> bool:
        """Tell whether the score has been a negative multiple of the criterion."""
        first, *others = self._scored
        products = [
            (p.loss * first.trial.value, first.loss * p.trial.value) for p in others
        ]
        is_same = all(math.isclose(*pair, rel_tol=_SAME) for pair in products)
        return bool(others) and first.loss > 0 and is_same


class _ScoreLook(Look):
    max_splits = 8

    def __init__(self, judge: _Judge, points: list[Probe]) -> None:
        self._judge = judge
        super().__init__(judge.run, points)

    @property
    def least_gain(self) -> float:
        return _NEGLIGIBLE * abs(self.best.loss)

    def step(self, sign: int, end: Probe, before: Probe | None) -> float:
        first, value = self.problem.max_step, end.trial.value
        if before is None:
            return first
        step = min(_GROWTH * abs(end.x - before.x), _LONGEST * first)
        is_inside = sign * (end.x - self._judge.source.span[sign > 0]) <= 0
        # Small columns are worth waiting for, unless the model does worse than none.
        if is_inside and (sign > 0 or value < self.ends[1].trial.value):
            return step
        if sign > 0:
            if abs(value - before.trial.value) > _FLAT * self.problem.scale(value):
                return step
            # Between classes of like size, even a tiny model decides the predictions.
            return math.inf if abs(end.loss - before.loss) > self.least_gain else 0.0
        margin = _LOST_ERRORS * uncertainty(end.losses - self.best.losses, 1).max()
        margin += _LOST_SHARE * abs(self.best.loss)
        if not end.loss < max(before.loss, self.best.loss + margin):
            return 0.0
        new, old = (
            self.problem.training_share(p.trial.estimates) for p in (end, before)
        )
        return step if _FITTED < new < (1 - _FLAT_TRAINING) * old else 0.0

    def visit(self, x: float, start: Trial) -> Visit:
        return self._judge.visit(np.append(x, start.x[1:]), start)

    def forecast(self, left: Probe, right: Probe) -> Array:
        width, changes = right.x - left.x, right.losses - left.losses
        noise = _UNEXPLAINED * uncertainty(changes, width)
        if not self._judge.screen.is_matched:
            line = left.loss + SHARES * changes.mean()
            if self.best is left or self.best is right:  # a smooth peak is near that
                line -= uncertainty(changes.mean(keepdims=True), width) / 2
            return np.asarray(line - noise)
        # The size of a model goes as a power of the penalty.
        sizes = [
            sum(norm(e.y[:, :-1]) for e in p.trial.estimates) for p in (left, right)
        ]
        growth = math.log(sizes[1] / sizes[0]) if all(sizes) else 0.0
        shares = np.expm1(growth * SHARES) / math.expm1(growth) if growth else SHARES
        scores = self._judge.screen.between(left.image, right.image, shares)
        return np.asarray(-scores.mean(axis=1) - noise)

    @property
    def least_share(self) -> float:
        # The peak of a figure may be narrow, and is known to be where it was forecast.
        return 0.0 if self._judge.screen.is_matched else super().least_share

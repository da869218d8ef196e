"""Looks along one penalty for the best value of the user's score, which has no slope.

From the points that led to the criterion's minimum it walks out to both sides, on warm
starts, and then halves the intervals beside the best point.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from skbilevel.optim.arrays import Array
from skbilevel.optim.bracket import Knots
from skbilevel.optim.optimizers.base import Optimizer, Steps
from skbilevel.optim.run import Run
from skbilevel.optim.trial import Trial
from skbilevel.tuning.objective.base import Evaluation
from skbilevel.tuning.objective.problem import SearchProblem

# The walk's step in the log penalty, and the most steps to a side beyond the span.
_STEP = 2.0
_MAX_STEPS = 6
# It ends where the score falls, and is below the best by this many standard errors of
# the splits' differences: the first number, or the second where points are cheap.
_DROP = 2.0
_CHEAP_DROP = 4.0
# A change of the score by this share is none. A drop is also at least ten times that.
_NEGLIGIBLE = 2e-4
# It also ends where the penalty no longer acts: a step changes the criterion by less
# than the first share and the score not at all, or by less than the second.
_FLAT = 1e-2
_FLATTER = 1e-3
# The intervals beside the best point are halved this often, while wider than this.
_N_HALVINGS = 4
_MIN_WIDTH = 0.4
# No hypergradient is used here, so the adjoint serves only to correct the criterion.
_ADJOINT_TOL = 0.2
# A solve that is only screened may err this much, which changes hardly a prediction.
_SCREENING_TOL = 3e-4
# Two figures are the same if they differ by less than this share.
_SAME = 1e-6


class ScoreSource(NamedTuple):
    """How the points of a stage can be scored."""

    #: Returns each split's score at the last point observed; None if no score picks.
    last: Callable[[], Array | None]
    #: Returns figures that may equal the score, of shape (n_figures, n_folds).
    figures: Callable[[Evaluation], Array]
    #: The log penalties between which the columns' scales may hide other maxima.
    span: tuple[float, float]


class _Point(NamedTuple):
    x: float
    score: float
    scores: Array
    trial: Trial
    is_observed: bool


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
        seen, steps = [(here, self.scoring.last())], self.first.descend(run, here)
        while True:
            try:
                trial = next(steps)
            except StopIteration as end:
                outcome = end.value
                break
            yield trial
            seen.append((trial, self.scoring.last()))
        # A tuned l1_ratio stays where it is, and a model that lags cannot compete.
        points = [
            _point(trial, scores, is_observed=True)
            for trial, scores in seen
            if scores is not None
            and np.array_equal(trial.x[1:], outcome.trial.x[1:])
            and trial.is_settled
        ]
        is_scored = any(np.isfinite(point.score) for point in points)
        if outcome.status == "converged" and is_scored and not _is_criterion(points):
            settings = run.backend, run.accuracy
            yield from _Walk(run, self.scoring, points).steps()
            run.backend, run.accuracy = settings
        return outcome  # type: ignore[no-any-return]


def _point(trial: Trial, scores: Array, *, is_observed: bool) -> _Point:
    score = float(np.mean(scores))
    score = score if math.isfinite(score) else -math.inf
    return _Point(float(trial.x[0]), score, scores, trial, is_observed)


def _is_level(point: _Point, other: _Point) -> bool:
    return math.isclose(point.score, other.score, rel_tol=_NEGLIGIBLE)


def _is_below(point: _Point, best: _Point, n_errors: float) -> bool:
    if not math.isfinite(point.score):
        return True
    gaps = best.scores - point.scores
    error = np.std(gaps) / math.sqrt(gaps.size)
    return bool(gaps.mean() > max(n_errors * error, 10 * _NEGLIGIBLE * abs(best.score)))


def _is_criterion(points: list[_Point]) -> bool:
    """Tell whether the score has been a negative multiple of the criterion."""
    first = points[0]
    return (
        len(points) > 1
        and first.score < 0
        and all(
            math.isclose(
                p.score * first.trial.value, first.score * p.trial.value, rel_tol=_SAME
            )
            for p in points
        )
    )


class _Walk:
    """The state of one search for the best score."""

    def __init__(self, run: Run, scoring: ScoreSource, points: list[_Point]) -> None:
        self._run, self._scoring = run, scoring
        self._points = sorted(points, key=lambda point: point.x)
        self._figure = self._matching_figure()
        self._keeps_states = run.backend == run.backend.pilot()
        run.backend = run.backend.pilot()
        self._exact = run.accuracy._replace(adjoint=_ADJOINT_TOL)

    def steps(self) -> Generator[Trial, None, None]:
        """Yield the points that the scorers are to see."""
        yield from self._walk(1, float(self._run.box.high[0]), self._scoring.span[1])
        yield from self._walk(-1, float(self._run.box.low[0]), self._scoring.span[0])
        for _ in range(_N_HALVINGS):
            best, points = self._best, self._points
            place = next(j for j, point in enumerate(points) if point is best)
            beside = points[max(place - 1, 0) : place + 2]
            x, scores = np.transpose([point[:2] for point in beside])
            brackets = Knots(x, -scores, np.full(len(x), np.nan)).between()
            # A figure that counts rows has plateaus, between which it can still rise.
            is_level = self._figure is None and all(_is_level(p, best) for p in beside)
            is_narrow = (brackets.width < _MIN_WIDTH).all()
            if is_level or is_narrow or self._run.is_out_of_steps:
                break
            yield from self._visit(brackets.middle[brackets.width.argmax()], best)
        if not (self._best.is_observed or self._run.is_out_of_steps):
            self._figure = None
            yield from self._visit(self._best.x, self._best)

    @property
    def _best(self) -> _Point:
        return max(self._points, key=lambda point: (point.score, -point.trial.value))

    def _walk(
        self, sign: int, bound: float, edge: float
    ) -> Generator[Trial, None, None]:
        end, n_beyond = self._points[-(sign > 0)], 0
        while (
            end.x != bound and n_beyond < _MAX_STEPS and not self._run.is_out_of_steps
        ):
            before = end
            end = yield from self._visit(end.x + sign * _STEP, end)
            best, is_beyond = self._best, sign * (end.x - edge) > 0
            n_beyond += is_beyond
            change = abs(end.trial.value - before.trial.value)
            flat = _FLAT if _is_level(end, before) else _FLATTER
            if (
                is_beyond
                and change <= flat * before.trial.value + self._run.problem.floor
            ):
                return
            drop = _DROP if self._figure is None else _CHEAP_DROP
            if end.score <= before.score and _is_below(end, best, drop):
                return

    def _visit(self, x: float, near: _Point) -> Generator[Trial, None, _Point]:
        start = near.trial
        if not self._keeps_states:  # they may be those of another backend
            start = start._replace(
                estimates=[e._replace(state=None) for e in start.estimates]
            )
        inner = self._exact.inner if self._figure is None else _SCREENING_TOL
        self._run.accuracy = self._exact._replace(inner=inner)
        trial = self._run.evaluate(np.append(x, start.x[1:]), start)
        if self._figure is None:
            yield trial
            point = _point(
                trial, np.asarray(self._scoring.last(), float), is_observed=True
            )
        else:
            point = _point(trial, self._figures(trial)[self._figure], is_observed=False)
        self._points = sorted([*self._points, point], key=lambda point: point.x)
        return point

    def _figures(self, trial: Trial) -> Array:
        problem = cast(SearchProblem, self._run.problem)
        return self._scoring.figures(
            problem.evaluation(trial.x, trial.value, trial.estimates, True)
        )

    def _matching_figure(self) -> int | None:
        """Return the number of a figure that has been the score at every point."""
        scores = np.array([point.score for point in self._points])
        if not ((scores > 0) & (scores < 1)).any():  # at the ends, many figures agree
            return None
        means = np.transpose(
            [self._figures(p.trial).mean(axis=1) for p in self._points]
        )
        matches = np.flatnonzero((np.abs(means - scores) <= _SAME * scores).all(axis=1))
        return int(matches[0]) if len(matches) else None

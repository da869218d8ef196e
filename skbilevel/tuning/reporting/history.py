"""One row for each point that a search evaluates, and the best of them."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skbilevel.optim.arrays import Array
from skbilevel.optim.result import Result
from skbilevel.tuning.objective.base import Coefs, Evaluation
from skbilevel.tuning.reporting.scoring import Scores

#: With more variables than this, only the best point's are kept, so that the memory
#: does not grow as iterations times variables.
MAX_LISTED = 64
# On the flat tail next to a bound, values that differ by this share are a tie.
_TAIL_NOISE = 1e-5


class StageScoring(NamedTuple):
    """How the points of a stage are scored."""

    #: The numbers of the splits that are scored, how many there are in all, and the
    #: numbers of those that failed.
    split_numbers: list[int]
    n_splits: int
    failed: list[int]
    error_score: float
    #: Returns the scores of each model at a point; None reports minus the criterion.
    score: Callable[[Evaluation], Sequence[Scores]] | None
    #: The metrics that are known beforehand; a callable may add its own.
    metrics: list[str]
    #: Returns the metric that picks the best point, given the names of all.
    choose_metric: Callable[[list[str]], str | None]
    #: Whether each split gets a column. If not, one score may stand for all of them.
    lists_splits: bool = True


class Candidate(NamedTuple):
    """A point, with its row in the table and each fold's coefficients."""

    number: int
    x: Array
    coefs: Coefs


@dataclass(frozen=True, eq=False)
class History:
    """The points that a stage evaluated."""

    #: The columns of ``cv_results_`` that do not concern parameters.
    table: dict[str, Array]
    #: Each point's x, where there are few enough variables to list.
    xs: list[Array]
    best: Candidate
    #: The name of the score that picked it, if one did.
    metric: str | None
    #: Whether the coefficients of `best` are its own.
    has_best_coefs: bool = True

    def with_best(self, number: object) -> History:
        """Make a listed point the best. The coefficients stay, as a warm start."""
        if not isinstance(number, int | np.integer) or not 0 <= number < len(self.xs):
            raise ValueError(
                f"refit must return the index of a row of cv_results_; got {number!r}."
            )
        best = Candidate(int(number), self.xs[number], self.best.coefs)
        return replace(self, best=best, has_best_coefs=False)


class Recorder:
    """Observes the outer loop, and makes a `History` at its end.

    Without scorers the best point is the one of least objective, prior included.
    With them it has the highest score, and the objective breaks ties.
    """

    _best: Candidate

    def __init__(
        self,
        scoring: StageScoring,
        describe: Callable[[Evaluation], dict[str, float]],
        listener: Callable[[Evaluation], None],
    ) -> None:
        self._scoring, self._describe, self._listener = scoring, describe, listener
        self._clock = time.perf_counter()
        self._columns: dict[str, list[float]] = {}
        self._scores: list[Scores] = []
        self._metrics = dict.fromkeys(scoring.metrics)
        self._is_settled: list[bool] = []
        # The least of these marks the best point.
        self._keys: list[tuple[float, float]] = []
        self._xs: list[Array] = []

    def __call__(self, point: Evaluation) -> None:
        """Add a row."""
        solved, n_models = time.perf_counter(), len(point.criteria)
        self._scores.append(self._score(point))
        self._metrics |= dict.fromkeys(self._scores[-1])
        row = self._describe(point) | {
            "mean_test_criterion": float(point.criteria.mean()),
            "std_test_criterion": float(point.criteria.std()),
            "objective": point.value,
            "mean_fit_time": (solved - self._clock) / n_models,
            "mean_score_time": (time.perf_counter() - solved) / n_models,
        }
        for name, value in row.items():
            self._columns.setdefault(name, []).append(value)
        if len(point.x) <= MAX_LISTED:
            self._xs.append(point.x)
        # A model that lags behind x can score well by luck, so it does not compete.
        self._is_settled.append(point.is_settled)
        key = (self._negative_score(), point.value)
        self._keys.append(key if point.is_settled else (np.inf, np.inf))
        if self._keys[-1] <= min(self._keys):
            self._best = Candidate(len(self._keys) - 1, point.x, point.coefs)
        self._listener(point)
        self._clock = time.perf_counter()

    def last_scores(self) -> Array | None:
        """Return each split's score at the last point, if a scorer picks the best."""
        if self._scoring.score is None or (metric := self._metric) is None:
            return None
        return np.asarray(self._scores[-1].get(metric, self._scoring.error_score))

    def _score(self, point: Evaluation) -> Scores:
        """Return each metric's score on each split; a failure has `error_score`."""
        if self._scoring.score is None:
            return {"score": -point.criteria}
        by_model, missing = self._scoring.score(point), self._scoring.error_score
        names = dict.fromkeys(name for each in by_model for name in each)
        return {
            n: np.hstack([each.get(n, missing) for each in by_model]) for n in names
        }

    def finish(self, result: Result, floor: float) -> History:
        """Return the history, given the optimizer's answer and the values' rounding."""
        best = self._choose_best(result, floor)
        return History(self._table(best.number), self._xs, best, self._metric)

    @property
    def _metric(self) -> str | None:
        """The metric that picks. While a lone scorer only fails, it is "score"."""
        return self._scoring.choose_metric(list(self._metrics) or ["score"])

    def _choose_best(self, result: Result, floor: float) -> Candidate:
        """Prefer the optimizer's answer where only noise sets another point ahead.

        On a flat tail the values tie, and the optimizer has followed the slopes.
        """
        negative_score, least = self._keys[self._best.number]
        key, last = (negative_score, result.fun), len(self._keys) - 1
        noise = floor + _TAIL_NOISE * abs(least) * bool(result.at_bound.any())
        if not self._is_settled[last]:  # then nothing can be compared with the end
            return Candidate(last, result.x, result.y)
        if key in self._keys and result.fun <= least + noise:
            return Candidate(last - self._keys[::-1].index(key), result.x, result.y)
        return self._best

    def _negative_score(self) -> float:
        score = 0.0 if (scores := self.last_scores()) is None else scores.mean()
        return np.inf if np.isnan(score) else -float(score)

    def _table(self, best: int) -> dict[str, Array]:
        scoring, summary = self._scoring, {}
        columns = {name: np.array(values) for name, values in self._columns.items()}
        # A failed fit says nothing of the points, so its NaN is left out of the means.
        numbers = counted = np.array(scoring.split_numbers)
        if scoring.failed and not np.isnan(scoring.error_score):
            counted = np.append(numbers, scoring.failed)
        for name in self._metrics or ["score"]:
            scores = np.full((len(self._scores), scoring.n_splits), np.nan)
            for row, found in zip(scores, self._scores, strict=True):
                row[numbers] = found.get(name, scoring.error_score)
            scores[:, scoring.failed] = scoring.error_score
            if scoring.lists_splits:
                columns |= {f"split{k}_test_{name}": s for k, s in enumerate(scores.T)}
            summary[f"mean_test_{name}"] = means = scores[:, counted].mean(axis=1)
            summary[f"std_test_{name}"] = scores[:, counted].std(axis=1)
            losses = columns["objective"] if scoring.score is None else -means
            losses = np.where(self._is_settled & ~np.isnan(losses), losses, np.inf)
            if name == self._metric:
                losses[best] = min(losses.min(), np.finfo(float).max)
            ranks = 1 + np.searchsorted(np.sort(losses), losses)
            summary[f"rank_test_{name}"] = ranks.astype(np.int32)
        return summary | columns

"""One row for each point that a search visits, and the best of them."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.stats import rankdata

from skbilevel.optim.arrays import Array
from skbilevel.optim.result import Result
from skbilevel.tuning.folds import Fold

#: Takes a fold and its coefficients, and returns each metric's score.
Scorer: TypeAlias = Callable[[Fold, Array], Mapping[str, float]]

#: With more variables than this, only the best point's are kept.
MAX_LISTED = 64


class Visit(NamedTuple):
    """A point, with each fold's coefficients."""

    number: int
    x: Array
    coefs: list[Array]


class Report:
    """Observes a search. Its memory does not grow as iterations times variables.

    Without a scorer the best point is the one of least objective, prior included.
    With one it has the highest score in `metric`, and the objective breaks ties.
    """

    best: Visit

    def __init__(
        self,
        folds: Sequence[Fold],
        describe: Callable[[Array], dict[str, float]],
        *,
        n_splits: int,
        scorer: Scorer | None = None,
        metric: str | None = "score",
        listener: Callable[[Fold, Array], None] | None = None,
    ) -> None:
        self._folds, self._n_splits = folds, n_splits
        self._scorer, self._metric, self._listener = scorer, metric, listener
        self._describe = describe
        self._clock = time.perf_counter()
        self._columns: dict[str, list[float]] = {}
        self._scores: dict[str, list[Array]] = {}
        self._is_settled: list[bool] = []
        self._keys: list[tuple[float, float]] = []
        #: Each point's x, where there are few enough variables to list.
        self.xs: list[Array] = []

    @property
    def is_scored(self) -> bool:
        """Whether scorers are applied to each point."""
        return self._scorer is not None

    def observe(
        self,
        x: Array,
        objective: float,
        coefs: list[Array],
        criteria: Array,
        is_settled: bool,
    ) -> None:
        """Add a row."""
        solved = time.perf_counter()
        for name, scores in self._score(coefs, criteria).items():
            by_split = np.full(self._n_splits, np.nan)
            by_split[[fold.number for fold in self._folds]] = scores
            self._scores.setdefault(name, []).append(by_split)
        row = self._describe(x) | {
            "mean_test_criterion": float(criteria.mean()),
            "std_test_criterion": float(criteria.std()),
            "objective": objective,
            "mean_fit_time": (solved - self._clock) / len(coefs),
            "mean_score_time": (time.perf_counter() - solved) / len(coefs),
        }
        for name, value in row.items():
            self._columns.setdefault(name, []).append(value)
        if len(x) <= MAX_LISTED:
            self.xs.append(x)
        # A model that lags behind x can score well by luck, so it does not compete.
        self._is_settled.append(is_settled)
        self._keys.append(
            (self._shortfall(), objective) if is_settled else (np.inf, np.inf)
        )
        if self._keys[-1] <= min(self._keys):
            self.best = Visit(len(self._keys) - 1, x, coefs)
        if self._listener is not None:
            self._listener(self._folds[0], coefs[0])
        self._clock = time.perf_counter()

    def settle(self, result: Result, floor: float) -> None:
        """Prefer the optimizer's answer where only noise sets another point ahead.

        On a flat tail the values tie, and the optimizer has followed the slopes.
        """
        shortfall, least = self._keys[self.best.number]
        key, last = (shortfall, result.fun), len(self._keys) - 1
        noise = floor + 1e-5 * abs(least) * bool(result.at_bound.any())
        if not self._is_settled[last]:  # then nothing can be compared with the end
            self.best = Visit(last, result.x, result.y)
        elif key in self._keys and result.fun <= least + noise:
            self.best = Visit(last - self._keys[::-1].index(key), result.x, result.y)

    def pick(self, number: Any) -> None:
        """Make a listed point the best. The coefficients stay, as a warm start."""
        if not isinstance(number, int | np.integer) or not 0 <= number < len(self.xs):
            raise ValueError(
                f"refit must return the index of a row of cv_results_; got {number!r}."
            )
        self.best = Visit(int(number), self.xs[number], self.best.coefs)

    def _score(self, coefs: list[Array], criteria: Array) -> dict[str, Any]:
        if self._scorer is None:
            return {"score": -criteria}
        scores = list(map(self._scorer, self._folds, coefs))
        return {name: [fold[name] for fold in scores] for name in scores[0]}

    def _shortfall(self) -> float:
        if self._scorer is None or self._metric is None:
            return 0.0
        score = self._over_folds(self._scores[self._metric][-1:]).mean()
        return np.inf if np.isnan(score) else -float(score)

    def _over_folds(self, rows: list[Array]) -> Array:
        return np.array(rows)[:, [fold.number for fold in self._folds]]

    def table(self) -> dict[str, Any]:
        """Return the columns of ``cv_results_`` that do not concern parameters."""
        table: dict[str, Any] = {}
        columns = {name: np.array(values) for name, values in self._columns.items()}
        for name, rows in self._scores.items():
            for split, scores in enumerate(np.transpose(rows)):
                columns[f"split{split}_test_{name}"] = scores
            means = self._over_folds(rows).mean(axis=1)
            table[f"mean_test_{name}"] = means
            table[f"std_test_{name}"] = self._over_folds(rows).std(axis=1)
            losses = columns["objective"] if self._scorer is None else -means
            losses = np.where(self._is_settled & ~np.isnan(losses), losses, np.inf)
            if self._scorer is None or name == self._metric:
                losses[self.best.number] = min(losses.min(), np.finfo(float).max)
            table[f"rank_test_{name}"] = rankdata(losses, method="min").astype(np.int32)
        return table | columns

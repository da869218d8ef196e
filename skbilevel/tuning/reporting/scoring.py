"""Applies scikit-learn's scorers to the folds' models."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

from sklearn.base import BaseEstimator
from sklearn.metrics import check_scoring

from skbilevel.optim.arrays import Array
from skbilevel.tuning.data.folds import Fold
from skbilevel.tuning.data.in_memory import InMemoryDataset
from skbilevel.tuning.protocols import Scorer, Scoring, Table


def is_multimetric(scoring: Scoring) -> bool:
    """Tell whether `scoring` names several scorers."""
    return isinstance(scoring, list | tuple | set | Mapping)


def name_scorers(scoring: Any) -> Mapping[str, Any]:
    """Return `scoring` by metric; a single one has the name "score"."""
    if isinstance(scoring, list | tuple | set):
        scoring = {name: name for name in scoring}
    named = scoring if isinstance(scoring, Mapping) else {"score": scoring}
    if not named or not all(isinstance(name, str) for name in named):
        raise ValueError(
            "scoring must be a scorer, a list of scorers' names, or a dict from "
            f"names to scorers; got {scoring!r}."
        )
    return named


def read_scorers(estimator: BaseEstimator, scoring: Scoring) -> dict[str, Scorer]:
    """Return a scorer for each metric."""
    named = name_scorers(scoring)
    return {name: check_scoring(estimator, scorer) for name, scorer in named.items()}


def apply_scorer(
    scorer: Any, estimator: BaseEstimator, X: Table, y: Table, weights: Table | None
) -> float:
    """Score `estimator`, with the rows' weights if there are any."""
    if weights is None:
        return float(scorer(estimator, X, y))
    try:
        return float(scorer(estimator, X, y, sample_weight=weights))
    except TypeError as error:
        if "sample_weight" not in str(error):
            raise
    warnings.warn(
        f"scoring={scorer!r} takes no sample_weight, so it scores all rows alike; "
        "give it that argument, or choose another scorer.",
        UserWarning,
        stacklevel=2,
    )
    return float(scorer(estimator, X, y))


class FoldScorer(Protocol):
    """Scores one fold's model on its held-out rows."""

    def __call__(
        self, fold: Fold, coef: Array, estimator: Callable[[], BaseEstimator]
    ) -> Mapping[str, float]:
        """Return each metric's score, from the coefficients or their estimator."""


@dataclass(frozen=True, eq=False)
class InMemoryScorer:
    """A `FoldScorer` that calls the user's scorers."""

    scorers: dict[str, Scorer]
    dataset: InMemoryDataset

    def __call__(
        self, fold: Fold, coef: Array, estimator: Callable[[], BaseEstimator]
    ) -> dict[str, float]:
        """Return each metric's score."""
        fitted, sample = estimator(), self.dataset.test_sample(fold)
        return {
            name: apply_scorer(scorer, fitted, *sample)
            for name, scorer in self.scorers.items()
        }

"""Applies scikit-learn's scorers to the folds' models."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from sklearn.metrics import check_scoring

from skbilevel.optim.arrays import Array
from skbilevel.tuning.folds import Fold
from skbilevel.tuning.inputs import Data, Inputs


def is_multimetric(scoring: Any) -> bool:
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


def read_scorers(estimator: Any, scoring: Any) -> dict[str, Any]:
    """Return a scorer for each metric."""
    named = name_scorers(scoring)
    return {name: check_scoring(estimator, scorer) for name, scorer in named.items()}


def apply_scorer(scorer: Any, estimator: Any, X: Any, y: Any, weights: Any) -> float:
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


@dataclass(frozen=True, eq=False)
class FoldScorer:
    """Scores a fold's model on its held-out rows, in the form the user gave them."""

    scorers: dict[str, Any]
    data: Data
    inputs: Inputs
    #: A linear estimator to load each model into.
    vessel: Any

    def __call__(self, fold: Fold, coef: Array) -> dict[str, float]:
        """Return each metric's score."""
        estimator = self.inputs.model_of(fold, coef, self.vessel)
        X, y, weights = self.data.held_out(fold)
        return {
            name: apply_scorer(scorer, estimator, X, y, weights)
            for name, scorer in self.scorers.items()
        }

"""Applies scikit-learn's scorers to the folds' models."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline

from skbilevel.optim.arrays import Array
from skbilevel.tuning.data.folds import Fold
from skbilevel.tuning.data.in_memory import InMemoryDataset
from skbilevel.tuning.model.pipeline import pipeline_classes
from skbilevel.tuning.model.scorers import (
    call_scorer,
    read_scores,
    uses_only_predictions,
)
from skbilevel.tuning.protocols import ErrorScore, Scorer, Table
from skbilevel.tuning.reporting.models import CandidateModels


class FoldScorer(Protocol):
    """Scores one fold's model on its held-out rows."""

    def __call__(
        self, fold: Fold, coef: Array, x: Array, models: CandidateModels
    ) -> Mapping[str, float]:
        """Return the score of each metric that did not fail."""


@dataclass(frozen=True, eq=False)
class InMemoryScorer:
    """A `FoldScorer` that calls the user's scorers, as a grid search would."""

    scorers: dict[str, Scorer]
    dataset: InMemoryDataset
    error_score: ErrorScore

    def __call__(
        self, fold: Fold, coef: Array, x: Array, models: CandidateModels
    ) -> dict[str, float]:
        """Return the score of each metric that did not fail."""
        scores: dict[str, float] = {}
        for name, scorer in self.scorers.items():
            estimator, X = self._input(
                scorer, fold, models.fold_model(fold, coef, x), models
            )
            y, params = self.dataset.test_arguments(fold.number, name)
            try:
                returned = call_scorer(scorer, estimator, X, y, params)
            except Exception as error:
                if self.error_score == "raise":
                    raise
                warnings.warn(
                    f"Scoring failed on split {fold.number}, which gets the score "
                    f"{self.error_score}. To debug it, set error_score='raise'. The "
                    f"error was {type(error).__name__}: {error}",
                    UserWarning,
                    stacklevel=2,
                )
            else:
                scores |= read_scores(name, returned)
        return scores

    def _input(
        self, scorer: Scorer, fold: Fold, model: BaseEstimator, models: CandidateModels
    ) -> tuple[BaseEstimator, Table]:
        preprocessor, X_test = models.splits.features[fold.number]
        is_plain = pipeline_classes(preprocessor.estimator) == {Pipeline}
        if X_test is not None and is_plain and uses_only_predictions(scorer):
            return model, X_test  # the transformers need not run again
        return preprocessor.with_model(model), self.dataset.test_X(fold.number)

"""Applies scikit-learn's scorers to the folds' models."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol, TypeAlias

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
from skbilevel.tuning.objective.base import Evaluation
from skbilevel.tuning.protocols import ErrorScore, Params, Scorer, Table
from skbilevel.tuning.reporting.models import CandidateModels

#: The score of each metric that did not fail; under leave-one-out, perhaps each row's.
Scores: TypeAlias = Mapping[str, Array | float]


class FoldScorer(Protocol):
    """Scores one fold's model on its held-out rows."""

    def __call__(
        self, fold: Fold, coef: Array, point: Evaluation, models: CandidateModels
    ) -> Scores:
        """Return the scores of the model, which is one of those of `point`."""


@dataclass(frozen=True, eq=False)
class InMemoryScorer:
    """A `FoldScorer` that calls the user's scorers, as a grid search would."""

    scorers: dict[str, Scorer]
    dataset: InMemoryDataset
    error_score: ErrorScore

    def __call__(
        self, fold: Fold, coef: Array, point: Evaluation, models: CandidateModels
    ) -> Scores:
        scores: dict[str, float] = {}
        for name, scorer in self.scorers.items():
            model = models.fold_model(fold, coef, point.x)
            estimator, X = self._input(scorer, fold, model, models)
            y, params = self.dataset.test_arguments(fold.number, name)
            scores |= self.try_scorer(name, fold.number, estimator, X, y, params)
        return scores

    def try_scorer(
        self,
        name: str,
        split: int,
        estimator: BaseEstimator,
        X: Table,
        y: Table,
        params: Params,
    ) -> dict[str, float]:
        """Call a scorer, and treat a failure as `error_score` says."""
        try:
            returned = call_scorer(self.scorers[name], estimator, X, y, params)
        except Exception as error:
            if self.error_score == "raise":
                raise
            warnings.warn(
                f"Scoring failed on split {split}, which gets the score "
                f"{self.error_score}. To debug it, set error_score='raise'. The "
                f"error was {type(error).__name__}: {error}",
                UserWarning,
                stacklevel=2,
            )
            return {}
        return read_scores(name, returned)

    def _input(
        self, scorer: Scorer, fold: Fold, model: BaseEstimator, models: CandidateModels
    ) -> tuple[BaseEstimator, Table]:
        preprocessor, X_test = models.splits.features[fold.number]
        is_plain = pipeline_classes(preprocessor.estimator) == {Pipeline}
        if X_test is not None and is_plain and uses_only_predictions(scorer):
            return model, X_test  # the transformers need not run again
        return preprocessor.with_model(model), self.dataset.test_X(fold.number)

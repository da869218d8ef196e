"""Applies scikit-learn's scorers to the held-out margins of a search's models."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skbilevel.optim.arrays import Array
from skbilevel.tuning.data.containers import take
from skbilevel.tuning.data.folds import Fold
from skbilevel.tuning.data.in_memory import InMemoryDataset
from skbilevel.tuning.model.pipeline import pipeline_classes
from skbilevel.tuning.model.scorers import (
    call_scorer,
    name_scorers,
    read_scores,
    uses_only_predictions,
)
from skbilevel.tuning.objective.base import Evaluation
from skbilevel.tuning.protocols import ErrorScore, Scorer, Table
from skbilevel.tuning.reporting.models import CandidateModels, held_out_margins
from skbilevel.tuning.reporting.row_scores import row_scores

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
    """A `FoldScorer` that calls the user's scorers, as a grid search would.

    A scorer that reads only predictions gets the margins in the place of X, and a model
    that passes them on. So no transformer runs again, and no row of X is copied.
    """

    scorers: dict[str, Scorer]
    dataset: InMemoryDataset
    error_score: ErrorScore

    def __call__(
        self, fold: Fold, coef: Array, point: Evaluation, models: CandidateModels
    ) -> Scores:
        preprocessor, X_test, held_out = models.splits.features[fold.number]
        rows, scores = self.dataset.test_rows(fold.number), dict[str, float]()
        places = rows if X_test is None else np.arange(len(rows))
        if held_out is not None:
            rows = places = held_out
        # A pipeline of another class may change the predictions.
        is_plain = pipeline_classes(preprocessor.estimator) <= {Pipeline}
        predictor = models.predictor(fold, coef, point, places) if is_plain else None
        estimator = None
        for name, scorer in self.scorers.items():
            if predictor is not None and uses_only_predictions(scorer):
                scores |= self._score(name, fold.number, *predictor, rows)
            else:
                if estimator is None:
                    estimator = models.fold_estimator(fold, coef, point.x)
                X = self.dataset.test_X(fold.number)
                X = X if held_out is None else take(X, held_out)
                scores |= self._score(name, fold.number, estimator, X, rows)
        return scores

    def _score(
        self, name: str, split: int, estimator: BaseEstimator, X: Table, rows: Array
    ) -> dict[str, float]:
        """Call a scorer on some held-out rows; a failure goes by `error_score`."""
        y, params = self.dataset.score_arguments(name, rows)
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


@dataclass(frozen=True, eq=False)
class LeaveOneOutScorer(InMemoryScorer):
    """Scores all the rows at once for ``cv="loo"``, and else each as a split."""

    def __call__(
        self, fold: Fold, coef: Array, point: Evaluation, models: CandidateModels
    ) -> Scores:
        search, training = self.dataset.arguments.search, models.splits.training
        rows = np.flatnonzero(fold.test_weights.to_array())
        margins = held_out_margins(fold, coef, point, rows)
        model, X = models.on_margins(fold, margins, point.x)
        known = row_scores(training.loss, len(margins), training.model.is_classifier)
        scores: dict[str, Array | float] = {}
        for name, given in name_scorers(search.scoring).items():
            if isinstance(search.cv, str):
                scores |= self._pooled(name, model, X, rows)
            elif isinstance(given, str) and (score := known.get(given)):
                values = score.loss.value(margins[None], training.rows.target[:, rows])
                scores[name] = score.factor * values[0]
            else:
                pairs = zip(X[:, None], rows[:, None], strict=True)
                each = (
                    self._score(name, row[0], model, own, row) for own, row in pairs
                )
                scores[name] = np.array([s.get(name, self.error_score) for s in each])
        return scores

    def _pooled(
        self, name: str, model: BaseEstimator, margins: Array, rows: Array
    ) -> dict[str, float]:
        if uses_only_predictions(self.scorers[name]):
            return self._score(name, 0, model, margins, rows)
        # Such a scorer may read X, and gets an estimator that knows these rows alone.
        pipeline = make_pipeline(FunctionTransformer(lambda X: margins), model)
        return self._score(name, 0, pipeline, take(self.dataset.test_X(0), rows), rows)

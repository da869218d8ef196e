"""Applies scikit-learn's scorers to leave-one-out margins."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.metrics import mean_absolute_error, mean_squared_error
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skbilevel.optim.arrays import Array
from skbilevel.tuning.data.containers import take, take_params
from skbilevel.tuning.data.folds import Fold
from skbilevel.tuning.model.export import on_margins
from skbilevel.tuning.model.scorers import name_scorers, uses_only_predictions
from skbilevel.tuning.objective.base import Evaluation
from skbilevel.tuning.reporting.models import CandidateModels
from skbilevel.tuning.reporting.scoring import InMemoryScorer, Scores

# With the rows in the place of targets, these give each row's score in one call.
_BY_ROW: dict[str, Callable[[Array, Array], Array]] = {
    "neg_mean_squared_error": lambda *both: (
        -mean_squared_error(*both, multioutput="raw_values")
    ),
    "neg_mean_absolute_error": lambda *both: (
        -mean_absolute_error(*both, multioutput="raw_values")
    ),
    "accuracy": lambda *both: np.equal(*both)[0] * 1.0,
}


@dataclass(frozen=True, eq=False)
class LeaveOneOutScorer(InMemoryScorer):
    """Scores all the rows at once for ``cv="loo"``, and else each as a split."""

    def __call__(
        self, fold: Fold, coef: Array, point: Evaluation, models: CandidateModels
    ) -> Scores:
        assert point.margins is not None, "the objective leaves one out"
        model = on_margins(models.fold_model(fold, coef, point.x))
        rows = np.flatnonzero(fold.test_weights.to_array())
        is_pooled = isinstance(self.dataset.arguments.search.cv, str)
        score = self._pooled if is_pooled else self._by_row
        each = (score(name, model, point.margins.T, rows) for name in self.scorers)
        return {metric: value for found in each for metric, value in found.items()}

    def _pooled(
        self, name: str, model: BaseEstimator, margins: Array, rows: Array
    ) -> Scores:
        y, params = self.dataset.test_arguments(0, name)
        arguments = take(y, rows), take_params(params, rows, len(self.dataset.y))
        if uses_only_predictions(self.scorers[name]):
            return self.try_scorer(name, 0, model, margins, *arguments)
        # Such a scorer may read X, and gets an estimator that knows these rows alone.
        pipeline = make_pipeline(FunctionTransformer(lambda X: margins), model)
        X = take(self.dataset.test_X(0), rows)
        return self.try_scorer(name, 0, pipeline, X, *arguments)

    def _by_row(
        self, name: str, model: BaseEstimator, margins: Array, rows: Array
    ) -> Scores:
        given = name_scorers(self.dataset.arguments.search.scoring)[name]
        if (
            isinstance(given, str)
            and given in _BY_ROW
            and (given == "accuracy") == hasattr(model, "classes_")
        ):
            both = self.dataset.y[rows], model.predict(margins)
            return {
                name: _BY_ROW[given](*(each.reshape(len(rows), -1).T for each in both))
            }
        (y, params), scores = self.dataset.test_arguments(0, name), []
        for own, row in zip(margins[:, None], rows[:, None], strict=True):
            arguments = take(y, row), take_params(params, row, len(self.dataset.y))
            found = self.try_scorer(name, row[0], model, own, *arguments)
            scores.append(found.get(name, self.error_score))
        return {name: np.array(scores)}

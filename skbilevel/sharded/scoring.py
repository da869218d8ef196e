"""The scorers that are means over rows, which the workers can add up."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from skbilevel.linear.losses import ConvexLoss, RowLoss
from skbilevel.optim.arrays import Array
from skbilevel.tuning.data.folds import Fold
from skbilevel.tuning.objective.base import Evaluation
from skbilevel.tuning.objective.criteria import Criterion, read_criterion
from skbilevel.tuning.reporting.models import CandidateModels

_CLASSIFIER_SCORERS = ["accuracy", "neg_log_loss", "neg_brier_score"]
_REGRESSOR_SCORERS = ["neg_mean_squared_error"]
_CRITERIA = {
    "neg_log_loss": "log_loss",
    "neg_brier_score": "brier",
    "neg_mean_squared_error": "squared_error",
}


class _IsCorrect(RowLoss):
    """1 where the predicted class is the label."""

    def value(self, margins: Array, target: Array) -> Array:
        if len(target) == 1:
            return np.asarray((margins[:, 0] > 0) == (target[0] > 0), dtype=float)
        return np.asarray(margins.argmax(axis=1) == target.argmax(axis=0), dtype=float)

    def gradient(self, margins: Array, target: Array) -> Array:
        return np.zeros_like(margins)


def check_scorers(scoring: Mapping[str, object], is_classifier: bool) -> None:
    """Refuse a scorer that needs all of a fold's predictions at once."""
    known = _CLASSIFIER_SCORERS if is_classifier else _REGRESSOR_SCORERS
    for scorer in scoring.values():
        if not (isinstance(scorer, str) and scorer in known):
            raise ValueError(
                f"scoring={scorer!r} cannot be added up chunk by chunk, so it cannot "
                f"take Dask input; use None or one of {known}."
            )


@dataclass(frozen=True, eq=False)
class ShardedScorer:
    """A `FoldScorer` that scores a model where its held-out rows are."""

    scoring: Mapping[str, object]
    loss: ConvexLoss
    is_classifier: bool

    def __call__(
        self, fold: Fold, coef: Array, point: Evaluation, models: CandidateModels
    ) -> dict[str, float]:
        """Return each metric's score, all from one round trip."""
        weights, states = fold.test_weights.to_array()[None], {}
        for metric, name in self.scoring.items():
            sign, criterion = self._criterion(str(name), len(fold.test.target))
            shares = criterion.factor * (weights / weights.sum())
            state = fold.test.data_fit(criterion.loss, shares).at(coef[None])
            state.prefetch()
            states[metric] = sign, state
        return {
            metric: sign * float(state.values[0])
            for metric, (sign, state) in states.items()
        }

    def _criterion(self, name: str, n_outputs: int) -> tuple[int, Criterion]:
        if name == "accuracy":
            return 1, Criterion(_IsCorrect())
        return -1, read_criterion(
            _CRITERIA[name], self.loss, n_outputs, self.is_classifier
        )

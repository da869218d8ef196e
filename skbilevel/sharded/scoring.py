"""Scores the folds' models where their held-out rows are."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from skbilevel.optim.arrays import Array
from skbilevel.tuning.data.folds import Fold
from skbilevel.tuning.model.adapter import ModelSpec
from skbilevel.tuning.objective.base import Evaluation
from skbilevel.tuning.reporting.models import CandidateModels
from skbilevel.tuning.reporting.row_scores import row_scores


def check_scorers(scoring: Mapping[str, object], model: ModelSpec) -> None:
    """Refuse a scorer that needs all of a fold's predictions at once."""
    known = list(row_scores(model.convex_loss(), 1, model.is_classifier))
    for scorer in scoring.values():
        if not (isinstance(scorer, str) and scorer in known):
            raise ValueError(
                f"scoring={scorer!r} cannot be added up chunk by chunk, so it cannot "
                f"take Dask input; use None or one of {known}."
            )


@dataclass(frozen=True, eq=False)
class ShardedScorer:
    """A `FoldScorer` for which the workers add up their rows' scores."""

    scoring: Mapping[str, object]

    def __call__(
        self, fold: Fold, coef: Array, point: Evaluation, models: CandidateModels
    ) -> dict[str, float]:
        """Return each metric's score, all from one round trip."""
        training, weights = models.splits.training, fold.test_weights.to_array()[None]
        known = row_scores(training.loss, coef.shape[1], training.model.is_classifier)
        states = {}
        for metric, name in self.scoring.items():
            score = known[str(name)]
            shares = score.factor * (weights / weights.sum())
            states[metric] = fold.test.data_fit(score.loss, shares).at(coef[None])
            states[metric].prefetch()
        return {metric: float(state.values[0]) for metric, state in states.items()}

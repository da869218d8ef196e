"""The scorers that are means over rows, which the workers can add up."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from skbilevel.linear.losses import RowLoss
from skbilevel.optim.arrays import Array
from skbilevel.tuning.criteria import Criterion, criterion_of
from skbilevel.tuning.data import Task
from skbilevel.tuning.folds import Fold

_CRITERIA = {
    "neg_log_loss": "log_loss",
    "neg_brier_score": "brier",
    "neg_mean_squared_error": "squared_error",
}


class _Hit(RowLoss):
    """1 where the predicted class is the label."""

    def value(self, margins: Array, target: Array) -> Array:
        if len(target) == 1:
            return np.asarray((margins[:, 0] > 0) == (target[0] > 0), dtype=float)
        return np.asarray(margins.argmax(axis=1) == target.argmax(axis=0), dtype=float)

    def gradient(self, margins: Array, target: Array) -> Array:
        return np.zeros_like(margins)


def check_scorers(scoring: Mapping[str, Any], is_classifier: bool) -> None:
    """Refuse a scorer that needs all of a fold's predictions at once."""
    known = ["accuracy", *_CRITERIA][:3] if is_classifier else [*_CRITERIA][2:]
    for scorer in scoring.values():
        if not (isinstance(scorer, str) and scorer in known):
            raise ValueError(
                f"scoring={scorer!r} cannot be added up chunk by chunk, so it cannot "
                f"take Dask input; use None or one of {known}."
            )


@dataclass(frozen=True, eq=False)
class ShardedScorer:
    """Scores a fold's model where its held-out rows are."""

    scoring: Mapping[str, str]
    task: Task

    def __call__(self, fold: Fold, coef: Array) -> dict[str, float]:
        """Return each metric's score."""
        shares, found = fold.held_weights[None] / fold.held_weights.sum(), {}
        for metric, name in self.scoring.items():
            if name == "accuracy":
                sign, criterion = 1, Criterion(_Hit())
            else:
                sign, criterion = -1, criterion_of(self.task, _CRITERIA[name])
            weights = criterion.factor * shares
            local = fold.held_out.term(criterion.loss, weights).at(coef[None])
            local.prefetch()
            found[metric] = sign, local
        return {
            metric: sign * float(local.values[0])
            for metric, (sign, local) in found.items()
        }

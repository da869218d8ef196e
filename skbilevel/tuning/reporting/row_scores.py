"""The named scores that are means over rows, as functions of the rows' margins.

They serve where a scorer cannot be called: on a cluster's chunks, and for each of
thousands of splits of one row.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from skbilevel.linear.family import Link
from skbilevel.linear.losses import ConvexLoss, RowScore
from skbilevel.optim.arrays import Array
from skbilevel.tuning.objective.criteria import Criterion, class_numbers, read_criterion


class IsCorrect(RowScore):
    """One where the predicted class is the label."""

    def value(self, margins: Array, target: Array) -> Array:
        return np.asarray(class_numbers(margins) == class_numbers(target), dtype=float)


@dataclass(frozen=True)
class _AbsoluteError(RowScore):
    model_loss: ConvexLoss

    def value(self, margins: Array, target: Array) -> Array:
        errors = np.abs(self.model_loss.predict(margins) - target)
        return np.asarray(errors.mean(axis=1))


def row_scores(
    loss: ConvexLoss, n_outputs: int, is_classifier: bool
) -> dict[str, Criterion]:
    """Return those that suit a model, by their scorers' names. Greater is better."""
    if is_classifier:
        scores, negated = {"accuracy": Criterion(IsCorrect())}, {}
        if loss.family.link is Link.LOGIT:
            negated = {"neg_log_loss": "log_loss", "neg_brier_score": "brier"}
    else:
        scores = {"neg_mean_absolute_error": Criterion(_AbsoluteError(loss), -1.0)}
        negated = {"neg_mean_squared_error": "squared_error"}
    for scorer, name in negated.items():
        criterion = read_criterion(name, loss, n_outputs, is_classifier)
        scores[scorer] = replace(criterion, factor=-criterion.factor)
    return scores

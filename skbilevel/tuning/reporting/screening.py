"""Quick figures from the confusion matrix, which say where a scorer is worth calling.

On a small table one call of a scorer takes longer than solving all the folds. These
figures are never reported, and one is used only if it has matched the scorer so far.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from skbilevel.optim.arrays import Array
from skbilevel.tuning.data.folds import Fold
from skbilevel.tuning.objective.base import Evaluation
from skbilevel.tuning.objective.criteria import class_numbers
from skbilevel.tuning.reporting.scoring import held_out_margins


def confusion_figures(folds: Sequence[Fold], point: Evaluation) -> Array:
    """Return several figures for each fold; none unless it classifies rows at hand."""
    if not all(f.test.codes is not None and f.test.design.is_local for f in folds):
        return np.zeros((0, len(folds)))
    pairs = zip(folds, point.coefs, strict=True)
    counts = np.array([_confusion(fold, coef, point) for fold, coef in pairs])
    right, actual, predicted = (
        np.einsum("fkk->fk", counts),
        counts.sum(2),
        counts.sum(1),
    )
    recalls, f1 = _ratio(right, actual), _ratio(2 * right, actual + predicted)
    return np.array(
        [
            right.sum(axis=1) / actual.sum(axis=1),
            recalls.sum(axis=1) / np.count_nonzero(actual, axis=1),
            f1[:, -1],
            f1[:, 0],
            f1.sum(axis=1) / np.count_nonzero(actual + predicted, axis=1),
            (f1 * actual).sum(axis=1) / actual.sum(axis=1),
        ]
    )


def _confusion(fold: Fold, coef: Array, point: Evaluation) -> Array:
    """Return the weight of the held-out rows, by their class and the predicted one."""
    weights = fold.test_weights.to_array()
    rows, n_classes = np.flatnonzero(weights), max(coef.shape[1], 2)
    predicted = class_numbers(held_out_margins(fold, coef, point, rows))
    cells = np.asarray(fold.test.codes)[rows] * n_classes + predicted
    return np.bincount(cells, weights[rows], n_classes**2).reshape(n_classes, -1)


def _ratio(above: Array, below: Array) -> Array:
    return np.asarray(above / np.where(below, below, 1))

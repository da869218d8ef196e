"""Quick figures from the confusion matrix, which say where a scorer is worth calling.

On a small table one call of a scorer takes longer than solving all the folds. These
figures are never reported, and one is used only if it has matched the scorer so far.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from skbilevel.optim.arrays import Array
from skbilevel.tuning.data.folds import Fold
from skbilevel.tuning.objective.base import Evaluation
from skbilevel.tuning.objective.criteria import class_numbers
from skbilevel.tuning.reporting.models import held_out_margins
from skbilevel.tuning.reporting.row_scores import IsCorrect

# A figure is the score if they differ by less than this share.
_SAME = 1e-6


class _Figure(NamedTuple):
    """An average over the classes of the share of some rows that are right.

    Both functions take the weight of the rows that are in each class, and of those that
    are predicted to be.
    """

    total: Callable[[Array, Array], Array]
    weight: Callable[[Array, Array], Array]

    def of(self, right: Array, actual: Array, predicted: Array) -> Array:
        totals, weights = self.total(actual, predicted), self.weight(actual, predicted)
        ratios = right / np.where(totals, totals, 1)
        return np.asarray((ratios * weights).sum(axis=-1) / weights.sum(axis=-1))


# The first is the accuracy, and the second the balanced accuracy.
_FIGURES = [
    _Figure(total, weight)
    for total in (
        lambda actual, predicted: actual,  # recall
        lambda actual, predicted: (actual + predicted) / 2,  # F1
        lambda actual, predicted: predicted,  # precision
    )
    for weight in (
        lambda actual, predicted: actual,
        lambda actual, predicted: actual > 0,
        lambda actual, predicted: actual + predicted > 0,
        lambda actual, predicted: np.eye(actual.shape[-1])[-1],
        lambda actual, predicted: np.eye(actual.shape[-1])[0],
    )
]


class Screen:
    """Keeps the figures that have been the score at every point. This one has none."""

    def __init__(self, figures: Sequence[_Figure] = ()) -> None:
        self._matches, self._is_telling = list(figures), False

    @property
    def figure(self) -> _Figure | None:
        """The first of them."""
        return self._matches[0] if self._matches else None

    @property
    def is_matched(self) -> bool:
        """Whether that figure can stand in for the scorer."""
        return self._is_telling and bool(self._matches)

    def compare(self, image: Array, score: float) -> None:
        """Drop the figures that differ from the mean score of a point."""
        self._is_telling |= score > 0  # with no row of a class found, most are 0
        self._matches = [
            figure
            for figure in self._matches
            if math.isclose(self.scores(image, figure).mean(), score, rel_tol=_SAME)
        ]

    def image(self, point: Evaluation) -> Array:
        """Return a linear image of the models, from which the figures follow."""
        return np.empty(0)

    def scores(self, image: Array, figure: _Figure | None = None) -> Array:
        """Return a figure of each fold, by default the matched one."""
        return np.asarray(self.between(image, image, np.zeros(1), figure)[0])

    def between(
        self, left: Array, right: Array, shares: Array, figure: _Figure | None = None
    ) -> Array:
        """Return `scores` at shares of the way between two images."""
        raise NotImplementedError


class _MarginScreen(Screen):
    """Has all the figures, from the held-out rows' margins, fold after fold."""

    def __init__(self, folds: Sequence[Fold]) -> None:
        super().__init__(_FIGURES)
        weights = [fold.test_weights.to_array() for fold in folds]
        self._folds, self._rows = folds, [np.flatnonzero(own) for own in weights]
        self._weights, self._codes = (
            np.concatenate([v[rows] for v, rows in zip(each, self._rows, strict=True)])
            for each in (weights, [np.asarray(fold.test.codes) for fold in folds])
        )
        self._splits = np.repeat(np.arange(len(folds)), [*map(len, self._rows)])

    def image(self, point: Evaluation) -> Array:
        folds = zip(self._folds, point.coefs, self._rows, strict=True)
        return np.hstack([held_out_margins(f, c, point, rows) for f, c, rows in folds])

    def between(
        self, left: Array, right: Array, shares: Array, figure: _Figure | None = None
    ) -> Array:
        classes = class_numbers(left)
        # A row that has the same class at both ends has it all the way.
        moves = classes != class_numbers(right)
        start, end = left[:, moves], right[:, moves]
        moving = [class_numbers(start + share * (end - start)) for share in shares]
        counts = self._count(np.array(moving), moves, len(left))
        counts += self._count(classes[None, ~moves], ~moves, len(left))
        return (figure or self._matches[0]).of(*counts)

    def _count(self, predicted: Array, rows: Array, n_outputs: int) -> Array:
        """Weigh the rows that are right, in each class, and predicted to be in it.

        Each of the three has the shape (len(predicted), n_folds, n_classes).
        """
        shape = len(predicted), len(self._folds), max(n_outputs, 2)
        first = (np.arange(shape[0])[:, None] * shape[1] + self._splits[rows]) * shape[
            2
        ]
        codes, weights = self._codes[rows], np.tile(self._weights[rows], shape[0])
        cells = first + codes, first + codes, first + predicted
        each = weights * (predicted == codes).ravel(), weights, weights
        sums = [
            np.bincount(cell.ravel(), own, np.prod(shape))
            for cell, own in zip(cells, each, strict=True)
        ]
        return np.reshape(sums, (3, *shape)).astype(float)


class _AccuracyScreen(Screen):
    """Has the accuracy alone, from the coefficients, for rows on a cluster."""

    def __init__(self, folds: Sequence[Fold]) -> None:
        super().__init__(_FIGURES[:1])
        self._folds = folds

    def image(self, point: Evaluation) -> Array:
        return np.stack(point.coefs)

    def between(
        self, left: Array, right: Array, shares: Array, figure: _Figure | None = None
    ) -> Array:
        states = []
        for fold, start, end in zip(self._folds, left, right, strict=True):
            weights = np.tile(fold.test_weights.to_array(), (len(shares), 1))
            data_fit = fold.test.data_fit(IsCorrect(), weights / weights[0].sum())
            states.append(data_fit.at(start + shares[:, None, None] * (end - start)))
            states[-1].prefetch()
        return np.transpose([state.values for state in states])


def screen_of(folds: Sequence[Fold]) -> Screen:
    """Return the screen that suits the folds' rows."""
    if any(fold.test.codes is None for fold in folds):
        return Screen()
    is_local = all(fold.test.design.is_local for fold in folds)
    return _MarginScreen(folds) if is_local else _AccuracyScreen(folds)

"""Preconditioners for designs with too many columns for a Gram matrix."""

from __future__ import annotations

import numpy as np

from skbilevel.linear.design import Design
from skbilevel.linear.preconditioners.base import LinearPreconditioner, pooled_penalty
from skbilevel.linear.woodbury import RowGram, Woodbury
from skbilevel.optim.arrays import Array

# The factor of this many rows costs a few passes over a sparse design.
_MAX_RANK = 512
# Woodbury's identity subtracts terms that grow as the penalty shrinks. To keep digits
# in the difference, the median penalty and each single one are raised to these shares
# of their columns' sums of squares.
_MIN_MEDIAN_PENALTY = 1e-6
_MIN_PENALTY = 1e-8
# The rows' inner products cost about one iteration for this many rows, on top of the
# passes for the columns' moments.
_ROWS_PER_ITERATION = 20
_MOMENT_PASSES = 2
# The share of the intercept's curvature that goes on the diagonal. The low-rank part
# holds some of it already; too little would let the intercept's steps overshoot.
_INTERCEPT_SHARE = 0.3
# On wide data most of the Hessian's eigenvalues are the penalty itself, and the Gram
# matrix's full diagonal would spread them. This share of it still tames huge columns.
_WIDE_DIAGONAL_SHARE = 0.01


def column_moments(design: Design, weighted: Array) -> tuple[Array, Array]:
    """Return the columns' sums and squares, under the outputs' mean row weights."""
    weights = weighted.mean(axis=1)
    return design.pull_back(weights[:, None]), design.moment(weights, 2)


class DiagonalPreconditioner(LinearPreconditioner):
    """For data with too many rows and too many columns for a factor.

    It eliminates the intercept, which leaves the features centred on their mean.
    """

    # Building it takes only a few passes, but a new diagonal seldom helps much.
    cost = 10.0

    def __init__(self, design: Design, sums: Array, squares: Array) -> None:
        self._design, self._sums, self._squares = design, sums, squares

    def factorize(self, penalty: Array) -> None:
        design, pooled, self.penalty = self._design, pooled_penalty(penalty), penalty
        diagonal = pooled[: design.n_features] + _diagonal_share(design) * self._squares
        self._inverse = 1 / np.where(diagonal > 0, diagonal, 1.0)[:, :, None]
        if design.intercept:
            self._intercept_curvature = self._sums[:, -1:] + pooled[-1]
            self._means = self._sums[:, :-1] / self._intercept_curvature

    def solve(self, gradient: Array) -> Array:
        if not self._design.intercept:
            return np.asarray(self._inverse * gradient)
        step = np.empty_like(gradient)
        np.multiply(self._means, gradient[:, -1:], out=step[:, :-1])
        np.subtract(gradient[:, :-1], step[:, :-1], out=step[:, :-1])
        step[:, :-1] *= self._inverse
        shift = self._means.transpose(0, 2, 1) @ step[:, :-1]
        step[:, -1:] = gradient[:, -1:] / self._intercept_curvature - shift
        return step


class WoodburyPreconditioner(LinearPreconditioner):
    """Solves exactly on few wide rows, under the outputs' mean row weights."""

    def __init__(self, design: Design, weighted: Array) -> None:
        self.cost = _MOMENT_PASSES + design.n_rows / _ROWS_PER_ITERATION
        weights = weighted.mean(axis=1)
        self._design, self._roots = design, np.sqrt(weights)[:, None]
        self._squares = design.moment(weights, 2).max(axis=0)

    def factorize(self, penalty: Array) -> None:
        design, squares, self.penalty = self._design, self._squares, penalty
        floored, of_intercept = np.split(pooled_penalty(penalty), [design.n_features])
        # Raising all penalties by one factor keeps the steps in the span that holds
        # the solution.
        if (is_penalized := (floored > 0) & (squares > 0)).any():
            ratio = np.median(squares[is_penalized] / floored[is_penalized])
            floored = floored * max(1, _MIN_MEDIAN_PENALTY * ratio)
        floored = np.maximum(floored, _MIN_PENALTY * squares)
        scales = np.zeros(design.n_columns)
        scales[: design.n_features] = 1 / np.where(floored > 0, floored, 1.0)
        row_gram = RowGram(
            design, scales, np.arange(design.n_features, design.n_columns)
        )
        self._woodbury = Woodbury(row_gram, self._roots, of_intercept)

    @property
    def nbytes(self) -> int:
        return super().nbytes + self._woodbury.nbytes

    def solve(self, gradient: Array) -> Array:
        return self._woodbury.solve(gradient)


class LowRankPreconditioner(LinearPreconditioner):
    """For one model on many wide rows: a diagonal, plus the high-curvature rows.

    Under a weak penalty nearly all the curvature comes from a few rows that lie on
    a border. With `is_redundant`, such a row curves only the difference between two
    outputs. Treating those apart would overstate the curvature of their sum.
    """

    # Roughly the passes for the moments and the rows' norms, and the factor.
    cost = 6.0

    def __init__(self, design: Design, weights: Array, is_redundant: bool) -> None:
        self._design, self._weights = design, weights
        self._is_redundant = is_redundant
        pooled = weights.mean(axis=1)
        self._gram_diagonal = _diagonal_share(design) * design.moment(pooled, 2)[0]
        if design.intercept:
            self._gram_diagonal = np.append(
                self._gram_diagonal, _INTERCEPT_SHARE * pooled.sum()
            )

    def factorize(self, penalty: Array) -> None:
        design, weights, self.penalty = self._design, self._weights[0].copy(), penalty
        diagonal = pooled_penalty(penalty) + self._gram_diagonal
        scales = 1 / np.where(diagonal > 0, diagonal, 1.0)
        top_outputs = weights.argmax(axis=0)
        if self._is_redundant:
            weights[top_outputs, np.arange(len(top_outputs))] = 0.0
        curvatures = weights * design.norms(scales[: design.n_features])
        # Above 1, a row curves the objective more than the diagonal does.
        count = np.clip(np.count_nonzero(curvatures > 1), 1, _MAX_RANK)
        greatest = np.argpartition(curvatures.ravel(), -count)[-count:]
        outputs, rows = np.unravel_index(greatest, curvatures.shape)
        units = np.eye(len(weights))
        axes = units[outputs] - self._is_redundant * units[top_outputs[rows]]
        roots = np.sqrt(weights[outputs, rows]) * axes.T
        row_gram = RowGram(design.rows(rows), scales, apart=np.arange(0))
        self._woodbury = Woodbury(row_gram, roots[None], penalty_apart=np.zeros(0))

    @property
    def nbytes(self) -> int:
        return super().nbytes + self._weights.nbytes + self._woodbury.nbytes

    def solve(self, gradient: Array) -> Array:
        return self._woodbury.solve(gradient)


def _diagonal_share(design: Design) -> float:
    """Return how much of the Gram matrix's diagonal a diagonal preconditioner takes."""
    return _WIDE_DIAGONAL_SHARE if design.n_features > design.n_rows else 1.0

"""Preconditioners for designs with too many columns for a Gram matrix."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from skbilevel.linear.curvature import Curvature
from skbilevel.linear.design import Design
from skbilevel.linear.factors import Factors
from skbilevel.linear.preconditioners.base import LinearPreconditioner, pooled_penalty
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
# A row's weight is raised to this, so that its inverse is finite.
_MIN_WEIGHT = 1e-200
# On wide data most of the Hessian's eigenvalues are the penalty itself, and the Gram
# matrix's full diagonal would spread them. This share of it still tames huge columns.
_WIDE_DIAGONAL_SHARE = 0.01


def column_moments(design: Design, weighted: Array) -> tuple[Array, Array]:
    """Return the columns' sums and squares, under the outputs' mean row weights."""
    weights = weighted.mean(axis=1)
    return design.pull_back(weights[:, None]), design.moment(weights, 2)


class _CentredPreconditioner(LinearPreconditioner):
    """Eliminates the intercept, which leaves the features centred on their mean."""

    def __init__(self, design: Design, sums: Array, squares: Array) -> None:
        self._design, self._sums, self._squares = design, sums, squares
        self._features = slice(design.n_features)
        self._has_intercept = design.intercept

    def factorize(self, penalty: Array) -> None:
        self.penalty, self._pooled = penalty, pooled_penalty(penalty)
        if self._has_intercept:
            self._intercept_curvature = self._sums[:, -1:] + self._pooled[-1]
            self._means = self._sums[:, :-1] / self._intercept_curvature

    def solve(self, gradient: Array) -> Array:
        if not self._has_intercept:
            return self._solve_features(gradient)
        step = np.empty_like(gradient)
        np.multiply(self._means, gradient[:, -1:], out=step[:, :-1])
        np.subtract(gradient[:, :-1], step[:, :-1], out=step[:, :-1])
        step[:, :-1] = self._solve_features(step[:, :-1])
        shift = self._means.transpose(0, 2, 1) @ step[:, :-1]
        step[:, -1:] = gradient[:, -1:] / self._intercept_curvature - shift
        return step

    @abstractmethod
    def _solve_features(self, gradient: Array) -> Array:
        """Apply the inverse of the features' block."""


class DiagonalPreconditioner(_CentredPreconditioner):
    """For data with too many rows and too many columns for a factor."""

    # Building it takes only a few passes, but a new diagonal seldom helps much.
    cost = 10.0

    def factorize(self, penalty: Array) -> None:
        super().factorize(penalty)
        diagonal = (
            self._pooled[self._features] + _diagonal_share(self._design) * self._squares
        )
        self._inverse = 1 / np.where(diagonal > 0, diagonal, 1.0)[:, :, None]

    def _solve_features(self, gradient: Array) -> Array:
        step: Array = self._inverse * gradient
        return step


class WoodburyPreconditioner(_CentredPreconditioner):
    """Solves exactly on few wide rows, by Woodbury's identity."""

    def __init__(self, design: Design, weights: Array) -> None:
        super().__init__(design, *column_moments(design, weights))
        self.cost = _MOMENT_PASSES + design.n_rows / _ROWS_PER_ITERATION
        self._row_weights = weights.mean(axis=1)

    def factorize(self, penalty: Array) -> None:
        super().factorize(penalty)
        # Raising all penalties by one factor keeps the steps in the span that holds
        # the solution.
        floored, squares = self._pooled[self._features], self._squares.max(axis=0)
        if (is_penalized := (floored > 0) & (squares > 0)).any():
            ratio = np.median(squares[is_penalized] / floored[is_penalized])
            floored = floored * max(1, _MIN_MEDIAN_PENALTY * ratio)
        floored = np.maximum(floored, _MIN_PENALTY * squares)
        self._inverse = 1 / np.where(floored > 0, floored, 1.0)[:, None]
        kernel = self._design.kernel(self._inverse[:, 0])
        # Each model centres the rows, fully unless the intercept is penalised.
        weights = self._row_weights
        self._roots = np.sqrt(weights)[:, None]
        self._shares = np.zeros_like(self._roots)
        if self._has_intercept:
            centring = 1 - np.sqrt(self._pooled[-1] / self._intercept_curvature)
            self._shares = centring * (weights / weights.sum(1, keepdims=True))[:, None]
        mixed = self._mix(self._mix(kernel).swapaxes(1, 2))
        del kernel
        self._factors = Factors(mixed, 1.0)

    def _mix(self, values: Array) -> Array:
        """Centre and weight values that have the rows on their last axis."""
        mixed = np.subtract(values, values @ self._shares.swapaxes(1, 2), order="C")
        mixed *= self._roots
        return np.asarray(mixed)

    @property
    def nbytes(self) -> int:
        return super().nbytes + self._factors.nbytes

    def _solve_features(self, gradient: Array) -> Array:
        n_models, _, n_outputs = gradient.shape
        coef = np.zeros((n_models, self._design.n_columns, n_outputs))
        coef[:, self._features] = self._inverse * gradient
        margins = self._mix(self._design.margins(coef))
        dual = self._factors.solve(margins.swapaxes(1, 2)).swapaxes(1, 2) * self._roots
        dual -= dual.sum(axis=2, keepdims=True) * self._shares
        explained = self._design.pull_back(dual)[:, self._features]
        step: Array = self._inverse * (gradient - explained)
        return step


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
        inverse = 1 / np.where(diagonal > 0, diagonal, 1.0)
        self._inverse = inverse[:, None]
        scales, intercept = np.split(inverse, [design.n_features])
        top_outputs = weights.argmax(axis=0)
        if self._is_redundant:
            weights[top_outputs, np.arange(len(top_outputs))] = 0.0
        curvatures = weights * design.norms(scales)
        # Above 1, a row curves the objective more than the diagonal does.
        count = np.clip(np.count_nonzero(curvatures > 1), 1, _MAX_RANK)
        greatest = np.argpartition(curvatures.ravel(), -count)[-count:]
        outputs, rows = np.unravel_index(greatest, curvatures.shape)
        units = np.eye(len(weights))
        self._axes = units[outputs] - self._is_redundant * units[top_outputs[rows]]
        self._high_curvature = design.rows(rows)
        kernel = self._high_curvature.kernel(scales) + intercept.sum()
        kernel *= self._axes @ self._axes.T
        row_weights = np.maximum(weights[outputs, rows], _MIN_WEIGHT)
        self._factors = Factors(kernel, 1 / row_weights)

    @property
    def nbytes(self) -> int:
        held = self._weights, self._inverse, self._factors
        return super().nbytes + sum(each.nbytes for each in held)

    def solve(self, gradient: Array) -> Array:
        step: Array = self._inverse * gradient
        margins = np.einsum(
            "kr,rk->r", self._high_curvature.margins(step)[0], self._axes
        )
        dual = self._factors.solve(margins[:, None]) * self._axes
        explained = self._high_curvature.pull_back(dual.T[None])
        explained *= self._inverse
        step -= explained
        return step


def _diagonal_share(design: Design) -> float:
    """Return how much of the Gram matrix's diagonal a diagonal preconditioner takes."""
    return _WIDE_DIAGONAL_SHARE if design.n_features > design.n_rows else 1.0


def wide_preconditioner(
    curvature: Curvature, penalty: Array, is_exact: bool
) -> LinearPreconditioner:
    """Return the best preconditioner for this shape of data."""
    design, weighted = curvature.design, curvature.weighted
    n_models, n_outputs, _ = weighted.shape
    preconditioner: LinearPreconditioner
    if is_exact:
        preconditioner = WoodburyPreconditioner(design, weighted)
    elif n_models == 1 and n_outputs > 1:
        # With one output a pass is so cheap that the factor would not pay.
        preconditioner = LowRankPreconditioner(
            design, weighted, curvature.loss.is_redundant
        )
    else:
        preconditioner = DiagonalPreconditioner(
            design, *column_moments(design, weighted)
        )
    preconditioner.factorize(penalty)
    return preconditioner

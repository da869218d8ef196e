"""Preconditioners: a weighted Gram matrix plus the penalty, in four forms."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial

import numpy as np

from skbilevel.linear.design import Design
from skbilevel.linear.factors import Factors
from skbilevel.linear.grams import Grams
from skbilevel.optim.arrays import Array
from skbilevel.optim.point import Metric

#: No square matrix with a longer side is allocated.
MAX_SIDE = 2048
# Outputs get a factor each while one model's factors hold no more values than this.
_MAX_FACTORS = 2**23
# The factor of this many rows costs a few passes over a sparse design.
_MAX_STIFF = 512


class LinearMetric(Metric, ABC):
    """A metric whose penalty can change without new row weights."""

    natural_step = 1.0
    penalty: Array
    #: The rows' curvatures that it was built from, times their weights, if at hand.
    weights: Array
    #: Whether it was built in float32, which has turned out to be too little.
    is_coarse = False

    def with_penalty(self, penalty: Array, slack: float) -> LinearMetric:
        """Return a metric whose penalty is within a factor `slack` of `penalty`."""
        old = self.penalty
        if (
            old is penalty
            or ((old <= slack * penalty) & (penalty <= slack * old)).all()
        ):
            return self
        metric = copy.copy(self)
        metric.factorize(penalty)
        return metric

    @abstractmethod
    def factorize(self, penalty: Array) -> None:
        """Set the penalty, and prepare `solve`."""


def _pooled(penalty: Array) -> Array:
    """Return one penalty per column, for a metric that all outputs share."""
    return penalty[:, 0] if penalty.shape[1] == 1 else np.median(penalty, axis=1)


class CholeskyMetric(LinearMetric):
    """The exact form, from Gram matrices of the columns.

    `grams` has one for each model, and for each output or for all outputs. With
    `is_redundant`, steps keep the outputs' sum as it is.
    """

    def __init__(self, grams: Array, cost: float, is_redundant: bool = False) -> None:
        self.grams, self.cost = grams, cost
        self._is_redundant = is_redundant

    def factorize(self, penalty: Array) -> None:
        self.penalty = penalty
        grams, diagonals = self.grams, penalty.T
        if diagonals.size * len(penalty) > _MAX_FACTORS:
            diagonals = _pooled(penalty)[None]
        shape = np.broadcast_shapes(grams.shape, (len(diagonals), 1, 1))
        self._factors = Factors(np.broadcast_to(grams, shape), diagonals)
        self._is_shared = shape[1] == 1
        self.is_coarse = grams.dtype == np.float32 and not self._factors.inflation < 3e3

    def solve(self, gradient: Array) -> Array:
        if self._is_shared:
            blocks = self._factors.solve(gradient[:, None])
        else:
            blocks = self._factors.solve(gradient[:, None].swapaxes(1, 3))
            blocks = blocks.swapaxes(1, 3)
        step = np.ascontiguousarray(blocks[:, 0], dtype=np.float64)
        if self._is_redundant:
            step -= step.mean(axis=2, keepdims=True)
        return step


def column_moments(design: Design, weighted: Array) -> tuple[Array, Array]:
    """Return the columns' sums and squares, under the outputs' mean row weights."""
    weights = weighted.mean(axis=1)
    return design.pull_back(weights[:, None]), design.moment(weights, 2)


class _CentredMetric(LinearMetric):
    """Eliminates the intercept, which leaves the features centred on their mean."""

    def __init__(self, design: Design, sums: Array, spread: Array, cost: float) -> None:
        self._design, self._sums, self._spread, self.cost = design, sums, spread, cost
        self._features = slice(design.n_features)
        self._has_intercept = design.intercept

    def factorize(self, penalty: Array) -> None:
        self.penalty, self._pooled = penalty, _pooled(penalty)
        if self._has_intercept:
            self._mass = self._sums[:, -1:] + self._pooled[-1]
            self._means = self._sums[:, :-1] / self._mass

    def solve(self, gradient: Array) -> Array:
        if not self._has_intercept:
            return self._solve_features(gradient)
        step = np.empty_like(gradient)
        np.multiply(self._means, gradient[:, -1:], out=step[:, :-1])
        np.subtract(gradient[:, :-1], step[:, :-1], out=step[:, :-1])
        step[:, :-1] = self._solve_features(step[:, :-1])
        shift = self._means.transpose(0, 2, 1) @ step[:, :-1]
        step[:, -1:] = gradient[:, -1:] / self._mass - shift
        return step

    @abstractmethod
    def _solve_features(self, gradient: Array) -> Array:
        """Apply the inverse of the features' block."""


class DiagonalMetric(_CentredMetric):
    """For data with too many rows and too many columns for a factor."""

    def factorize(self, penalty: Array) -> None:
        super().factorize(penalty)
        diagonal = self._pooled[self._features] + _share(self._design) * self._spread
        self._inverse = 1 / np.where(diagonal > 0, diagonal, 1.0)[:, :, None]

    def _solve_features(self, gradient: Array) -> Array:
        step: Array = self._inverse * gradient
        return step


class RowSpaceMetric(_CentredMetric):
    """The exact form for wide data, by Woodbury's identity."""

    def __init__(self, design: Design, weights: Array, cost: float) -> None:
        super().__init__(design, *column_moments(design, weights), cost)
        self._row_weights = weights.mean(axis=1)

    def factorize(self, penalty: Array) -> None:
        super().factorize(penalty)
        # The identity subtracts terms that grow as the penalty shrinks. Raising all
        # penalties by one factor keeps the steps in the span that holds the solution.
        floored, spread = self._pooled[self._features], self._spread.max(axis=0)
        if (held := (floored > 0) & (spread > 0)).any():
            floored = floored * max(1, 1e-6 * np.median(spread[held] / floored[held]))
        floored = np.maximum(floored, 1e-8 * spread)
        self._inverse = 1 / np.where(floored > 0, floored, 1.0)[:, None]
        kernel = self._design.kernel(self._inverse[:, 0])
        mixings = []
        for model, weights in enumerate(self._row_weights):
            mixing = np.diag(np.sqrt(weights))
            if self._has_intercept:
                # Centre the rows, fully unless the intercept is penalised.
                pull = 1 - np.sqrt(self._pooled[-1] / self._mass[model, 0, 0])
                mixing -= np.outer(np.sqrt(weights), pull * weights / weights.sum())
            mixings.append(mixing)
        self._mixings = np.stack(mixings)
        mixed = self._mixings @ kernel @ self._mixings.swapaxes(1, 2)
        self._factors = Factors(mixed, 1.0)

    def _solve_features(self, gradient: Array) -> Array:
        n_models, _, n_outputs = gradient.shape
        coef = np.zeros((n_models, self._design.n_columns, n_outputs))
        coef[:, self._features] = self._inverse * gradient
        margins = self._design.margins(coef)
        dual = self._factors.solve(self._mixings @ margins.swapaxes(1, 2))
        dual = dual.swapaxes(1, 2) @ self._mixings
        explained = self._design.pull_back(dual)[:, self._features]
        step: Array = self._inverse * (gradient - explained)
        return step


class StiffRowsMetric(LinearMetric):
    """For one model on many wide rows: a diagonal, plus the stiffest rows exactly.

    Under a weak penalty nearly all the curvature comes from a few rows that lie on
    a border. With `is_redundant`, such a row curves only the difference between two
    outputs. Treating those apart would overstate the curvature of their sum.
    """

    def __init__(
        self, design: Design, weights: Array, cost: float, is_redundant: bool
    ) -> None:
        self._design, self.weights, self.cost = design, weights, cost
        self._is_redundant = is_redundant
        pooled = weights.mean(axis=1)
        self._rest = _share(design) * design.moment(pooled, 2)[0]
        if design.intercept:
            self._rest = np.append(self._rest, 0.3 * pooled.sum())

    def factorize(self, penalty: Array) -> None:
        design, weights, self.penalty = self._design, self.weights[0].copy(), penalty
        diagonal = _pooled(penalty) + self._rest
        inverse = 1 / np.where(diagonal > 0, diagonal, 1.0)
        self._inverse = np.repeat(inverse[:, None], len(weights), axis=1)
        scales, intercept = np.split(inverse, [design.n_features])
        leaders = weights.argmax(axis=0)
        if self._is_redundant:
            weights[leaders, np.arange(len(leaders))] = 0.0
        stiffness = weights * design.norms(scales)
        count = np.clip(np.count_nonzero(stiffness > 1), 1, _MAX_STIFF)
        stiffest = np.argpartition(stiffness.ravel(), -count)[-count:]
        outputs, rows = np.unravel_index(stiffest, stiffness.shape)
        units = np.eye(len(weights))
        self._axes = units[outputs] - self._is_redundant * units[leaders[rows]]
        self._stiff = design.rows(rows)
        kernel = self._stiff.kernel(scales) + intercept.sum()
        kernel *= self._axes @ self._axes.T
        self._factors = Factors(kernel, 1 / np.maximum(weights[outputs, rows], 1e-200))

    def solve(self, gradient: Array) -> Array:
        step: Array = self._inverse * gradient
        margins = np.einsum("kr,rk->r", self._stiff.margins(step)[0], self._axes)
        dual = self._factors.solve(margins[:, None]) * self._axes
        explained = self._stiff.pull_back(dual.T[None])
        explained *= self._inverse
        step -= explained
        return step


def _share(design: Design) -> float:
    """Return how much of the Gram matrix's diagonal a diagonal metric takes.

    On wide data most of the Hessian's eigenvalues are the penalty itself, and the
    full diagonal would spread them. A trace of it still tames huge columns.
    """
    return 0.01 if design.n_features > design.n_rows else 1.0


def is_narrow(design: Design) -> bool:
    """Tell whether to factorise the Gram matrix of the columns."""
    is_tall = design.n_columns <= max(2 * design.n_rows, 256)
    return design.n_columns <= MAX_SIDE and (is_tall or not design.is_local)


def is_short(design: Design) -> bool:
    """Tell whether the inner products of the rows are worth factorising."""
    n_rows = design.n_rows
    return design.is_local and n_rows <= MAX_SIDE and n_rows**2 <= 16 * design.size


def build_metric(
    grams: Grams,
    curvatures: Array,
    weights: Array,
    penalty: Array,
    is_redundant: bool,
    previous: LinearMetric | None,
) -> LinearMetric:
    """Return the best metric that the shape of the design allows.

    The costs are rough ratios of matrix-matrix to matrix-vector work. They leave
    the number of rows out where they can, so that repeating rows and weighting them
    lead a solver along the same path.
    """
    design, weighted = grams.design, curvatures * weights[:, None]
    metric: LinearMetric
    if is_narrow(design):
        build = partial(
            grams.by_output, _block_weights(curvatures, weighted, design.n_columns)
        )
        metric = cholesky_metric(
            build, design.n_columns, penalty, is_redundant, previous
        )
    else:
        if is_short(design):
            metric = RowSpaceMetric(design, weighted, 2 + design.n_rows / 20)
        elif len(weights) == 1 and curvatures.shape[1] > 1:
            # With one output a pass is so cheap that the factor would not pay.
            metric = StiffRowsMetric(design, weighted, 6, is_redundant)
        else:
            metric = DiagonalMetric(design, *column_moments(design, weighted), 10)
        metric.factorize(penalty)
    metric.weights = weighted
    return metric


def cholesky_metric(
    build: Callable[[type], Array],
    side: int,
    penalty: Array,
    is_redundant: bool,
    previous: LinearMetric | None,
) -> CholeskyMetric:
    """Build the Gram matrices in float32, where that may do, and else in float64."""
    has_failed = isinstance(previous, CholeskyMetric) and (
        previous.is_coarse or previous.grams.dtype == np.float64
    )
    # With few columns float32 saves nothing.
    for dtype in (np.float64,) if has_failed or side < 48 else (np.float32, np.float64):
        with np.errstate(over="ignore", invalid="ignore"):
            grams = build(dtype)
        if dtype is np.float64 or np.isfinite(grams).all():
            cost = (1 + side / 100) * grams.shape[1] ** 0.5
            metric = CholeskyMetric(grams, cost, is_redundant)
            metric.factorize(penalty)
            if not metric.is_coarse:
                break
    return metric


def _block_weights(curvatures: Array, weighted: Array, n_columns: int) -> Array:
    """Return the row weights of each output's Gram matrix, or of a shared one."""
    n_outputs = curvatures.shape[1]
    if n_outputs == 1 or n_outputs * n_columns**2 > _MAX_FACTORS:
        return np.asarray(weighted.mean(axis=1, keepdims=True))
    # Most rows are far from most classes' borders, and add next to nothing to them.
    typical = (weighted * curvatures).sum(2) / weighted.sum(2)
    return np.where(curvatures > 0.01 * typical[:, :, None], weighted, 0.0)

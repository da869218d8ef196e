"""Fits one model to a whole training set, into a scikit-learn estimator."""

from __future__ import annotations

import warnings
from collections import Counter
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning

from skbilevel.linear.design import Design
from skbilevel.linear.direct.spectrum import MAX_DIRECT_SIDE, RidgePath
from skbilevel.linear.objective import Objective
from skbilevel.linear.parametric import HuberLoss, huber_scale, mean_at
from skbilevel.linear.proximal.duality import duality_gaps
from skbilevel.linear.proximal.solver import penalize_constants, solve_elastic_net
from skbilevel.linear.reduction import merge_columns
from skbilevel.linear.regularizers import L2Regularizer
from skbilevel.optim.arrays import Array
from skbilevel.tuning.data.training_set import TrainingSet
from skbilevel.tuning.hyperparameters.penalty_map import ElasticNetMap
from skbilevel.tuning.model.export import set_fitted_attributes

_TOL, _MAX_ITER = 1e-8, 10_000


class _Fit(NamedTuple):
    design: Design
    coef: Array
    n_iter: int
    converged: bool


def fit_into(
    estimator: BaseEstimator,
    training: TrainingSet,
    penalty: Array,
    start: Array | None = None,
    *,
    tol: float = _TOL,
    max_iter: int = _MAX_ITER,
    is_solved: bool = False,
) -> Array:
    """Fit all the rows under each column's `penalty`, and return the coefficients.

    With `is_solved`, `start` is the answer.
    """
    fit = _fit_ridge if training.model.is_smooth else _fit_elastic_net
    if is_solved and start is not None:
        design, coef, n_iter, converged = _Fit(training.rows.design, start, 1, True)
    else:
        design, coef, n_iter, converged = fit(training, penalty, start, tol, max_iter)
    if not converged:
        warnings.warn(
            f"The fit of {type(estimator).__name__} had not converged after "
            f"{n_iter} steps. Scale the columns of X, or raise the "
            "penalty or max_iter.",
            ConvergenceWarning,
            stacklevel=3,
        )
    slopes, intercepts = unpack(training, design, coef)
    set_fitted_attributes(
        estimator, slopes, intercepts, training.classes, max(n_iter, 1)
    )
    coef = design.expand(coef)
    if hasattr(estimator, "outliers_"):
        delta, data_fit = (
            cast(HuberLoss, training.model.loss).delta,
            training.data_fit(),
        )
        estimator.scale_ = huber_scale(mean_at(data_fit, coef[None]), delta)
        estimator.outliers_ = data_fit.at(coef[None]).losses[0] > delta**2 / 2
    if hasattr(estimator, "dual_gap_"):
        gaps = duality_gaps(
            training.data_fit(),
            _penalties(training, penalty).elastic_net(np.zeros(1)),
            coef,
        )
        gaps /= training.scale.penalty_unit
        estimator.dual_gap_ = gaps if len(gaps) > 1 else gaps[0]
    return coef


def fit_coefficients(
    training: TrainingSet, penalty: Array, start: Array | None, tol: float = _TOL
) -> Array:
    """Return the coefficients of a fit that only prepares another."""
    fit = _fit_ridge if training.model.is_smooth else _fit_elastic_net
    design, coef, *_ = fit(training, penalty, start, tol, _MAX_ITER)
    return design.expand(coef)


def _fit_ridge(
    training: TrainingSet,
    penalty: Array,
    start: Array | None,
    tol: float,
    max_iter: int,
) -> _Fit:
    data_fit = training.data_fit()
    if (coef := _fit_each_target(training, penalty)) is not None:
        return _Fit(data_fit.design, coef, 1, True)
    if merged := merge_columns(data_fit.design, penalty[:, 0]):
        data_fit = replace(data_fit, design=merged)
        penalty = merged.contract(penalty, power=2)
        start = None if start is None else merged.contract(start)
    start = data_fit.baseline if start is None else start[None]
    solution = Objective(data_fit, L2Regularizer.of(penalty)).fit(start, tol, max_iter)
    coef = solution.point.y[0]
    return _Fit(data_fit.design, coef, solution.n_iter, solution.converged)


def _fit_each_target(training: TrainingSet, penalty: Array) -> Array | None:
    """Solve directly, if the targets' penalties are multiples of each other."""
    rows, first = training.rows, penalty[0]
    if len(first) == 1 or not (training.loss.is_quadratic and first.all()):
        return None
    shares = penalty[:, 0] / first[0]
    is_direct = rows.design.is_local and rows.direct_side <= MAX_DIRECT_SIDE
    if not (
        is_direct and np.allclose(penalty, np.outer(shares, first), rtol=1e-12, atol=0)
    ):
        return None
    weights = training.data_fit().weights[0]
    return RidgePath(rows.design, weights, rows.target, shares).fit(np.log(first))


def _penalties(training: TrainingSet, penalty: Array) -> ElasticNetMap:
    model, columns = training.model, np.arange(len(penalty))[:, None]
    is_positive = model.positive & (columns < training.rows.design.n_features)
    return ElasticNetMap(0 * columns, penalty, model.l1_ratio, is_positive)


def _fit_elastic_net(
    training: TrainingSet,
    penalty: Array,
    start: Array | None,
    tol: float,
    max_iter: int,
) -> _Fit:
    data_fit = training.data_fit()
    penalty = penalize_constants(penalty, data_fit.design, data_fit.weights[0])
    penalties = _penalties(training, penalty)
    if merged := penalties.merged(data_fit.design):
        design, penalties = merged
        data_fit = replace(data_fit, design=design)
        start = None if start is None else design.contract(start)
    regularizer = penalties.elastic_net(np.zeros(1))
    start = data_fit.baseline if start is None else start[None]
    solution = solve_elastic_net(data_fit, regularizer, start, tol, max_iter, Counter())
    coef = solution.coef[0]
    if training.loss.is_redundant and data_fit.design.intercept and not penalty[-1]:
        coef[-1] -= data_fit.design.unpack(coef)[1].mean()  # as scikit-learn has them
    return _Fit(data_fit.design, coef, solution.n_iter, solution.converged)


def unpack(training: TrainingSet, design: Design, coef: Array) -> tuple[Array, Array]:
    """Return the slopes and the intercepts on X, in its type."""
    slopes, intercepts = design.unpack(coef)
    return slopes.astype(training.dtype), intercepts.astype(training.dtype)

"""Fits one model to a whole training set, into a scikit-learn estimator."""

from __future__ import annotations

import warnings
from dataclasses import replace

from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning

from skbilevel.linear.design import Design
from skbilevel.linear.objective import Objective
from skbilevel.linear.reduction import merge_columns
from skbilevel.linear.regularizers import L2Regularizer
from skbilevel.optim.arrays import Array
from skbilevel.tuning.data.training_set import TrainingSet
from skbilevel.tuning.model.export import set_fitted_attributes


def fit_into(
    estimator: BaseEstimator,
    training: TrainingSet,
    penalty: Array,
    start: Array | None = None,
    *,
    tol: float = 1e-8,
    max_iter: int = 10_000,
) -> Array:
    """Fit all the rows under each column's `penalty`, and return the coefficients."""
    data_fit = training.data_fit()
    if merged := merge_columns(data_fit.design, penalty[:, 0]):
        data_fit = replace(data_fit, design=merged)
        penalty = merged.contract(penalty, power=2)
        start = None if start is None else merged.contract(start)
    start = data_fit.baseline if start is None else start[None]
    solution = Objective(data_fit, L2Regularizer.of(penalty)).fit(start, tol, max_iter)
    if not solution.converged:
        warnings.warn(
            f"The fit of {type(estimator).__name__} had not converged after "
            f"{solution.n_iter} steps. Scale the columns of X, or raise the "
            "penalty or max_iter.",
            ConvergenceWarning,
            stacklevel=3,
        )
    slopes, intercepts = unpack(training, data_fit.design, solution.point.y[0])
    n_iter = max(solution.n_iter, 1)
    set_fitted_attributes(estimator, slopes, intercepts, training.classes, n_iter)
    return data_fit.design.expand(solution.point.y[0])


def unpack(training: TrainingSet, design: Design, coef: Array) -> tuple[Array, Array]:
    """Return the slopes and the intercepts on X, in its type."""
    slopes, intercepts = design.unpack(coef)
    return slopes.astype(training.dtype), intercepts.astype(training.dtype)

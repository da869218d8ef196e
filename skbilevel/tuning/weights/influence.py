"""The slope of the held-out criterion in each training row's weight."""

from __future__ import annotations

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from sklearn.metrics.pairwise import pairwise_kernels

from skbilevel.linear.objective import Objective, ZeroDerivatives
from skbilevel.optim.arrays import Array
from skbilevel.optim.backends.aid import AID
from skbilevel.optim.problem import Accuracy, Oracle
from skbilevel.tuning.data.folds import Fold
from skbilevel.tuning.hyperparameters.weight_map import WeightDerivatives, sum_by
from skbilevel.tuning.model.pipeline import final_step
from skbilevel.tuning.objective.criteria import Criterion, criterion_of
from skbilevel.tuning.objective.support import SmoothPart
from skbilevel.tuning.setup import Setup

# These leave the slopes right to about five digits of the greatest.
_ACCURACY = Accuracy(inner=1e-7, adjoint=1e-6)


def weight_slopes(setup: Setup) -> tuple[Array, bool]:
    """Return the slopes in the log weights, and whether the fits converged."""
    criterion = criterion_of(setup.training, setup.criterion)
    tasks = [(setup, fold, criterion) for fold in setup.folds]
    slopes, converged = zip(*setup.workers.map(_in_fold, tasks), strict=True)
    return np.mean(slopes, axis=0), all(converged)


def _in_fold(setup: Setup, fold: Fold, criterion: Criterion) -> tuple[Array, bool]:
    weights, shares = fold.train_weights.to_array(), fold.test_weights.to_array()
    shares = criterion.factor * shares / shares.sum()
    if setup.training.model.kernel is None:
        slopes, converged = _of_linear_model(setup, fold, weights, criterion, shares)
    else:
        slopes, converged = _of_kernel_ridge(setup, fold, weights, shares), True
    slopes = _before_rescaling(setup, fold, weights * slopes, weights)
    return sum_by(fold.train.index, slopes, len(setup.weights)), converged


def _of_linear_model(
    setup: Setup, fold: Fold, weights: Array, criterion: Criterion, shares: Array
) -> tuple[Array, bool]:
    train = fold.train.data_fit(setup.training.loss, [weights])
    test = fold.test.data_fit(criterion.loss, [shares])
    regularizer = fold.penalties.regularizer(setup.own_log_penalties)
    part = SmoothPart(
        Objective(train, regularizer, WeightDerivatives(lambda by_row: by_row)),
        Objective(test, None, ZeroDerivatives(len(weights)), "upper"),
    )
    oracle = Oracle(part, _ACCURACY, np.random.default_rng(0))
    found = AID().estimate(oracle, weights, train.baseline, None)
    return found.gradient, found.converged


def _of_kernel_ridge(setup: Setup, fold: Fold, weights: Array, shares: Array) -> Array:
    """Use the dual form, in which the coefficients are ``W @ residuals / alpha``."""
    model = final_step(setup.splits.preprocessor.estimator)[1]
    names = "gamma", "degree", "coef0"
    settings = {name: getattr(model, name) for name in names} | {"filter_params": True}
    (train,), (test,) = np.nonzero(weights), np.nonzero(shares)
    rows = fold.train.design.matrix[train].astype(np.float64)
    own, across = (
        pairwise_kernels(X, rows, model.kernel, **settings)
        for X in (rows, fold.test.design.matrix[test].astype(np.float64))
    )
    slopes, target = np.zeros(len(weights)), fold.train.target[:, train].T
    alphas = np.broadcast_to(np.exp(setup.own_log_penalties), target.shape[1])
    for alpha in np.unique(alphas):
        matrix, outputs = own + np.diag(alpha / weights[train]), alphas == alpha
        factor = cho_factor(matrix, overwrite_a=True)
        dual = cho_solve(factor, target[:, outputs])
        errors = across @ dual - fold.test.target[outputs][:, test].T
        adjoint = cho_solve(factor, across.T @ (shares[test, None] * errors))
        slopes[train] += alpha * (adjoint * dual).sum(axis=1) / weights[train] ** 2
    return slopes


def _before_rescaling(setup: Setup, fold: Fold, slopes: Array, weights: Array) -> Array:
    """Allow for an estimator that rescales its weights, given slopes in their logs."""
    training, codes = setup.training, fold.train.codes
    if codes is None:
        by_weight = np.divide(slopes, weights, out=0 * slopes, where=weights > 0)
        return weights * training.scale.before_rescaling(by_weight, weights)
    if not training.balances_by_weight:
        return slopes
    # Each class keeps an equal share of the total of the given weights.
    given = fold.train_weights.counts[:] * fold.train.weights
    totals = np.bincount(codes, given)
    in_classes = np.bincount(codes, slopes) / np.where(totals, totals, 1)
    return np.asarray(slopes + given * (slopes.sum() / given.sum() - in_classes[codes]))

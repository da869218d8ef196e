"""The duality gap of least squares under an elastic-net penalty."""

from __future__ import annotations

import numpy as np

from skbilevel.linear.data_fit import RowDataFit
from skbilevel.linear.regularizers import ElasticNetRegularizer
from skbilevel.optim.arrays import Array


def duality_gaps(
    data_fit: RowDataFit, regularizer: ElasticNetRegularizer, coef: Array
) -> Array:
    """Bound each output's distance from its least objective, given the best intercept.

    The dual point is the residual, scaled down until it is feasible.
    """
    state, features = data_fit.at(coef[None]), slice(data_fit.design.n_features)
    l1, l2 = regularizer.l1[features], regularizer.ridge.curvature[features]
    coef = coef[features]
    gradient = state.gradient()[0, features] + l2 * coef
    pull = np.where(regularizer.is_positive[features], -gradient, np.abs(gradient))
    if not l1.all():  # the L2 penalty alone bounds what is left
        left = np.where(coef == 0, np.maximum(pull, 0), gradient)
        return np.asarray((np.square(left) / (2 * l2)).sum(axis=0))
    share = 1 / np.maximum((pull / l1).max(axis=0), 1)
    squares = np.square(state.image[0] - data_fit.target) @ data_fit.weights[0]
    squares += (l2 * np.square(coef)).sum(axis=0)
    slack = (l1 * np.abs(coef) + share * coef * gradient).sum(axis=0)
    return np.asarray(np.maximum((1 - share) ** 2 * squares / 2 + slack, 0))

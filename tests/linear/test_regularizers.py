import numpy as np
import pytest
from numpy.testing import assert_allclose

from skbilevel.linear.regularizers import L2Regularizer

SHAPE = (2, 4, 3)  # models, columns, outputs
N_GROUPS = 4  # the last group is empty
GROUPS = {
    "by column": np.array([[0], [2], [0], [1]]),
    "by column and output": np.array([[0, 1, 2], [0, 1, 2], [2, 2, 0], [1, 0, 0]]),
}
IS_PENALIZED = np.array([[1], [1], [1], [0]])


def differences(function, at, step=1e-5):
    """Return central differences, with the shape of `at` on the last axes."""
    steps = step * np.eye(at.size).reshape(-1, *at.shape)
    slopes = np.stack([function(at + s) - function(at - s) for s in steps], axis=-1)
    return slopes.reshape(*slopes.shape[:-1], *at.shape) / (2 * step)


@pytest.fixture(params=GROUPS)
def regularizer_at(request):
    groups = GROUPS[request.param]
    return lambda x: L2Regularizer(IS_PENALIZED * np.exp(x[groups]), groups, N_GROUPS)


def test_value_is_half_the_weighted_sum_of_squares():
    regularizer = L2Regularizer.of(np.array([[2.0], [0.5], [0.0]]))
    assert regularizer.value(np.array([[[3.0], [-2.0], [7.0]]])) == 10


def test_derivatives_in_the_coefficients(regularizer_at, rng):
    regularizer = regularizer_at(rng.normal(size=N_GROUPS))
    coef = rng.normal(size=SHAPE)
    gradient = differences(regularizer.value, coef)
    assert_allclose(regularizer.gradient(coef), gradient, atol=1e-8)
    hessian = differences(regularizer.gradient, coef).reshape(coef.size, -1)
    diagonal = np.broadcast_to(regularizer.curvature, SHAPE).ravel()
    assert_allclose(np.diag(diagonal), hessian, atol=1e-8)


def test_derivatives_in_the_log_penalties(regularizer_at, rng):
    x, (coef, vector) = rng.normal(size=N_GROUPS), rng.normal(size=(2, *SHAPE))
    regularizer = regularizer_at(x)
    grad_x = differences(lambda x: regularizer_at(x).value(coef), x)
    mixed = differences(lambda x: regularizer_at(x).gradient(coef), x)
    assert_allclose(regularizer.grad_x(coef, None), grad_x, atol=1e-8)
    assert_allclose(regularizer.cross_matrix(coef, None), mixed, atol=1e-8)
    cross = np.tensordot(vector, mixed, axes=3)
    assert_allclose(regularizer.cross(coef, None, vector), cross, atol=1e-8)

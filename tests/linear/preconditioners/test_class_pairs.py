"""The preconditioner of the softmax, against its Hessian."""

import numpy as np
import pytest

from skbilevel.linear.data_fit import RowDataFit
from skbilevel.linear.design import make_design
from skbilevel.linear.losses import MultinomialLoss
from skbilevel.linear.preconditioners.cholesky import JointPreconditioner


@pytest.mark.parametrize(("spread", "error"), [(0, 1e-9), (3, 0.2)])
def test_it_nearly_inverts_the_hessian(spread, error, rng):
    """With no spread all classes tie, and every pair must count just once."""
    X, loss = rng.normal(size=(3000, 3)), MultinomialLoss()
    target, weights = loss.encode(rng.integers(6, size=3000), 6), rng.random((2, 3000))
    data_fit = RowDataFit(make_design(X, True), loss, target, weights)
    state = data_fit.at(spread * rng.normal(size=(2, 4, 6)))
    penalty, vector = np.array([[1.0], [2], [3], [0]]), rng.normal(size=(2, 4, 6))
    vector -= vector.mean(axis=2, keepdims=True)
    preconditioner = state.preconditioner(penalty, None)
    assert isinstance(preconditioner, JointPreconditioner)
    solved = preconditioner.solve(state.hvp(vector) + penalty * vector)
    assert np.linalg.norm(solved - vector) < error * np.linalg.norm(vector)

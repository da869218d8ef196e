import numpy as np
import pytest
from numpy.testing import assert_allclose

from skbilevel.linear.losses import BinomialLoss, MultinomialLoss, SquaredLoss

CASES = [
    (SquaredLoss(), np.array([[0.5, -2, 3, 1], [1, 1, 0, 2]])),
    (BinomialLoss(), np.array([[1.0, -1, 1, 1]])),
    (MultinomialLoss(), np.eye(3)[[0, 2, 1, 2]].T),
]


@pytest.mark.parametrize(("loss", "target"), CASES)
def test_derivatives_match_central_differences(loss, target, rng):
    margins, change = rng.normal(size=(2, 2, *target.shape))
    ahead, behind = margins + 1e-6 * change, margins - 1e-6 * change
    slope = (loss.value(ahead, target) - loss.value(behind, target)) / 2e-6
    assert_allclose((loss.gradient(margins, target) * change).sum(1), slope, atol=1e-8)
    response = (loss.gradient(ahead, target) - loss.gradient(behind, target)) / 2e-6
    curvature = loss.curvature(margins, target)
    assert_allclose(loss.apply_curvature(curvature, change), response, atol=1e-8)


@pytest.mark.parametrize(("loss", "target"), CASES)
def test_baseline_is_stationary(loss, target, rng):
    weights = rng.random((2, 4))
    margins = loss.baseline(target, weights)[:, :, None] + np.zeros(4)
    gradient = (loss.gradient(margins, target) * weights[:, None]).sum(axis=2)
    assert_allclose(gradient, 0, atol=1e-12)


@pytest.mark.parametrize(("loss", "target"), CASES)
def test_huge_margins_do_not_overflow(loss, target, rng):
    margins = 1e5 * rng.normal(size=(1, *target.shape))
    for method in (loss.value, loss.gradient, loss.curvature):
        assert np.isfinite(method(margins, target)).all()

"""Huber's loss and the negative binomial, against SciPy's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from skbilevel import HuberLoss, NegativeBinomialLoss, TweedieLoss
from skbilevel.linear.parametric import CountLikelihood

MARGINS, COUNTS = np.meshgrid(np.linspace(-6, 9, 12), [0.0, 1, 7, 400])


def test_hubers_loss_is_scipys():
    assert_allclose(
        HuberLoss(2.5).value(MARGINS, COUNTS), special.huber(2.5, MARGINS - COUNTS)
    )


@pytest.mark.parametrize("theta", [0.01, 2.0, 3e4])
def test_the_negative_binomial_is_scipys(theta):
    def misfit(means):
        return -stats.nbinom.logpmf(COUNTS, theta, theta / (theta + means))

    expected = misfit(np.exp(MARGINS))
    assert_allclose(
        CountLikelihood(theta).of_each(MARGINS, COUNTS), expected, atol=1e-8
    )
    found = NegativeBinomialLoss(theta).value(MARGINS, COUNTS)
    assert_allclose(found, expected - misfit(COUNTS), atol=1e-8)


def test_a_huge_theta_gives_poissons_loss():
    found = NegativeBinomialLoss(1e18).value(MARGINS, COUNTS)
    assert_allclose(found, TweedieLoss(1).value(MARGINS, COUNTS))


@pytest.mark.parametrize("loss", [HuberLoss(2.5), NegativeBinomialLoss(2.0)], ids=str)
def test_the_derivatives_match_differences(loss):
    for function, slope in (loss.value, loss.gradient), (loss.gradient, loss.curvature):
        rise = function(MARGINS + 1e-5, COUNTS) - function(MARGINS - 1e-5, COUNTS)
        assert_allclose(slope(MARGINS, COUNTS), rise / 2e-5, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("kind", "name"), [(HuberLoss, "delta"), (NegativeBinomialLoss, "theta")]
)
@pytest.mark.parametrize("value", [0, -1.0, np.nan, None])
def test_a_bad_parameter_is_named(kind, name, value):
    with pytest.raises(ValueError, match=name):
        kind(value)

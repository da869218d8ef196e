"""The search along a kernel model's valley, on a criterion whose minimum is known."""

import numpy as np
from numpy.testing import assert_allclose

from skbilevel import BilevelProblem, minimize
from skbilevel.tuning.outer.valley import ValleySearch

DIP = np.array([-7.8, 5.3])


def criterion(x, y):
    """A valley that levels off at a weak penalty, with a deeper dip to one side."""
    penalty, scale = y
    across, along = penalty + scale, np.exp(penalty / 2)
    dip = np.exp(-2 * np.square(y - DIP).sum())
    value = 2 + across**2 / 20 + along - dip
    return (
        value,
        np.zeros(2),
        across / 10 + np.array([along / 2, 0]) + 4 * dip * (y - DIP),
    )


def copy(x, y):
    return np.square(y - x).sum() / 2, x - y, y - x


def test_it_leaves_the_plateau_of_a_nearly_linear_kernel():
    search = ValleySearch(
        units=np.ones(2), weaker=np.array([-1.0, 0]), longer=np.array([0, 1.0])
    )
    result = minimize(
        BilevelProblem(upper=criterion, lower=copy),
        np.zeros(2),
        np.zeros(2),
        optimizer=search,
        bounds=[(-8, 8)] * 2,
    )
    assert_allclose(result.x, DIP, atol=0.3)

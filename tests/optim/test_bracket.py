import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from skbilevel.optim.bracket import Bracket, Knots


def test_a_cubic_is_its_own_interpolant():
    x = np.array([-3.0, -1.5, 0.2, 2.5, 4.0])
    values, places = Knots(x, x**3 - 3 * x, 3 * x**2 - 3).between().cubic_minimum()
    assert_array_equal(np.isfinite(values), [False, False, True, False])
    assert_allclose([places[2], values[2]], [1, -2])


def test_many_curves_are_narrowed_at_once_and_each_stops_by_itself():
    minima = np.linspace(-2, 2.5, 7)

    def evaluate(numbers, x):
        return Knots(x, np.cosh(x - minima[numbers]), np.sinh(x - minima[numbers]))

    ends = (evaluate(np.arange(7), np.full(7, end)) for end in (-3.0, 3.0))
    steps, last = Bracket(*ends).narrow(evaluate, np.zeros(7), 1e-8), np.zeros(7)
    for numbers, knots in steps:
        last[numbers] = knots.x
    assert_allclose(last, minima, atol=2e-4)
    assert len(steps[-1][0]) < len(steps[0][0])
    assert len(steps) < 12  # bisection would take 16

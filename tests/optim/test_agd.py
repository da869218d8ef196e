from collections import Counter

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skbilevel import AGD, BilevelProblem
from skbilevel.optim.adaptive import Geometry
from tests.optim.quadratic import Quadratic


def solve(solver, lower, x, y, tol=1e-10):
    start = BilevelProblem(lower, lower).parts[0].lower_at(x, y, Counter())
    return solver.solve(start, Geometry(), tol)


def test_fixed_constants_give_nesterovs_iterates():
    q = Quadratic()
    z = ahead = q.y0
    for _ in range(7):
        z, previous = ahead - 0.15 * q.lower(q.x0, ahead)[2], z
        ahead = z + 0.4 * (z - previous)
    solution = solve(AGD(step=0.15, momentum=0.4, n_steps=7), q.lower, q.x0, q.y0)
    assert_allclose(solution.point.y, z, rtol=1e-12)


def test_iterations_grow_as_the_root_of_the_condition_number():
    conditions, counts = [1e2, 1e3, 1e4], []
    for condition in conditions:
        q = Quadratic(n_y=500, condition=condition)
        solution = solve(AGD(), q.lower, q.x0, q.y0)
        assert solution.converged
        assert_allclose(solution.point.y, q.response @ q.x0, atol=1e-6)
        counts.append(solution.n_iter)
    exponent = np.polyfit(np.log(conditions), np.log(counts), 1)[0]
    assert 0.4 < exponent < 0.6


@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
def test_backtracks_from_far_out_on_a_flat_function(scale):
    def lower(x, y):
        root = np.sqrt(1 + (y - x) ** 2)
        gradient = scale * ((y - x) / root + 1e-4 * (y - x))
        return scale * (root + 5e-5 * (y - x) ** 2).sum(), -gradient, gradient

    x = np.array([1.0, -2.0])
    solution = solve(AGD(), lower, x, np.array([300.0, -50.0]))
    assert solution.converged
    assert_allclose(solution.point.y, x, atol=1e-8)


def test_reports_running_out_of_steps():
    q = Quadratic(n_y=50, condition=1e4)
    assert not solve(AGD(max_iter=5), q.lower, q.x0, q.y0).converged


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ({"step": -1, "n_steps": 1}, "step must be a positive number"),
        ({"step": 0.1}, "needs n_steps"),
        ({"momentum": 0.5}, "needs step"),
        ({"max_iter": 1.5}, "max_iter must be an integer"),
    ],
)
def test_refuses_bad_settings(settings, named):
    with pytest.raises(ValueError, match=named):
        AGD(**settings)

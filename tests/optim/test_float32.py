"""With functions in float32, minimize reaches the stated accuracy or says why not.

Set N_UNIT_CASES for more draws.
"""

import os

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skbilevel import BilevelProblem, minimize
from tests.optim.quadratic import Quadratic
from tests.optim.random_problem import RandomProblem

N_CASES = int(os.environ.get("N_UNIT_CASES", "0"))
#: The manual's promise, as a share of the length of x or of the way that it has come.
ACCURACY = 5e-3


def in_float32(upper, lower, returned=np.float32):
    """Return the problem whose functions round their arguments and their results."""

    def rounded(function):
        def level(x, y):
            results = function(*(v.astype(np.float32).astype(float) for v in (x, y)))
            return tuple(returned(np.float32(each)) for each in results)

        return level

    return BilevelProblem(rounded(upper), rounded(lower))


def least_squares(seed, inner=5.0, outer=1.0):
    """Return a problem, its starts and its solution, for two condition numbers."""
    q, rng = Quadratic(n_y=8, condition=inner, seed=seed), np.random.default_rng(seed)
    left, _, right = np.linalg.svd(q.response, full_matrices=False)
    response = left * np.geomspace(1, outer**-0.5, 3) @ right
    solution, B = rng.normal(size=3), q.A @ response
    target = response @ solution + q.c - left @ (left.T @ q.c)
    problem = in_float32(
        lambda x, y: ((y - target) @ (y - target) / 2, 0 * x, y - target),
        lambda x, y: (y @ q.A @ y / 2 - y @ B @ x, -B.T @ y, q.A @ y - B @ x),
    )
    return problem, q.x0, q.y0, solution


def relative(distance, x, x0):
    return distance / max(np.linalg.norm(x), np.linalg.norm(x - x0))


@pytest.mark.parametrize("returned", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("backend", "atol"),
    [
        ("aid", 2e-4),
        pytest.param("stable", 2e-4, marks=pytest.mark.slow),
        ("f2ba", 2e-3),
    ],
)
def test_functions_in_float32(backend, atol, returned):
    q = Quadratic()
    problem = in_float32(q.upper, q.lower, returned)
    result = minimize(problem, q.x0, q.y0, backend=backend)
    assert result.success
    assert_allclose(result.x, q.solution, atol=atol)


@pytest.mark.parametrize("backend", ["aid", "f2ba"])
@pytest.mark.slow
def test_ordinary_problems_are_solved(backend):
    n_cases, errors = N_CASES or 4, []
    for seed in range(n_cases):
        case = RandomProblem(seed, orders=0, far=0)
        exact = case.problem()
        problem = in_float32(exact.upper, exact.lower)
        result = minimize(problem, case.x0, case.y0, backend=backend)
        if result.success:
            errors.append(relative(case.error(result.x), result.x, case.x0))
    assert len(errors) >= 0.95 * n_cases
    assert max(errors) < ACCURACY


@pytest.mark.parametrize(
    ("backend", "level", "greatest"),
    [
        ("f2ba", "inner", 1e4),
        ("f2ba", "outer", 1e6),
        ("aid", "outer", 1e6),
        ("aid", "inner", 1e4),
        ("stable", "inner", 1e4),
        ("stable", "outer", 1e6),
    ],
)
@pytest.mark.slow
def test_a_success_is_accurate_at_any_condition_number(backend, level, greatest):
    conditions = np.geomspace(1, greatest, N_CASES or 5)
    solved, errors = [], []
    for seed, condition in enumerate(conditions):
        problem, x0, y0, solution = least_squares(seed, **{level: condition})
        result = minimize(problem, x0, y0, backend=backend)
        solved.append(result.success)
        errors.append(relative(np.linalg.norm(result.x - solution), result.x, x0))
    assert np.array(solved)[conditions < 20].all()
    assert np.array(errors)[solved].max() < ACCURACY


@pytest.mark.parametrize("backend", ["aid", "f2ba"])
def test_a_minimum_that_rounding_hides_is_reported(backend):
    problem, x0, y0, _ = least_squares(0, outer=1e10)
    result = minimize(problem, x0, y0, backend=backend)
    assert not result.success
    assert "Compute in float64" in result.message
    # The remedy for a flat minimum, whose place does not matter.
    assert minimize(problem, x0, y0, backend=backend, tol=1e-2).success


def test_values_that_rounding_has_made_equal_are_no_proof_of_a_minimum():
    """They are equal from x = 17 on, as they would be along a flat valley."""
    problem = in_float32(
        lambda x, y: (1 + np.exp(-y).sum(), 0 * x, -np.exp(-y)),
        lambda x, y: ((y - x) @ (y - x) / 2, x - y, y - x),
    )
    result = minimize(problem, [0.0], [0.0])
    assert not result.success
    assert "give a tol" in result.message
    assert minimize(problem, [0.0], [0.0], tol=1e-6).success


def test_a_start_at_the_inner_solution_is_not_taken_for_a_lack_of_convexity():
    """The slopes there are all rounding, and steepen in about one draw of forty."""
    for seed in range(120):
        q = Quadratic(seed=seed)
        problem, y0 = in_float32(q.upper, q.lower), q.response @ q.solution
        assert_allclose(minimize(problem, q.solution, y0, max_iter=0).y, y0, atol=1e-5)


@pytest.mark.slow
def test_f2ba_keeps_its_digits_from_one_step_to_the_next():
    errors = []
    for seed in range(5):
        q = Quadratic(seed=seed)
        result = minimize(in_float32(q.upper, q.lower), q.x0, q.y0, backend="f2ba")
        errors.append(np.linalg.norm(result.jac - q.hypergradient(result.x)))
    assert np.median(errors) < 2e-5


@pytest.mark.parametrize("backend", ["aid", "f2ba"])
@pytest.mark.parametrize("n_blocked", [1, 3])
def test_a_minimum_on_a_bound_is_a_success(backend, n_blocked):
    problem, x0, y0, solution = least_squares(0)
    low = np.where(np.arange(3) < n_blocked, solution + 0.5, -np.inf)
    bounds = [(each, None) for each in low]
    result = minimize(problem, x0, y0, backend=backend, bounds=bounds)
    assert result.success
    assert_allclose(result.x, np.maximum(solution, low), atol=ACCURACY)

"""minimize is right or says that it is not, whatever the units.

Set N_UNIT_CASES for more random problems, and pass -s to see the shares solved.
"""

import os

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import expit

from skbilevel import AGD, AID, F2BA, ITD, STABLE, BilevelProblem, StocBiO, minimize
from tests.optim.quadratic import Quadratic
from tests.optim.random_problem import RandomProblem

q = Quadratic()
N_CASES = int(os.environ.get("N_UNIT_CASES", "0"))


@pytest.mark.parametrize(
    ("backend", "seeds", "least_share"),
    [
        ("aid", range(40), 0.95),
        ("stable", range(12), 0.8),
        ("f2ba", range(40), 0.95),
        ("itd", range(5), 0.8),
        ("stocbio", range(5), 0.8),
    ],
)
@pytest.mark.slow
def test_random_problems_in_random_units(backend, seeds, least_share):
    seeds, errors = range(N_CASES) or seeds, {}
    for seed in seeds:
        case = RandomProblem(seed)
        result = minimize(case.problem(), case.x0, case.y0, backend=backend)
        if result.success:
            errors[seed] = case.error(result.x)
    print(f"\n{backend} solved {len(errors)} of {len(seeds)}")
    assert len(errors) >= least_share * len(seeds)
    assert [seed for seed, error in errors.items() if not error < 1e-3] == []


def through_identity(upper):
    """Return the problem of an upper function of y alone, where y is x."""
    return BilevelProblem(
        lambda x, y: (upper(y)[0], 0 * x, upper(y)[1]),
        lambda x, y: ((y - x) @ (y - x) / 2, x - y, y - x),
    )


def bent(share, unit, origin):
    """Return a problem with y = origin + unit * u, and its solution."""

    def upper(x, y):
        u = (y - origin) / unit
        return ((u - 1) @ (u - 1) + x @ x) / 2, x, (u - 1) / unit

    def lower(x, y):
        u = (y - origin) / unit
        value = u @ u / 2 + share * np.logaddexp(0, u).sum() - x @ u
        return value, -u, (u + share * expit(u) - x) / unit

    def slope(u):
        return u - 1 + (u + share * expit(u)) * (1 + share * expit(u) * expit(-u))

    u = brentq(slope, -5, 5, xtol=1e-14)
    return BilevelProblem(upper, lower), u + share * expit(u)


@pytest.mark.parametrize("backend", ["aid", "f2ba", "stable"])
@pytest.mark.parametrize("share", [0.02, 4.0])
@pytest.mark.parametrize(("unit", "origin"), [(1e-9, 0), (1e-6, 1), (1e9, 0)])
def test_differences_find_the_scale_of_y(backend, share, unit, origin):
    problem, solution = bent(share, unit, origin)
    result = minimize(problem, [0.0], [origin], backend=backend)
    assert result.success
    assert result.x == pytest.approx([solution], abs=1e-5)


def test_an_offset_that_leaves_y_too_few_digits_is_named():
    result = minimize(bent(4.0, 1e-6, 1e6)[0], [0.0], [1e6], max_iter=100)
    assert not result.success
    assert "offset" in result.message


def test_a_given_tol_bounds_the_gradient_in_the_problems_own_units():
    problem = through_identity(lambda y: (1e-8 * (y - 1) @ (y - 1), 2e-8 * (y - 1)))
    assert minimize(problem, [0.0], [0.0], tol=1e-6).n_iter == 0
    assert minimize(problem, [0.0], [0.0]).x == pytest.approx([1.0])


def in_unequal_units(ratio):
    """Return a problem whose solution is its two units, and those units."""
    units = np.array([ratio**-0.5, ratio**0.5])

    def upper(x, y):
        z = x / units - 1
        return z @ z / 2 + y @ y, z / units, 2 * y

    return BilevelProblem(upper, lambda x, y: (y @ y, 0 * x, 2 * y)), units


@pytest.mark.parametrize(("optimizer", "ratio"), [("lbfgs", 1e6), ("gd", 3)])
def test_a_variable_in_larger_units_is_found(optimizer, ratio):
    problem, units = in_unequal_units(ratio)
    result = minimize(problem, [0.0, 0.0], [0.0], optimizer=optimizer)
    assert result.success
    assert_allclose(result.x, units, rtol=1e-5)


@pytest.mark.parametrize("optimizer", ["lbfgs", "gd"])
def test_a_variable_in_units_that_are_out_of_reach_is_not_overlooked(optimizer):
    problem, units = in_unequal_units(1e12)
    result = minimize(problem, [0.0, 0.0], [0.0], optimizer=optimizer, max_iter=100)
    assert_allclose(result.x / units, [1, 0], atol=1e-2)
    assert not result.success


@pytest.mark.parametrize("backend", ["aid", "f2ba", "stable"])
def test_a_start_at_the_solution_succeeds(backend):
    result = minimize(q.problem(False), q.solution, q.y0, backend=backend)
    assert result.success
    assert_allclose(result.x, q.solution, atol=1e-5)


def test_an_infimum_that_is_not_attained_ends_the_run():
    problem = through_identity(lambda y: (1 + np.exp(-y).sum(), -np.exp(-y)))
    result = minimize(problem, [0.0], [0.0])
    assert result.success
    assert result.fun < 1 + 1e-8
    assert result.n_iter < 60


def test_a_wrong_gradient_is_no_success():
    problem = through_identity(lambda y: ((y - 1) @ (y - 1), 2 * (y - 2)))
    assert minimize(problem, [0.0], [0.0]).status == "stalled"


@pytest.mark.parametrize(
    "tol",
    [{}, {"tol": 1e-6}],
    ids=["default", "given"],
)
@pytest.mark.parametrize(
    ("short", "enough"),
    [
        (
            StocBiO(neumann_step=0.15, neumann_terms=2),
            StocBiO(neumann_step=0.3, neumann_terms=60),
        ),
        (ITD(inner_step=0.15, inner_steps=3), ITD(inner_step=0.3, inner_steps=60)),
        (F2BA(multiplier=30), F2BA(multiplier=1e7)),
        (STABLE(min_curvature=3), STABLE(min_curvature=0.1)),
    ],
    ids=["stocbio", "itd", "f2ba", "stable"],
)
@pytest.mark.slow
def test_constants_that_bias_the_hypergradient_are_reported(short, enough, tol):
    problem, options = q.problem(), {"optimizer": "gd", **tol}
    result = minimize(problem, q.x0, q.y0, backend=short, **options)
    assert np.abs(result.x - q.solution).max() > 1e-3
    assert (result.success, result.status) == (False, "inner")
    assert minimize(problem, q.x0, q.y0, backend=enough, **options).success


@pytest.mark.parametrize("backend", ["aid", "f2ba", "stable", "itd", "stocbio"])
def test_steps_come_back_from_beyond_a_barrier(backend):
    problem = BilevelProblem(
        lambda x, y: (
            (y - 0.1) @ (y - 0.1) - 1e-9 * np.log(x[0]),
            -1e-9 / x,
            2 * y - 0.2,
        ),
        lambda x, y: (y @ y / 2 + x @ y - np.log(y).sum(), y, y + x - 1 / y),
    )
    result = minimize(problem, [40.0], [20.0], backend=backend)
    assert result.success
    assert result.x == pytest.approx([9.9], rel=1e-4)


@pytest.mark.parametrize(
    "backend",
    ["aid", "f2ba", "itd", "stable", "stocbio", AID(inner=AGD(momentum="nesterov"))],
    ids=str,
)
def test_a_given_hessian_preconditions(backend):
    hard = Quadratic(n_y=30, condition=1e7)
    problem = hard.problem(False, hessian=lambda x, y: (hard.A, -hard.B))
    result = minimize(problem, hard.x0, hard.y0, backend=backend, max_iter=0)
    assert_allclose(result.y, hard.response @ hard.x0, atol=1e-7)
    assert_allclose(result.jac, hard.hypergradient(hard.x0), rtol=1e-4)
    assert result.oracle_calls["lower_gradient"] < 1000

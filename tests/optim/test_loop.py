import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

from skbilevel import AGD, AID, BilevelProblem, minimize
from tests.optim.quadratic import Quadratic

q = Quadratic()


def test_converges_to_the_closed_form():
    x0, y0 = q.x0.copy(), q.y0.copy()
    result = minimize(q.problem(), x0, y0)
    assert result.success
    assert_allclose(result.x, q.solution, atol=1e-5)
    assert_allclose(result.y, q.response @ q.solution, atol=1e-5)
    assert result.fun == pytest.approx(q.upper(q.solution, q.response @ q.solution)[0])
    assert len(result.history["fun"]) == result.n_iter + 1
    assert_array_equal(x0, q.x0)
    assert_array_equal(y0, q.y0)


def test_counts_every_call_by_kind():
    counts = dict.fromkeys(["upper_gradient", "lower_gradient", "hvp", "cross"], 0)

    def counting(kind, function):
        def counted(*arguments):
            counts[kind] += 1
            return function(*arguments)

        return counted

    plain = q.problem()
    problem = BilevelProblem(
        counting("upper_gradient", plain.upper),
        counting("lower_gradient", plain.lower),
        hvp=counting("hvp", plain.hvp),
        cross=counting("cross", plain.cross),
    )
    calls = minimize(problem, q.x0, q.y0).oracle_calls
    assert {kind: count for kind, count in calls.items() if count} == counts


@pytest.mark.parametrize("as_object", [False, True])
def test_bounds_match_scipy(as_object):
    low = q.solution[0] + 0.3
    pairs = [(low, None), (None, None), (None, q.solution[2] + 5)]
    bounds = optimize.Bounds([low, -np.inf, -np.inf], [np.inf, np.inf, pairs[2][1]])
    expected = optimize.minimize(
        lambda x: q.upper(x, q.response @ x)[0], q.x0, bounds=pairs, tol=1e-14
    )
    result = minimize(q.problem(), q.x0, q.y0, bounds=bounds if as_object else pairs)
    assert result.success
    assert_allclose(result.x, expected.x, atol=1e-5)
    assert_array_equal(result.at_bound, [-1, 0, 0])
    assert "1 of 3 variables ended at a bound" in result.message


def test_says_when_it_falls_short():
    result = minimize(q.problem(), q.x0, q.y0, max_iter=2)
    assert (result.success, result.status, result.n_iter) == (False, "max_iter", 2)
    hard = Quadratic(n_y=100, condition=1e6)
    backend = AID(inner=AGD(max_iter=2))
    result = minimize(hard.problem(), hard.x0, hard.y0, backend=backend, tol=1e3)
    assert (result.success, result.status) == (False, "inner")


def test_callbacks_take_both_of_scipys_forms():
    xs = []
    result = minimize(q.problem(), q.x0, q.y0, callback=xs.append)
    assert len(xs) == result.n_iter

    def stop(intermediate_result):
        if intermediate_result.n_iter == 2:
            raise StopIteration

    stopped = minimize(q.problem(), q.x0, q.y0, callback=stop)
    assert (stopped.success, stopped.status) == (False, "stopped")
    assert_array_equal(stopped.x, xs[1])


@pytest.mark.parametrize(
    ("lower", "message"),
    [
        (lambda x, y: (0.0, x, y[:2]), r"lower returned a grad_y of shape \(2,\)"),
        (lambda x, y: (y, x, y), "lower returned a value of shape"),
        (lambda x, y: (0.0, x, y * np.nan), "lower returned NaN"),
        (lambda x, y: 1.0, r"lower must return \(value"),
        (lambda x, y: (-y @ y, 0 * x, -2 * y), "not strongly convex"),
        (lambda x, y: (y.sum(), 0 * x, np.ones(5)), "not strongly convex"),
    ],
)
@pytest.mark.parametrize("backend", ["aid", "f2ba"])
def test_names_what_is_wrong_with_a_function(lower, message, backend):
    with pytest.raises(ValueError, match=message):
        minimize(BilevelProblem(q.upper, lower), q.x0, q.y0, backend=backend)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"backend": "aide"}, "backend='aide'"),
        ({"optimizer": "newton"}, "optimizer='newton'"),
        ({"bounds": [(0, 1), (0, 1)]}, "each of the 3 entries"),
        ({"bounds": [(1, 0)] * 3}, "min <= max"),
        ({"tol": -1}, "tol"),
        ({"max_iter": 2.5}, "max_iter"),
    ],
)
def test_refuses_bad_options(options, named):
    with pytest.raises(ValueError, match=named):
        minimize(q.problem(), q.x0, q.y0, **options)

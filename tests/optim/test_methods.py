"""Every combination, with default settings."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

from skbilevel import (
    F2BA,
    ITD,
    NEON,
    STABLE,
    Accelerated,
    BilevelProblem,
    StocBiO,
    check_hypergradient,
    minimize,
)
from tests.optim.quadratic import Quadratic

BACKENDS = ["aid", "f2ba", "itd", "stable", "stocbio"]
OPTIMIZERS = ["lbfgs", "gd", "accelerated", "adam"]
METHODS = [
    {"backend": backend, "optimizer": optimizer}
    for backend, optimizer in product(BACKENDS, OPTIMIZERS)
    if optimizer != "lbfgs" or backend not in {"stable", "stocbio"}
]
# Each backend and each optimizer is also in a pair that takes far fewer evaluations.
SLOW = {
    *product(["itd", "stocbio"], ["accelerated", "adam"]),
    *product(["f2ba", "stable"], ["adam"]),
    ("itd", "gd"),
}
every_method = pytest.mark.parametrize(
    "method",
    [
        pytest.param(m, marks=pytest.mark.slow if tuple(m.values()) in SLOW else ())
        for m in METHODS
    ],
    ids=lambda m: "-".join(m.values()),
)
q = Quadratic()


def wells(x):
    """Return a function with a saddle at 0, and minima of 0 where |x0| = |x1| = 1."""
    value = ((x[:2] ** 2 - 1) ** 2).sum() / 4 + 3 * x[2] ** 2
    return value, np.append(x[:2] ** 3 - x[:2], 6 * x[2])


WELLS = BilevelProblem(
    lambda x, y: (wells(y)[0], 0 * x, wells(y)[1]),
    lambda x, y: ((y - x) @ (y - x), 2 * (x - y), 2 * (y - x)),
)
MINIMAX = BilevelProblem.minimax(
    lambda x, y: (
        wells(x)[0] - (y - x) @ (y - x),
        wells(x)[1] + 2 * (y - x),
        2 * (x - y),
    )
)


def rows_problem(n=2000):
    """Return a mean of noisy quadratics that can draw batches, and its solution."""
    rng = np.random.default_rng(0)
    shifts, centres = rng.normal(size=(2, n, 5))

    def on(rows, **options):
        shift, centre = shifts[rows].mean(0), q.c + centres[rows].mean(0)

        def lower(x, y):
            value, grad_x, grad_y = q.lower(x, y)
            return value + shift @ y, grad_x, grad_y + shift

        def upper(x, y):
            return (y - centre) @ (y - centre) / 2 + x @ x / 20, x / 10, y - centre

        return BilevelProblem(upper, lower, **options)

    target = q.c + centres.mean(0) + np.linalg.solve(q.A, shifts.mean(0))
    problem = on(
        slice(n), sample=lambda rng, size: on(rng.choice(n, size)), n_samples=n
    )
    return problem, np.linalg.solve(q.hessian, q.response.T @ target)


@every_method
def test_converges_to_the_closed_form(method):
    result = minimize(q.problem(), q.x0, q.y0, **method)
    assert result.success
    assert_allclose(result.x, q.solution, atol=1e-4)


@every_method
def test_stays_within_bounds(method):
    bounds, xs = [(q.solution[0] + 0.3, None), (None, None), (None, None)], []
    expected = optimize.minimize(
        lambda x: q.upper(x, q.response @ x)[0], q.x0, bounds=bounds, tol=1e-14
    )
    result = minimize(
        q.problem(), q.x0, q.y0, bounds=bounds, callback=xs.append, **method
    )
    assert result.success
    assert min(x[0] for x in xs) == bounds[0][0]
    assert_allclose(result.x, expected.x, atol=1e-4)


@every_method
@pytest.mark.parametrize(
    "problem",
    [WELLS, pytest.param(MINIMAX, marks=pytest.mark.slow)],
    ids=["bilevel", "minimax"],
)
def test_only_an_escape_leaves_a_strict_saddle(problem, method):
    start = np.zeros(3)
    assert_array_equal(minimize(problem, start, start, **method).x, start)
    for escape in ("perturb", "neon"):
        result = minimize(
            problem, start, start, escape=escape, random_state=0, **method
        )
        assert result.success
        assert result.n_escapes >= 1
        assert_allclose(np.abs(result.x), [1, 1, 0], atol=1e-4)


@pytest.mark.parametrize("escape", ["perturb", "neon"])
def test_leaves_a_saddle_that_lies_on_a_bound(escape):
    options = {"escape": escape, "bounds": [(0, None)] * 3, "random_state": 0}
    result = minimize(WELLS, np.zeros(3), np.zeros(3), **options)
    assert_allclose(result.x, [1, 1, 0], atol=1e-4)


def test_neon_reports_whether_it_found_negative_curvature():
    start, options = np.zeros(3), {"escape": "neon", "random_state": 0}
    assert minimize(WELLS, start, start, **options).negative_curvature is True
    assert minimize(q.problem(), q.x0, q.y0, **options).negative_curvature is False
    assert minimize(WELLS, start, start).negative_curvature is None


@pytest.mark.parametrize("backend", ["stable", "stocbio"])
@pytest.mark.slow
def test_mini_batches_converge_repeatably(backend):
    problem, solution = rows_problem()
    first, again, other = (
        minimize(problem, q.x0, q.y0, backend=backend, random_state=seed)
        for seed in (0, 0, 1)
    )
    assert first.success
    assert first.history["sampled_rows"][-1] > 0
    assert_allclose(first.x, solution, atol=1e-4)
    assert first.history["fun"] == again.history["fun"] != other.history["fun"]


@pytest.mark.parametrize(
    "kind", [STABLE, pytest.param(StocBiO, marks=pytest.mark.slow)]
)
def test_a_fixed_batch_gets_close_and_claims_no_success(kind):
    problem, solution = rows_problem()
    options = {"backend": kind(batch_size=500), "max_iter": 150, "random_state": 0}
    result = minimize(problem, q.x0, q.y0, **options)
    assert not result.success
    assert "mini-batches" in result.message
    assert_allclose(result.x, solution, atol=0.15)


@pytest.mark.parametrize("backend", BACKENDS)
def test_minimax_needs_one_inner_solve_and_nothing_else(backend):
    calls = minimize(
        MINIMAX, np.full(3, 0.5), np.zeros(3), backend=backend
    ).oracle_calls
    assert [kind for kind, count in calls.items() if count] == ["lower_gradient"]


@pytest.mark.parametrize("backend", BACKENDS)
def test_variables_may_be_matrices(backend):
    goal = np.arange(6.0).reshape(2, 3)
    problem = BilevelProblem(
        lambda x, y: (((y - goal.T) ** 2).sum(), 0 * x, 2 * (y - goal.T)),
        lambda x, y: (((y - x.T) ** 2).sum(), 2 * (x - y.T), 2 * (y - x.T)),
    )
    result = minimize(problem, np.ones((2, 3)), np.ones((3, 2)), backend=backend)
    assert_allclose(result.x, goal, atol=1e-4)


@pytest.mark.parametrize("start", [0.0, 1.0])
@pytest.mark.parametrize("backend", BACKENDS)
def test_an_indefinite_lower_problem_is_named(backend, start):
    signs = np.array([1.0, -1.0])
    problem = BilevelProblem(
        lambda x, y: (y[1], 0 * x, np.array([0.0, 1.0])),
        lambda x, y: (signs @ (y - x) ** 2 / 2, signs * (x - y), signs * (y - x)),
    )
    with pytest.raises(ValueError, match="not strongly convex"):
        minimize(problem, np.zeros(2), np.full(2, start), backend=backend)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"backend": "stable", "optimizer": "lbfgs"}, "compares values"),
        (lambda: {"backend": StocBiO(batch_size=5)}, "cannot draw batches"),
        (lambda: {"backend": StocBiO(upper_batch_size=5)}, "needs batch_size"),
        (lambda: {"backend": ITD(inner_steps=lambda t: 0)}, r"inner_steps\(0\)"),
        (lambda: {"escape": "jump"}, "escape='jump'"),
        (lambda: {"escape": NEON(step=1)}, "radius, n_steps, decrease too"),
        (lambda: {"optimizer": Accelerated(epoch=3)}, "restart_distance too"),
        (lambda: {"backend": ITD(inner_step=3)}, "inner_steps too"),
        (lambda: {"backend": F2BA(multiplier=0)}, "multiplier"),
        (lambda: {"random_state": "a"}, "random_state"),
    ],
)
def test_refuses_what_makes_no_sense(options, message):
    with pytest.raises(ValueError, match=message):
        minimize(q.problem(), q.x0, q.y0, **options())


def test_stable_refuses_a_large_problem_before_any_call():
    def never(x, y):
        raise AssertionError("called")

    with pytest.raises(ValueError, match=r"at most 2000.*'aid', 'f2ba'"):
        minimize(BilevelProblem(never, never), [0.0], np.zeros(2001), backend="stable")


def test_check_hypergradient_tells_right_from_wrong():
    assert check_hypergradient(q.problem(), q.x0, q.y0) < 1e-6
    assert check_hypergradient(MINIMAX, np.full(3, 0.5), np.zeros(3)) < 1e-6
    wrong = BilevelProblem(q.upper, q.lower, cross=lambda x, y, v: q.B.T @ v)
    assert check_hypergradient(wrong, q.x0, q.y0) > 0.1
    assert check_hypergradient(wrong, q.x0, q.y0, backend="f2ba") < 1e-5


def test_stable_takes_whole_second_derivatives_where_they_are_given():
    problem = q.problem(hessian=lambda x, y: (q.A, -q.B))
    result = minimize(problem, q.x0, q.y0, backend="stable")
    assert_allclose(result.x, q.solution, atol=1e-4)
    assert result.oracle_calls["hvp"] == 0 < result.oracle_calls["hessian"]


@pytest.mark.parametrize("backend", ["itd", "stocbio"])
def test_one_high_curvature_direction_that_power_iteration_misses(backend):
    curvatures = np.append(np.ones(5000), 2.2)

    def upper(x, y):
        return 0.5 * y[-1] ** 2, 0 * x, np.append(np.zeros(5000), y[-1])

    def lower(x, y):
        gradient = curvatures * (y - x)
        return 0.5 * gradient @ (y - x), -gradient.sum(keepdims=True), gradient

    problem = BilevelProblem(upper, lower)
    result = minimize(problem, [3.0], np.full(5001, 3.0), backend=backend, max_iter=0)
    assert result.jac == pytest.approx([3.0], rel=1e-5)


def test_default_stable_descends_while_distilling_rows():
    rng = np.random.default_rng(3)
    X = rng.normal(size=(100, 5))
    targets = X @ rng.normal(0, 0.3, (5, 2))

    def upper(rows, coef):
        errors = X @ coef - targets
        return (errors**2).mean(), 0 * rows, X.T @ errors / 100

    def lower(rows, coef):
        errors = rows @ coef - np.eye(2)
        value = (errors**2).sum() / 2 + 0.005 * (coef**2).sum()
        return value, errors @ coef.T, rows.T @ errors + 0.01 * coef

    start = rng.normal(size=(2, 5)), np.zeros((5, 2))
    problem = BilevelProblem(upper, lower)
    values = minimize(problem, *start, backend="stable", max_iter=100).history["fun"]
    assert max(values) == values[0] > 10 * values[-1]


@pytest.mark.parametrize("kind", [STABLE, StocBiO])
def test_a_fixed_batch_reads_all_the_rows_only_at_the_start(kind):
    def on(scale, **options):  # batches whose curvatures differ a hundredfold
        def lower(x, y):
            return tuple(scale * each for each in q.lower(x, y))

        return BilevelProblem(q.upper, lower, **options)

    def lower(x, y):
        counts[-1] += 1
        return q.lower(x, y)

    def sample(rng, size):
        return on(rng.choice([0.02, 1.98]))

    counts, problem = [], BilevelProblem(q.upper, lower, sample=sample, n_samples=100)
    for n_steps in (1, 20):
        counts.append(0)
        options = {"backend": kind(batch_size=20), "random_state": 0}
        minimize(problem, q.x0, q.y0, max_iter=n_steps, **options)
    assert counts[0] == counts[1] > 0

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import load_breast_cancer, load_wine
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import StandardScaler

from skbilevel import AGD, AID, F2BA, BilevelProblem, BilevelSearchCV
from skbilevel.optim.adaptive import Geometry
from tests.optim.quadratic import Quadratic

every_rule = pytest.mark.parametrize(
    "solver", [AGD(), AGD(momentum="nesterov")], ids=str
)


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


@every_rule
@pytest.mark.slow
def test_iterations_grow_as_the_root_of_the_condition_number(solver):
    conditions, counts = [1e2, 1e3, 1e4], []
    for condition in conditions:
        q = Quadratic(n_y=500, condition=condition)
        solution = solve(solver, q.lower, q.x0, q.y0)
        assert solution.converged
        assert_allclose(solution.point.y, q.response @ q.x0, atol=1e-6)
        counts.append(solution.n_iter)
    exponent = np.polyfit(np.log(conditions), np.log(counts), 1)[0]
    assert 0.4 < exponent < 0.6


@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
@every_rule
def test_backtracks_from_far_out_on_a_flat_function(solver, scale):
    def lower(x, y):
        root = np.sqrt(1 + (y - x) ** 2)
        gradient = scale * ((y - x) / root + 1e-4 * (y - x))
        return scale * (root + 5e-5 * (y - x) ** 2).sum(), -gradient, gradient

    x = np.array([1.0, -2.0])
    solution = solve(solver, lower, x, np.array([300.0, -50.0]))
    assert solution.converged
    assert_allclose(solution.point.y, x, atol=1e-8)


def test_nesterovs_rule_takes_gradient_steps_from_extrapolated_points():
    q, solver = Quadratic(n_y=50, condition=100), AGD(momentum="nesterov")
    points = [q.y0]
    for count in (1, 2, 3):
        points.append(
            solve(replace(solver, n_steps=count), q.lower, q.x0, q.y0).point.y
        )
    gradients = np.transpose([q.lower(q.x0, y)[2] for y in points[:3]])
    steps = np.linalg.lstsq(gradients, -np.diff(points, axis=0).T, rcond=None)[0]
    # The first momentum is zero, so unlike conjugate gradients it forgets that step.
    assert_allclose(steps[0, 1:], 0, atol=1e-12)
    assert 0 < steps[1, 2] < steps[1, 1] / 2
    assert (np.diag(steps) > 0).all()


@pytest.mark.parametrize("backend", [AID, F2BA])
@pytest.mark.parametrize("load", [load_breast_cancer, load_wine])
def test_a_search_by_nesterovs_rule_ends_at_the_same_score(load, backend):
    X, y = load(return_X_y=True)
    default, other = (
        BilevelSearchCV(LogisticRegression(), backend=backend(inner=inner))
        .fit(StandardScaler().fit_transform(X), y)
        .best_score_
        for inner in (AGD(), AGD(momentum="nesterov"))
    )
    assert other == pytest.approx(default, rel=1e-4)


def test_reports_running_out_of_steps():
    q = Quadratic(n_y=50, condition=1e4)
    assert not solve(AGD(max_iter=5), q.lower, q.x0, q.y0).converged


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ({"step": -1, "n_steps": 1}, "step must be a positive number"),
        ({"step": 0.1}, "needs n_steps"),
        ({"momentum": 0.5}, "needs step"),
        ({"momentum": "polyak"}, "or 'nesterov'"),
        ({"momentum": "nesterov", "step": 0.1, "n_steps": 1}, "with no step"),
        ({"max_iter": 1.5}, "max_iter must be an integer"),
    ],
)
def test_refuses_bad_settings(settings, named):
    with pytest.raises(ValueError, match=named):
        AGD(**settings)

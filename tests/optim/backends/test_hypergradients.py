import numpy as np
import pytest
from numpy.testing import assert_allclose

from skbilevel import F2BA, BilevelProblem, minimize
from skbilevel.optim.point import Point
from tests.optim.quadratic import Quadratic


@pytest.mark.parametrize(
    ("backend", "second_order", "rtol"),
    [("aid", True, 1e-9), ("aid", False, 1e-8), ("f2ba", False, 1e-5)],
)
def test_hypergradient_matches_the_closed_form(backend, second_order, rtol):
    q = Quadratic(n_y=20, condition=100)
    result = minimize(q.problem(second_order), q.x0, q.y0, backend=backend, max_iter=0)
    assert_allclose(result.jac, q.hypergradient(q.x0), rtol=rtol)


def test_f2ba_asks_for_no_second_order_product(monkeypatch):
    def forbidden(*arguments):
        raise AssertionError("a second-order product")

    monkeypatch.setattr(Point, "hvp", forbidden)
    monkeypatch.setattr(Point, "cross", forbidden)
    q = Quadratic()
    problem = BilevelProblem(q.upper, q.lower, hvp=forbidden, cross=forbidden)
    result = minimize(problem, q.x0, q.y0, backend="f2ba")
    assert_allclose(result.x, q.solution, atol=1e-4)
    with pytest.raises(AssertionError, match="second-order"):
        minimize(problem, q.x0, q.y0, backend="aid")


def test_f2ba_error_falls_as_the_inverse_of_the_multiplier():
    q, errors = Quadratic(), []
    for multiplier in (1e2, 1e3, 1e4):
        backend = F2BA(multiplier=multiplier)
        result = minimize(q.problem(False), q.x0, q.y0, backend=backend, max_iter=0)
        errors.append(np.linalg.norm(result.jac - q.hypergradient(q.x0)))
    assert_allclose(np.divide(errors[:-1], errors[1:]), 10, rtol=0.02)

"""A test of a problem's derivatives."""

import numpy as np
from numpy.typing import ArrayLike

from skbilevel.optim.arrays import dot, magnitude, norm
from skbilevel.optim.backends.base import Backend
from skbilevel.optim.callables import as_variable
from skbilevel.optim.loop import minimize
from skbilevel.optim.problem import Problem
from skbilevel.optim.settings import Seed, check_number, make_rng

# Each direction costs two inner solves, and an error in any entry of the hypergradient
# shows in almost every random direction.
_MAX_DIRECTIONS = 20


def check_hypergradient(
    problem: Problem,
    x: ArrayLike,
    y0: ArrayLike,
    *,
    backend: str | Backend = "aid",
    step: float = 1e-5,
    random_state: Seed = 0,
) -> float:
    """Compare a backend's hypergradient with central differences of the objective.

    Parameters
    ----------
    problem : BilevelProblem
        The problem to test.
    x : array-like
        Where to test. Choose a point that is not stationary.
    y0 : array-like
        Where the inner solves start.
    backend : str or a configured backend, default="aid"
        As in `minimize`. ``"aid"`` uses ``hvp`` and ``cross``; ``"f2ba"`` does not,
        so if it alone passes, the fault is in those.
    step : float, default=1e-5
        The differences' step, relative to the length of x (taken as at least 1).
    random_state : int, Generator, RandomState or None, default=0
        Draws the directions: 20 orthogonal ones, or a whole basis of a shorter x.

    Returns
    -------
    float
        The relative error. Right derivatives give about 1e-5 or less.

    Examples
    --------
    >>> from skbilevel import BilevelProblem, check_hypergradient
    >>> def upper(x, y):
    ...     return (y**2).sum(), 0 * x, y  # grad_y should be 2 * y
    >>> def lower(x, y):
    ...     return ((y - x) ** 2).sum(), 2 * (x - y), 2 * (y - x)
    >>> round(check_hypergradient(BilevelProblem(upper, lower), [1.0], [0.0]), 3)
    0.5
    """
    check_number("step", step, optional=False)
    centre, rng = as_variable("x", x), make_rng(random_state)
    result = minimize(
        problem, centre, y0, backend=backend, max_iter=0, random_state=rng
    )
    draws = rng.standard_normal((centre.size, min(centre.size, _MAX_DIRECTIONS)))
    length = step * magnitude(centre)
    claimed, measured = [], []
    for direction in np.linalg.qr(draws)[0].T.reshape(-1, *centre.shape):
        ahead, behind = (
            minimize(problem, point, result.y, backend="f2ba", max_iter=0).fun
            for point in (centre + length * direction, centre - length * direction)
        )
        claimed.append(dot(result.jac, direction))
        measured.append((ahead - behind) / (2 * length))
    scale = max(norm(np.array(claimed)), norm(np.array(measured)))
    return norm(np.subtract(claimed, measured)) / (scale or 1.0)

"""With its constants given, each method takes the steps that its paper prints."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skbilevel import (
    AGD,
    AID,
    F2BA,
    ITD,
    NEON,
    STABLE,
    Accelerated,
    Adam,
    BilevelProblem,
    GradientDescent,
    Perturb,
    StocBiO,
    check_hypergradient,
    minimize,
)
from skbilevel.optim.escapes import neon, perturb
from tests.optim.coupled import Coupled

q = Coupled()
ETA, TAU, MULTIPLIER = 0.1, 0.15, 50
NOISE = np.array([0.3, -0.2, 0.1])


@pytest.fixture(autouse=True)
def _fixed_noise(monkeypatch):
    for module in (perturb, neon):
        monkeypatch.setattr(module, "draw_from_ball", lambda rng, x, r: r * NOISE)


def iterates(problem, n_steps, x0=q.x0, y0=q.y0, tol=0, **options):
    xs = []
    minimize(problem, x0, y0, max_iter=n_steps, tol=tol, callback=xs.append, **options)
    return np.array(xs)


def nesterov(gradient, z, step, momentum=0.0, n_steps=4):
    ahead = z
    for _ in range(n_steps):
        z, previous = ahead - step * gradient(ahead), z
        ahead = z + momentum * (z - previous)
    return z


def test_the_problem_has_the_derivatives_that_it_claims():
    assert check_hypergradient(q.problem(), q.x0, q.y0) < 1e-7


def aid(momentum=0.0, n_steps=4):
    """Return Huang et al.'s lines 5 to 9, and their first state."""

    def estimate(x, state, count=4):
        y = nesterov(lambda y: q.lower(x, y)[2], state[0], TAU, momentum, count)
        v, (_, f_x, f_y), (hessian, cross) = state[1], q.upper(x, y), q.hessian(x, y)
        p = r = f_y - hessian @ v
        for _ in range(2):
            a = r @ r / (p @ hessian @ p)
            v, new = v + a * p, r - a * hessian @ p
            p, r = new + new @ new / (r @ r) * p, new
        return f_x - cross.T @ v, (y, v)

    backend = AID(inner=AGD(step=TAU, momentum=momentum, n_steps=n_steps), cg_steps=2)
    return backend, estimate, (q.y0, np.zeros(5))


def f2ba(momentum=0.0, n_steps=4):
    """Return Chen, Ma and Zhang's lines 3 to 9, and their first state."""

    def estimate(x, state, count=4):
        def penalized(y):
            return q.upper(x, y)[2] + MULTIPLIER * q.lower(x, y)[2]

        z = nesterov(lambda z: q.lower(x, z)[2], state[0], TAU, momentum, count)
        y = nesterov(penalized, state[1], 0.0029, 0.98 * momentum, count)
        difference = q.lower(x, y)[1] - q.lower(x, z)[1]
        return q.upper(x, y)[1] + MULTIPLIER * difference, (z, y)

    backend = F2BA(
        multiplier=MULTIPLIER,
        inner=AGD(step=TAU, momentum=momentum, n_steps=n_steps),
        penalized=AGD(step=0.0029, momentum=0.98 * momentum, n_steps=n_steps),
    )
    return backend, estimate, (q.y0, q.y0)


def itd(momentum=0.0, n_steps=4):
    """Return forward-mode differentiation of the inner steps."""

    def estimate(x, y, count=4):
        jacobian = np.zeros((5, 3))
        for _ in range(count):
            hessian, cross = q.hessian(x, y)
            jacobian = jacobian - TAU * (hessian @ jacobian + cross)
            y = y - TAU * q.lower(x, y)[2]
        _, f_x, f_y = q.upper(x, y)
        return f_x + jacobian.T @ f_y, y

    return ITD(inner_step=TAU, inner_steps=n_steps), estimate, q.y0


def saddle_function(x, y):
    value, grad_x, grad_y = q.lower(x, y)
    return x @ x / 2 - value, x - grad_x, -grad_y


def gdmax(momentum=0.0, n_steps=4):
    def estimate(x, y, count=4):
        y = nesterov(lambda y: -saddle_function(x, y)[2], y, TAU, momentum, count)
        return saddle_function(x, y)[1], y

    return AID(inner=AGD(step=TAU, momentum=momentum, n_steps=n_steps)), estimate, q.y0


def problem_for(method):
    return BilevelProblem.minimax(saddle_function) if method is gdmax else q.problem()


@pytest.mark.parametrize("n_steps", [4, lambda t: 7 - t], ids=["fixed", "changing"])
@pytest.mark.parametrize("method", [aid, f2ba, itd, gdmax])
def test_gradient_descent(method, n_steps):
    backend, estimate, state = method(n_steps=n_steps)
    x, expected = q.x0, []
    for t in range(6):
        gradient, state = estimate(x, state, n_steps(t) if callable(n_steps) else 4)
        x = x - ETA * gradient
        expected.append(x)
    options = {"backend": backend, "optimizer": GradientDescent(step=ETA)}
    assert_allclose(iterates(problem_for(method), 6, **options), expected, rtol=1e-9)


@pytest.mark.parametrize("method", [aid, f2ba, gdmax])
def test_perturbed_gradient_descent(method):
    backend, estimate, state = method()
    x, expected, last, tol = q.x0, [], 0, 100.0
    for k in range(8):
        gradient, state = estimate(x, state)
        if np.linalg.norm(gradient) <= tol and k - last > 3:
            x, last = x - ETA * 0.5 * NOISE, k
        x = x - ETA * gradient
        expected.append(x)
    options = {
        "optimizer": GradientDescent(step=ETA),
        "escape": Perturb(radius=0.5, wait=3),
    }
    found = iterates(problem_for(method), 8, tol=tol, backend=backend, **options)
    assert last == 4
    assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.parametrize("radius", [0, 0.01])
@pytest.mark.parametrize("method", [aid, f2ba, gdmax])
def test_restarted_acceleration_and_its_averaged_output(method, radius):
    backend, estimate, cold = method(momentum=0.3, n_steps=9)
    estimate = partial(estimate, count=9)
    theta, limit, epoch = 0.2, 0.3, 8
    xs, ws, visited, restarts = [q.x0, q.x0], [], [], 0
    state = estimate(q.x0, cold)[1]
    while len(ws) < epoch:
        assert len(visited) < 400
        ws.append(xs[-1] + (1 - theta) * (xs[-1] - xs[-2]))
        visited.append(ws[-1])
        gradient, state = estimate(ws[-1], state)
        xs.append(ws[-1] - ETA * gradient)
        moves = np.linalg.norm(np.diff(xs[1:], axis=0), axis=1)
        if len(ws) * moves @ moves > limit**2:
            xs, ws, restarts = [xs[-1] + radius * NOISE] * 2, [], restarts + 1
            state = estimate(xs[-1], cold)[1]
    output = np.mean(ws[: epoch // 2 + moves[epoch // 2 :].argmin() + 1], axis=0)

    optimizer = Accelerated(
        step=ETA, damping=theta, restart_distance=limit, epoch=epoch
    )
    escape = Perturb(radius=radius) if radius else None
    options = {"backend": backend, "optimizer": optimizer, "escape": escape}
    assert restarts > 1
    assert_allclose(
        iterates(problem_for(method), 500, **options), [*visited[1:], output], rtol=1e-8
    )
    # The run ends with that epoch, even where it has met tol.
    result = minimize(problem_for(method), q.x0, q.y0, tol=100, **options)
    assert_allclose(result.x, output, rtol=1e-8)
    assert result.n_iter == len(visited)


def test_adam():
    x, mean, square, expected = q.x0, 0, 0, []
    for k in range(1, 6):
        gradient = q.solve(x)[1]
        mean, square = 0.9 * mean + 0.1 * gradient, 0.999 * square + 0.001 * gradient**2
        x = x - ETA * mean / (1 - 0.9**k) / (np.sqrt(square / (1 - 0.999**k)) + 1e-8)
        expected.append(x)
    found = iterates(q.problem(), 5, optimizer=Adam(step=ETA, epsilon=1e-8))
    assert_allclose(found, expected, rtol=1e-7)


class Batches:
    """Draws batch number 1, 2 and so on, and notes their sizes."""

    def __init__(self):
        self.sizes = []

    def __call__(self, rng=None, size=None):
        self.sizes.append(size)
        return Coupled(batch=len(self.sizes)).problem()


def test_stable():
    draw, eye, floor, cap, tau = Batches(), np.eye(5), 1.6, 2.0, 0.3
    x, y, expected, clipped = q.x0, q.y0, [], []
    h_yy = h_xy = before = None
    for k in range(6):
        phi, xi = draw(), draw()

        def blocks(x, y, phi=phi):
            return (np.array([f(x, y, e) for e in eye]).T for f in (phi.hvp, phi.cross))

        new_yy, new_xy = blocks(x, y)
        if before:
            old_yy, old_xy = blocks(*before)
            new_yy = (1 - tau) * (h_yy - old_yy) + new_yy
            new_xy = (1 - tau) * (h_xy - old_xy) + new_xy
        values, vectors = np.linalg.eigh(new_yy)
        h_yy = vectors * np.maximum(values, floor) @ vectors.T
        left, singular, right = np.linalg.svd(new_xy, full_matrices=False)
        h_xy = left * np.minimum(singular, cap) @ right
        clipped.append((values.min() < floor, singular.max() > cap))
        _, f_x, f_y = xi.upper(x, y)
        step = ETA / np.sqrt(k + 1)
        new = np.clip(
            x - step * (f_x - h_xy @ np.linalg.solve(h_yy, f_y)), q.x0 - 0.1, q.x0 + 0.1
        )
        correction = np.linalg.solve(h_yy, h_xy.T @ (new - x))
        before, x, y = (x, y), new, y - TAU * phi.lower(x, y)[2] - correction
        expected.append(x)

    backend = STABLE(
        batch_size=1,
        inner_step=TAU,
        forgetting=tau,
        min_curvature=floor,
        max_cross_norm=cap,
    )
    optimizer = GradientDescent(step=lambda k: ETA / np.sqrt(k + 1))
    problem = q.problem(sample=Batches(), n_samples=100)
    bounds = [(x - 0.1, x + 0.1) for x in q.x0]
    assert np.abs(x - q.x0).max() == pytest.approx(0.1)
    assert np.any(clipped, axis=0).all()
    found = iterates(problem, 6, backend=backend, optimizer=optimizer, bounds=bounds)
    assert_allclose(found, expected, rtol=1e-8)


def test_stocbio():
    draw, x, y, expected = Batches(), q.x0, q.y0, []
    for t in range(5):
        for _ in range(3 + t):
            y = y - TAU * draw(size=1).lower(x, y)[2]
        _, f_x, term = draw(size=2).upper(x, y)
        v = 0.12 * term
        for j in (4, 3, 2, 1):
            term = term - 0.12 * draw(size=10 * j).hvp(x, y, term)
            v = v + 0.12 * term
        x = x - ETA * (f_x - draw(size=3).cross(x, y, v))
        expected.append(x)
    backend = StocBiO(
        batch_size=1,
        upper_batch_size=2,
        cross_batch_size=3,
        hessian_batch_size=lambda j: 10 * j,
        inner_step=TAU,
        inner_steps=lambda t: 3 + t,
        neumann_step=0.12,
        neumann_terms=4,
    )
    problem = q.problem(sample=(drawn := Batches()), n_samples=100)
    found = iterates(problem, 5, backend=backend, optimizer=GradientDescent(step=ETA))
    assert_allclose(found, expected, rtol=1e-9)
    assert drawn.sizes[: len(draw.sizes)] == draw.sizes


class Saddle(Coupled):
    """Has a direction of negative curvature at x0, where its gradient is not zero."""

    def upper(self, x, y):
        value, in_x, in_y = super().upper(x, y)
        bend = np.array([0.0, -3.0, 0.0]) * (x - self.x0)
        return value + bend @ (x - self.x0) / 2, in_x + bend, in_y


@pytest.mark.parametrize("decrease", [1e-3, 1.1e-3, 1.2e-3])
@pytest.mark.parametrize("backend", ["aid", StocBiO(batch_size=1)], ids=str)
def test_ineon(backend, decrease):
    saddle, step = Saddle(), 0.05
    value, gradient = saddle.solve(q.x0)
    u = step * 0.5 * NOISE
    for _ in range(100):
        u = u - step * (saddle.solve(q.x0 + u)[1] - gradient)
        second_order = saddle.solve(q.x0 + u)[0] - value - gradient @ u
        if second_order <= -11519 / 12800 * decrease:
            break
    else:
        pytest.fail("the transcription found no negative curvature")
    escape = NEON(step=step, radius=0.5, n_steps=100, decrease=decrease, jump=0.7)
    options = {"backend": backend, "optimizer": "gd", "escape": escape, "tol": 100}
    problem = saddle.problem(sample=lambda rng, size: saddle.problem(), n_samples=9)
    (x,) = iterates(problem, 1, **options) - q.x0
    assert np.linalg.norm(gradient) > 0.1
    assert_allclose(x * np.sign(x @ u), 0.7 * u / np.linalg.norm(u), rtol=1e-6)

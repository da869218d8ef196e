"""With its constants given, each method takes the steps that its paper prints."""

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
    minimize,
)
from skbilevel.optim.escapes import neon, perturb
from tests.optim.quadratic import Quadratic

q = Quadratic()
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


def aid(momentum=0.0):
    """Return Huang et al.'s lines 5 to 9, and their first state."""

    def estimate(x, state):
        y = nesterov(lambda y: q.lower(x, y)[2], state[0], TAU, momentum)
        v = state[1]
        p = r = (y - q.c) - q.A @ v
        for _ in range(2):
            a = r @ r / (p @ q.A @ p)
            v, new = v + a * p, r - a * q.A @ p
            p, r = new + new @ new / (r @ r) * p, new
        return x / 10 + q.B.T @ v, (y, v)

    backend = AID(inner=AGD(step=TAU, momentum=momentum, n_steps=4), cg_steps=2)
    return backend, estimate, (q.y0, np.zeros(5))


def f2ba(momentum=0.0):
    """Return Chen, Ma and Zhang's lines 3 to 9, and their first state."""

    def estimate(x, state):
        def penalized(y):
            return q.upper(x, y)[2] + MULTIPLIER * q.lower(x, y)[2]

        z = nesterov(lambda z: q.lower(x, z)[2], state[0], TAU, momentum)
        y = nesterov(penalized, state[1], 0.0029, momentum)
        return x / 10 + MULTIPLIER * (q.lower(x, y)[1] - q.lower(x, z)[1]), (z, y)

    backend = F2BA(
        multiplier=MULTIPLIER,
        inner=AGD(step=TAU, momentum=momentum, n_steps=4),
        penalized=AGD(step=0.0029, momentum=momentum, n_steps=4),
    )
    return backend, estimate, (q.y0, q.y0)


def itd(momentum=0.0):
    """Return forward-mode differentiation of the inner steps."""

    def estimate(x, y):
        jacobian = np.zeros((5, 3))
        for _ in range(4):
            y = y - TAU * q.lower(x, y)[2]
            jacobian = jacobian - TAU * (q.A @ jacobian - q.B)
        return x / 10 + jacobian.T @ (y - q.c), y

    return ITD(inner_step=TAU, inner_steps=4), estimate, q.y0


def saddle_function(x, y):
    value, grad_x, grad_y = q.lower(x, y)
    return x @ x / 20 - value, x / 10 - grad_x, -grad_y


def gdmax(momentum=0.0):
    def estimate(x, y):
        y = nesterov(lambda y: -saddle_function(x, y)[2], y, TAU, momentum)
        return saddle_function(x, y)[1], y

    return AID(inner=AGD(step=TAU, momentum=momentum, n_steps=4)), estimate, q.y0


def problem_for(method):
    return BilevelProblem.minimax(saddle_function) if method is gdmax else q.problem()


@pytest.mark.parametrize("method", [aid, f2ba, itd, gdmax])
def test_gradient_descent(method):
    backend, estimate, state = method()
    x, expected = q.x0, []
    for _ in range(6):
        gradient, state = estimate(x, state)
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
    backend, estimate, cold = method(momentum=0.3)
    theta, limit, epoch = 0.2, 0.7, 8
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
    assert_allclose(
        minimize(problem_for(method), q.x0, q.y0, **options).x, output, rtol=1e-8
    )


def test_adam():
    x, mean, square, expected = q.x0, 0, 0, []
    for k in range(1, 6):
        gradient = q.hypergradient(x)
        mean, square = 0.9 * mean + 0.1 * gradient, 0.999 * square + 0.001 * gradient**2
        x = x - ETA * mean / (1 - 0.9**k) / (np.sqrt(square / (1 - 0.999**k)) + 1e-8)
        expected.append(x)
    found = iterates(q.problem(), 5, optimizer=Adam(step=ETA, epsilon=1e-8))
    assert_allclose(found, expected, rtol=1e-7)


class Batches:
    """The n-th batch is the quadratic with noise of seed n, and a quartic term."""

    def __init__(self):
        self.count = 0

    def __call__(self, rng=None, size=None):
        self.count += 1
        noise = np.random.default_rng(self.count)
        A = q.A + np.diag(noise.uniform(-0.9, 0.9, 5))
        B, c = (
            q.B + 0.3 * noise.normal(size=q.B.shape),
            q.c + 0.1 * noise.normal(size=5),
        )
        return BilevelProblem(
            lambda x, y: ((y - c) @ (y - c) / 2 + x @ x / 20, x / 10, y - c),
            lambda x, y: (0.0, -B.T @ y, A @ y - B @ x + y**3 / 30),
            hvp=lambda x, y, v: A @ v + y**2 * v / 10,
            cross=lambda x, y, v: -B.T @ v,
        )


def test_stable():
    draw, eye, floor, cap, tau = Batches(), np.eye(5), 1.5, 2.0, 0.3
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
    for _ in range(5):
        for _ in range(3):
            y = y - TAU * draw().lower(x, y)[2]
        _, f_x, term = draw().upper(x, y)
        v = 0.12 * term
        for _ in range(4):
            term = term - 0.12 * draw().hvp(x, y, term)
            v = v + 0.12 * term
        x = x - ETA * (f_x - draw().cross(x, y, v))
        expected.append(x)
    backend = StocBiO(
        batch_size=1, inner_step=TAU, inner_steps=3, neumann_step=0.12, neumann_terms=4
    )
    problem = q.problem(sample=Batches(), n_samples=100)
    found = iterates(problem, 5, backend=backend, optimizer=GradientDescent(step=ETA))
    assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.parametrize("backend", ["aid", StocBiO(batch_size=1)])
def test_ineon(backend):
    curvatures = np.array([1.0, -0.5, 2.0])

    def make(rng=None, size=None, **options):
        return BilevelProblem(
            lambda x, y: (curvatures @ y**2 / 2, 0 * x, curvatures * y),
            lambda x, y: ((y - x) @ (y - x) / 2, x - y, y - x),
            **options,
        )

    u = 0.4 * 0.1 * NOISE
    for _ in range(51):
        u = u - 0.4 * curvatures * u
        if curvatures @ u**2 / 2 <= -11519 / 12800 * 1e-3:
            break
    escape = NEON(step=0.4, radius=0.1, n_steps=50, decrease=1e-3, jump=0.7)
    options = {"backend": backend, "optimizer": "gd", "escape": escape, "tol": 1e-6}
    (x,) = iterates(
        make(sample=make, n_samples=9), 1, np.zeros(3), np.zeros(3), **options
    )
    assert_allclose(x * np.sign(x @ u), 0.7 * u / np.linalg.norm(u), rtol=1e-6)

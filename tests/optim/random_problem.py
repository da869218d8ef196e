"""Random problems with a known solution, stated in random units."""

import numpy as np
from scipy.special import expit

from skbilevel import BilevelProblem

#: Convex functions of one variable, each with its first two derivatives.
SHAPES = {
    "square": (lambda t: t**2 / 2, lambda t: t, np.ones_like),
    "quartic": (lambda t: t**4 / 4, lambda t: t**3, lambda t: 3 * t**2),
    "softplus": (
        lambda t: 4 * np.logaddexp(0, t),
        lambda t: 4 * expit(t),
        lambda t: 4 * expit(t) * expit(-t),
    ),
}


class RandomProblem:
    """A problem in z and u, where x and y are those scaled and shifted.

    The lower function is ``u'Au/2 + shape(Cu) - u'Bz``. The upper one is convex in both
    variables, and has a linear term in z that makes `solution` stationary.
    """

    def __init__(self, seed, *, orders=6, far=4):
        rng = np.random.default_rng(seed)
        n_x, n_y = rng.integers(1, 5), rng.integers(1, 7)
        basis = np.linalg.qr(rng.normal(size=(n_y, n_y)))[0]
        self.A = basis * 10 ** rng.uniform(-0.5, 1, n_y) @ basis.T
        self.B, self.C = rng.normal(size=(n_y, n_x)), rng.normal(size=(n_y, n_y)) / 2
        self.target, self.solution = rng.normal(size=n_y), rng.normal(size=n_x)
        self.below, self.above = (SHAPES[k] for k in rng.choice(list(SHAPES), 2))
        self.linear = np.zeros(n_x)
        self.linear = -self.hypergradient(self.solution)
        # Of x, y, the upper and the lower function.
        self.units = 10 ** rng.uniform(-orders, orders, 4)
        offsets = rng.normal(size=4) * 10 ** rng.uniform(0, orders, 4)
        self.offsets = self.units * offsets * rng.integers(2, size=4)
        distances = 10 ** (rng.uniform(0, far, 2) * rng.integers(2, size=2))
        self.x0 = self.offsets[0] + self.units[0] * distances[0] * rng.normal(size=n_x)
        self.y0 = self.offsets[1] + self.units[1] * distances[1] * rng.normal(size=n_y)
        if rng.random() < 0.2 and not self.offsets[1]:
            self.y0 = np.zeros(n_y)

    def _upper(self, z, u):
        shape, slope, _ = self.above
        error = u - self.target
        value = shape(error).sum() + (error @ error + z @ z) / 2 + self.linear @ z
        return value, z + self.linear, slope(error) + error

    def _lower(self, z, u):
        (shape, slope, _), A, B, C = self.below, self.A, self.B, self.C
        value = u @ A @ u / 2 + shape(C @ u).sum() - u @ B @ z
        return value, -B.T @ u, A @ u + C.T @ slope(C @ u) - B @ z

    def hypergradient(self, z):
        """Return the exact one, by Newton's method and a dense solve."""
        u = np.zeros(len(self.A))
        for _ in range(200):
            hessian = self.A + self.C.T * self.below[2](self.C @ u) @ self.C
            step = np.linalg.solve(hessian, self._lower(z, u)[2])
            if np.abs(step).max() < 1e-13 * (1 + np.abs(u).max()):
                break
            while self._lower(z, u - step)[2] @ step < -1e-20:
                step /= 2
            u = u - step
        _, in_z, in_u = self._upper(z, u)
        return in_z + self.B.T @ np.linalg.solve(hessian, in_u)

    def error(self, x):
        """Return how far x is from being stationary, in the natural units."""
        z = (x - self.offsets[0]) / self.units[0]
        if (distance := np.linalg.norm(z - self.solution)) < 1e-4:
            return distance
        # It may be at another stationary point, so take a Newton step to the nearest.
        gradient, steps = self.hypergradient(z), 1e-6 * np.eye(len(z))
        hessian = [(self.hypergradient(z + h) - gradient) / 1e-6 for h in steps]
        return np.linalg.norm(np.linalg.solve(hessian, gradient))

    def problem(self):
        def in_units(function, unit, offset):
            def level(x, y):
                z, u = (
                    (v - self.offsets[i]) / self.units[i] for i, v in enumerate([x, y])
                )
                value, in_z, in_u = function(z, u)
                gradients = unit / self.units[0] * in_z, unit / self.units[1] * in_u
                return offset + unit * value, *gradients

            return level

        levels = self._upper, self._lower
        return BilevelProblem(*map(in_units, levels, self.units[2:], self.offsets[2:]))

"""A bilevel problem with no symmetry that could hide an error in a method."""

import numpy as np
from scipy.special import expit

from skbilevel import BilevelProblem


class Coupled:
    """Every second derivative depends on both variables, and so does each gradient.

    A `batch` number perturbs all the coefficients, as drawing rows would.
    """

    x0, y0 = np.array([0.4, -0.7, 0.2]), np.array([0.5, -0.3, 0.8, 0.1, -0.6])

    def __init__(self, batch=None):
        rng, noise = np.random.default_rng(0), np.random.default_rng(batch)

        def draw(*shape):
            spread = 0.0 if batch is None else 0.2
            return rng.normal(size=shape) + spread * noise.normal(size=shape)

        root = draw(5, 5) / 3
        self.A = root @ root.T + np.eye(5)
        self.B, self.C, self.c = draw(5, 3), draw(4, 5) / 2, draw(5)
        self.D, self.E, self.W = draw(4, 3) / 2, draw(5, 3) / 2, draw(5, 3) / 3

    def upper(self, x, y):
        error, angle = y - self.c, y @ self.E @ x
        pull = np.cos(angle) / 3
        return (
            error @ error / 2 + np.sin(angle) / 3 + x @ x / 20,
            pull * self.E.T @ y + x / 10,
            error + pull * self.E @ x,
        )

    def lower(self, x, y):
        ridge, t = np.exp(self.W @ x) / 4, self.C @ y + self.D @ x
        value = y @ self.A @ y / 2 + ridge @ y**2 / 2 + np.logaddexp(0, t).sum()
        return (
            value - y @ self.B @ x,
            self.W.T @ (ridge * y**2) / 2 + self.D.T @ expit(t) - self.B.T @ y,
            self.A @ y + ridge * y + self.C.T @ expit(t) - self.B @ x,
        )

    def hessian(self, x, y):
        """Return the lower function's second derivatives in y twice, and in y and x."""
        ridge, t = np.exp(self.W @ x) / 4, self.C @ y + self.D @ x
        bent = self.C.T * expit(t) * expit(-t)
        return (
            self.A + np.diag(ridge) + bent @ self.C,
            (ridge * y)[:, None] * self.W + bent @ self.D - self.B,
        )

    def solve(self, x):
        """Return the objective and its gradient, by Newton's method."""
        y = self.y0
        for _ in range(20):
            y = y - np.linalg.solve(self.hessian(x, y)[0], self.lower(x, y)[2])
        (value, in_x, in_y), (hessian, cross) = self.upper(x, y), self.hessian(x, y)
        return value, in_x - cross.T @ np.linalg.solve(hessian, in_y)

    def problem(self, **options):
        return BilevelProblem(
            self.upper,
            self.lower,
            hvp=lambda x, y, v: self.hessian(x, y)[0] @ v,
            cross=lambda x, y, v: v @ self.hessian(x, y)[1],
            **options,
        )

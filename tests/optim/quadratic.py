"""A bilevel problem with a closed form."""

import numpy as np

from skbilevel import BilevelProblem


class Quadratic:
    """lower = y'Ay/2 - y'Bx, and upper = |y - c|^2/2 + |x|^2/20."""

    def __init__(self, n_x=3, n_y=5, condition=5.0, seed=0):
        rng = np.random.default_rng(seed)
        basis = np.linalg.qr(rng.normal(size=(n_y, n_y)))[0]
        self.A = basis * np.geomspace(1, condition, n_y) @ basis.T
        self.B = rng.normal(size=(n_y, n_x))
        self.c = rng.normal(size=n_y)
        self.x0, self.y0 = rng.normal(size=n_x), rng.normal(size=n_y)
        self.response = np.linalg.solve(self.A, self.B)
        self.hessian = self.response.T @ self.response + np.eye(n_x) / 10
        self.solution = np.linalg.solve(self.hessian, self.response.T @ self.c)

    def upper(self, x, y):
        return (y - self.c) @ (y - self.c) / 2 + x @ x / 20, x / 10, y - self.c

    def lower(self, x, y):
        return (
            y @ self.A @ y / 2 - y @ self.B @ x,
            -self.B.T @ y,
            self.A @ y - self.B @ x,
        )

    def hypergradient(self, x):
        return self.hessian @ (x - self.solution)

    def problem(self, second_order=True, **options):
        if second_order:
            options |= {
                "hvp": lambda x, y, v: self.A @ v,
                "cross": lambda x, y, v: -self.B.T @ v,
            }
        return BilevelProblem(self.upper, self.lower, **options)

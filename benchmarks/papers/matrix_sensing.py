"""Huang et al. (2025), section 5.2: stocBiO with and without iNEON."""

from __future__ import annotations

from typing import Any

import numpy as np
from figure import panels, save

from skbilevel import NEON, BilevelProblem, GradientDescent, StocBiO, minimize

D, RANK, M = 50, 5, 2000
rng = np.random.default_rng(0)
truth = rng.normal(0, D**-0.5, (D, RANK))
sensors = rng.normal(size=(M, D * D))
readings = sensors @ (truth @ truth.T).ravel()


def lower(U: Any, Y: Any) -> tuple[Any, Any, Any]:
    """Return the function whose minimum in Y is U U'."""
    return np.vdot(Y, Y - 2 * U @ U.T), -2 * (Y + Y.T) @ U, 2 * (Y - U @ U.T)


def on(rows: Any, **options: Any) -> BilevelProblem:
    """Return the problem of some of the readings."""

    def upper(U: Any, Y: Any) -> tuple[Any, Any, Any]:
        batch = sensors[rows]
        misfit = batch @ Y.ravel() - readings[rows]
        gradient = (misfit @ batch).reshape(D, D) / len(misfit)
        return np.mean(misfit**2) / 2, np.zeros_like(U), gradient

    return BilevelProblem(
        upper,
        lower,
        hvp=lambda U, Y, V: 2 * V,
        cross=lambda U, Y, V: -2 * (V + V.T) @ U,
        **options,
    )


# The paper gives no constants for the Neumann series; these sum it exactly.
PAPER = {
    "backend": StocBiO(
        batch_size=200, inner_step=0.1, inner_steps=5, neumann_step=0.5, neumann_terms=1
    ),
    "optimizer": GradientDescent(step=0.03),
}
INEON = NEON(step=0.1, radius=0.5, n_steps=5, decrease=1e-3, jump=30**0.5 / 80)
METHODS: dict[str, dict[str, Any]] = {
    "stocBiO": PAPER,
    "stocBiO with iNEON": PAPER | {"escape": INEON, "tol": 0.8 * 0.03},
    "stocBiO, defaults": {"backend": "stocbio"},
    "AID, defaults": {},
}

if __name__ == "__main__":
    problem = on(slice(M), sample=lambda rng, n: on(rng.choice(M, n)), n_samples=M)
    start, (left, right) = rng.uniform(0, 1e-3, (D, RANK)), panels(1, 2)
    for name, options in METHODS.items():
        path = [start]
        options = options | {"max_iter": 200, "callback": path.append}
        result = minimize(problem, start, np.zeros((D, D)), random_state=0, **options)
        losses = np.array([problem.upper(U, U @ U.T)[0] for U in path])
        left.semilogy(losses, label=name)
        # U is determined only up to a rotation, so compare the products.
        right.semilogy([np.linalg.norm(U @ U.T - truth @ truth.T) for U in path])
        print(
            f"{name}: loss halved at step {np.argmax(losses < losses[0] / 2)}, "
            f"{losses[-1]:.1e} at step {result.n_iter}"
        )
    left.set(xlabel="step", ylabel="training loss")
    right.set(xlabel="step", ylabel="error of U U'")
    save("matrix_sensing")

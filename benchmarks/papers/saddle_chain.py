"""Huang et al. (2025), section 5.1: a chain of d saddle points, after Du et al."""

from __future__ import annotations

from typing import Any

import numpy as np
from figure import panels, save
from numpy.polynomial import Polynomial

from skbilevel import AGD, AID, BilevelProblem, GradientDescent, Perturb, minimize

TAU = np.e


def chain(d: int, L: float, gamma: float) -> tuple[BilevelProblem, float]:
    """Return the problem, extended evenly to negative x, and its least value."""
    c = Polynomial([0, 1])
    h1 = (
        -gamma * c**2
        + (10 * gamma - 14 * L) * (c - TAU) ** 3 / (3 * TAU)
        + (5 * L - 3 * gamma) * (c - TAU) ** 4 / (2 * TAU**2)
    )
    u = (c - 2 * TAU) / TAU
    h2 = -gamma - (L + gamma) * (10 * u**3 + 15 * u**4 + 6 * u**5)
    nu = 4 * L * TAU**2 - h1(2 * TAU)

    def stage(x: Any) -> tuple[int, bool]:
        """Return the first coordinate that has not passed, and if it is passing."""
        i = int(np.argmax(np.append(np.abs(x) < 2 * TAU, True)))
        return i, bool(i < d and abs(x[i]) > TAU)

    def upper(x: Any, y: Any) -> tuple[Any, Any, Any]:
        i, is_passing = stage(x)
        offset = x - np.sign(x) * 4 * TAU * (np.arange(d) < i)
        weights = np.full(d, L)
        weights[i : i + 1 + is_passing] = 0 if is_passing else -gamma
        value = weights @ offset**2 - i * nu + is_passing * y[0]
        return value, 2 * weights * offset, float(is_passing)

    def lower(x: Any, y: Any) -> tuple[Any, Any, Any]:
        (i, is_passing), g, slope = stage(x), 0.0, np.zeros(d + 1)
        if is_passing:
            a, b = abs(x[i]), np.append(x, 0)[i + 1]
            g = h1(a) + h2(a) * b**2
            slope[i] = np.sign(x[i]) * (h1.deriv()(a) + h2.deriv()(a) * b**2)
            slope[i + 1] = 2 * h2(a) * b
        return y[0] ** 2 / 2 - g * y[0], -slope[:d] * y[0], y - g

    return BilevelProblem(upper, lower), -d * nu


PAPER = {
    "backend": AID(inner=AGD(step=1.0, n_steps=2), cg_steps=1),
    "optimizer": GradientDescent(step=0.05),
}
METHODS: dict[str, dict[str, Any]] = {
    "AID": PAPER | {"tol": 0},
    "perturbed AID": PAPER | {"escape": Perturb(radius=1.0, wait=30), "tol": 0.1},
    "defaults, perturb": {"escape": "perturb"},
    "defaults, neon": {"escape": "neon"},
}

if __name__ == "__main__":
    cases = [(d, L, 1.0) for d in (5, 10) for L in (1.0, 2.0, 3.0)]
    for axis, (d, L, gamma) in zip(panels(2, 3).flat, cases, strict=True):
        problem, least = chain(d, L, gamma)
        x0, cells = np.random.default_rng(0).uniform(0, 1, d), []
        for name, options in METHODS.items():
            result = minimize(problem, x0, [0.0], random_state=0, **options)
            gaps = np.array(result.history["fun"]) - least
            axis.plot(gaps, label=name)
            (reached,) = np.nonzero(gaps < 0.1)
            steps = reached[0] if len(reached) else f"gap {gaps[-1]:.0f} left"
            cells.append(f"{name}: {steps}")
        axis.set(title=f"d={d}, L={L}", xlabel="step", ylabel="gap to the minimum")
        print(f"d={d} L={L}: steps to a gap of 0.1:", "; ".join(cells))
    save("saddle_chain")

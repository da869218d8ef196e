"""Li (2024), section 6.3: a minimax problem with a W-shaped part.

GDA and PRAGDA each get the best of 120 settings of their constants, from each start.
"""

from __future__ import annotations

from itertools import product
from typing import Any

import numpy as np
from figure import panels, save

from skbilevel import (
    AGD,
    AID,
    Accelerated,
    BilevelProblem,
    GradientDescent,
    Perturb,
    minimize,
)

EPSILON, L = 0.01, 5
ROOT = EPSILON**0.5
LEAST = -(3 * L + 1) * EPSILON**1.5 / 3


def w(x: float) -> tuple[float, float, float]:
    """Return the W-shaped function and two derivatives. It is even."""
    a, sign = abs(x), np.sign(x)
    if a <= ROOT:
        return a**3 / 3 - ROOT * a**2, sign * (a**2 - 2 * ROOT * a), 2 * (a - ROOT)
    if a <= L * ROOT:
        return EPSILON**1.5 / 3 - EPSILON * a, -sign * EPSILON, 0.0
    t = a - (L + 1) * ROOT
    return ROOT * t**2 + t**3 / 3 + LEAST, sign * (2 * ROOT * t + t**2), 2 * (ROOT + t)


def function(x: Any, y: Any) -> tuple[Any, Any, Any]:
    """Return the function that x minimises and y maximises."""
    value, slope, _ = w(x[2])
    return value - (10, 5) @ y**2 + x[:2] @ y, np.append(y, slope), x[:2] - (20, 10) * y


def measures(x: Any) -> tuple[float, float, float]:
    """Return the exact gap, gradient norm and least curvature."""
    value, slope, bend = w(x[2])
    gap = value + x[0] ** 2 / 40 + x[1] ** 2 / 20 - LEAST
    return gap, float(np.linalg.norm([x[0] / 20, x[1] / 10, slope])), min(bend, 1 / 20)


def gda(outer: float, inner: float) -> dict[str, Any]:
    """Return the options of one step of descent for each step of ascent."""
    backend = AID(inner=AGD(step=inner, n_steps=1))
    # With no tol it goes on at the saddle, where a small gradient would end it.
    return {"backend": backend, "optimizer": GradientDescent(step=outer), "tol": 0}


def pragda(outer: float, damping: float, distance: float, count: int) -> dict[str, Any]:
    """Return the options of the paper's algorithm 3."""
    return {
        "backend": AID(inner=AGD(step=0.05, momentum=0.17, n_steps=count)),
        "optimizer": Accelerated(
            step=outer, damping=damping, restart_distance=distance, epoch=80
        ),
        "escape": Perturb(radius=distance / 100),
    }


STEPS = (0.5, 1, 2, 5, 10)
GRIDS: dict[str, list[dict[str, Any]]] = {
    "GDA": [
        gda(*pair)
        for pair in product(np.geomspace(0.5, 20, 20), np.arange(4, 10) / 100)
    ],
    "PRAGDA": [
        pragda(*each)
        for each in product(STEPS, (0.1, 0.3, 0.6, 0.9), (1e-4, 1e-2, 1), (1, 3))
    ],
    "perturbed GDmax, defaults": [{"optimizer": "gd", "escape": "perturb"}],
    "PRAGDA, defaults": [{"optimizer": "accelerated", "escape": "perturb"}],
}
GAP = 1e-8


def run(x0: Any, options: dict[str, Any]) -> tuple[float, Any, Any]:
    """Return the calls until the gap is closed, and the calls and measures by step."""
    path, problem = [x0], BilevelProblem.minimax(function)
    try:
        result = minimize(
            problem, x0, [0, 0], callback=path.append, random_state=0, **options
        )
    except ValueError:  # these steps are too long, and it has diverged
        return np.inf, [0], np.transpose([measures(x0)])
    calls, curves = result.history["oracle_calls"], np.transpose([*map(measures, path)])
    (reached,) = np.nonzero(curves[0] < GAP)
    return (calls[reached[0]] if len(reached) else np.inf), calls, curves


if __name__ == "__main__":
    np.seterr(all="ignore")
    starts = {"near the saddle": [1e-3, 1e-3, 1e-16], "far from it": [0, 0, 1.0]}
    for axes, (where, x0) in zip(panels(2, 3), starts.items(), strict=True):
        for name, grid in GRIDS.items():
            cost, calls, curves = min((run(x0, o) for o in grid), key=lambda r: r[0])
            for axis, curve in zip(axes, curves, strict=True):
                axis.plot(
                    calls,
                    np.maximum(curve, 1e-14) if axis is not axes[2] else curve,
                    label=name,
                )
            print(f"{where}, {name}: a gap of {GAP} after {cost} calls")
        for axis, label in zip(
            axes, ("gap", "gradient norm", "least curvature"), strict=True
        ):
            scale = "linear" if axis is axes[2] else "log"
            axis.set(title=where, xlabel="oracle calls", ylabel=label, yscale=scale)
    save("w_shape")

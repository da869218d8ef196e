"""Li (2024), section 6.3: a minimax problem with a W-shaped part."""

from __future__ import annotations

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


INNER = AID(inner=AGD(step=0.05, momentum=0.17, n_steps=5))
METHODS: dict[str, dict[str, Any]] = {
    "GDA": {
        "backend": AID(inner=AGD(step=0.05, n_steps=1)),
        "optimizer": GradientDescent(step=0.5),
    },
    "perturbed GDmax": {"optimizer": "gd", "escape": "perturb"},
    "PRAGDA, by hand": {
        "backend": INNER,
        "optimizer": Accelerated(
            step=1.0, damping=0.3, restart_distance=1e-4, epoch=80
        ),
        "escape": Perturb(radius=1e-6),
    },
    "PRAGDA, defaults": {"optimizer": "accelerated", "escape": "perturb"},
}

if __name__ == "__main__":
    problem = BilevelProblem.minimax(function)
    starts = {"near the saddle": [1e-3, 1e-3, 1e-16], "far from it": [0, 0, 1.0]}
    for axes, (where, x0) in zip(panels(2, 3), starts.items(), strict=True):
        for name, options in METHODS.items():
            path = [x0]
            result = minimize(
                problem, x0, [0, 0], callback=path.append, random_state=0, **options
            )
            calls, curves = (
                result.history["oracle_calls"],
                np.transpose([*map(measures, path)]),
            )
            for axis, curve in zip(axes, curves, strict=True):
                axis.plot(
                    calls,
                    np.maximum(curve, 1e-14) if axis is not axes[2] else curve,
                    label=name,
                )
            (reached,) = np.nonzero(curves[0] < 1e-8)
            cost = f"{calls[reached[0]]} calls" if len(reached) else "never"
            print(f"{where}, {name}: a gap of 1e-8 after {cost}")
        for axis, label in zip(
            axes, ("gap", "gradient norm", "least curvature"), strict=True
        ):
            scale = "linear" if axis is axes[2] else "log"
            axis.set(title=where, xlabel="oracle calls", ylabel=label, yscale=scale)
    save("w_shape")

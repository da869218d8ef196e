"""The inner solver's two rules side by side: conjugate gradients, and Nesterov's.

On quadratics with no preconditioner it counts iterations and gradients. In searches it
counts gradients, each of which comes with two passes over X under either rule.
"""

from __future__ import annotations

from collections import Counter
from functools import partial
from typing import Any

import numpy as np
import tables
from harness import folds_of, geometric_mean, model_for, parse, print_row, timed_in_turn
from scipy.fft import dct, idct

from skbilevel import AGD, AID, BilevelProblem, BilevelSearchCV
from skbilevel.optim.adaptive import Geometry

SOLVERS = AGD(), AGD(momentum="nesterov")
CONDITIONS = (1e1, 1e2, 1e3, 1e4, 1e5)


def on_quadratic(solver: AGD, condition: float) -> tuple[int, int]:
    """Return the iterations and the gradients that eight digits of y take."""
    curvatures, calls = np.geomspace(1, condition, 2000), Counter[str]()
    solution = np.random.default_rng(0).normal(size=len(curvatures))

    def lower(x: Any, y: Any) -> tuple[Any, Any, Any]:
        # Along the axes, errors could vanish exactly, and steps could then grow.
        gradient = idct(curvatures * dct(y - solution, norm="ortho"), norm="ortho")
        return gradient @ (y - solution) / 2, 0 * x, gradient

    (part,) = BilevelProblem(lower, lower).parts
    start = part.lower_at(np.zeros(1), np.zeros(len(curvatures)), calls)
    return solver.solve(start, Geometry(), 1e-8).n_iter, calls.total()


if __name__ == "__main__":
    more = "letter", "vowel", "optdigits", "marketing", "led7digit", "fashion_300"
    arguments = parse(__doc__, (*tables.SMALL, *more), repeats=5)
    print_row(
        "condition", "default: steps", "gradients", "Nesterov: steps", "gradients"
    )
    counts = [[n for s in SOLVERS for n in on_quadratic(s, c)] for c in CONDITIONS]
    for condition, row in zip(CONDITIONS, counts, strict=True):
        print_row(f"  {condition:g}", *row)
    exponents = np.polyfit(np.log(CONDITIONS), np.log(counts), 1)[0]
    print_row("  exponent", *(f"{exponent:.2f}" for exponent in exponents))
    print_row("Nesterov / default", "score - 1", "gradients", "seconds")
    rows = []
    for name in arguments.tables:
        table = tables.load(name, arguments.data).standardised()
        search = partial(BilevelSearchCV, model_for(table), cv=folds_of(table))
        fits = [partial(search(backend=AID(inner=s)).fit, *table[:2]) for s in SOLVERS]
        default, other = (
            np.array([s.best_score_, s.result_.oracle_calls["lower_gradient"], seconds])
            for seconds, s in timed_in_turn(fits, arguments.repeats, 2)
        )
        rows.append(other / default)
        score, *costs = rows[-1]
        print_row(f"  {name}", f"{score - 1:.0e}", *(f"{cost:.2f}" for cost in costs))
    scores, *costs = np.transpose(rows)
    means = (f"{geometric_mean(cost):.2f}" for cost in costs)
    print_row("  worst; means", f"{np.abs(scores - 1).max():.0e}", *means)

"""Where STABLE's batches pay: a penalty for each of 8 features, on very many rows.

Half of the made-up features predict the label in the training rows alone, so their
penalties matter. Each method is timed until it has made 99% of the possible gain.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from stable_baselines import HIGH, LOW, logistic

from skbilevel import STABLE, BilevelProblem, minimize

N_FEATURES, BATCH, MAX_STEPS = 8, 1000, 200
METHODS = {
    "AID, all rows": {"backend": "aid"},
    "STABLE, defaults": {"backend": "stable"},
    "STABLE, fixed batch": {"backend": STABLE(batch_size=BATCH)},
    "STABLE, the paper's": {
        "backend": STABLE(batch_size=BATCH, inner_step=0.4, forgetting=0.1)
    },
}


def problem_of(n_rows: int) -> BilevelProblem:
    """Return the problem on so many training rows, and as many held-out ones."""
    rng = np.random.default_rng(0)
    halves = rng.normal(size=(2, n_rows, N_FEATURES))
    halves[0] += 0.4
    halves[1, :, : N_FEATURES // 2] += 0.4

    def sample(rng: Any, size: int) -> BilevelProblem:
        return logistic(*(half[rng.integers(n_rows, size=size)] for half in halves))

    return logistic(*halves, sample=sample, n_samples=n_rows)


def seconds_to(
    goal: float, problem: BilevelProblem, seed: int, **options: Any
) -> float:
    """Return the time of the first of every fifth step that is below `goal`."""
    x0, path = np.full(N_FEATURES, HIGH / 2), []
    bounds = [(LOW, HIGH)] * N_FEATURES
    # Growing batches hold all the rows after some dozens of steps, and are then slow.
    n_steps = 30 if isinstance(options["backend"], str) else MAX_STEPS
    options |= {"max_iter": n_steps, "random_state": seed, "callback": path.append}
    times = minimize(problem, x0, 0 * x0, bounds=bounds, **options).history["time"]
    stride = 1 if options["backend"] == "aid" else 5
    for step in range(stride, len(path) + 1, stride):
        if exact(problem, path[step - 1]) <= goal:
            return times[step]
    return np.inf


def exact(problem: BilevelProblem, x: Any) -> float:
    """Return the objective on all the rows, by Newton's method."""
    y = np.zeros(N_FEATURES)
    for _ in range(6):
        y = y - np.linalg.solve(problem.hessian(x, y)[0], problem.lower(x, y)[2])
    return problem.upper(x, y)[0]


if __name__ == "__main__":
    from harness import parse, print_row

    arguments = parse(__doc__, ("10000", "1000000"), seeds=3)
    print_row("seconds", *(name.removeprefix("STABLE, ") for name in METHODS))
    for count in map(int, arguments.tables):
        problem, start = problem_of(count), np.full(N_FEATURES, HIGH / 2)
        best = minimize(
            problem, start, 0 * start, bounds=[(LOW, HIGH)] * N_FEATURES
        ).fun
        goal = best + 0.01 * (exact(problem, start) - best)
        times = (
            np.median(
                [seconds_to(goal, problem, s, **o) for s in range(arguments.seeds)]
            )
            for o in METHODS.values()
        )
        print_row(f"{count} rows", *(f"{seconds:.3f}" for seconds in times))

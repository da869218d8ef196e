"""Chen et al. (2022), section 4: STABLE against BSA and TTSA, a penalty per feature.

spambase stands in for ijcnn1 and covtype. All methods start from random penalties and
an unsolved model. Each has three constants: two step sizes, and a floor of curvature,
which is STABLE's projection and the inverse of the length of the others' series. Each
gets the best of the same grid on two seeds, and is then measured on other seeds.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from itertools import product
from typing import Any

import numpy as np
from figure import panels, save
from scipy.special import expit

from skbilevel import STABLE, BilevelProblem, GradientDescent, minimize

BATCH, BUDGET, TERMS, LOW, HIGH = 32, 40_000, 10, 1e-3, 1.0
OUTER_STEPS = (3000, 1000, 300, 100, 30, 10, 3, 1)
# The floors are multiples of the one at which a term of the series is surely stable.
GRID = list(product(OUTER_STEPS, (3, 1, 0.3, 0.1), (0.3, 1, 3)))
TUNING_SEEDS = (98, 99)


def logistic(train: Any, held_out: Any, **options: Any) -> BilevelProblem:
    """Return problem (32), on rows that have been multiplied by their labels."""

    def loss(rows: Any, y: Any) -> tuple[Any, Any]:
        margins = rows @ y
        return np.logaddexp(0, -margins).mean(), -expit(-margins) @ rows / len(rows)

    def upper(x: Any, y: Any) -> tuple[Any, Any, Any]:
        value, gradient = loss(held_out, y)
        return value, 0 * x, gradient

    def lower(x: Any, y: Any) -> tuple[Any, Any, Any]:
        value, gradient = loss(train, y)
        return value + x @ y**2, y**2, gradient + 2 * x * y

    def hvp(x: Any, y: Any, v: Any) -> Any:
        p = expit(train @ y)
        return (p * (1 - p) * (train @ v)) @ train / len(train) + 2 * x * v

    def hessian(x: Any, y: Any) -> tuple[Any, Any]:
        p = expit(train @ y)
        gram = train.T * (p * (1 - p)) @ train / len(train)
        return gram + np.diag(2 * x), np.diag(2 * y)

    options |= {"hvp": hvp, "cross": lambda x, y, v: 2 * y * v, "hessian": hessian}
    return BilevelProblem(upper, lower, **options)


def safe_floor(x: Any) -> float:
    """Return a bound on the greatest curvature, over the number of terms."""
    return (2 * HIGH + len(x) / 4) / TERMS


def two_timescale(
    problem: Any, x: Any, constants: Any, rng: Any, is_nested: bool
) -> Iterator[tuple[int, Any]]:
    """Yield the rows used and x, for BSA (nested) or TTSA."""
    y, used, k = np.zeros_like(x), 0, 0
    alpha, beta, floor = constants
    bound = 1 / (TERMS * floor * safe_floor(x))
    while used < BUDGET:
        k += 1
        steps = 1 / np.arange(1, k**0.5 + 1) if is_nested else [k**-0.4]
        for step in steps:
            y = y - beta * step * problem.sample(rng, BATCH).lower(x, y)[2]
        # One random term of the Neumann series stands for its sum.
        v, length = problem.sample(rng, BATCH).upper(x, y)[2], rng.integers(TERMS)
        for _ in range(length):
            v = v - bound * problem.sample(rng, BATCH).hvp(x, y, v)
        gradient = -problem.cross(x, y, TERMS * bound * v)
        x = np.clip(
            x - alpha * k ** (-0.5 if is_nested else -0.6) * gradient, LOW, HIGH
        )
        used += BATCH * (len(steps) + 1 + length)
        yield used, x


def stable(problem: Any, x: Any, constants: Any, rng: Any) -> Any:
    """Return the rows used and x at each step of STABLE."""
    alpha, beta, floor = constants
    backend = STABLE(
        batch_size=BATCH,
        inner_step=lambda k: beta / (k + 1) ** 0.5,
        forgetting=lambda k: 1 / (k + 1) ** 0.5,
        min_curvature=floor * safe_floor(x),
    )
    path: list[Any] = []
    result = minimize(
        problem,
        x,
        np.zeros_like(x),
        backend=backend,
        optimizer=GradientDescent(step=lambda k: alpha / (k + 1) ** 0.5),
        bounds=[(LOW, HIGH)] * len(x),
        max_iter=BUDGET // (2 * BATCH),
        callback=path.append,
        random_state=rng,
    )
    return zip(result.history["sampled_rows"][1:], path, strict=True)


METHODS: dict[str, Callable[..., Any]] = {
    "BSA": lambda *arguments: two_timescale(*arguments, is_nested=True),
    "TTSA": lambda *arguments: two_timescale(*arguments, is_nested=False),
    "STABLE": stable,
}
MARKS = np.linspace(0, BUDGET, 9)


def curve(
    problem: Any, d: int, method: Any, constants: Any, seed: int, marks: Any = MARKS
) -> tuple[Any, float]:
    """Return the exact objective after so many rows, and the seconds of the run."""
    rng = np.random.default_rng(seed)
    x, began = rng.uniform(LOW, HIGH, d), time.perf_counter()
    try:
        used, xs = zip((0, x), *method(problem, x, constants, rng), strict=True)
    except ValueError:  # these steps are too long, and it has diverged
        return np.full(len(marks), np.inf), 0.0
    seconds = time.perf_counter() - began
    points = [xs[i] for i in np.searchsorted(used, marks, side="right") - 1]
    return [minimize(problem, x, 0 * x, max_iter=0).fun for x in points], seconds


def tuned(problem: Any, d: int, method: Any) -> Any:
    """Return the constants of the grid that end lowest."""

    def end(constants: Any) -> float:
        runs = (curve(problem, d, method, constants, s, [BUDGET]) for s in TUNING_SEEDS)
        return sum(losses[0] for losses, _ in runs)

    return min(GRID, key=end)


def problem_of(table: Any) -> BilevelProblem:
    """Train on half of the rows, and hold out the rest."""
    rows = np.random.default_rng(0).permutation(table.X * (2 * table.y - 1)[:, None])
    halves = np.array_split(rows, 2)

    def sample(rng: Any, size: int) -> BilevelProblem:
        return logistic(*(half[rng.integers(len(half), size=size)] for half in halves))

    return logistic(*halves, sample=sample, n_samples=len(halves[0]))


if __name__ == "__main__":
    import tables
    from harness import parse

    arguments = parse(__doc__, ("australian", "spambase"), seeds=10)
    axes = panels(len(arguments.tables), 2).reshape(-1, 2)
    for (left, right), name in zip(axes, arguments.tables, strict=True):
        table = tables.load(name, arguments.data).standardised()
        problem, d = problem_of(table), table.X.shape[1]
        for label, method in METHODS.items():
            best = tuned(problem, d, method)
            runs = [curve(problem, d, method, best, s) for s in range(arguments.seeds)]
            losses, seconds = (np.array(part) for part in zip(*runs, strict=True))
            mean, spread = losses.mean(axis=0), losses.std(axis=0)
            for axis, along in (
                (left, MARKS / 1000),
                (right, MARKS / BUDGET * seconds.mean()),
            ):
                axis.plot(along, mean, label=label)
                axis.fill_between(along, mean - spread, mean + spread, alpha=0.2)
            error = spread[-1] / (arguments.seeds - 1) ** 0.5
            loss = f"{mean[2]:.4f} after a quarter, then {mean[-1]:.4f} +- {error:.4f}"
            print(f"{name}, {label}: {loss} in {seconds.mean():.2f} s, {best}")
        left.set(
            title=name, xlabel="thousands of rows sampled", ylabel="held-out log loss"
        )
        right.set(title=name, xlabel="seconds")
    save("stable_baselines")

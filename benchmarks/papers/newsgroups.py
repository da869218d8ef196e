"""Li (2024), section 6.1: a penalty for each of 130,107 words of 20 Newsgroups.

The problem is the paper's, with no shrinkage. Every method starts from the best single
penalty and its model, and has ten steps in each inner loop. Each gets the best of the
same outer step sizes, by the least validation loss that it reaches.
"""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from figure import panels, save
from sklearn.linear_model import LogisticRegression

from skbilevel import (
    AGD,
    AID,
    F2BA,
    ITD,
    Accelerated,
    GradientDescent,
    Perturb,
    Result,
    minimize,
)
from skbilevel.optim.point import NotFiniteError
from skbilevel.tuning.data.rows import Rows
from skbilevel.tuning.data.training_set import TrainingSet
from skbilevel.tuning.hyperparameters.feature_groups import read_groups
from skbilevel.tuning.hyperparameters.spec import PenaltySpec
from skbilevel.tuning.model.adapter import read_model
from skbilevel.tuning.objective.base import Precision
from skbilevel.tuning.objective.criteria import Criterion
from skbilevel.tuning.objective.cross_validation import CrossValidation
from skbilevel.tuning.parallel import Workers

#: The paper's training, validation and test rows.
SPLIT = slice(5657), slice(5657, 11_314), slice(11_314, None)
#: The step sizes, by the most that the first step changes a log penalty.
FIRST_MOVES = (0.5, 2, 8)


def methods(step: float) -> dict[str, dict[str, Any]]:
    """Return the contenders."""
    inner, plain = AGD(n_steps=10), GradientDescent(step=step)
    aid, f2ba = AID(inner=inner, cg_steps=10), F2BA(inner=inner)
    fast = Accelerated(step=step, damping=0.3, restart_distance=60, epoch=50)
    escape = Perturb(radius=0.1)
    return {
        "ITD": {"backend": ITD(inner_steps=10), "optimizer": plain},
        "AID": {"backend": aid, "optimizer": plain},
        "F2BA": {"backend": f2ba, "optimizer": plain},
        "RAHGD": {"backend": aid, "optimizer": fast},
        "PRAHGD": {"backend": aid, "optimizer": fast, "escape": escape},
        "RAF2BA": {"backend": f2ba, "optimizer": fast},
        "PRAF2BA": {"backend": f2ba, "optimizer": fast, "escape": escape},
    }


def build(X: Any, y: Any, split: tuple[slice, ...]) -> tuple[CrossValidation, Rows]:
    """Return the objective that the search would build, and the test rows."""
    model, index, ones = (
        read_model(LogisticRegression()),
        np.arange(len(y)),
        np.ones(len(y)),
    )
    train, *others = split
    training = TrainingSet.encode(model, np.unique(y), X[train], y[train], ones[train])
    fold, last = (
        training.with_test_rows(0, X[s], y[s], ones[s], index[s]) for s in others
    )
    penalties = read_groups(PenaltySpec("feature"), X.shape[1], None).penalty_map(model)
    folds, loss = [replace(fold, penalties=penalties)], training.loss
    return CrossValidation.of(folds, loss, Criterion(loss), Workers()), last.test


def solve(objective: CrossValidation, x: Any, y: Any, **options: Any) -> Result:
    """Minimise an objective from x and y."""
    return minimize(objective.problem(Precision()), x, y, **options)


def measure(
    objective: CrossValidation, test: Rows, result: Result
) -> tuple[float, float]:
    """Return the loss and the accuracy of a result's model on the test rows."""
    margins = test.design.margins(result.y[0][None])
    loss = objective.loss.value(margins, test.target).mean()
    return loss, np.mean(margins[0].argmax(axis=0) == test.codes)


def trace(
    objective: CrossValidation, test: Rows, x: Any, y: Any, **options: Any
) -> Any:
    """Return the calls, seconds, test loss, accuracy and objective after each step."""
    rows, began = [], [time.perf_counter()]

    def record(intermediate_result: Result) -> None:
        now = time.perf_counter()
        calls = sum(intermediate_result.oracle_calls.values())
        tested = measure(objective, test, intermediate_result)
        rows.append((calls, now - began[0], *tested, intermediate_result.fun))
        began[0] += time.perf_counter() - now

    with suppress(NotFiniteError):  # the steps are too long, and it has diverged
        solve(objective, x, y, callback=record, random_state=0, **options)
    return np.transpose(rows)


def compare(
    X: Any, y: Any, split: tuple[slice, ...], steps: int
) -> Iterator[tuple[str, Any]]:
    """Yield each method's name and its `trace`."""
    objective, test = build(X, y, split)
    rough = AID(inner=AGD(n_steps=40), cg_steps=20)
    single = solve(
        objective.tied(), [-5.0], objective.baseline, backend=rough, max_iter=4
    )
    x = np.repeat(single.x, X.shape[1])
    start = solve(objective, x, single.y, backend=rough, max_iter=0)
    first = measure(objective, test, start)[0]
    print(f"One penalty, {np.exp(x[0]):.2g}: test loss {first:.3f}")
    grid = [methods(move / np.abs(start.jac).max()) for move in FIRST_MOVES]
    chosen: dict[str, int] = {}
    for name in grid[0]:
        # A perturbed method takes the step size of its plain form.
        places = [chosen[name[1:]]] if name[1:] in chosen else range(len(grid))
        runs = {
            j: trace(objective, test, x, start.y, max_iter=steps, **grid[j][name])
            for j in places
        }
        chosen[name] = min(runs, key=lambda j: runs[j][4].min())
        print(f"{name}: a first move of {FIRST_MOVES[chosen[name]]}")
        yield name, runs[chosen[name]]


if __name__ == "__main__":
    import tables
    from harness import parse, print_row

    arguments = parse(__doc__, (), steps=12)
    X, y, _ = tables.newsgroups(arguments.data)
    print_row("method", "least test loss", "calls", "seconds", "validation loss")
    axes = panels(2, 2)
    for name, curves in compare(X, y, SPLIT, arguments.steps):
        calls, seconds, loss, *_ = curves[:, curves[2].argmin()]
        print_row(
            name, f"{loss:.3f}", int(calls), f"{seconds:.0f}", f"{curves[4].min():.3f}"
        )
        for (row, column), axis in np.ndenumerate(axes):
            axis.plot(curves[row], curves[2 + column], label=name)
            axis.set(
                xlabel=("oracle calls", "seconds")[row],
                ylabel=("test loss", "test accuracy")[column],
            )
    save("newsgroups")

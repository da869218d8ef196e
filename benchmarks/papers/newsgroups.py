"""Li (2024), section 6.1: a penalty for each of 130,107 words of 20 Newsgroups.

The problem is the paper's, with no shrinkage. Every method starts from the best single
penalty and its model, has ten steps in each inner loop, and the same outer step size.
"""

from __future__ import annotations

import time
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
    Penalty,
    Perturb,
    minimize,
)
from skbilevel.tuning.adapter import read_model
from skbilevel.tuning.criteria import Criterion
from skbilevel.tuning.data import Task
from skbilevel.tuning.groups import read_groups
from skbilevel.tuning.problem import FoldProblem
from skbilevel.tuning.workers import Workers

TRAIN, VALIDATION, TEST = slice(5657), slice(5657, 11_314), slice(11_314, None)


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


def build(X: Any, y: Any) -> tuple[FoldProblem, Any]:
    """Return the problem that the search would build, and the test rows."""
    model, rows = read_model(LogisticRegression()), np.arange(len(y))
    task = Task(model, X[TRAIN], y[TRAIN], np.ones(5657), np.unique(y), rows[TRAIN])
    fold, test = (
        task.holdout_fold(0, X[s], y[s], np.ones(len(y[s])), rows[s])
        for s in (VALIDATION, TEST)
    )
    penalties = read_groups(Penalty("feature"), X.shape[1], None).penalty_map(model)
    folds, criterion = [replace(fold, penalties=penalties)], Criterion(task.loss)
    return FoldProblem.build(folds, task.loss, criterion, Workers()), test.held_out


def trace(problem: FoldProblem, test: Any, x: Any, y: Any, **options: Any) -> Any:
    """Return the calls, seconds, test loss and test accuracy after each step."""
    rows, began = [], [time.perf_counter()]

    def record(intermediate_result: Any) -> None:
        now = time.perf_counter()
        margins = test.design.margins(intermediate_result.y[0][None])
        loss = problem.loss.value(margins, test.target).mean()
        accuracy = np.mean(margins[0].argmax(axis=0) == test.codes)
        calls = sum(intermediate_result.oracle_calls.values())
        rows.append((calls, now - began[0], loss, accuracy))
        began[0] += time.perf_counter() - now

    minimize(problem, x, y, callback=record, random_state=0, **options)
    return np.transpose(rows)


if __name__ == "__main__":
    import tables
    from harness import parse, print_row

    arguments = parse(__doc__, (), steps=12)
    problem, test = build(*tables.newsgroups(arguments.data)[:2])
    rough = AID(inner=AGD(n_steps=40), cg_steps=20)
    single = minimize(
        problem.tied(), [-5.0], problem.baseline, backend=rough, max_iter=4
    )
    x = np.repeat(single.x, test.design.n_features)
    start = minimize(problem, x, single.y, backend=rough, max_iter=0)
    first = problem.loss.value(
        test.design.margins(start.y[0][None]), test.target
    ).mean()
    print(f"One penalty, {np.exp(x[0]):.2g}: test loss {first:.3f}")
    print_row("method", "least test loss", "calls", "seconds", "last test loss")
    axes = panels(2, 2)
    # The first step moves no log-penalty by more than a half.
    for name, options in methods(0.5 / np.abs(start.jac).max()).items():
        curves = trace(problem, test, x, start.y, max_iter=arguments.steps, **options)
        calls, seconds, loss, _ = curves[:, curves[2].argmin()]
        print_row(
            name, f"{loss:.3f}", int(calls), f"{seconds:.0f}", f"{curves[2, -1]:.3f}"
        )
        for (row, column), axis in np.ndenumerate(axes):
            axis.plot(curves[row], curves[2 + column], label=name)
            axis.set(
                xlabel=("oracle calls", "seconds")[row],
                ylabel=("test loss", "test accuracy")[column],
            )
    save("newsgroups")

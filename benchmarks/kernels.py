"""Kernel models beside a 7 x 7 grid, successive halving and Optuna, on the same folds.

A loss is the error rate or the squared error of the test rows, summed over some splits
of at most 800 training rows. The last two columns compare a length scale for each
column with one for all. With --aside 1, the tables are those that were kept aside.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import kernel_tables
import numpy as np
from harness import geometric_mean, parse, print_row, timed
from kernel_tables import Task
from sklearn.base import clone
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.kernel_ridge import KernelRidge
from sklearn.model_selection import GridSearchCV, HalvingGridSearchCV, cross_val_score
from sklearn.svm import SVC, SVR

from skbilevel import BilevelSearchCV

MODELS = {"SVC": SVC(), "SVR": SVR(), "KernelRidge": KernelRidge(kernel="rbf")}
_N_ROWS, _N_TRIALS = 800, 25


def grid_of(model: Any, task: Task, size: int = 7) -> dict[str, Any]:
    """Return a grid that is centred for standardised rows."""
    gammas = {"gamma": np.logspace(-2.5, 1.5, size) / task.X.shape[1]}
    if isinstance(model, KernelRidge):
        return gammas | {"alpha": np.logspace(-5, 1, size)}
    return gammas | {"C": np.logspace(-1, 3, size)}


def _scoring(task: Task) -> str:
    return "accuracy" if task.is_classification else "neg_mean_squared_error"


def _fit(search: Any, task: Task) -> Any:
    weights = {} if task.weights is None else {"sample_weight": task.weights}
    return search.fit(task.X, task.y, **weights)


def ours(model: Any, task: Task, tune: str = "penalty", scored: bool = False) -> Any:
    """Search with no settings but the folds."""
    scoring = _scoring(task) if scored else None
    return _fit(BilevelSearchCV(model, tune, cv=task.folds, scoring=scoring), task)


def grid(model: Any, task: Task) -> Any:
    """Search the whole grid."""
    return _fit(
        GridSearchCV(
            model, grid_of(model, task), cv=task.folds, scoring=_scoring(task)
        ),
        task,
    )


def halving(model: Any, task: Task) -> Any:
    """Search the same grid by successive halving."""
    options = {"cv": task.folds, "scoring": _scoring(task), "random_state": 0}
    return _fit(HalvingGridSearchCV(model, grid_of(model, task), **options), task)


def optuna(model: Any, task: Task) -> Any:
    """Let Optuna's default sampler try half as many points in the grid's box."""
    import optuna

    def score(trial: Any) -> float:
        box = grid_of(model, task).items()
        own = {k: trial.suggest_float(k, v[0], v[-1], log=True) for k, v in box}
        params = None if task.weights is None else {"sample_weight": task.weights}
        options = {"cv": task.folds, "scoring": _scoring(task), "params": params}
        return cross_val_score(
            clone(model).set_params(**own), task.X, task.y, **options
        ).mean()

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(
        direction="maximize", sampler=optuna.samplers.TPESampler(seed=0)
    )
    study.optimize(score, _N_TRIALS)
    return _fit(clone(model).set_params(**study.best_params), task)


def measure(contender: Any, model: Any, tasks: list[Task]) -> tuple[float, float]:
    """Return the summed test loss and seconds."""
    runs = [timed(partial(contender, model, task), 1) for task in tasks]
    losses = (task.loss(fitted) for task, (_, fitted) in zip(tasks, runs, strict=True))
    return sum(losses), sum(seconds for seconds, _ in runs)


def print_summary(ratios: Any) -> None:
    """Print the mean and the range of each column of ratios."""
    for title, summary in {"mean": geometric_mean, "least": min, "most": max}.items():
        print_row(title, "", "", *(f"{summary(c):.3f}" for c in np.transpose(ratios)))


if __name__ == "__main__":
    arguments = parse(__doc__, MODELS, seeds=2, aside=0, others=0)
    others = {"ours": ours}
    if arguments.others:
        others |= {
            "scored": partial(ours, scored=True),
            "halving": halving,
            "optuna": optuna,
        }
    titles = [f"{name} {what}" for name in others for what in ("loss", "speed")]
    for name in arguments.tables:
        print_row(
            name, "grid's loss", "its seconds", *titles, "columns loss", "columns time"
        )
        kinds = (
            kernel_tables.CLASSIFICATION if name == "SVC" else kernel_tables.REGRESSION
        )
        rows = []
        for table in kinds[arguments.aside]:
            tasks = [
                kernel_tables.load(table, seed, _N_ROWS, arguments.data)
                for seed in range(arguments.seeds)
            ]
            by_column = partial(ours, tune="feature_length_scale")
            peer, *found, each = (
                measure(c, MODELS[name], tasks)
                for c in (grid, *others.values(), by_column)
            )
            ratios = [
                r
                for loss, seconds in found
                for r in (loss / peer[0], peer[1] / seconds)
            ]
            rows.append([*ratios, *np.divide(each, found[0])])
            own = (f"{value / len(tasks):.4f}" for value in peer)
            print_row(table, *own, *(f"{ratio:.3f}" for ratio in rows[-1]))
        print_summary(rows)

"""Chen, Ma and Zhang, section 7.2: a free penalty for each word, on four agents.

Both methods start from the best single penalty and its model, and have ten steps in
each inner loop: our adaptive ones, or the paper's of a fixed size. They share one outer
step size, as they choose the same one in newsgroups.py. Each is run in memory too.
"""

from __future__ import annotations

import math
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from newsgroups import SPLIT, build, measure, solve, trace
from sklearn.linear_model import LogisticRegression

from skbilevel import AGD, AID, F2BA, BilevelSearchCV, GradientDescent
from skbilevel.settings import read_settings
from skbilevel.sharded.dataset import read_sharded
from skbilevel.tuning.data.dataset import FitArguments, Sample
from skbilevel.tuning.model.routing import route_fit
from skbilevel.tuning.objective.cross_validation import CrossValidation
from skbilevel.tuning.parallel import Workers

N_AGENTS = 4


def backends(n_rows: int, n_classes: int) -> dict[str, Any]:
    """Return the contenders, for rows of unit length."""
    adaptive = AGD(n_steps=10)
    # The intercepts curve most, each by about its class's number of rows.
    fixed = AGD(step=n_classes / (2 * n_rows), n_steps=10)
    return {
        "F2BA": F2BA(inner=adaptive),
        "AID": AID(inner=adaptive, cg_steps=10),
        "F2BA, fixed steps": F2BA(multiplier=100, inner=fixed),
        "AID, fixed steps": AID(inner=fixed, cg_steps=10),
    }


class Measured(NamedTuple):
    """One method's test loss on the cluster and in memory, and the former's cost."""

    name: str
    loss: float
    loss_in_memory: float
    traffic: Counter[str]
    seconds: float


def shard(
    objective: CrossValidation, X: Any, y: Any, split: tuple[slice, ...]
) -> tuple[CrossValidation, Counter[str]]:
    """Return the same objective on four chunks, and the count of its traffic."""
    height = math.ceil(len(y[split[0]]) / N_AGENTS)
    train, validation = (
        Sample(da.from_array(X[rows], (height, -1), asarray=False), y[rows], None)
        for rows in split[:2]
    )
    search = BilevelSearchCV(LogisticRegression())
    model, spec, *_ = read_settings(search)
    metadata = route_fit(search, {})
    dataset = read_sharded(
        FitArguments(search, model, spec, train.X, train.y, validation, None, metadata)
    )
    (fold,) = dataset.split(Workers(), refit=False).folds
    fold = replace(fold, penalties=objective.folds[0].penalties)
    return objective.with_folds([fold]), dataset.train.shards.cluster.traffic


def compare(X: Any, y: Any, split: tuple[slice, ...], steps: int) -> Iterator[Measured]:
    """Run each method on the current cluster, and in memory."""
    local, test = build(X, y, split)
    single = solve(local.tied(), [-5.0], local.baseline, tol=1e-3)
    x = np.repeat(single.x, X.shape[1])
    start = solve(local, x, single.y, max_iter=0, tol=1e-3)
    print(f"One penalty: test loss {measure(local, test, start)[0]:.3f}")
    # The first step moves no log-penalty by more than one.
    optimizer = GradientDescent(step=1 / np.abs(start.jac).max())
    for name, backend in backends(len(y[split[0]]), len(np.unique(y))).items():
        options = {"backend": backend, "optimizer": optimizer, "max_iter": steps}
        options["tol"] = 0  # ten fixed steps give a hypergradient far too short
        sharded, traffic = shard(local, X, y, split)
        before, began = traffic.copy(), time.perf_counter()
        loss = trace(sharded, test, x, start.y, **options)[2, -1]
        seconds, used = time.perf_counter() - began, traffic - before
        same = trace(local, test, x, start.y, **options)[2, -1]
        yield Measured(name, loss, same, used, seconds)


if __name__ == "__main__":
    import tables
    from cluster import MIB, workers
    from harness import parse, print_row

    arguments = parse(__doc__, (), steps=3)
    X, y, _ = tables.newsgroups(arguments.data)
    print_row("", "test loss", "in memory", "rounds / point", "MiB / point", "seconds")
    with workers(N_AGENTS):
        for name, loss, same, used, seconds in compare(X, y, SPLIT, arguments.steps):
            moved = (used["bytes_sent"] + used["bytes_received"]) / MIB
            costs = np.array([used["rounds"], moved]) // (arguments.steps + 1)
            print_row(name, f"{loss:.3f}", f"{same:.3f}", *costs, f"{seconds:.0f}")

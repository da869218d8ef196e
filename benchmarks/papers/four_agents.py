"""Chen, Ma and Zhang, section 7.2: a free penalty for each word, on four agents.

Both methods start from the best single penalty and its model, and have ten steps in
each inner loop and the same outer step size. Each is run in memory too.
"""

from __future__ import annotations

import time
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
from newsgroups import TRAIN, VALIDATION, build, trace
from sklearn.linear_model import LogisticRegression

from skbilevel import AGD, AID, F2BA, BilevelSearchCV, GradientDescent, minimize
from skbilevel.tuning.adapter import read_model
from skbilevel.tuning.inputs import Sample
from skbilevel.tuning.problem import FoldProblem
from skbilevel.tuning.sharded.data import read_sharded
from skbilevel.tuning.workers import Workers

INNER = AGD(n_steps=10)
BACKENDS = {"F2BA": F2BA(inner=INNER), "AID": AID(inner=INNER, cg_steps=10)}


def shard(problem: FoldProblem, X: Any, y: Any) -> tuple[FoldProblem, Any]:
    """Return the same problem on four chunks, and the count of its traffic."""
    samples = (
        Sample(da.from_array(X[rows], (1415, -1), asarray=False), y[rows], None)
        for rows in (TRAIN, VALIDATION)
    )
    search = BilevelSearchCV(LogisticRegression())
    data = read_sharded(search, read_model(search.estimator), *samples, False)
    (fold,) = data.prepare({}, False, Workers()).folds
    fold = replace(fold, penalties=problem.folds[0].penalties)
    return problem.on([fold]), data.train.X.cluster.traffic


if __name__ == "__main__":
    import tables
    from cluster import MIB, workers
    from harness import parse, print_row

    arguments = parse(__doc__, (), steps=3)
    X, y, _ = tables.newsgroups(arguments.data)
    local, test = build(X, y)
    single = minimize(local.tied(), [-5.0], local.baseline, tol=1e-3)
    x = np.repeat(single.x, X.shape[1])
    start = minimize(local, x, single.y, max_iter=0, tol=1e-3)
    first = local.loss.value(test.design.margins(start.y[0][None]), test.target).mean()
    print(f"One penalty: test loss {first:.3f}")
    # The first step moves no log-penalty by more than one.
    options = {"optimizer": GradientDescent(step=1 / np.abs(start.jac).max())}
    options["max_iter"] = arguments.steps
    print_row("", "test loss", "in memory", "rounds / point", "MiB / point", "seconds")
    with workers(4):
        for name, backend in BACKENDS.items():
            problem, traffic = shard(local, X, y)
            before, began = traffic.copy(), time.perf_counter()
            loss = trace(problem, test, x, start.y, backend=backend, **options)[2, -1]
            seconds, used = time.perf_counter() - began, traffic - before
            same = trace(local, test, x, start.y, backend=backend, **options)[2, -1]
            moved = (used["bytes_sent"] + used["bytes_received"]) / MIB
            costs = np.array([used["rounds"], moved]) // (arguments.steps + 1)
            print_row(name, f"{loss:.3f}", f"{same:.3f}", *costs, f"{seconds:.0f}")

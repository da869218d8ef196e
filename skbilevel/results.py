"""Turns what a search found into its fitted attributes and its warnings."""

from __future__ import annotations

import time
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone

from skbilevel.estimators import penalized_like
from skbilevel.optim.arrays import Array
from skbilevel.tuning.adapter import prime
from skbilevel.tuning.features import final_step
from skbilevel.tuning.groups import FREE
from skbilevel.tuning.procedure import Procedure, Stage


def vessel(procedure: Procedure) -> Any:
    """Return a linear estimator that can express the result, ready to be loaded."""
    if procedure.plan.penalty is not None and not procedure.groups.is_uniform:
        return penalized_like(procedure.task.model)
    estimator = clone(final_step(procedure.data.estimator)[1])
    prime(estimator, procedure.task.classes)
    return estimator


def _penalty(procedure: Procedure, x: Array) -> Array:
    groups, tuned = procedure.groups, np.exp(x)
    if groups.is_by_target:
        return np.repeat(tuned[:, None], len(groups.index), axis=1)
    return np.where(groups.index == FREE, 0.0, tuned[groups.index])


def _own_params(procedure: Procedure, x: Array) -> dict[str, Any]:
    """Return the linear estimator's settings for the log penalties x."""
    groups, task = procedure.groups, procedure.task
    if procedure.plan.penalty is None:
        return {}
    if not groups.is_uniform:
        return {"alpha": _penalty(procedure, x)}
    return task.model.params(
        np.exp(x) if len(x) > 1 else float(np.exp(x[0])), task.total
    )


def _params(procedure: Procedure, x: Array) -> dict[str, Any]:
    prefix = final_step(procedure.data.estimator)[0]
    return {prefix + name: value for name, value in _own_params(procedure, x).items()}


def cv_results(procedure: Procedure, stage: Stage) -> dict[str, Any]:
    """Return the table, in which only one penalty's ``params`` are filled yet."""
    table, xs, groups = stage.report.table(), stage.report.xs, procedure.groups
    table["params"] = [{} for _ in table["objective"]]
    columns: dict[str, Any] = {}
    if procedure.plan.penalty is None or not xs:
        return table
    if groups.is_uniform and len(groups.names) == 1:
        table["params"] = rows = [_params(procedure, x) for x in xs]
        columns = {name: [row[name] for row in rows] for name in rows[0]}
    else:
        columns = {
            f"penalty_{n}": c for n, c in zip(groups.names, np.exp(xs).T, strict=True)
        }
    listed = {
        f"param_{k}": np.ma.masked_array(v, mask=False) for k, v in columns.items()
    }
    return listed | table


def attributes(
    procedure: Procedure, stage: Stage, table: dict[str, Any], metric: str | None
) -> dict[str, Any]:
    """Return the fitted attributes, but for those of the refit."""
    best = stage.report.best
    if procedure.plan.penalty is None:
        procedure.adopt_weights(best)
    x = procedure.log_penalties(best)
    table["params"][best.number] = _params(procedure, x)
    found = {
        "cv_results_": table,
        "best_index_": best.number,
        "best_params_": table["params"][best.number],
        "penalty_": _penalty(procedure, x),
        "group_penalties_": dict(
            zip(procedure.groups.names, np.exp(x).tolist(), strict=True)
        ),
        "shrinkage_": stage.shrinkage,
        "result_": replace(stage.result, y=None),
        "n_iter_": max(stage.result.n_iter, 1),
        "n_splits_": procedure.data.n_splits,
    }
    if metric is not None:
        found["best_score_"] = float(table[f"mean_test_{metric}"][best.number])
    if (weighed := procedure.weighed) is not None:
        found["sample_weight_"] = procedure.data.train.weights * weighed.factors
        if weighed.label_quality is not None:
            found["label_quality_"] = weighed.label_quality
        if weighed.by_group is not None:
            kind = "source" if procedure.plan.is_by_source else "class"
            found[f"{kind}_weights_"] = weighed.by_group
    return found


def refit(procedure: Procedure, stage: Stage) -> dict[str, Any]:
    """Fit the best model to all the rows."""
    began, best = time.perf_counter(), stage.report.best
    task, features, x = (
        procedure.task,
        procedure.inputs.features,
        procedure.log_penalties(best),
    )
    estimator = vessel(procedure).set_params(**_own_params(procedure, x))
    penalty, start = procedure.penalties.penalty(x), None
    if procedure.plan.includes_trusted:
        task = procedure.data.with_trusted(task, features)
        if task.model.is_averaged and (
            procedure.plan.penalty is None or procedure.groups.is_uniform
        ):
            penalty = penalty * task.total / procedure.task.total
    elif all(fold.train.index is task.rows.index for fold in procedure.folds):
        start = procedure.folds[0].train.design.expand(np.mean(best.coefs, axis=0))
    task.fit(estimator, penalty, start)
    return {
        "best_estimator_": features.around(estimator),
        "refit_time_": time.perf_counter() - began,
    }


def shortfalls(procedure: Procedure, stage: Stage) -> list[str]:
    """Say if the search did not converge, or if a best penalty is at a bound."""
    result, x = stage.result, stage.report.best.x
    messages = [] if result.success else [f"The search fell short. {result.message}"]
    sides = [
        ("lower", -1, "need no penalty, as when classes are separable"),
        ("upper", 1, "do not help to predict y"),
    ]
    for (side, sign, cause), bound in zip(sides, procedure.bounds or (), strict=False):
        if len(there := np.flatnonzero(sign * (x - bound) >= 0)):
            first = procedure.groups.names[there[0]]
            more = f" (and of {len(there) - 1} more)" if len(there) > 1 else ""
            which = f" of group {first!r}{more}" if len(x) > 1 else ""
            messages.append(
                f"The best penalty{which} is at its {side} bound, {np.exp(bound):.3g}. "
                f"Widen Penalty(bounds=...), or accept that the columns {cause}."
            )
    return messages

"""Learns the weights of the training rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from skbilevel.optim.arrays import Array
from skbilevel.optim.box import Box
from skbilevel.optim.loop import minimize
from skbilevel.optim.optimizers.adam import Adam
from skbilevel.optim.optimizers.base import Optimizer, Outcome, Steps
from skbilevel.optim.result import Result
from skbilevel.optim.run import Run, Trial
from skbilevel.tuning.criteria import robust_scale
from skbilevel.tuning.problem import FoldProblem
from skbilevel.tuning.solver import Method
from skbilevel.tuning.weights import GroupWeights, WeightMap

# Run to convergence, one weight per row fits the held-out rows' own noise. A short
# course of steps moves every logit far enough to keep or drop its row, and no more.
_COURSE_STEPS = 12
_COURSE_RATE = 0.5
# It starts low, so that a row has to earn its weight while the model is still too
# firmly penalised to learn the wrong labels by heart.
_COURSE_START = -3.0
# The logit at which a regression row with an ordinary error starts.
_CLEAN = 7.0
# The default priors: on a row's logit, and on the logarithm of a group's weight.
_ROW_SHRINKAGE = 0.01
_GROUP_SHRINKAGE = 0.1
_LOGITS = Box(np.array([-40.0]), np.array([10.0]))
_LOG_WEIGHTS = Box(np.array([-10.0]), np.array([10.0]))


@dataclass(frozen=True)
class _Course(Optimizer):
    """A set number of Adam's steps, whose end is the answer."""

    def descend(self, run: Run, here: Trial) -> Steps:
        # Among many rows each gradient is small from the start, so tol is no guide.
        last, run.min_steps = here, run.n_steps + _COURSE_STEPS
        for last in islice(Adam(step=_COURSE_RATE).descend(run, here), _COURSE_STEPS):
            yield last
        return Outcome(last, "course")


def tune_weights(
    problem: FoldProblem,
    weights: WeightMap,
    x: Array | None,
    shrinkage: float | None,
    method: Method,
) -> tuple[Result, float]:
    """Minimise over the weights, and also return the shrinkage that was used.

    Without x, all the rows start alike.
    """
    options: dict[str, Any] = method._asdict()
    options |= {"optimizer": method.optimizer or "auto", "bounds": _LOGITS}
    if isinstance(weights, GroupWeights):
        x = np.zeros(weights.index.max() + 1)
        strength = _GROUP_SHRINKAGE if shrinkage is None else shrinkage
        problem, options["bounds"] = replace(problem, shrinkage=strength), _LOG_WEIGHTS
    elif shrinkage is None and method.optimizer is None:
        # Adam goes by little more than the sign of each hypergradient.
        problem, options["optimizer"] = replace(problem, roughness=90), _Course()
        x = np.full(len(weights.given), _COURSE_START) if x is None else x
    else:
        x = np.zeros(len(weights.given)) if x is None else x
        strength = _ROW_SHRINKAGE if shrinkage is None else shrinkage
        problem = replace(problem, shrinkage=strength, centre=x, anchors=weights.given)
    return minimize(problem, x, problem.baseline, **options), problem.shrinkage


def out_of_fold(problem: FoldProblem, coefs: list[Array], n_rows: int) -> Array:
    """Return each training row's mean margins, of shape (1, n_outputs, n_rows).

    They come from the models that did not train on it, if there are any.
    """
    sums, counts = np.zeros((coefs[0].shape[1], n_rows)), np.zeros(n_rows)
    for fold, coef in zip(problem.folds, coefs, strict=True):
        is_seen = np.zeros(n_rows, dtype=bool)
        is_seen[fold.train.index[fold.train_weights > 0]] = True
        for rows in dict.fromkeys([fold.train, fold.held_out]):
            if rows.index[0] < n_rows:  # not the held-out set
                shares = np.where(is_seen[rows.index], 1e-12, 1.0)
                sums[:, rows.index] += shares * rows.design.margins(coef[None])[0]
                counts[rows.index] += shares
    return np.asarray(sums / np.where(counts, counts, 1))[None]


def start_rows(
    problem: FoldProblem, target: Array, given: Array
) -> tuple[Array, float]:
    """Return the first logits of a regression's rows, and the scale of its losses.

    A gross error can outweigh all other rows, and hide from the gradient behind one
    of the other sign. So a row starts low if its loss is far above the median, in
    models that are fitted again until that settles.
    """
    x, y, scale = np.full(len(given), _CLEAN), problem.baseline, np.inf
    for _ in range(30):
        y = problem.fit(x, y)
        losses = problem.loss.value(out_of_fold(problem, y, len(x)), target)[0]
        previous, scale = scale, robust_scale(losses, given)
        x = np.clip(
            -4 * np.log(np.maximum(losses / (2 * scale), 1e-9)), _LOGITS.low, _CLEAN
        )
        if scale > 0.98 * previous:
            break
    return x, scale

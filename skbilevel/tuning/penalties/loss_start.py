"""Where the search for a loss's own parameter starts."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from skbilevel.linear.parametric import Estimate, Mean, ParametricLoss
from skbilevel.tuning.data.open_loss import ROUGH, at_epsilon, settle
from skbilevel.tuning.data.training_set import TrainingSet
from skbilevel.tuning.outer.search_space import find_search_space
from skbilevel.tuning.parallel import blas_threads

# With fewer rows for each column, a fit absorbs too much for its residuals to show that
# the parameter is not needed. Then the held-out rows decide.
_ROWS_PER_COLUMN = 4


def estimate_loss(training: TrainingSet) -> TrainingSet:
    """Return the training set under the loss that suits a ridge fit's residuals."""
    model, design = training.model, training.rows.design
    kind, n_rows = model.open_loss, float(training.rows.weights.sum())
    assert kind is not None, "the parameter is open"
    ridge = replace(model, l1_ratio=0.0, positive=False)
    pilot = replace(training, model=ridge, loss=kind._limit())
    space = find_search_space(pilot.data_fit(), np.ones(design.n_columns), None)
    # It acts as one penalty on standardised columns, so that it hides none's effect.
    logs = space.start + space.log_variances - np.median(space.log_variances)
    penalty, found = np.zeros((design.n_columns, 1)), list[Estimate]()
    penalty[: design.n_features, 0] = np.exp(logs)

    def choose(mean: Mean) -> ParametricLoss:
        found.append(kind._estimate(mean, n_rows))
        if model.epsilon and model.holds_epsilon:
            loss = at_epsilon(model.epsilon)(mean)
            found[-1] = found[-1]._replace(loss=loss, is_limit=False)
        return found[-1].loss

    with blas_threads(training.rows.is_small):
        settle(pilot, penalty, choose, ROUGH)
    last = found[-1]
    if last.is_limit and n_rows < _ROWS_PER_COLUMN * design.n_features:
        criterion = last.criterion.at(last.middle)
        last = last._replace(
            loss=kind(last.middle), is_limit=False, criterion=criterion
        )
    model = replace(model, loss=last.loss, estimate=last)
    return replace(training, model=model, loss=model.convex_loss())

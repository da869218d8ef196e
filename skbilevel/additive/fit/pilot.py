"""A first fit to all the rows, which settles what the folds start from."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from skbilevel.additive.binned.model import Model
from skbilevel.additive.fit.folds import enough_rows
from skbilevel.linear.parametric import Estimate, ParametricLoss, mean_at
from skbilevel.optim.arrays import Array
from skbilevel.tuning.data.open_loss import ROUGH
from skbilevel.tuning.outer.search_space import find_search_space
from skbilevel.tuning.penalties.likelihood import Pilot, fit_pilot

# What a low threshold takes for outliers may be a peak or a rare level. So it is raised
# for as long as that adds less than this share to the variance of the fit.
_SLACK = 0.3
_MAX_TURNS = 20


def start(
    model: Model, kind: type[ParametricLoss] | None, weight_type: str
) -> tuple[Model, Pilot, tuple[float, float]]:
    """Return the model, its pilot, and the bounds on the log penalties.

    If the loss is of a `kind` whose parameter is open, that is estimated by turns.
    """
    drawn = enough_rows(model.rows.weights)
    own = model if drawn.all() else model.reweighted(drawn)
    own = own if kind is None else replace(own, loss=kind._limit())
    coef, last = None, np.inf
    for turn in range(1, _MAX_TURNS + 1):
        space = find_search_space(own.data_fit, own.penalties.shares[:, 0] > 0, None)
        likelihood = own.likelihood(space.bounds)
        pilot = fit_pilot(
            likelihood, own.rows, weight_type, own.kinds, space.start, coef
        )
        if kind is None or turn == _MAX_TURNS:
            break
        own = replace(own, counts=pilot.meaning.counts(own.rows))
        found = estimate(kind, own, own.data_fit.at(coef := pilot.coef).image)
        now = np.inf if found.is_limit else math.log(found.loss._parameter)
        if now == last or abs(now - last) < 2 * ROUGH:
            break
        own, last = replace(own, loss=found.convex_loss), now
    return replace(model, loss=own.loss), pilot, space.bounds


def estimate(kind: type[ParametricLoss], model: Model, margins: Array) -> Estimate:
    """Return the loss that suits some margins of a model's rows."""
    mean = mean_at(model.data_fit, np.zeros(0), margins)
    return kind._estimate(mean, float(model.counts.sum()), _SLACK)

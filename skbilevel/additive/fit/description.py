"""All that an estimator keeps of its fit: the terms, their covariance and the noise."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from skbilevel.additive.binned.binning import GROUP_PART
from skbilevel.additive.binned.model import Model
from skbilevel.additive.fit.fitting import Fitted
from skbilevel.additive.fitted.margin_variance import MarginVariance
from skbilevel.additive.fitted.noise import fit_noise
from skbilevel.additive.fitted.tabulation import tabulate
from skbilevel.linear.bands import Bands
from skbilevel.linear.design import make_design
from skbilevel.linear.objective import Objective
from skbilevel.linear.regularizers import L2Regularizer

# The noise is fitted to at most so many held-out rows, and along so many axes.
_MAX_NOISE_ROWS, _MAX_NOISE_AXES = 20_000, 12
_NULL_TOL, _NULL_MAX_ITER = 1e-4, 100


def describe(
    fitted: Fitted, names: Sequence[str], is_classifier: bool
) -> dict[str, Any]:
    """Return the fitted attributes."""
    model, posterior = fitted.model, fitted.posterior
    state = model.data_fit.at(coef := posterior.model.coef.T[None])
    bands = Bands(posterior, state, model.penalties.index[:, 0], model.counts)
    attributes = tabulate(model, posterior, bands, names)
    # A regressor's dispersion is that of a row of weight 1, as in mgcv.
    unit = model.rows.weights.sum() / model.counts.sum() if is_classifier else 1.0
    if GROUP_PART in model.keys:
        state = model.data_fit.at(model.for_new_groups(coef))
    attributes["_figures_"] = {
        "deviance_explained": float(
            1 - state.values[0] / (_null_loss(model) or np.inf)
        ),
        "dispersion": float(posterior.dispersions.mean() / unit),
    }
    attributes["_margin_variance_"] = vars(MarginVariance.of(model, bands))
    if not is_classifier:
        by_importance = (
            j for term in attributes["_terms_"].values() for j in term["axes"]
        )
        axes = list(dict.fromkeys(by_importance))[:_MAX_NOISE_AXES]
        _, _, index, margins = fitted.held_out
        kept = slice(None, None, 1 + len(index) // _MAX_NOISE_ROWS)
        rows, means = index[kept], model.loss.predict(margins[:, kept])
        own = replace(model, rows=model.rows.take(rows), counts=model.counts[rows])
        attributes["_noise_"] = [
            vars(fit_noise(own, axes, *pair))
            for pair in zip(means, own.rows.target, strict=True)
        ]
    return attributes


def _null_loss(model: Model) -> float:
    """Return the loss of an intercept and any offset."""
    rows = model.rows
    design = make_design(np.ones((len(rows.weights), 1)), False)
    data_fit = replace(rows, design=design).data_fit(model.loss, [rows.weights])
    coef = model.data_fit.baseline[:, -1:]
    if rows.offset is not None:
        objective = Objective(data_fit, L2Regularizer.of(np.zeros((1, 1))))
        coef = objective.fit(coef, _NULL_TOL, _NULL_MAX_ITER).point.y
    return float(data_fit.at(coef).values[0])

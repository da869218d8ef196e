"""All that an estimator keeps of its fit: the terms, their covariance and the noise."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from skbilevel.additive.binned.binning import GROUP_PART, PartKey
from skbilevel.additive.binned.model import Model
from skbilevel.additive.fit.fitting import Fitted
from skbilevel.additive.fit.groups import nested_axes
from skbilevel.additive.fit.residuals import describe_noise
from skbilevel.additive.fitted.margin_variance import MarginVariance
from skbilevel.additive.fitted.tabulation import Terms
from skbilevel.linear.bands import Bands
from skbilevel.linear.design import make_design
from skbilevel.linear.family import Link
from skbilevel.linear.laplace import Posterior
from skbilevel.linear.objective import Objective
from skbilevel.linear.regularizers import L2Regularizer
from skbilevel.linear.scatter import Clusters
from skbilevel.optim.arrays import Array
from skbilevel.tuning.model.term_makers import LEVELS

_NULL_TOL, _NULL_MAX_ITER = 1e-4, 100
# A part separates the rows if its prior deviation is over so many logits or e-folds.
_SEPARATING = 5.0


def describe(
    fitted: Fitted,
    names: Sequence[str],
    is_classifier: bool,
    groups: Array | None,
    are_held_out: bool,
) -> dict[str, Any]:
    """Return the fitted attributes, given any groups and whether folds keep those."""
    model, posterior = fitted.model, fitted.posterior
    coef = posterior.model.coef.T[None]
    clusters = None if groups is None else _clusters(fitted, groups, are_held_out)
    bands, terms = _bands(model, posterior, clusters), Terms(model, coef[0])
    attributes = terms.attributes(posterior, bands, names)
    spreads = np.zeros(len(model.table.axes))
    for name, term in attributes["_terms_"].items():
        spreads[term["axes"]] += attributes["term_importances_"][name] ** 2
    variance = MarginVariance.of(model, bands, spreads)
    attributes["_margin_variance_"] = vars(variance)
    if bounded := _bounded(model, posterior):
        own, effects = bounded.model.coef.T, terms.effects(bounded.model.coef.T)
        attributes["_bounded_"] = {
            "intercept": own[-1] - attributes["term_intercept_"],
            "effects": [
                effects[tuple(t["axes"])] for t in attributes["_terms_"].values()
            ],
            "variance": vars(
                MarginVariance.of(model, _bands(model, bounded, clusters), spreads)
            ),
        }
    loss = model.data_fit.at(model.for_new_groups(coef)).values[0]
    attributes["_figures_"] = {
        "deviance_explained": float(1 - loss / (_null_loss(model) or np.inf)),
        "dispersion": _dispersion(model, bands, is_classifier),
        "n_groups": 0 if clusters is None else clusters.n_groups,
        "is_monotone": bool(model.signs),
    }
    if not is_classifier:
        attributes |= describe_noise(
            fitted, attributes["_terms_"], bands, variance, are_held_out
        )
    return attributes


def _bands(model: Model, posterior: Posterior, clusters: Clusters | None) -> Bands:
    state = model.data_fit.at(posterior.model.coef.T[None])
    return Bands(posterior, state, model.penalties.index[:, 0], model.counts, clusters)


def _clusters(fitted: Fitted, groups: Array, are_held_out: bool) -> Clusters | None:
    """Return the groups, unless there is one or each is a single observation."""
    model, coef = fitted.model, fitted.posterior.model.coef.T[None].copy()
    sizes = np.bincount(groups, model.counts)
    if sizes.max() <= 1 or (count := np.count_nonzero(sizes)) < 2:
        return None
    axis = nested_axes(model, groups)[1]
    key = GROUP_PART if axis is None else PartKey((axis,), LEVELS)
    columns = np.r_[model.spans.get(key, slice(0))].astype(np.intp)
    coef[:, columns] = 0
    margins = model.data_fit.at(coef).image.copy()
    if are_held_out:  # a fit leaves too little of a group's error in its residuals
        margins[0][:, fitted.held_out.rows] = fitted.held_out.margins
    return Clusters(groups, int(count), margins, columns)


def _bounded(model: Model, posterior: Posterior) -> Posterior | None:
    """Fit the model again under priors that bound its margins, if the rows separate.

    The likelihood is then flat at the fit, whose curvature says nothing of how steeply
    it falls on the side of the rows.
    """
    if model.loss.family.link not in (Link.LOG, Link.LOGIT):
        return None
    weights, parts = model.rows.weights, model.penalties.index[:, 0]
    squares = model.rows.design.moment(weights[None] / weights.sum(), 2)[0]
    least = np.bincount(parts[:-1], squares)[parts] / _SEPARATING**2
    least *= posterior.dispersions.mean() * (posterior.penalty > 0)
    if (posterior.penalty >= least).all():
        return None
    penalty, likelihood = (
        np.maximum(posterior.penalty, least),
        model.likelihood((0, np.inf)),
    )
    start = posterior.model.coef.T[None]
    coef = likelihood.fit(start, posterior.model.posterior(penalty)).point.y
    return likelihood.expand(coef, penalty).posterior(penalty)


def _dispersion(model: Model, bands: Bands, is_classifier: bool) -> float:
    """Return Pearson's estimate for a row of weight 1, as mgcv and glum have it."""
    family, scatter, rows = model.loss.family, bands.scatter, model.rows
    if family.has_known_dispersion:
        return 1.0
    means = model.loss.predict(scatter.state.image[0])
    squares = np.square(rows.target - means) / family.variance(means)
    unit = rows.weights.sum() / model.counts.sum() if is_classifier else 1.0
    return float(squares.mean(axis=0) @ rows.weights / scatter.n_free / unit)


def _null_loss(model: Model) -> float:
    """Return the loss of an intercept and any offset."""
    rows = model.rows
    design = make_design(np.ones((len(rows.weights), 1)), False)
    data_fit = replace(rows, design=design).data_fit(model.loss, [rows.weights])
    coef = model.data_fit.baseline[:, -1:]
    if rows.offset is not None or model.loss.family.is_robust:
        objective = Objective(data_fit, L2Regularizer.of(np.zeros((1, 1))))
        coef = objective.fit(coef, _NULL_TOL, _NULL_MAX_ITER).point.y
    return float(data_fit.at(coef).values[0])

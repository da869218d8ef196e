"""Turns what a search found into its fitted attributes and its warnings."""

from __future__ import annotations

import time
import warnings
from dataclasses import replace
from typing import cast

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skbilevel.linear.bands import Bands
from skbilevel.linear.parametric import mean_at
from skbilevel.optim.arrays import Array
from skbilevel.tuning.data.open_loss import EXACT, at_epsilon, settle, with_loss
from skbilevel.tuning.data.refit import fit_coefficients, fit_into
from skbilevel.tuning.data.training_set import TrainingSet
from skbilevel.tuning.hyperparameters.loss_parameter import LossParameter
from skbilevel.tuning.hyperparameters.penalty_map import PenaltyMap
from skbilevel.tuning.kernels.estimators import KernelModels
from skbilevel.tuning.model.parts import UntraceableTermsError, makes_terms
from skbilevel.tuning.model.pipeline import final_step, has_preprocessing
from skbilevel.tuning.model.scale import LossScale
from skbilevel.tuning.model.term_makers import weight_type_of
from skbilevel.tuning.penalties.likelihood import Likelihood
from skbilevel.tuning.penalties.observations import WeightMeaning
from skbilevel.tuning.protocols import CVResults
from skbilevel.tuning.reporting.contributions import term_attributes
from skbilevel.tuning.run import SearchOutcome
from skbilevel.tuning.setup import Setup

# A penalty of this many times the curvature leaves a coefficient no freedom.
_RIGID = 1e12


def with_scale(outcome: SearchOutcome) -> SearchOutcome:
    """Fit the best point, if its residuals are needed to name a ``HuberRegressor``."""
    setup, x = outcome.setup, outcome.x
    training, epsilon = setup.training, setup.training.model.epsilon
    if epsilon is None:
        return outcome
    block = cast(LossParameter, setup.variable[LossParameter.name])
    loss = block.loss(setup.variable.split(x)[block.name])
    penalty = setup.penalties.penalty(setup.models.log_penalties(x))
    if training.model.holds_epsilon:
        loss, coef = settle(training, penalty, at_epsilon(epsilon), EXACT)
        block = replace(block, first=loss)
    else:
        coef = fit_coefficients(with_loss(training, loss), penalty, None)
    block = replace(block, mean=mean_at(training.data_fit(), coef[None]))
    variable = setup.variable.with_block(block)
    return replace(outcome, setup=replace(setup, variable=variable))


def cv_results(outcome: SearchOutcome) -> CVResults:
    """Return the table. With several penalties, its ``params`` are all empty."""
    table = outcome.history.table
    params, columns = outcome.setup.models.table(outcome.history.xs)
    listed = {
        f"param_{k}": np.ma.masked_array(v, mask=False) for k, v in columns.items()
    }
    return {**listed, **table, "params": params or [{} for _ in table["objective"]]}


def attributes(outcome: SearchOutcome) -> dict[str, object]:
    """Return the fitted attributes, but for those of the refit."""
    setup, x, best = outcome.setup, outcome.x, outcome.history.best.number
    table, models, metric = cv_results(outcome), setup.models, outcome.history.metric
    table["params"][best] = models.params(x)
    found = {
        "cv_results_": table,
        "best_index_": best,
        "best_params_": table["params"][best],
        "penalty_": models.penalty(x),
        "group_penalties_": dict(
            zip(
                setup.groups.names,
                np.exp(models.log_penalties(x)).tolist(),
                strict=True,
            )
        ),
        "shrinkage_": outcome.shrinkage,
        "result_": replace(outcome.result, y=None),
        "n_iter_": max(outcome.result.n_iter, 1),
        "n_splits_": setup.splits.n_splits,
        **models.attributes(x),
    }
    if metric is not None:
        found["best_score_"] = float(table[f"mean_test_{metric}"][best])
    if (weights := outcome.weights) is not None:
        given = setup.dataset.weights
        found["sample_weight_"] = learned = given * weights.factors[: len(given)]
        if (trusted := setup.weights[len(given) :]).any():
            found["n_borrowed_"] = float(learned.sum() / trusted[trusted > 0].mean())
        if weights.half_life is not None:
            found["half_life_"] = weights.half_life
        if weights.noise is not None:
            report, classes = weights.noise.report, np.asarray(setup.training.classes)
            found["label_quality_"] = report.quality
            found["label_issues_"] = report.is_issue
            found["suggested_labels_"] = classes[report.suggested]
            found["noise_matrix_"] = report.noise_matrix
        if weights.by_group is not None:
            kind = "class" if setup.dataset.sources is None else "source"
            found[f"{kind}_weights_"] = weights.by_group
    return found


def refit(outcome: SearchOutcome) -> dict[str, object]:
    """Fit the best model to all the rows."""
    began, setup = time.perf_counter(), outcome.setup
    fit = _refit_linear if setup.training.model.kernel is None else _refit_kernel
    return fit(outcome) | {"refit_time_": time.perf_counter() - began}


def _refit_kernel(outcome: SearchOutcome) -> dict[str, object]:
    best = cast(KernelModels, outcome.setup.models).refit(outcome.x)
    if getattr(model := final_step(best)[1], "fit_status_", 0):
        warnings.warn(
            f"The refit of {type(model).__name__} had not converged after "
            f"{np.max(model.n_iter_):,} steps. Scale the columns of X, raise any "
            "max_iter of estimator, or raise the lower of Penalty(bounds=...).",
            ConvergenceWarning,
            stacklevel=2,
        )
    return {"best_estimator_": best}


def _refit_linear(outcome: SearchOutcome) -> dict[str, object]:
    setup, x = outcome.setup, outcome.x
    training, preprocessor = setup.training, setup.splits.preprocessor
    estimator, penalty, start = (
        setup.models.model(x),
        setup.penalties.penalty(setup.models.log_penalties(x)),
        None,
    )
    if all(fold.train.index is training.rows.index for fold in setup.folds):
        mean = np.mean(outcome.history.best.coefs, axis=0)
        start = setup.folds[0].train.design.expand(mean)
    model = replace(training.model, **setup.variable.params(x))
    loss = model.convex_loss(0 if training.classes is None else len(training.classes))
    training = replace(training, model=model, loss=loss)
    # Under an averaged loss, the search's model has the weights of a split's.
    is_solved = (
        setup.is_closed_form
        and outcome.history.has_best_coefs
        and model.scale is LossScale
    )
    coef = fit_into(estimator, training, penalty, start, is_solved=is_solved)
    return {
        "best_estimator_": preprocessor.with_model(estimator),
        **_describe_terms(setup, training, penalty, coef),
    }


def _describe_terms(
    setup: Setup, training: TrainingSet, penalty: Array, coef: Array
) -> dict[str, object]:
    """Return the attributes of an additive model's terms, if it is one."""
    preprocessor = setup.splits.preprocessor
    estimator = preprocessor.estimator
    if setup.groups.is_by_target or not (
        has_preprocessing(estimator) and makes_terms(estimator)
    ):
        return {}
    try:
        parts = preprocessor.parts
    except UntraceableTermsError:
        return {}
    rows, data_fit = training.rows, training.data_fit()
    meaning = WeightMeaning.of(rows, weight_type_of(estimator))
    counts = meaning.given_fit(rows, training.loss, coef[None]).counts(rows)
    numbers = {part: j for j, part in enumerate(dict.fromkeys(parts))}
    groups = np.resize([numbers[part] for part in parts], (len(penalty), 1))
    likelihood = Likelihood(data_fit, counts, PenaltyMap(groups, penalty), (0.0, 0.0))
    is_zero = (coef == 0) & (penalty > 0) & (not training.model.is_smooth)
    # On the support only the L2 part curves, and off it nothing can move.
    penalty = (1 - (training.model.l1_ratio or 0)) * penalty
    model = likelihood.expand(
        coef[None], np.where(is_zero.all(axis=1), np.inf, penalty[:, 0])
    )
    by_output = np.where(is_zero, _RIGID * (1 + model.hessian.diagonal.max()), penalty)
    posterior = model.posterior(by_output.min(axis=1))
    dof = posterior.degrees_of_freedom
    if (is_zero != is_zero[:, :1]).any():  # each output has a support of its own
        dof = np.zeros(len(dof))
        for output, own in enumerate(by_output.T):
            variances = model.posterior(own).factors.variances
            dof += model.free_share * (
                1 - own * variances[output % len(variances)]
            ).clip(0)
    bands = Bands(posterior, data_fit.at(coef[None]), groups[:, 0], counts)
    return term_attributes(parts, rows, coef, dof, bands)


def convergence_warnings(outcome: SearchOutcome) -> list[str]:
    """Say if the search did not converge, or if a best penalty is at a bound."""
    result = outcome.result
    x = outcome.setup.models.log_penalties(outcome.x)
    messages = [] if result.success else [f"The search fell short. {result.message}"]
    setup, model = outcome.setup, outcome.setup.training.model
    example = (
        "the classes are separable" if model.is_classifier else "y has little noise"
    )
    sides = [
        ("lower", -1, f"need no penalty, as when {example}"),
        ("upper", 1, "do not help to predict y"),
    ]
    if setup.groups.kinds:  # a term that is not needed is meant to end there
        del sides[1]
    pairs = list(zip(sides, outcome.bounds or (), strict=False))
    if model.estimate and setup.spec.penalty and not setup.spec.penalty.log_bounds:
        # Such a criterion is not the fitted loss, and often falls that far by chance.
        del pairs[:1]
    for (side, sign, cause), bound in pairs:
        if len(there := np.flatnonzero(sign * (x - bound) >= 0)):
            first = setup.groups.names[there[0]]
            more = f" (and of {len(there) - 1} more)" if len(there) > 1 else ""
            which = f" of group {first!r}{more}" if len(x) > 1 else ""
            messages.append(
                f"The best penalty{which} is at its {side} bound, "
                f"{_describe_penalty(outcome, float(np.exp(bound)))}. "
                f"Widen Penalty(bounds=...), or accept that the columns {cause}."
            )
    return messages + outcome.warnings


def _describe_penalty(outcome: SearchOutcome, penalty: float) -> str:
    """Give a penalty as ``best_params_`` does, and in the units of ``bounds``."""
    training, own = outcome.setup.training, {"alpha": penalty}
    if outcome.setup.models.is_own_class:
        own = training.model.params(penalty / training.scale.penalty_unit)  # type: ignore[assignment]
        own = outcome.setup.variable.own_params(outcome.x, own)
    name, value = next(iter(own.items()))
    in_bounds = "" if value == penalty else f" ({penalty:.3g} in the units of bounds)"
    return f"{name}={value:.3g}{in_bounds}"

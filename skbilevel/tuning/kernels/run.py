"""One search over a kernel model: one length scale first, then one for each group."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from skbilevel.optim.arrays import Array
from skbilevel.tuning.hyperparameters.blocks import Penalties
from skbilevel.tuning.hyperparameters.kernel_blocks import LengthScales
from skbilevel.tuning.hyperparameters.upper_variable import UpperVariable
from skbilevel.tuning.kernels.estimators import KernelModels
from skbilevel.tuning.kernels.exact import ExactFolds
from skbilevel.tuning.kernels.objective import KernelCrossValidation
from skbilevel.tuning.kernels.pilot import find_start
from skbilevel.tuning.kernels.plan import KernelPlan
from skbilevel.tuning.objective.base import Precision
from skbilevel.tuning.outer.options import Start
from skbilevel.tuning.outer.path import Visitor
from skbilevel.tuning.reporting.models import CandidateModels
from skbilevel.tuning.run import Reporting, SearchOutcome, with_closed_form
from skbilevel.tuning.setup import Setup

# The steps of libsvm grow with C, so after a stall its logarithm falls by this much.
_RETREAT = 1.5
# A callable refit gets log penalties up to this far above the best.
_PATH_LENGTH = 10.0
_LIBSVM_MESSAGES = {
    "inner": "libsvm did not converge",
    "stalled": "The criterion still falls towards a C at which libsvm stalls",
}


@dataclass(frozen=True, eq=False)
class _KernelSetup(Setup):
    kernel_models: KernelModels

    @property
    def models(self) -> CandidateModels:
        return self.kernel_models


def run_kernel_search(plan: KernelPlan, reporting: Reporting) -> SearchOutcome:
    """Take the stages, of which only the last is recorded."""
    if plan.model.kernel.is_svm:  # the result says so where a stalled fit matters
        warnings.filterwarnings("ignore", "Solver terminated early")
    options, folds = plan.options, plan.setup.folds
    variable, x, search, path = find_start(plan)
    objective = plan.objective(variable, folds, options)
    setup = _with_models(plan, objective, path)
    recorder = reporting.recorder(setup, lambda point: variable.report(point.x))
    if search and options.optimizer is None and not options.backend.is_noisy:
        options = replace(
            options, optimizer=replace(search, scores=recorder.last_scores)
        )
    if plan.model.kernel.is_svm and setup.spec.penalty:
        x = _where_libsvm_converges(objective, x, options.tol)
    start = Start(variable.prior, objective.baseline, options, x)
    result = start.minimize(objective, variable.bounds, recorder)
    if callable(reporting.refit) and setup.spec.penalty:
        visitor = Visitor(objective.with_prior(start.prior), options, recorder)
        top = min(result.x[0] + _PATH_LENGTH, variable.bounds.high[0])
        visitor.follow_path(result, np.arange(len(x)) == 0, top)
    if plan.model.kernel.is_svm and (cause := _LIBSVM_MESSAGES.get(result.status)):
        remedy = "scale the columns of X, or give estimator a high max_iter"
        result = replace(result, message=f"{cause}; {remedy}.")
    if plan.closed_form is not None:
        result = with_closed_form(result, plan.closed_form)
    history = recorder.finish(result, objective.floor)
    bounds = variable[Penalties.name].bounds if setup.spec.penalty else None
    return SearchOutcome(
        setup,
        result,
        history,
        variable.prior.shrinkage,
        cast("tuple[float, float] | None", bounds),
        warnings=_warn_of_bound(variable, history.best.x),
    )


def _where_libsvm_converges(
    objective: KernelCrossValidation, x: Array, tol: float
) -> Array:
    """Raise the penalty, which is the first entry of x, until no fit stalls."""
    part, box = cast(ExactFolds, objective.batches[0]), objective.model.variable.bounds
    inner = objective.problem(Precision()).accuracy(tol).inner
    while not part.at(x, inner).converged and x[0] < box.high[0]:
        x = box.clip(np.append(x[0] + _RETREAT, x[1:]))
    return x


def _with_models(
    plan: KernelPlan, objective: KernelCrossValidation, path: Sequence[Array]
) -> Setup:
    """Return the setup that turns this objective's points into estimators."""
    setup = replace(plan.setup, variable=objective.model.variable)
    models = KernelModels(
        setup.splits,
        setup.groups,
        setup.variable,
        setup.spec.penalty is not None,
        setup.template,
        plan.estimator,
        objective,
        plan.groups,
        plan.spreads,
        setup.dataset.y.ndim == 1,
        path,
    )
    return _KernelSetup(**vars(setup), kernel_models=models)


def _warn_of_bound(variable: UpperVariable, x: Array) -> list[str]:
    """Say if the one length scale is at a bound. One of several may well be."""
    own = variable.split(x).get(LengthScales.name, np.empty(0))
    if (
        len(own) != 1
        or not variable.split(variable.bounds.side(x))[LengthScales.name][0]
    ):
        return []
    return [
        f"The best length scale is at its bound, {np.exp(own[0]):.3g}. Widen "
        "LengthScale(bounds=...), or scale the columns of X."
    ]

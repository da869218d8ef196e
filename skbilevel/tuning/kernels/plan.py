"""From the settings of a search over a kernel model to its folds and its method."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.linear_model import Ridge

from skbilevel.optim.arrays import Array
from skbilevel.optim.backends.aid import AID
from skbilevel.tuning.checks import warn_of_prior, warn_of_splits
from skbilevel.tuning.data.dataset import Dataset, FitArguments, Splits
from skbilevel.tuning.data.folds import Fold
from skbilevel.tuning.hyperparameters.feature_groups import Groups, group_columns
from skbilevel.tuning.hyperparameters.spec import PenaltySpec
from skbilevel.tuning.hyperparameters.upper_variable import UpperVariable
from skbilevel.tuning.kernels.exact import ExactFolds, RidgeFolds, RidgeLeavingOneOut
from skbilevel.tuning.kernels.libsvm import SupportVectorFolds
from skbilevel.tuning.kernels.model import KernelModel, drawn_rows
from skbilevel.tuning.kernels.objective import KernelCrossValidation
from skbilevel.tuning.kernels.space import Spreads
from skbilevel.tuning.model.adapter import ModelSpec
from skbilevel.tuning.model.export import init_fitted_state
from skbilevel.tuning.model.kernels import KernelSpec
from skbilevel.tuning.model.pipeline import final_step, named_steps
from skbilevel.tuning.objective.base import Precision
from skbilevel.tuning.objective.criteria import Criterion, criterion_of
from skbilevel.tuning.outer.options import OuterOptions
from skbilevel.tuning.parallel import Workers
from skbilevel.tuning.plan import without_backend
from skbilevel.tuning.setup import Setup

# Each step costs a factorisation, so it must promise this many times tol. By default
# that is a thousandth of the criterion, far below its standard error. Steps of a pilot
# run or of many variables need the second. The third is the depth of libsvm's kinks.
_GAIN_FACTOR, _ROUGH_FACTOR, _KINK_FACTOR = 10, 30, 50
# Many length scales of a Nystroem step go on gaining a little for dozens of steps, each
# of which costs a fifth of a small grid. A hundredth is within the standard error.
_NYSTROEM_FACTOR = 100
# A prior is weighed against a log-likelihood. The Brier score of calibrated rows is
# about this share of their log loss, however few of them are in doubt.
_BRIER_PER_LOG_LOSS = 0.3


@dataclass(frozen=True, eq=False)
class KernelPlan:
    """What all the stages work on. Each has an upper variable of its own."""

    setup: Setup
    model: KernelModel
    #: The user's estimator, with the ``Nystroem`` step that the setup's lacks.
    estimator: BaseEstimator
    #: Which columns share a length scale, and the sizes of the columns.
    groups: Groups
    spreads: Spreads
    options: OuterOptions
    pilot_tol: float
    #: Each names a setting that does not act as the user would expect.
    warnings: tuple[str, ...]

    @property
    def closed_form(self) -> str | None:
        """What gives the hypergradients of a kernel ridge, if the backend does not."""
        is_ridge = self.model.spec.has_exact_leave_one_out
        return "kernel ridge" if is_ridge and self.options.backend == AID() else None

    def objective(
        self, variable: UpperVariable, folds: list[Fold], options: OuterOptions
    ) -> KernelCrossValidation:
        """Return the criterion on some folds, in the form that suits the backend."""
        setup, kernel = self.setup, self.model.kernel
        kind: type[ExactFolds] | None
        if kernel.is_svm:
            kind = SupportVectorFolds
        elif kernel.nystroem is not None or options.backend != AID():
            kind = None
        elif setup.dataset.is_leave_one_out and folds is setup.folds:
            kind = RidgeLeavingOneOut
        else:
            kind = RidgeFolds
        name = "squared_error" if kernel.nystroem is None else setup.criterion
        model, criterion = (
            replace(self.model, variable=variable),
            criterion_of(setup.training, name),
        )
        if kernel.is_svm and self.model.spec.is_classifier:
            criterion = Criterion(criterion.loss, _BRIER_PER_LOG_LOSS)
        elif kernel.nystroem is None and setup.training.classes is not None:
            # The targets of a ridge that stands in for a classifier make one label.
            criterion = replace(criterion, n_gaussian=1)
        loss, workers = setup.training.loss, setup.workers
        return KernelCrossValidation(
            [], [], loss, criterion, workers, 0.0, model=model, kind=kind
        ).with_folds(folds)


def before_kernel(arguments: FitArguments) -> FitArguments:
    """Leave any ``Nystroem`` step out of the pipeline, so the folds hold its input."""
    prefix, metadata = (
        cast(KernelSpec, arguments.model.kernel).nystroem,
        arguments.metadata,
    )
    if prefix is None:
        return arguments
    estimator = clone(metadata.estimator).set_params(**{prefix[:-2]: "passthrough"})
    return arguments._replace(metadata=metadata._replace(estimator=estimator))


def plan_kernel_search(
    arguments: FitArguments,
    estimator: BaseEstimator,
    dataset: Dataset,
    workers: Workers,
    options: OuterOptions,
) -> KernelPlan:
    """Make the folds for settings that `check_kernel_search` has let pass."""
    spec, model, search = arguments.spec, arguments.model, arguments.search
    kernel, by = cast(KernelSpec, model.kernel), spec.length_scale or PenaltySpec()
    splits = dataset.split(workers, bool(search.refit))
    folds, nothing = splits.folds, UpperVariable(())
    steps = [splits.features[fold.number].preprocessor for fold in folds]
    groups, by_fold = group_columns(by, splits.preprocessor, steps)
    template = _template(estimator, model, splits, dataset.y)
    one = Groups(["all"], np.zeros_like(groups.index))
    setup = Setup(
        spec, search.criterion, dataset, splits, one, nothing, template, workers
    )
    nystroem = (
        None if kernel.nystroem is None else named_steps(estimator)[kernel.nystroem]
    )
    own = KernelModel(
        model,
        nothing,
        np.nan
        if spec.penalty
        else model.own_penalty(1)[0] * splits.training.scale.penalty_unit,
        groups.index,
        {fold.number: each.index for fold, each in zip(folds, by_fold, strict=True)},
        {
            fold.number: _centres(nystroem, fold)
            for fold in folds
            if nystroem is not None
        },
    )

    factor = _ROUGH_FACTOR if kernel.nystroem is None else _NYSTROEM_FACTOR
    factor = _GAIN_FACTOR if len(groups.names) == 1 else factor
    tol, pilot_tol = np.multiply(
        options.tol, [_KINK_FACTOR if kernel.is_svm else factor, _ROUGH_FACTOR]
    )
    options = replace(options, tol=tol, precision=Precision(is_uniform=True))
    warnings = [*warn_of_splits(arguments, setup)]
    if dataset.is_leave_one_out:
        options, idle = without_backend(options, "leave-one-out", keeps_solver=False)
        warnings += idle
    if spec.penalty is not None:
        warnings += warn_of_prior(spec.penalty, setup)
    if by.shrinkage and len(groups.names) == 1:
        warnings.append(
            f"LengthScale's shrinkage={by.shrinkage:g} has no effect, since there is "
            "only one length scale to tune; leave it out, or give groups in by."
        )
    spreads = Spreads.of(splits.training, kernel.function.is_centred)
    return KernelPlan(
        setup, own, estimator, groups, spreads, options, pilot_tol, tuple(warnings)
    )


def _template(
    estimator: BaseEstimator, model: ModelSpec, splits: Splits, y: Array
) -> BaseEstimator:
    """Let the estimator refuse its own settings, and return a model of margins."""
    own = init_fitted_state(final_step(estimator)[1], model, splits.training.classes, y)
    if cast(KernelSpec, model.kernel).nystroem is not None or model.is_classifier:
        return own
    return init_fitted_state(Ridge(), replace(model, parameter="alpha"), None, y)


def _centres(nystroem: BaseEstimator, fold: Fold) -> Array:
    """Return the rows that the user's step picks from a fold's."""
    rows = drawn_rows(fold)
    picked = clone(nystroem).fit(np.zeros((len(rows), 1))).component_indices_
    return np.asarray(rows[picked])

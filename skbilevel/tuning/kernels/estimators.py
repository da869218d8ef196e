"""The scikit-learn estimator that stands for a point of a kernel model's search."""

from __future__ import annotations

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.pipeline import Pipeline, make_pipeline

from skbilevel.optim.arrays import Array
from skbilevel.tuning.data.folds import Fold
from skbilevel.tuning.data.refit import fit_into
from skbilevel.tuning.data.rows import Rows
from skbilevel.tuning.data.training_set import TrainingSet
from skbilevel.tuning.hyperparameters.feature_groups import Groups
from skbilevel.tuning.hyperparameters.kernel_blocks import Epsilon, LengthScales
from skbilevel.tuning.kernels.libsvm import machine_input, max_steps
from skbilevel.tuning.kernels.model import KernelModel, drawn_rows
from skbilevel.tuning.kernels.objective import KernelCrossValidation
from skbilevel.tuning.kernels.space import Spreads
from skbilevel.tuning.model.column_scaler import ColumnScaler
from skbilevel.tuning.model.pipeline import final_step, named_steps
from skbilevel.tuning.model.preprocessor import Preprocessor, frame_names
from skbilevel.tuning.objective.base import Evaluation
from skbilevel.tuning.reporting.models import CandidateModels

_SCALER = "columnscaler"
# An SVR's tol is in the units of y. Outside these shares of its deviation, the fit
# would end far from its minimum or never, so the default share takes its place.
_TOL_SHARES, _DEFAULT_TOL_SHARE = (1e-8, 5e-3), 1e-3
# The refit may take this many times the steps that a fold may.
_REFIT_STEPS = 10


@dataclass(frozen=True, eq=False)
class KernelModels(CandidateModels):
    """`template` is a linear model, which passes on the margins of a regression."""

    #: The user's estimator, with any ``Nystroem`` step.
    estimator: BaseEstimator
    objective: KernelCrossValidation
    scale_groups: Groups
    spreads: Spreads
    #: Whether y was a vector.
    is_flat: bool
    #: The points of the pilot run that led to the start.
    pilot: Sequence[Array]

    @property
    def _model(self) -> KernelModel:
        return self.objective.model

    @property
    def _is_rescaled(self) -> bool:
        return len(self.scale_groups.names) > 1

    @property
    def _prefix(self) -> str:
        """That of the parameters of the step that has the kernel, in `estimator`."""
        own = self._model.kernel.nystroem
        return final_step(self.estimator)[0] if own is None else own

    @property
    def is_own_class(self) -> bool:
        return True

    def log_penalties(self, x: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.asarray(np.log([self._model.at(x).penalty]))

    def penalty(self, x: Array) -> Array:
        return np.full(len(self._model.groups), self._model.at(x).penalty)

    def _length_scales(self, x: Array, groups: Array) -> Array:
        log_scales = self._model.at(x).log_scales
        if log_scales is None:
            X = self.splits.training.rows.design.matrix
            log_scales = np.array([self._model.own_log_scale(X)])
        return np.asarray(np.exp(log_scales)[groups])

    def _model_params(self, x: Array) -> dict[str, object]:
        training, settings = self.splits.training, self._model.at(x)
        params: dict[str, object] = {}
        if self.tunes_penalty:
            params |= training.model.params(
                settings.penalty / training.scale.penalty_unit
            )
        if Epsilon.name in self.variable.split(x):
            params["epsilon"] = settings.epsilon
        if self._model.kernel.epsilon is not None:
            rows, tol = training.rows, final_step(self.estimator)[1].tol
            deviation = math.sqrt(
                np.cov(rows.target[0], aweights=rows.weights, bias=True)
            )
            if deviation and not _TOL_SHARES[0] <= tol / deviation <= _TOL_SHARES[1]:
                params["tol"] = _DEFAULT_TOL_SHARE * deviation
        return params

    def _kernel_params(self, x: Array) -> dict[str, object]:
        function, log_scales = self._model.kernel.function, self._model.at(x).log_scales
        if log_scales is None:
            return {}
        return {"gamma": function.gamma_at(0.0 if self._is_rescaled else log_scales[0])}

    def params(self, x: Array) -> dict[str, object]:
        last, prefix = final_step(self.estimator)[0], self._prefix
        if self._is_rescaled and not prefix:
            last = prefix = f"{type(self.estimator).__name__.lower()}__"
        params = {last + k: v for k, v in self._model_params(x).items()}
        params |= {prefix + k: v for k, v in self._kernel_params(x).items()}
        if self._is_rescaled:
            parent = "".join(prefix[:-2].rpartition("__")[:2])
            scales = self._length_scales(x, self._model.groups)
            params[f"{parent}{self._scaler_name}__scale"] = scales
        return params

    @property
    def _scaler_name(self) -> str:
        taken = {
            name for path in named_steps(self.estimator) for name in path.split("__")
        }
        return _SCALER + "-2" * (_SCALER in taken)

    def table(
        self, xs: Sequence[Array]
    ) -> tuple[list[dict[str, object]], dict[str, Any]]:
        params = [self.params(x) for x in xs]
        names = [k for k, v in params[0].items() if not np.ndim(v)] if xs else []  # type: ignore[arg-type]
        columns: dict[str, Any] = {
            k: np.array([row[k] for row in params]) for k in names
        }
        if self._is_rescaled and xs:
            scales = np.exp(self.variable.split(np.array(xs))[LengthScales.name])
            labels = (f"length_scale_{name}" for name in self.scale_groups.names)
            columns |= dict(zip(labels, scales.T, strict=True))
        return params, columns

    def attributes(self, x: Array) -> dict[str, object]:
        if not self._model.kernel.function.has_scale:
            return {}
        scales = self._length_scales(x, self._model.groups)
        given = self.splits.preprocessor.names
        names = [f"x{j}" for j in range(len(scales))] if given is None else list(given)
        deviations = np.exp(self.spreads.deviations) * self.spreads.varies
        return {
            "length_scale_": scales,
            # These two are for the displays.
            "_columns_": (names, deviations),
            "_pilot_params_": [self.params(each) for each in self.pilot],
        }

    def predictor(
        self, fold: Fold, coef: Array, point: Evaluation, places: Array
    ) -> tuple[BaseEstimator, Any] | None:
        parts: list[Any] = self.objective.batches
        number, is_scored = (
            self.objective.folds.index(fold),
            fold.test_weights.to_array() > 0,
        )
        if not np.array_equal(places, np.flatnonzero(is_scored)):
            return None  # the search has predicted other rows, or in another order
        if self.objective.kind is None:
            margins = parts[number].at(point.x).test.image(coef[None])[0]
            return self.on_margins(fold, margins, point.x)
        found, own = parts[0].at(point.x, math.inf), final_step(self.estimator)[1]
        if not found.classifiers:
            return self.on_margins(fold, found.predictions[number].T, point.x)
        if hasattr(own, "predict_proba"):  # its sigmoid has not been fitted
            return None
        machine, side = copy(found.classifiers[number]), parts[0].sides[number]
        machine.classes_ = np.asarray(self.splits.training.classes)[machine.classes_]
        machine.set_params(
            decision_function_shape=own.decision_function_shape,
            break_ties=own.break_ties,
        )
        matrix = self._model.matrix(fold, self._model.at(point.x))
        return machine, machine_input(matrix, side.test, side.train)

    def model(self, x: Array) -> BaseEstimator:
        return super().model(x) if self._model.kernel.nystroem else copy(self.template)

    def fold_estimator(self, fold: Fold, coef: Array, x: Array) -> BaseEstimator:
        rows, drawn = fold.train, drawn_rows(fold)
        weights = rows.weights * fold.train_weights.counts[:]
        groups = self._model.fold_groups.get(fold.number, self._model.groups)
        preprocessor = self.splits.features[fold.number].preprocessor
        return self._fitted(
            x, replace(rows, weights=weights).take(drawn), preprocessor, groups
        )

    def refit(self, x: Array) -> BaseEstimator:
        """Return the estimator at x, fitted to all the rows."""
        rows, preprocessor = self.splits.training.rows, self.splits.preprocessor
        return self._fitted(x, rows, preprocessor, self._model.groups)

    def _fitted(
        self, x: Array, rows: Rows, preprocessor: Preprocessor, groups: Array
    ) -> BaseEstimator:
        """Fit the kernel and the model to what some fitted transformers have made."""
        # scikit-learn would keep float32, whose rounding may exceed the best penalty.
        X = rows.design.matrix.astype(np.float64, copy=False)
        classes = self.splits.training.classes
        y = rows.target.T if classes is None else classes[rows.codes]
        y = y.ravel() if self.is_flat else y
        kernel, names = self._model.kernel, preprocessor.frame_names
        own = clone(named_steps(self.estimator)[self._prefix])
        steps = [own.set_params(**self._kernel_params(x))]
        if self._is_rescaled:
            steps.insert(0, ColumnScaler(self._length_scales(x, groups)))
        for step in steps if kernel.nystroem else steps[:-1]:
            # Each is fitted to an array, and then told the names that a pipeline gives.
            X = step.fit_transform(X)
            if names is not None:
                step.feature_names_in_ = names
            names = None if frame_names(X) is None else step.get_feature_names_out()
            X = X if names is None else np.asarray(X)
        if kernel.nystroem is None:
            model = own.set_params(**self._model_params(x))
            self._fit_exact(model, X, y, rows.weights)
        else:
            model = self._fit_linear(x, X, y, rows.weights)
        estimator = replace(preprocessor, frame_names=names).with_model(model)
        return _with_steps(estimator, self._prefix, steps, self._scaler_name)

    def _fit_linear(
        self, x: Array, X: Array, y: Array, weights: Array
    ) -> BaseEstimator:
        whole, model = self.splits.training, self.model(x)
        training = TrainingSet.encode(whole.model, whole.classes, X, y, weights)
        unit = training.scale.penalty_unit / whole.scale.penalty_unit
        one = Groups(["all"], np.zeros(X.shape[1], np.intp)).penalty_map(whole.model)
        fit_into(model, training, unit * one.penalty(self.log_penalties(x)))
        return model

    def _fit_exact(
        self, model: BaseEstimator, X: Any, y: Array, weights: Array
    ) -> None:
        """Let scikit-learn fit a kernel model, but not for ever."""
        kernel = self._model.kernel
        if is_endless := kernel.is_svm and kernel.max_iter is None:
            model.max_iter = _REFIT_STEPS * max_steps(kernel, len(y))
        model.fit(X, y, sample_weight=None if (weights == 1).all() else weights)
        if is_endless:
            model.max_iter = -1


def _with_steps(
    estimator: BaseEstimator, prefix: str, steps: list[BaseEstimator], name: str
) -> BaseEstimator:
    """Put the last of `steps` at a prefix, and any other before it under this name."""
    if not prefix:
        return make_pipeline(*steps) if len(steps) > 1 else steps[0]
    (own, _, rest), pipeline = prefix.partition("__"), copy(estimator)
    assert isinstance(pipeline, Pipeline), "the prefix names a step"
    place = [label for label, _ in pipeline.steps].index(own)
    if rest:
        new = [(own, _with_steps(pipeline.steps[place][1], rest, steps, name))]
    else:
        new = [*((name, step) for step in steps[:-1]), (own, steps[-1])]
    pipeline.steps = [*pipeline.steps[:place], *new, *pipeline.steps[place + 1 :]]
    return pipeline

"""The scikit-learn estimator that stands for a point of the search."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from skbilevel.optim.arrays import Array
from skbilevel.tuning.data.dataset import Splits
from skbilevel.tuning.data.folds import Fold
from skbilevel.tuning.data.refit import unpack
from skbilevel.tuning.hyperparameters.blocks import (
    Penalties,
)
from skbilevel.tuning.hyperparameters.feature_groups import Groups
from skbilevel.tuning.hyperparameters.upper_variable import UpperVariable
from skbilevel.tuning.model.adapter import ModelSpec
from skbilevel.tuning.model.export import (
    init_fitted_state,
    on_margins,
    set_fitted_attributes,
)
from skbilevel.tuning.model.pipeline import final_step
from skbilevel.tuning.objective.base import Evaluation


def held_out_margins(fold: Fold, coef: Array, point: Evaluation, rows: Array) -> Array:
    """Return the margins of some of a fold's test rows, of shape (n_outputs, n_rows).

    Under leave-one-out, `rows` must be all those that are scored.
    """
    if point.margins is not None:
        return point.margins
    return np.asarray(fold.test.design.margins(coef[None])[0][:, rows])


def holds_result(model: ModelSpec, groups: Groups, variable: UpperVariable) -> bool:
    """Tell whether the user's estimator has parameters for all that is tuned."""
    return groups.is_uniform and all(b.is_held_by(model) for b in variable.blocks)


@dataclass(frozen=True, eq=False)
class CandidateModels:
    """Turns a value x of `variable` into parameters and estimators."""

    splits: Splits
    groups: Groups
    variable: UpperVariable
    tunes_penalty: bool
    #: The linear estimator that can hold the result, ready to be given coefficients.
    template: BaseEstimator

    @property
    def is_own_class(self) -> bool:
        """Whether the user's estimator can hold the result."""
        return holds_result(self.splits.training.model, self.groups, self.variable)

    def log_penalties(self, x: Array) -> Array:
        """Return the groups' log penalties, from the last axis."""
        return self.variable.split(x)[Penalties.name]

    def penalty(self, x: Array) -> Array:
        """Return each column's penalty, or each target's and column's."""
        groups, penalties = self.groups, np.exp(self.log_penalties(x))
        if groups.is_by_target:
            return np.repeat(penalties[:, None], len(groups.index), axis=1)
        return np.asarray(groups.shares * penalties[groups.index])

    def params(self, x: Array) -> dict[str, object]:
        """Return the parameters of the user's estimator, which may be a pipeline."""
        prefix = final_step(self.splits.preprocessor.estimator)[0]
        own = self._model_params(x)
        return {prefix + name: value for name, value in own.items()}

    def table(
        self, xs: Sequence[Array]
    ) -> tuple[list[dict[str, object]], dict[str, Any]]:
        """Return some points' parameters, unless those are long, and their columns."""
        if self.groups.is_one and (params := [self.params(x) for x in xs]):
            return params, {k: np.array([row[k] for row in params]) for k in params[0]}
        if not (self.tunes_penalty and xs):
            return [], {}
        names = (f"penalty_{name}" for name in self.groups.names)
        penalties = np.exp(self.log_penalties(np.array(xs)))
        return [], dict(zip(names, penalties.T, strict=True))

    def attributes(self, x: Array) -> dict[str, object]:
        """Return any fitted attributes that only this kind of model has."""
        return {}

    def predictor(
        self, fold: Fold, coef: Array, point: Evaluation, places: Array
    ) -> tuple[BaseEstimator, Any] | None:
        """Return a model, and an X on which it predicts some of a fold's test rows.

        None says that only `fold_estimator` can.
        """
        return self.on_margins(
            fold, held_out_margins(fold, coef, point, places), point.x
        )

    def model(self, x: Array) -> BaseEstimator:
        """Return the linear estimator, ready to be given its coefficients."""
        model = copy(self.template)
        vars(model).update(self._model_params(x))
        return model

    def fold_estimator(self, fold: Fold, coef: Array, x: Array) -> BaseEstimator:
        """Return a fold's fitted estimator, with that fold's transformers."""
        slopes, intercepts = unpack(self.splits.training, fold.train.design, coef)
        model = self._fold_model(fold, x, slopes, intercepts)
        return self.splits.features[fold.number].preprocessor.with_model(model)

    def on_margins(
        self, fold: Fold, margins: Array, x: Array
    ) -> tuple[BaseEstimator, Array]:
        """Return a model, and an X on which it predicts what a fold's margins do."""
        zeros = np.zeros((len(margins), 1))
        model = on_margins(self._fold_model(fold, x, zeros, zeros[:, 0]))
        return model, self._for_own_classes(fold, margins).T

    def _fold_model(
        self, fold: Fold, x: Array, slopes: Array, intercepts: Array
    ) -> BaseEstimator:
        """Return a fold's fitted linear estimator, which knows only its own classes."""
        model, training = self.model(x), self.splits.training
        classes = training.classes
        if classes is not None and len(seen := fold.train_classes) < len(classes):
            classes = classes[seen]
            model = init_fitted_state(model, training.model, classes, classes)
        slopes, intercepts = (
            self._for_own_classes(fold, a) for a in (slopes, intercepts)
        )
        set_fitted_attributes(model, slopes, intercepts, classes, n_iter=1)
        return model

    def _for_own_classes(self, fold: Fold, by_output: Array) -> Array:
        """Keep the outputs of a fold's own classes. Two classes have one margin."""
        training = self.splits.training
        if training.classes is None or len(by_output) == 1:
            return by_output
        if len(seen := fold.train_classes) > 2:
            return np.asarray(by_output[seen])
        first, second = by_output[seen, None]
        return np.asarray(second - first if training.loss.is_redundant else second)

    def _model_params(self, x: Array) -> dict[str, object]:
        if not self.tunes_penalty:
            return {}
        training, penalties = self.splits.training, np.exp(self.log_penalties(x))
        params: dict[str, object] = {}
        if self.is_own_class:
            own = penalties / training.scale.penalty_unit
            params |= training.model.params(own if len(own) > 1 else float(own[0]))
        else:
            params["alpha"] = (
                float(penalties[0]) if self.groups.is_one else self.penalty(x)
            )
        if not self.is_own_class:
            return params | self.variable.params(x)
        return self.variable.own_params(x, params) | dict(training.model.overrides)

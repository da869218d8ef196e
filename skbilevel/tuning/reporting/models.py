"""The scikit-learn estimator that stands for a point of the search."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from sklearn.base import BaseEstimator, clone

from skbilevel.optim.arrays import Array
from skbilevel.tuning.data.dataset import Splits
from skbilevel.tuning.data.folds import Fold
from skbilevel.tuning.data.refit import load_into
from skbilevel.tuning.hyperparameters.feature_groups import UNPENALIZED, Groups
from skbilevel.tuning.model.adapter import ModelSpec
from skbilevel.tuning.model.export import init_fitted_state
from skbilevel.tuning.model.pipeline import final_step


@dataclass(frozen=True, eq=False)
class CandidateModels:
    """Turns the groups' log penalties into parameters and estimators."""

    splits: Splits
    groups: Groups
    tunes_penalty: bool
    #: Returns the estimator that takes a penalty for each feature.
    penalized_like: Callable[[ModelSpec], BaseEstimator]

    def penalty(self, log_penalties: Array) -> Array:
        """Return each column's penalty, or each target's and column's."""
        groups, penalties = self.groups, np.exp(log_penalties)
        if groups.is_by_target:
            return np.repeat(penalties[:, None], len(groups.index), axis=1)
        return np.where(groups.index == UNPENALIZED, 0.0, penalties[groups.index])

    def params(self, log_penalties: Array) -> dict[str, Array | float]:
        """Return the parameters of the user's estimator, which may be a pipeline."""
        prefix = final_step(self.splits.preprocessor.estimator)[0]
        own = self._model_params(log_penalties)
        return {prefix + name: value for name, value in own.items()}

    def model(self, log_penalties: Array) -> BaseEstimator:
        """Return the linear estimator, ready to be given its coefficients."""
        return copy(self._template).set_params(**self._model_params(log_penalties))

    def fold_estimator(
        self, fold: Fold, coef: Array, log_penalties: Array
    ) -> BaseEstimator:
        """Return a fold's fitted estimator, with that fold's transformers."""
        model = self.model(log_penalties)
        load_into(model, self.splits.training, fold.train.design, coef)
        return self.splits.fold_preprocessors[fold.number].with_model(model)

    def _model_params(self, log_penalties: Array) -> dict[str, Array | float]:
        if not self.tunes_penalty:
            return {}
        if not self.groups.is_uniform:
            return {"alpha": self.penalty(log_penalties)}
        training = self.splits.training
        own = np.exp(log_penalties) / training.scale.penalty_unit
        return training.model.params(own if len(own) > 1 else float(own[0]))

    @cached_property
    def _template(self) -> BaseEstimator:
        training = self.splits.training
        if self.tunes_penalty and not self.groups.is_uniform:
            return self.penalized_like(training.model)
        template = clone(final_step(self.splits.preprocessor.estimator)[1])
        init_fitted_state(template, training.classes)
        return template

"""The value that each stage of a search takes: the folds, and what to tune on them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from sklearn.base import BaseEstimator

from skbilevel.optim.arrays import Array
from skbilevel.tuning.data.dataset import Dataset, Splits
from skbilevel.tuning.data.folds import Fold, usable
from skbilevel.tuning.data.training_set import TrainingSet
from skbilevel.tuning.hyperparameters.feature_groups import (
    Groups,
    group_by_label,
    group_columns,
    group_targets,
)
from skbilevel.tuning.hyperparameters.penalty_map import PenaltyMap
from skbilevel.tuning.hyperparameters.spec import PenaltySpec, TuneSpec
from skbilevel.tuning.hyperparameters.upper_variable import UpperVariable
from skbilevel.tuning.model.adapter import ModelSpec
from skbilevel.tuning.outer.search_space import SearchSpace, find_search_space
from skbilevel.tuning.parallel import Workers
from skbilevel.tuning.reporting.models import CandidateModels


@dataclass(frozen=True, eq=False)
class Setup:
    """The rows of a search, with their columns in groups."""

    spec: TuneSpec
    #: The name of the criterion that the user chose.
    criterion: str
    dataset: Dataset
    splits: Splits
    #: The groups of the refit's columns.
    groups: Groups
    #: The groups' log penalties, and whatever else of the model is tuned with them.
    variable: UpperVariable
    #: The linear estimator that can hold the result, ready to be given coefficients.
    template: BaseEstimator
    workers: Workers

    @property
    def training(self) -> TrainingSet:
        """The rows of the refit."""
        return self.splits.training

    @property
    def folds(self) -> list[Fold]:
        """The folds that can score a model."""
        return self.splits.folds

    @property
    def is_closed_form(self) -> bool:
        """Whether the search solves for one model of all the rows, exactly."""
        return self.dataset.is_leave_one_out and self.training.loss.is_quadratic

    @cached_property
    def codes(self) -> Array:
        """Each input row's class number; 0 for all in regression."""
        y, classes = self.dataset.y, self.training.classes
        return np.zeros(len(y), np.intp) if classes is None else classes.searchsorted(y)

    @property
    def weights(self) -> Array:
        """The given weight of each row of X, and of any trusted rows that train."""
        given = self.dataset.weights
        return np.append(given, self.training.rows.weights[len(given) :])

    @cached_property
    def sources(self) -> Groups:
        """The sources of the rows of X."""
        assert self.dataset.sources is not None, "the plan has asked for them"
        n_rows = len(self.dataset.y)
        return group_by_label("sources", self.dataset.sources, n_rows, "row")

    @property
    def search_space(self) -> SearchSpace:
        """Where to look for a penalty."""
        assert self.spec.penalty is not None, "a penalty is tuned"
        data_fit, bounds = self.training.data_fit(), self.spec.penalty.log_bounds
        shares, is_shared = self.penalties.shares[:, 0], self.groups.is_uniform
        return find_search_space(data_fit, shares, bounds, is_shared=is_shared)

    @property
    def penalties(self) -> PenaltyMap:
        """Which penalty each of the refit's columns gets."""
        return self.groups.penalty_map(self.training.model)

    @property
    def own_log_penalties(self) -> Array:
        """The groups' log penalties as the estimator sets them."""
        penalty = _own_penalty(self.splits) * self.training.scale.penalty_unit
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(np.resize(penalty, len(self.groups.names))))

    @property
    def models(self) -> CandidateModels:
        """The maker of the estimators that stand for points."""
        tunes_penalty = self.spec.penalty is not None
        return CandidateModels(
            self.splits, self.groups, self.variable, tunes_penalty, self.template
        )

    def with_folds(self, folds: list[Fold]) -> Setup:
        """Return the setup with other folds."""
        return replace(self, splits=self.splits._replace(folds=folds))

    def reweighted(
        self, factors: Array, folds: list[Fold], min_test_factor: float | None
    ) -> Setup:
        """Multiply the rows' weights, given the folds that train under such factors.

        The held-out rows get the factors too, if a least one is given.
        """
        total = float(self.weights @ factors)
        training = self.training.reweighted(factors).with_total_weight(total)
        folds = [fold.rescale_train(training.scale) for fold in folds]
        if min_test_factor is not None:
            test_factors = np.maximum(factors, min_test_factor)
            folds = [fold.reweight_test(test_factors) for fold in folds]
        splits = self.splits._replace(training=training, folds=usable(folds))
        return replace(self, splits=splits)


def assign_groups(splits: Splits, penalty: PenaltySpec | None) -> tuple[Splits, Groups]:
    """Give each fold's columns their penalties, and return the refit's groups."""
    model, is_tuned = splits.training.model, penalty is not None
    if penalty is None:
        by = "feature" if model.is_per_feature else "target"
        penalty = PenaltySpec(by if len(_own_penalty(splits)) > 1 else None)
    refit = splits.preprocessor
    folds = [splits.features[fold.number].preprocessor for fold in splits.folds]
    if penalty.kind != "target":
        groups, by_fold = group_columns(penalty, refit, folds)
    else:
        groups, by_fold = group_targets(len(splits.training.rows.target), refit, folds)
    if is_tuned and model.is_per_feature and model.has_uneven_penalty:
        groups = _with_factors(groups, by_fold, model)
    # Folds with the same columns share one map.
    maps = {
        id(each.index): replace(each, factors=groups.factors).penalty_map(model)
        for each in by_fold
    }
    assigned = [
        replace(fold, penalties=maps[id(own.index)])
        for fold, own in zip(splits.folds, by_fold, strict=True)
    ]
    return splits._replace(folds=assigned), groups


def _with_factors(groups: Groups, by_fold: list[Groups], model: ModelSpec) -> Groups:
    """Keep the ratios of the estimator's penalties, if every fold has their columns."""
    size = np.size(model.setting)
    if any(len(each.index) != size for each in (groups, *by_fold)):
        return groups
    own = model.own_penalty(size)
    return replace(groups, factors=own / np.exp(np.log(own[own > 0]).mean()))


def _own_penalty(splits: Splits) -> Array:
    training, model = splits.training, splits.training.model
    n_features, n_targets = splits.preprocessor.n_features, len(training.rows.target)
    penalty = model.own_penalty(n_features if model.is_per_feature else n_targets)
    if not (penalty.any() or training.loss.is_quadratic):
        raise ValueError(
            f"estimator has no penalty at {model.parameter}={model.setting!r}, "
            "so reweighted rows may have no best fit; give it one, or tune it."
        )
    return penalty

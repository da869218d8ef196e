"""Runs the user's pipeline on some rows, and encodes what reaches its last step."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.metrics import pairwise_distances_argmin
from sklearn.utils import check_array, get_tags

from skbilevel.linear.design import Design
from skbilevel.optim.arrays import Array, Matrix
from skbilevel.tuning.data.containers import take, take_pairs, take_params
from skbilevel.tuning.data.on_demand import OnDemandDesign, Slots
from skbilevel.tuning.data.rows import Rows
from skbilevel.tuning.data.training_set import TrainingSet
from skbilevel.tuning.data.validation import X_FORMAT, read_target, read_weights
from skbilevel.tuning.model.adapter import ModelSpec
from skbilevel.tuning.model.pipeline import (
    ModelInput,
    UnsupportedPipelineError,
    apply_steps,
    fit_steps,
    is_sampler,
    steps_of,
)
from skbilevel.tuning.model.preprocessor import Preprocessor, frame_names
from skbilevel.tuning.model.term_makers import Schemas
from skbilevel.tuning.protocols import Params, Table

# A step's transform repeats its fit_transform if they differ by less than this share.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class PipelineInput:
    """A pipeline, with the arguments of its ``fit`` on all the rows."""

    estimator: BaseEstimator
    model: ModelSpec
    classes: Array | None
    X: Table
    given_y: Table
    params: Params
    #: The target and the weights, validated.
    y: Array
    weights: Array
    #: Whether the rows' weights are tuned, so that each must reach the model as it is.
    tunes_weights: bool
    #: Whether a later stage will need to know which row a resampled one comes from.
    traces_rows: bool
    #: Whether the weights are for every `AdditiveFeatures` too, with no routing.
    shares_weights: bool
    _slots: Slots[Design] = field(default_factory=Slots)

    @cached_property
    def _is_pairwise(self) -> bool:
        return bool(get_tags(self.estimator).input_tags.pairwise)

    def rows_of_X(self, rows: Array, train: Array) -> Table:
        """Return some rows for a pipeline that is fitted on the rows `train`."""
        if self._is_pairwise:
            return take_pairs(self.X, rows, train)
        return take(self.X, rows)

    def fit(
        self, rows: Array, schemas: Schemas | None = None
    ) -> tuple[TrainingSet, Preprocessor]:
        """Fit the steps to some rows, under any schemas of all the rows."""
        X, params = (
            self.rows_of_X(rows, rows),
            take_params(self.params, rows, len(self.y)),
        )
        names, first_row = frame_names(X), take(X, np.arange(1))
        given_y, shared = take(self.given_y, rows), self.weights[rows]
        presets = schemas, shared if self.shares_weights and shared.any() else None
        fitted, seen = fit_steps(self.estimator, X, given_y, params, *presets)
        if getattr(seen.X, "shape", ())[1:] == (0,):
            raise ValueError(
                "The transformers left 0 feature(s) for the model; give X a column "
                "that they keep, and that is not constant."
            )
        features = check_array(seen.X, input_name="X", **X_FORMAT)
        y, weights = self._read(seen, rows)
        if features.shape[0] != len(y):
            raise ValueError(
                f"The steps made {features.shape[0]} rows for {len(y)} targets."
            )
        preprocessor = Preprocessor(
            fitted, features.shape[1], frame_names(seen.X), names, first_row
        )
        is_resampled = len(y) != len(rows) or any(map(is_sampler, steps_of(fitted)))
        is_same = np.array_equal(y, self.y[rows]) and np.array_equal(
            weights, self.weights[rows]
        )
        if self.tunes_weights and (is_resampled or not is_same):
            raise UnsupportedPipelineError(
                "estimator has a sampler, or changes y or the weights, so the rows "
                "that its last step gets are not those of X, and a weight for each "
                "has no meaning. Tune only penalties, or remove that step; "
                "class_weight can take the place of a sampler."
            )
        if is_resampled:
            rows = self._origins(preprocessor, features, y, rows)
        training = TrainingSet.encode(
            self.model, self.classes, features, y, weights, rows
        )
        return training, preprocessor

    def on_demand(
        self,
        training: TrainingSet,
        preprocessor: Preprocessor,
        train: Array,
        test: Array,
    ) -> TrainingSet | None:
        """Return all the rows as fitted steps transform them, but do not keep them.

        That serves only if the rows `train` then are what the fit gave the model.
        """
        own, design = training.rows, training.rows.design
        is_same = all(
            np.array_equal(found, given[..., train])
            for found, given in zip(
                (own.index, own.target, own.weights),
                (self._rows.index, self._rows.target, self._rows.weights),
                strict=True,
            )
        )
        if (
            self._is_pairwise
            or not is_same
            or len(np.union1d(train, test)) < len(self.y)
        ):
            return None
        make = partial(_all_features, preprocessor.estimator, self.X, len(self.y))
        whole = design.on(make())
        if (
            abs(whole.matrix[train] - design.matrix).max()
            > _ROUNDING * abs(design.matrix).max()
        ):
            return None
        rows = replace(self._rows, design=OnDemandDesign(whole, make, self._slots))
        return replace(training, rows=rows)

    @cached_property
    def _rows(self) -> Rows:
        """All the rows, with a design that stands in for any."""
        X = np.zeros((len(self.y), 1))
        return TrainingSet.encode(
            self.model, self.classes, X, self.y, self.weights
        ).rows

    def _read(self, seen: ModelInput, rows: Array) -> tuple[Array, Array]:
        y, n_given = self.y[rows], len(rows)
        # A column of targets has been warned of already.
        found = np.ravel(np.asarray(seen.y)) if y.ndim == 1 else np.asarray(seen.y)
        if not np.array_equal(found, y):
            y = read_target(self.model, found)
            if self.classes is not None and not np.isin(y, self.classes).all():
                raise UnsupportedPipelineError(
                    "estimator changes the labels before its last step; encode y first."
                )
        if len(y) != n_given and np.asarray(seen.weights).shape[:1] == (n_given,):
            raise UnsupportedPipelineError(
                "sample_weight has a weight for each row of X, but a sampler in "
                "estimator changes the rows. Leave out the weights or the sampler."
            )
        return y, read_weights(
            "sample_weight", seen.weights, len(y), allow_all_zero=True
        )

    def _origins(
        self, preprocessor: Preprocessor, features: Matrix, y: Array, rows: Array
    ) -> Array:
        """Return the given row that each resampled one copies, or lies nearest to."""
        origins = np.resize(rows, len(y))
        if not self.traces_rows:
            return origins
        given = model_input(preprocessor.estimator, self.rows_of_X(rows, rows))
        kinds = [(np.arange(len(y)), np.arange(len(rows)))]
        if self.classes is not None:
            kinds = [
                (np.flatnonzero(y == label), np.flatnonzero(self.y[rows] == label))
                for label in self.classes
            ]
        for new, old in kinds:
            if len(new) and len(old):
                nearest = pairwise_distances_argmin(features[new], given[old])
                origins[new] = rows[old[nearest]]
        return origins


def _all_features(fitted: BaseEstimator, X: Table, n_rows: int) -> Matrix:
    return model_input(fitted, take(X, np.arange(n_rows)))


def model_input(fitted: BaseEstimator, X: Table) -> Matrix:
    """Return the validated features of rows that the steps may overwrite."""
    features = apply_steps(fitted, X)
    return check_array(features, input_name="X", **X_FORMAT)

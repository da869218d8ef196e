"""The fitted transformers in front of a linear model, and the columns they make."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import FeatureUnion

from skbilevel.optim.arrays import Array
from skbilevel.tuning.model.parts import (
    UntraceableTermsError,
    mixed_terms_error,
    trace_terms,
)
from skbilevel.tuning.model.pipeline import is_sampler, steps_of, with_final_step
from skbilevel.tuning.model.term_makers import Part
from skbilevel.tuning.protocols import Table


@dataclass(frozen=True, eq=False)
class Preprocessor:
    """The columns that the linear model sees, and the estimator that makes them."""

    #: The user's estimator, with its transformers fitted and its model not.
    estimator: BaseEstimator
    n_features: int
    #: The names that the model is given with its input, if it gets a frame.
    frame_names: Array | None
    #: The names of the columns of X, and one row of it.
    input_names: Array | None = None
    first_row: Table | None = None

    def with_model(self, model: BaseEstimator) -> BaseEstimator:
        """Return the user's estimator, with a fitted `model` as its last step."""
        if self.frame_names is not None:
            model.feature_names_in_ = self.frame_names
        return with_final_step(self.estimator, model)

    @cached_property
    def _steps(self) -> list[BaseEstimator]:
        return [step for step in steps_of(self.estimator)[:-1] if not is_sampler(step)]

    def _names_after(self, n_steps: int) -> Array | None:
        names = self.input_names
        for step in self._steps[:n_steps]:
            try:
                names = step.get_feature_names_out(names)
            except (AttributeError, ValueError):
                return None
        return names

    @cached_property
    def names(self) -> Array | None:
        """The columns' names, if they have any."""
        if self.frame_names is not None:
            return self.frame_names
        return self._names_after(len(self._steps))

    @cached_property
    def parts(self) -> list[Part]:
        """For each column, the part of an additive model's term that it belongs to."""
        names = self.input_names
        if names is None and (width := getattr(self._first, "n_features_in_", 0)):
            names = np.array([f"x{j}" for j in range(width)], dtype=object)
        parts = trace_terms(self._steps, names)
        if parts is None:
            raise UntraceableTermsError(
                "Penalties by term need an AdditiveFeatures step inside estimator, as "
                "in BilevelSearchCV(make_pipeline(AdditiveFeatures(), model), ...)."
            )
        if len(parts) != self.n_features:
            raise mixed_terms_error()
        return parts

    @property
    def _first(self) -> BaseEstimator | None:
        return next(iter(self._steps), None)

    def labels(self, kind: str) -> list[str]:
        """Return each column's group, by "feature", "term" or "transformer"."""
        if kind == "term":
            return [part.name for part in self.parts]
        return distinct(np.asarray(self.names)) if kind == "feature" else self.blocks()

    def blocks(self) -> list[str]:
        """Return, for each column, the name of the transformer that it comes from."""
        kinds = (ColumnTransformer, FeatureUnion)
        places = [i for i, step in enumerate(self._steps) if isinstance(step, kinds)]
        if not places:
            raise ValueError(
                "by='transformer' needs a Pipeline with a ColumnTransformer or a "
                "FeatureUnion as estimator; otherwise give by the groups' columns."
            )
        labels = self._labels(places[-1])
        if places[-1] == len(self._steps) - 1:
            return labels
        before, after = self._names_after(places[-1] + 1), self.names
        if (before is None or after is None) and len(labels) == self.n_features:
            later = self._steps[places[-1] + 1 :]
            if all(_keeps_columns(step) for step in later):
                return labels
        lookup = (
            {} if before is None else dict(zip(distinct(before), labels, strict=True))
        )
        if after is None or not all(name in lookup for name in distinct(after)):
            raise ValueError(
                "by='transformer' cannot trace the columns through the steps after the "
                "ColumnTransformer or FeatureUnion; move those steps into its blocks."
            )
        return [lookup[name] for name in distinct(after)]

    def _labels(self, place: int) -> list[str]:
        union = self._steps[place]
        if isinstance(union, ColumnTransformer):
            spans = sorted(
                union.output_indices_.items(), key=lambda item: item[1].start
            )
            return [name for name, span in spans for _ in range(span.start, span.stop)]
        row = deepcopy(self.first_row)  # a step may work in place
        for step in self._steps[:place]:
            row = step.transform(row)
        labels = []
        for name, block in union.transformer_list:
            if not (isinstance(block, str) and block == "drop"):
                made = row if isinstance(block, str) else block.transform(deepcopy(row))
                labels += [name] * np.shape(cast(Array, made))[1]
        return labels


def _keeps_columns(step: BaseEstimator) -> bool:
    """Tell whether a transformer gives back the columns that it gets."""
    names = getattr(step, "feature_names_in_", None)
    try:
        if names is None:
            names = np.array(
                [f"x{j}" for j in range(step.n_features_in_)], dtype=object
            )
        return np.array_equal(step.get_feature_names_out(names), names)
    except AttributeError:
        return False


def frame_names(X: Table) -> Array | None:
    """Return the names of a frame's columns, if they are strings."""
    columns = list(getattr(X, "columns", ()))
    is_named = columns and all(isinstance(name, str) for name in columns)
    return np.array(columns, dtype=object) if is_named else None


def input_names(estimator: BaseEstimator) -> list[str]:
    """Return a distinct name for each column that an estimator has been given."""
    default = (f"x{j}" for j in range(estimator.n_features_in_))
    return distinct(getattr(estimator, "feature_names_in_", default))


def distinct(names: Iterable[str]) -> list[str]:
    """Tell equal names apart, by a number on the second and the later ones."""
    counts: Counter[str] = Counter()
    numbered = []
    for name in names:
        counts[name] += 1
        numbered.append(name if counts[name] == 1 else f"{name} ({counts[name]})")
    return numbered

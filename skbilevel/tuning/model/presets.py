"""Hands what a search knows to each `AdditiveFeatures` of a pipeline, however deep.

A pipeline has no way to pass a schema on, and without metadata routing it passes no
weights into a ColumnTransformer. So the step carries them, as do its clones.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeAlias

from sklearn.base import BaseEstimator
from sklearn.compose import ColumnTransformer
from sklearn.frozen import FrozenEstimator

from skbilevel.optim.arrays import Array

#: The stored fields of each step's schema, by the step's name in ``get_params``.
Schemas: TypeAlias = Mapping[str, list[dict[str, Any]]]


class Preset(NamedTuple):
    """What one step is to use in its next fit."""

    #: The schema of all the rows, if the step gets one fold of them.
    fields: list[dict[str, Any]] | None = None
    weights: Array | None = None


def term_makers(estimator: Any, path: str = "") -> Iterator[tuple[str, BaseEstimator]]:
    """Yield the steps that make terms, with their names; the fitted ones, if any."""
    if isinstance(estimator, FrozenEstimator):
        yield from term_makers(estimator.estimator, f"{path}__estimator")
    elif hasattr(estimator, "_output_parts"):
        yield path, estimator
    elif isinstance(estimator, BaseEstimator):
        steps = {k: v for k, v in estimator.get_params().items() if "__" not in k}
        if isinstance(estimator, ColumnTransformer):
            steps |= getattr(estimator, "named_transformers_", {})
        for name, step in steps.items():
            yield from term_makers(step, f"{path}__{name}")


def schemas_of(fitted: BaseEstimator) -> Schemas:
    """Return what the steps of a fitted pipeline took their columns for."""
    return {path: getattr(step, "_fields", []) for path, step in term_makers(fitted)}


@contextmanager
def presetting(
    unfitted: BaseEstimator, schemas: Schemas | None, weights: Array | None
) -> Iterator[None]:
    """Preset the steps of a pipeline for one fit. Frozen ones are left alone."""
    steps = [each for each in term_makers(unfitted) if not hasattr(each[1], "_fields")]
    for path, step in steps:
        step._preset = Preset(None if schemas is None else schemas[path], weights)
    try:
        yield
    finally:
        for _, step in steps:
            vars(step).pop("_preset", None)


def weight_type_of(fitted: BaseEstimator) -> str:
    """Return what the steps of a pipeline say that the sample weights mean."""
    types = {step.weight_type for _, step in term_makers(fitted)} - {"auto"}
    if len(types) > 1:
        raise ValueError(
            f"The pipeline's steps differ in weight_type, with {sorted(types)}; give "
            "them the same."
        )
    return str(types.pop()) if types else "auto"

"""What a search and the `AdditiveFeatures` of its pipeline tell each other."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeAlias

from sklearn.base import BaseEstimator
from sklearn.compose import ColumnTransformer
from sklearn.frozen import FrozenEstimator

from skbilevel.optim.arrays import Array
from skbilevel.tables.column import Column

#: The stored fields of each step's schema, by the step's name in ``get_params``.
Schemas: TypeAlias = Mapping[str, list[dict[str, Any]]]

#: The kinds of a term's parts. A block is what another transformer makes.
LINEAR, CURVE, MISSING = "linear", "curve", "missing"
LEVELS, DETAIL, PAIR, BLOCK = "levels", "detail", "pair", "block"


class Part(NamedTuple):
    """The columns of a term that share a penalty."""

    term: str
    kind: str
    #: The names of the term's input columns, if they are known.
    columns: tuple[str, ...] = ()
    #: A moment at which a date's cycle begins, and its length, in seconds.
    cycle: tuple[float, float] | None = None
    #: The kind of the parts with which it shares a prior, if not its own.
    family: str = ""

    @property
    def name(self) -> str:
        """The name of its group of penalties."""
        is_whole = self.kind in (LEVELS, PAIR, BLOCK)
        return self.term if is_whole else f"{self.term} ({self.kind})"


class Preset(NamedTuple):
    """What one step is to use in its next fit."""

    #: The schema of all the rows, if the step gets one fold of them.
    fields: list[dict[str, Any]] | None = None
    weights: Array | None = None


class TermMaker(BaseEstimator, ABC):  # type: ignore[misc]
    """A step whose output columns are the terms of an additive model."""

    weight_type: str
    #: The stored fields of its schema, once it is fitted.
    _fields: list[dict[str, Any]]
    #: What a search has settled for the next fit. It cannot be an argument, since a
    #: ColumnTransformer passes none to its clones unless the user turns routing on.
    _preset = Preset()

    @abstractmethod
    def _output_parts(self, names: Array | None) -> list[Part]:
        """Return the part of each output column, given the input columns' names."""

    @abstractmethod
    def _read_column(self, position: int, column: Column) -> Column:
        """Read one column as `transform` does, with its sentinels as missing values."""

    def _take_preset(self) -> Preset:
        """Return the preset, which holds for one fit."""
        preset: Preset = self.__dict__.pop("_preset", self._preset)
        return preset

    def __sklearn_clone__(self) -> TermMaker:
        copy: TermMaker = super().__sklearn_clone__()
        if "_preset" in vars(self):
            copy._preset = self._preset
        return copy


def term_makers(estimator: Any, path: str = "") -> Iterator[tuple[str, TermMaker]]:
    """Yield the steps that make terms, with their names; the fitted ones, if any."""
    if isinstance(estimator, FrozenEstimator):
        yield from term_makers(estimator.estimator, f"{path}__estimator")
    elif isinstance(estimator, TermMaker):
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
            step._take_preset()


def weight_type_of(fitted: BaseEstimator) -> str:
    """Return what the steps of a pipeline say that the sample weights mean."""
    types = {step.weight_type for _, step in term_makers(fitted)} - {"auto"}
    if len(types) > 1:
        raise ValueError(
            f"The pipeline's steps differ in weight_type, with {sorted(types)}; give "
            "them the same."
        )
    return str(types.pop()) if types else "auto"

"""What the stages of a search may ask of its rows, wherever those are stored."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple, Protocol

from sklearn.base import BaseEstimator

from skbilevel.optim.arrays import Array, Matrix
from skbilevel.tuning.data.folds import Fold
from skbilevel.tuning.data.training_set import TrainingSet
from skbilevel.tuning.hyperparameters.spec import TuneSpec
from skbilevel.tuning.model.adapter import ModelSpec
from skbilevel.tuning.model.preprocessor import Preprocessor
from skbilevel.tuning.model.routing import Metadata
from skbilevel.tuning.parallel import Workers
from skbilevel.tuning.protocols import Table


class Sample(NamedTuple):
    """Rows as the user gave them."""

    X: Table
    y: Table
    weights: Table | None


class FitArguments(NamedTuple):
    """One call of ``fit``, before its rows have been read."""

    #: An unfitted copy of the search, on which the columns can be recorded.
    search: BaseEstimator
    model: ModelSpec
    spec: TuneSpec
    X: Table
    y: Table
    validation: Sample | None
    sources: Table | None
    metadata: Metadata
    #: Each row's time as a number, if the user gave any.
    times: Array | None = None


class FoldFeatures(NamedTuple):
    """A split's fitted transformers, and what they made of its held-out rows."""

    preprocessor: Preprocessor
    #: None where those rows are simply some of the training set's.
    X_test: Matrix | None = None
    #: The numbers of the rows of X_val that it holds out, if not all.
    held_out: Array | None = None


class Splits(NamedTuple):
    """A dataset after splitting and transforming."""

    #: The rows of the refit, and the transformers that were fitted on them.
    training: TrainingSet
    preprocessor: Preprocessor
    folds: list[Fold]
    #: The features of each fold, and the error of each that failed, by its number.
    features: Mapping[int, FoldFeatures]
    errors: Mapping[int, Exception]
    #: The number of splits, counting any that cannot score a model.
    n_splits: int


class Dataset(Protocol):
    """The validated rows of one call of ``fit``."""

    @property
    def y(self) -> Array:
        """The target of each training row."""

    @property
    def weights(self) -> Array:
        """The given weight of each training row."""

    @property
    def sources(self) -> Table | None:
        """The source of each training row, if weights go by source."""

    @property
    def times(self) -> Array:
        """The time of each training row; by default, its number."""

    @property
    def has_validation(self) -> bool:
        """Whether a held-out set takes the place of cross-validation."""

    @property
    def is_leave_one_out(self) -> bool:
        """Whether one fold, with all the rows on both sides, stands for every split."""

    def split(self, workers: Workers, refit: bool) -> Splits:
        """Fit any transformers, and return the folds."""

    def attributes(self) -> dict[str, object]:
        """Return what a fitted search tells of how the rows were read."""


def read_validation(
    X: Table | None, y: Table | None, weights: Table | None
) -> Sample | None:
    """Return the held-out set, if there is one; refuse one that lacks a part."""
    if X is not None and y is not None:
        return Sample(X, y, weights)
    if X is not None or y is not None:
        raise ValueError("X_val and y_val go together; pass both or neither.")
    if weights is not None:
        raise ValueError("sample_weight_val needs X_val and y_val; pass those too.")
    return None

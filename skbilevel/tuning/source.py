"""How a search reads rows, and applies its result to them, wherever they are stored."""

from __future__ import annotations

from typing import Protocol

from sklearn.base import BaseEstimator

from skbilevel.optim.backends.base import Backend
from skbilevel.tuning.data.dataset import Dataset, FitArguments, Sample
from skbilevel.tuning.data.in_memory import read_in_memory
from skbilevel.tuning.hyperparameters.spec import TuneSpec
from skbilevel.tuning.protocols import Table
from skbilevel.tuning.reporting.scoring import FoldScorer, InMemoryScorer, read_scorers


class DataSource(Protocol):
    """One kind of storage for X."""

    def n_jobs(self, n_jobs: int | None) -> int | None:
        """Return how many folds to solve at once, given the user's setting."""

    def read(
        self, arguments: FitArguments, spec: TuneSpec, backend: Backend
    ) -> tuple[Dataset, FoldScorer | None]:
        """Validate the rows, or refuse what they cannot serve."""

    def apply(self, estimator: BaseEstimator, method: str, X: Table) -> Table:
        """Return what a method of a fitted estimator gives for X."""

    def for_scoring(
        self, estimator: BaseEstimator, sample: Sample
    ) -> tuple[BaseEstimator, Sample]:
        """Return an estimator and rows that a scorer can take, for the same score."""


class InMemorySource:
    """The `DataSource` of whatever scikit-learn itself takes."""

    def n_jobs(self, n_jobs: int | None) -> int | None:
        return n_jobs

    def read(
        self, arguments: FitArguments, spec: TuneSpec, backend: Backend
    ) -> tuple[Dataset, FoldScorer | None]:
        search = arguments.search
        if search.scoring is None:
            return read_in_memory(arguments), None
        scorers = read_scorers(search.estimator, search.scoring)
        dataset = read_in_memory(arguments)
        return dataset, InMemoryScorer(scorers, dataset)

    def apply(self, estimator: BaseEstimator, method: str, X: Table) -> Table:
        result: Table = getattr(estimator, method)(X)
        return result

    def for_scoring(
        self, estimator: BaseEstimator, sample: Sample
    ) -> tuple[BaseEstimator, Sample]:
        return estimator, sample

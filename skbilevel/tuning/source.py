"""How a search reads rows, and applies its result to them, wherever they are stored."""

from __future__ import annotations

from typing import Protocol

from sklearn.base import BaseEstimator

from skbilevel.optim.backends.base import Backend
from skbilevel.tuning.data.dataset import Dataset, FitArguments
from skbilevel.tuning.data.in_memory import read_in_memory
from skbilevel.tuning.model.scorers import read_scorers
from skbilevel.tuning.protocols import Params, Table
from skbilevel.tuning.reporting.scoring import (
    FoldScorer,
    InMemoryScorer,
    LeaveOneOutScorer,
)


class DataSource(Protocol):
    """One kind of storage for X."""

    def n_jobs(self, n_jobs: int | None) -> int | None:
        """Return how many folds to solve at once, given the user's setting."""

    def read(
        self, arguments: FitArguments, backend: Backend
    ) -> tuple[Dataset, FoldScorer | None]:
        """Validate the rows, or refuse what they cannot serve."""

    def apply(self, estimator: BaseEstimator, method: str, X: Table) -> Table:
        """Return what a method of a fitted estimator gives for X."""

    def for_scoring(
        self,
        estimator: BaseEstimator,
        X: Table,
        y: Table,
        params: Params,
        reads_X: bool,
    ) -> tuple[BaseEstimator, Table, Table, Params]:
        """Return the arguments in memory from which a scorer gets the same score."""


class InMemorySource:
    """The `DataSource` of whatever scikit-learn itself takes."""

    def n_jobs(self, n_jobs: int | None) -> int | None:
        return n_jobs

    def read(
        self, arguments: FitArguments, backend: Backend
    ) -> tuple[Dataset, FoldScorer | None]:
        search, dataset = arguments.search, read_in_memory(arguments)
        scorers = read_scorers(search.estimator, search.scoring)
        kind = LeaveOneOutScorer if dataset.is_leave_one_out else InMemoryScorer
        return dataset, kind(scorers, dataset, search.error_score) if scorers else None

    def apply(self, estimator: BaseEstimator, method: str, X: Table) -> Table:
        result: Table = getattr(estimator, method)(X)
        return result

    def for_scoring(
        self,
        estimator: BaseEstimator,
        X: Table,
        y: Table,
        params: Params,
        reads_X: bool,
    ) -> tuple[BaseEstimator, Table, Table, Params]:
        return estimator, X, y, params

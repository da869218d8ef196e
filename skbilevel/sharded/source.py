"""The `DataSource` of Dask collections, and the refusals that concern them."""

from __future__ import annotations

import numpy as np
from sklearn.base import BaseEstimator

from skbilevel.optim.backends.base import Backend
from skbilevel.sharded.cluster import is_dask
from skbilevel.sharded.dataset import read_sharded
from skbilevel.sharded.prediction import apply_lazily, collect_margins, on_margins
from skbilevel.sharded.scoring import ShardedScorer, check_scorers
from skbilevel.sharded.transformers import check_steps
from skbilevel.tuning.data.dataset import Dataset, FitArguments, Sample
from skbilevel.tuning.hyperparameters.spec import TuneSpec
from skbilevel.tuning.protocols import Table
from skbilevel.tuning.reporting.scoring import FoldScorer, name_scorers


class ShardedSource:
    """Leaves the rows on the workers."""

    def n_jobs(self, n_jobs: int | None) -> int:
        return 1  # the chunks are what runs in parallel

    def read(
        self, arguments: FitArguments, spec: TuneSpec, backend: Backend
    ) -> tuple[Dataset, FoldScorer | None]:
        search, model = arguments.search, arguments.model
        _check_arguments(arguments, backend)
        scoring = {} if search.scoring is None else name_scorers(search.scoring)
        check_scorers(scoring, model.is_classifier)
        dataset = read_sharded(arguments, is_by_row=spec.weight is not None)
        loss = model.convex_loss(0 if dataset.classes is None else len(dataset.classes))
        return dataset, ShardedScorer(
            scoring, loss, model.is_classifier
        ) if scoring else None

    def apply(self, estimator: BaseEstimator, method: str, X: Table) -> Table:
        lazy: Table = apply_lazily(estimator, method, X)
        return lazy

    def for_scoring(
        self, estimator: BaseEstimator, sample: Sample
    ) -> tuple[BaseEstimator, Sample]:
        X, y, weights = sample
        weights = None if weights is None else np.asarray(weights)
        return on_margins(estimator), Sample(
            collect_margins(estimator, X), np.asarray(y), weights
        )


def _check_arguments(arguments: FitArguments, backend: Backend) -> None:
    """Refuse what cannot be sharded, before any data is read."""
    if backend.is_noisy:
        raise ValueError(
            f"backend={type(backend).__name__} draws batches from all the rows, so it "
            "cannot take Dask input; use 'f2ba', 'aid' or 'itd'."
        )
    check_steps(arguments.search.estimator)
    metadata = arguments.metadata
    if extra := {*metadata.splitter, *metadata.transformers} - {"sample_weight"}:
        raise ValueError(
            f"fit cannot hand on {sorted(extra)} with Dask input; leave that out, and "
            "pass X_val and y_val to keep groups of rows apart."
        )


def refuse_sharded_validation(X_val: Table | None) -> None:
    """Refuse a sharded held-out set beside training rows that are in memory."""
    if is_dask(X_val):
        raise ValueError(
            "X_val is a Dask collection and X is not, so it would be collected here; "
            "pass both to Dask, or X_val.compute()."
        )


def refuse_sharded(X: Table) -> None:
    """Refuse rows that an estimator other than the search would have to collect."""
    if is_dask(X):
        raise TypeError(
            "X is a Dask collection, which this estimator would have to collect; call "
            "the method on a BilevelSearchCV instead, or pass X.compute()."
        )

"""The `DataSource` of Dask collections, and the refusals that concern them."""

from __future__ import annotations

from sklearn import get_config
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline

from skbilevel.optim.backends.base import Backend
from skbilevel.sharded.cluster import is_dask
from skbilevel.sharded.dataset import read_sharded
from skbilevel.sharded.prediction import apply_lazily, collect
from skbilevel.sharded.scoring import ShardedScorer, check_scorers
from skbilevel.sharded.transformers import check_steps, weight_arguments
from skbilevel.tuning.data.dataset import Dataset, FitArguments
from skbilevel.tuning.model.export import on_margins
from skbilevel.tuning.model.pipeline import pipeline_classes
from skbilevel.tuning.model.scorers import name_scorers
from skbilevel.tuning.protocols import Params, Table
from skbilevel.tuning.reporting.scoring import FoldScorer


class ShardedSource:
    """Leaves the rows on the workers."""

    def n_jobs(self, n_jobs: int | None) -> int:
        return 1  # the chunks are what runs in parallel

    def read(
        self, arguments: FitArguments, backend: Backend
    ) -> tuple[Dataset, FoldScorer | None]:
        model, scoring = arguments.model, name_scorers(arguments.search.scoring)
        _check_arguments(arguments, backend)
        check_scorers(scoring, model)
        return read_sharded(arguments), ShardedScorer(scoring) if scoring else None

    def apply(self, estimator: BaseEstimator, method: str, X: Table) -> Table:
        lazy: Table = apply_lazily(estimator, method, X)
        return lazy

    def for_scoring(
        self,
        estimator: BaseEstimator,
        X: Table,
        y: Table,
        params: Params,
        reads_X: bool,
    ) -> tuple[BaseEstimator, Table, Table, Params]:
        # Where a score depends on the predictions alone, only the margins travel.
        needs_rows = reads_X or pipeline_classes(estimator) - {Pipeline}
        X, others = collect(None if needs_rows else estimator, X, {"y": y, **params})
        params = {name: others[name] for name in params}
        return (
            estimator if needs_rows else on_margins(estimator),
            X,
            others["y"],
            params,
        )


def _check_arguments(arguments: FitArguments, backend: Backend) -> None:
    """Refuse what cannot be sharded, before any data is read."""
    if arguments.model.kernel is not None:
        raise ValueError(
            "A kernel model cannot take Dask input, since it compares the rows with "
            "each other; call compute() on X, or on a sample of its rows."
        )
    if not arguments.model.is_smooth:
        raise ValueError(
            "An L1 penalty or positive=True cannot take Dask input, since its solver "
            "reads a few columns at a time; call compute() on X, or use an L2 penalty."
        )
    if arguments.spec.tunes_recency:
        raise ValueError(
            "SampleWeight('recency') cannot take Dask input, whose folds cannot go "
            "forward in time. Call compute() on X, or pass the newest rows as X_val "
            "and the periods of the others as sources, with SampleWeight('source')."
        )
    if backend.is_noisy:
        raise ValueError(
            f"backend={type(backend).__name__} draws batches from all the rows, so it "
            "cannot take Dask input; use 'f2ba', 'aid' or 'itd'."
        )
    metadata = arguments.metadata
    check_steps(metadata.estimator)
    used = set(weight_arguments(metadata).values())
    extra = {
        name
        for name, values in {**metadata.split, **metadata.fit}.items()
        if not (values is None or values is metadata.train_weights or name in used)
    }
    if extra:
        raise ValueError(
            f"fit cannot hand on {sorted(extra)} with Dask input; leave that out, and "
            "pass X_val and y_val to keep groups of rows apart."
        )
    by_scorer = [params.get("sample_weight") for params in metadata.score.values()]
    is_alike = all(
        w is metadata.train_weights for w in (metadata.test_weights, *by_scorer)
    )
    if not (
        is_alike or arguments.validation or not get_config()["enable_metadata_routing"]
    ):
        raise ValueError(
            "With Dask input, the model and the scorers must request the same "
            "sample_weight; otherwise pass X_val, y_val and sample_weight_val."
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

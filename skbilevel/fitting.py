"""One call of a search's ``fit``, from its arguments to its fitted attributes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from sklearn.base import BaseEstimator

from skbilevel import results
from skbilevel.progress import Hooks, open_bar
from skbilevel.settings import read_settings
from skbilevel.sharded.cluster import is_dask, is_joblib_on_dask
from skbilevel.sharded.source import ShardedSource, refuse_sharded_validation
from skbilevel.tuning.data.dataset import FitArguments, Sample
from skbilevel.tuning.hyperparameters.feature_groups import group_by_label
from skbilevel.tuning.model.adapter import ModelSpec
from skbilevel.tuning.model.routing import Metadata
from skbilevel.tuning.parallel import blas_threads, open_workers
from skbilevel.tuning.protocols import Refit, Table
from skbilevel.tuning.reporting.history import MAX_LISTED
from skbilevel.tuning.source import DataSource, InMemorySource
from skbilevel.tuning.stages.run import Reporting, run_search
from skbilevel.tuning.stages.setup import Setup, assign_groups


def source_for(X: Table, X_val: Table | None = None) -> DataSource:
    """Choose how the rows are read. No later step asks where they are."""
    if is_dask(X):
        return ShardedSource()
    refuse_sharded_validation(X_val)
    return InMemorySource()


def fit_search(
    search: BaseEstimator,
    train: Sample,
    validation: Sample | None,
    sources: Table | None,
    metadata: Metadata,
    hooks: Hooks,
    penalized_like: Callable[[ModelSpec], BaseEstimator],
) -> tuple[dict[str, object], list[str]]:
    """Return the fitted attributes of an unfitted search, and its warnings."""
    model, spec, options, metric = read_settings(search)
    spec.check(model, validation is not None, sources is not None)
    source = source_for(train.X, validation.X if validation else None)
    arguments = FitArguments(search, model, train, validation, metadata)
    dataset, scorer = source.read(arguments, spec, options.backend)
    by_source = None
    if sources is not None:
        by_source = group_by_label("sources", sources, len(dataset.y), "row")
    reporting = Reporting(penalized_like, scorer, metric, hooks.step)
    # Whoever gives joblib a cluster means it to be used, even for small folds.
    pool = open_workers(source.n_jobs(search.n_jobs), task_per_fold=is_joblib_on_dask())
    with pool as workers, open_bar(search.verbose) as bar:
        splits = dataset.split(workers, bool(search.refit))
        splits, groups = assign_groups(splits, spec.penalty)
        setup = Setup(
            spec, search.criterion, dataset, splits, groups, by_source, workers
        )
        _check_refit(search.refit, setup)
        with blas_threads(splits.training.rows.is_small):
            outcome = run_search(setup, replace(options, callback=bar), reporting)
            models = reporting.models(outcome.setup)
            if callable(search.refit):
                number = search.refit(results.cv_results(outcome, models))
                outcome = replace(outcome, history=outcome.history.with_best(number))
            attributes = results.attributes(outcome, models, metric)
            if search.refit:
                attributes |= results.refit(outcome, models)
        if bar is not None:
            history = outcome.history
            bar.show(history.table["mean_test_criterion"][history.best.number])
    return dataset.attributes() | attributes, results.convergence_warnings(outcome)


def _check_refit(refit: Refit, setup: Setup) -> None:
    is_listed = setup.spec.penalty and len(setup.groups.names) <= MAX_LISTED
    if callable(refit) and not is_listed:
        raise ValueError(
            f"A callable refit needs from 1 to {MAX_LISTED} tuned penalties; "
            "use scoring to pick the best point instead."
        )

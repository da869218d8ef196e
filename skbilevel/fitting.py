"""One call of a search's ``fit`` or ``score``, from its arguments to its result."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

from sklearn import config_context
from sklearn.base import BaseEstimator

from skbilevel import results
from skbilevel.optim.point import NotConvexError, NotFiniteError
from skbilevel.progress import CALLER_OF_FIT, Hooks, open_bar
from skbilevel.settings import SearchSettings
from skbilevel.sharded.cluster import is_dask, is_joblib_on_dask
from skbilevel.sharded.source import ShardedSource, refuse_sharded_validation
from skbilevel.tuning.checks import check_combination
from skbilevel.tuning.data.dataset import Dataset, FitArguments
from skbilevel.tuning.hyperparameters.blocks import (
    penalty_variable,
)
from skbilevel.tuning.kernels.checks import check_kernel_search, check_kernel_size
from skbilevel.tuning.kernels.plan import KernelPlan, before_kernel, plan_kernel_search
from skbilevel.tuning.kernels.run import run_kernel_search
from skbilevel.tuning.model.adapter import ModelSpec
from skbilevel.tuning.model.export import init_fitted_state
from skbilevel.tuning.model.pipeline import final_step
from skbilevel.tuning.model.routing import route_score
from skbilevel.tuning.model.scorers import (
    call_scorer,
    choose_metric,
    is_multimetric,
    read_scorers,
    read_scores,
    uses_only_predictions,
)
from skbilevel.tuning.parallel import Workers, blas_threads, open_workers
from skbilevel.tuning.penalties.loss_start import estimate_loss
from skbilevel.tuning.plan import Plan, make_plan
from skbilevel.tuning.protocols import Params, Table
from skbilevel.tuning.reporting.models import holds_result
from skbilevel.tuning.run import Reporting, run_search
from skbilevel.tuning.setup import Setup, assign_groups
from skbilevel.tuning.source import DataSource, InMemorySource

# The kernel of fewer rows is factorised faster on one thread than on several.
_SMALL_KERNEL = 1000


def source_for(X: Table, X_val: Table | None = None) -> DataSource:
    """Choose how the rows are read. No later step asks where they are."""
    if is_dask(X):
        return ShardedSource()
    refuse_sharded_validation(X_val)
    return InMemorySource()


def fit_search(
    arguments: FitArguments,
    settings: SearchSettings,
    hooks: Hooks,
    penalized_like: Callable[[BaseEstimator, ModelSpec], BaseEstimator],
) -> tuple[dict[str, object], list[str]]:
    """Return the fitted attributes of an unfitted search, and its warnings."""
    search, validation = arguments.search, arguments.validation
    estimator, kernel = arguments.metadata.estimator, arguments.model.kernel
    if kernel is not None:
        check_kernel_search(arguments, settings.options.backend)
        arguments = before_kernel(arguments)
    check_combination(arguments, settings.options.backend)
    source = source_for(arguments.X, validation.X if validation else None)
    dataset, scorer = source.read(arguments, settings.options.backend)
    is_loo = dataset.is_leave_one_out and isinstance(search.cv, str)
    reporting = Reporting(
        scorer,
        search.scoring,
        search.refit,
        settings.error_score,
        hooks.step,
        not is_loo,
    )
    # Whoever gives joblib a cluster means it to be used, even for small folds.
    pool = open_workers(source.n_jobs(search.n_jobs), task_per_fold=is_joblib_on_dask())
    with pool as workers, open_bar(search.verbose) as bar:
        options = replace(settings.options, callback=bar)
        plan: Plan | KernelPlan
        if kernel is None:
            setup = set_up(arguments, dataset, workers, penalized_like)
            plan = make_plan(arguments, options, setup)
            run = partial(run_search, setup, plan)
            is_small = setup.training.rows.is_small
        else:
            check_kernel_size(kernel, len(dataset.y))
            plan = plan_kernel_search(arguments, estimator, dataset, workers, options)
            run, is_small = (
                partial(run_kernel_search, plan),
                len(dataset.y) < _SMALL_KERNEL,
            )
        for message in plan.warnings:
            warnings.warn(message, UserWarning, stacklevel=CALLER_OF_FIT + 1)
        with blas_threads(is_small), in_own_words():
            outcome = run(reporting)
            if callable(search.refit):
                number = search.refit(results.cv_results(results.with_scale(outcome)))
                outcome = replace(outcome, history=outcome.history.with_best(number))
            outcome = results.with_scale(outcome)
            attributes = results.attributes(outcome)
            if search.refit:
                attributes |= results.refit(outcome)
        if bar is not None:
            history = outcome.history
            bar.show(history.table["mean_test_criterion"][history.best.number])
    return dataset.attributes() | attributes, results.convergence_warnings(outcome)


@contextmanager
def in_own_words() -> Iterator[None]:
    """Explain a solver's failure by what the user of a search can change."""
    try:
        yield
    except NotConvexError:
        raise NotConvexError(
            "The model has no single best fit on some split, as far as rounding can "
            "tell. Scale the columns of X, raise the lower of Penalty(bounds=...), and "
            "penalize any column that separates the classes. Leave out constants that "
            "you have given the backend, and check that any Loss of yours is convex."
        ) from None
    except NotFiniteError:
        raise NotFiniteError(
            "The held-out criterion or its slope is NaN or infinite. Scale X and y, "
            "narrow Penalty(bounds=...), or shorten any step size that you have given."
        ) from None


def set_up(
    arguments: FitArguments,
    dataset: Dataset,
    workers: Workers,
    penalized_like: Callable[[BaseEstimator, ModelSpec], BaseEstimator],
) -> Setup:
    """Split the rows of a linear model, and put their columns in groups."""
    search, model, spec = arguments.search, arguments.model, arguments.spec
    # Otherwise the first fold stands in for all the rows, but its own are the oldest.
    fits_all = bool(search.refit) or spec.tunes_recency
    splits, groups = assign_groups(dataset.split(workers, fits_all), spec.penalty)
    estimator = final_step(arguments.metadata.estimator)[1]
    template = init_fitted_state(estimator, model, splits.training.classes, dataset.y)
    if model.open_loss is not None:
        splits = splits._replace(training=estimate_loss(splits.training))
        model = splits.training.model
    variable = penalty_variable(len(groups.names), model, splits.training.data_fit())
    if spec.penalty is not None and not holds_result(model, groups, variable):
        template = penalized_like(estimator, model)
    return Setup(
        spec, search.criterion, dataset, splits, groups, variable, template, workers
    )


def score_search(search: BaseEstimator, X: Table, y: Table, params: Params) -> float:
    """Score a fitted search by its chosen scorer, or else by its estimator's own."""
    best, scorers = (
        search.best_estimator_,
        read_scorers(search.estimator, search.scoring),
    )
    name: str | None = "score"
    if is_multimetric(search.scoring):
        name = choose_metric(scorers, search.refit, is_multi=True)
    if name not in scorers:
        name, scorers = "score", {}
    params = route_score(search, scorers, params)[name]
    reads_X = bool(scorers) and not uses_only_predictions(scorers[name])
    best, X, y, params = source_for(X).for_scoring(best, X, y, params, reads_X)
    if not scorers:
        # The weights have been routed, and a pipeline would ask for a request again.
        with config_context(enable_metadata_routing=False):
            return float(best.score(X, y, **params))
    scores = read_scores(name, call_scorer(scorers[name], best, X, y, params))
    return scores.get(search.refit, next(iter(scores.values())))

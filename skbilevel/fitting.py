"""One call of a search's ``fit``, from its arguments to its fitted attributes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from skbilevel import results
from skbilevel.linear.sharded.cluster import is_dask
from skbilevel.optim.arrays import Array
from skbilevel.optim.methods import get_backend, get_escape, get_optimizer
from skbilevel.optim.settings import check_count, check_flag, check_number, make_rng
from skbilevel.progress import Hooks, open_bar
from skbilevel.tuning.adapter import read_model
from skbilevel.tuning.criteria import read_criterion
from skbilevel.tuning.features import final_step
from skbilevel.tuning.folds import Fold, is_small
from skbilevel.tuning.groups import number_labels
from skbilevel.tuning.inputs import Data, Sample, read_data
from skbilevel.tuning.metadata import Metadata
from skbilevel.tuning.plan import read_plan
from skbilevel.tuning.procedure import Procedure, Stage
from skbilevel.tuning.report import MAX_LISTED, Report, Scorer
from skbilevel.tuning.scoring import (
    FoldScorer,
    is_multimetric,
    name_scorers,
    read_scorers,
)
from skbilevel.tuning.sharded.data import check_request, read_sharded
from skbilevel.tuning.sharded.scoring import ShardedScorer, check_scorers
from skbilevel.tuning.solver import Method
from skbilevel.tuning.workers import blas_threads, open_workers


def read_metric(search: Any) -> str | None:
    """Return the name of the score that picks the best point, if one does."""
    refit = search.refit
    if not is_multimetric(search.scoring):
        if not (callable(refit) or isinstance(refit, str)):
            check_flag("refit", refit)
        return "score"
    if isinstance(refit, str) and refit in search.scoring:
        return refit
    if refit is False or callable(refit):
        return None
    raise ValueError(
        "With several scorers, refit must name the one that picks the best "
        f"point, or be False or a callable; got {refit!r}."
    )


def _read_method(search: Any) -> Method:
    check_count("max_iter", search.max_iter, at_least=0)
    check_number("tol", search.tol, zero=True, optional=False)
    backend, rng = get_backend(search.backend), make_rng(search.random_state)
    is_auto = isinstance(search.optimizer, str) and search.optimizer == "auto"
    optimizer = None if is_auto else get_optimizer(search.optimizer, backend)
    escape = get_escape(search.escape)
    return Method(backend, optimizer, escape, search.max_iter, search.tol, rng)


@dataclass
class Fitting:
    """Checks the settings of `search`, and then sets its fitted attributes."""

    search: Any
    hooks: Hooks

    def __post_init__(self) -> None:
        search = self.search
        self._model = model = read_model(final_step(search.estimator)[1])
        self._plan, self._method = read_plan(search.tune), _read_method(search)
        self._metric = read_metric(search)
        read_criterion(search.criterion, model.convex_loss(), 1, model.is_classifier)
        if not isinstance(search.verbose, bool):
            check_count("verbose", search.verbose, at_least=0, optional=False)
        self._scorers: dict[str, Any] = {}
        if search.scoring is not None:
            self._scorers = read_scorers(search.estimator, search.scoring)

    def run(
        self, train: Sample, validation: Sample, sources: Any, metadata: Metadata
    ) -> list[str]:
        """Fit, and return what the user must be warned of."""
        search = self.search
        self._plan.check(self._model, validation.X is not None, sources is not None)
        data = self._read(train, validation, metadata)
        if sources is not None:
            sources = number_labels("sources", sources, len(data.train.y), "row")
        n_jobs = 1 if is_dask(train.X) else search.n_jobs
        with open_workers(n_jobs) as workers, open_bar(search.verbose) as bar:
            inputs = data.prepare(metadata.transformers, bool(search.refit), workers)
            method = self._method._replace(callback=bar)
            procedure = Procedure(
                self._plan, data, inputs, sources, search.criterion, method, workers
            )
            with blas_threads(is_small(inputs.task.rows)):
                stage = self._solve(procedure)
            if bar is not None:
                bar.show(search.cv_results_["mean_test_criterion"][search.best_index_])
        if is_dask(train.X):
            search.traffic_ = dict(data.train.X.cluster.traffic)
        return results.shortfalls(procedure, stage)

    def _read(self, train: Sample, validation: Sample, metadata: Metadata) -> Data:
        search, model = self.search, self._model
        if not is_dask(train.X):
            return read_data(search, model, train, validation, metadata.splitter)
        check_request(search.estimator, self._method.backend, metadata)
        if self._scorers:
            check_scorers(name_scorers(search.scoring), model.is_classifier)
        is_by_row = self._plan.weight is not None
        return read_sharded(search, model, train, validation, is_by_row)

    def _solve(self, procedure: Procedure) -> Stage:
        search = self.search
        is_listed = procedure.plan.penalty and len(procedure.groups.names) <= MAX_LISTED
        if callable(search.refit) and not is_listed:
            raise ValueError(
                f"A callable refit needs from 1 to {MAX_LISTED} tuned penalties; "
                "use scoring to pick the best point instead."
            )

        def listener(fold: Fold, coef: Array) -> None:
            vessel = partial(results.vessel, procedure)
            self.hooks.step(lambda: procedure.inputs.model_of(fold, coef, vessel()))

        reporter: Callable[..., Report] = partial(
            Report,
            n_splits=procedure.data.n_splits,
            scorer=self._scorer(procedure),
            metric=self._metric,
            listener=listener,
        )
        stage = procedure.run(reporter)
        table = results.cv_results(procedure, stage)
        if callable(search.refit):
            stage.report.pick(search.refit(table))
        vars(search).update(results.attributes(procedure, stage, table, self._metric))
        if search.refit:
            vars(search).update(results.refit(procedure, stage))
        return stage

    def _scorer(self, procedure: Procedure) -> Scorer | None:
        data, inputs = procedure.data, procedure.inputs
        if not self._scorers:
            return None
        if inputs.task.rows.design.is_local:
            return FoldScorer(self._scorers, data, inputs, results.vessel(procedure))
        return ShardedScorer(name_scorers(self.search.scoring), inputs.task)

"""The search: scikit-learn's conventions around one bilevel problem."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from copy import copy, deepcopy
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, MetaEstimatorMixin, clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import get_tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from skbilevel.estimators import penalized_like
from skbilevel.optim.arrays import Array
from skbilevel.optim.methods import get_backend, get_escape, get_optimizer
from skbilevel.optim.result import Result
from skbilevel.optim.settings import check_count, check_flag, check_number, make_rng
from skbilevel.tuning.adapter import InnerModel, read_model
from skbilevel.tuning.criteria import read_criterion
from skbilevel.tuning.data import Task
from skbilevel.tuning.folds import is_small
from skbilevel.tuning.groups import FREE, Groups, read_groups
from skbilevel.tuning.inputs import Sample, read_inputs
from skbilevel.tuning.landscape import survey
from skbilevel.tuning.penalty import read_bounds, read_shrinkage, read_tune
from skbilevel.tuning.problem import FoldProblem
from skbilevel.tuning.report import MAX_LISTED, Report, Visit
from skbilevel.tuning.scoring import (
    FoldScorer,
    apply_scorer,
    is_multimetric,
    read_scorers,
)
from skbilevel.tuning.solver import Method, Solver
from skbilevel.tuning.tuner import tune_penalties
from skbilevel.tuning.variables import PenaltyMap
from skbilevel.tuning.workers import open_workers


def _delegates(method: str) -> Callable[[BilevelSearchCV], bool]:
    def check(search: BilevelSearchCV) -> bool:
        if not search.refit:
            raise AttributeError(
                f"{method} needs a search that was made with refit=True."
            )
        return hasattr(getattr(search, "best_estimator_", search.estimator), method)

    return check


class BilevelSearchCV(MetaEstimatorMixin, BaseEstimator):  # type: ignore[misc]
    """Tune a linear model's penalties by the gradient of its held-out loss.

    It takes the place of ``GridSearchCV`` and needs no grid and no step size.

    Parameters
    ----------
    estimator : estimator
        ``Ridge``, ``LogisticRegression`` with an L2 penalty, `PenalizedRegressor`
        or `PenalizedClassifier`. Its model holds (``fit_intercept``,
        ``class_weight``); its solver's settings are not used.
    tune : {"penalty", "feature_penalty"} or Penalty, default="penalty"
        One penalty, one for each column, or what a `Penalty` describes.
    backend : str or a configured backend, default="aid"
        How the hypergradient is found: ``"aid"``, ``"f2ba"``, ``"stable"``,
        ``"stocbio"`` or ``"itd"``, as in `minimize`.
    optimizer : str or a configured optimizer, default="auto"
        The outer step: ``"lbfgs"``, ``"gd"``, ``"accelerated"`` or ``"adam"``.
        ``"auto"`` is cubic interpolation for one penalty, L-BFGS for several, and
        gradient descent with a backend that uses mini-batches.
    escape : {"perturb", "neon"}, a configured escape, or None, default=None
        How to leave saddle points, as in `minimize`.
    criterion : str, default="auto"
        The smooth held-out loss to minimise; by default the model's own. For a
        classifier: ``"log_loss"``, ``"deviance"``, ``"brier"`` or ``"robust"`` (one
        minus the probability of the label). For a regressor: ``"squared_error"``
        or ``"deviance"``. Sample weights count in it; ``class_weight`` does not.
    scoring : str, callable, list or dict, optional
        Scorers, as in ``GridSearchCV``. They are reported for each point visited
        and pick the best of them, but do not steer the search.
    cv : int, splitter or iterable, optional
        As in ``GridSearchCV``: 5 folds by default, stratified for a classifier.
    refit : bool, str or callable, default=True
        As in ``GridSearchCV``. A callable needs at most 64 penalties.
    n_jobs : int, optional
        How many folds to solve at once, through joblib. Small data is solved in
        one task regardless. The answer does not depend on it.
    verbose : int, default=0
        If positive, report each step.
    max_iter : int, optional
        The most outer steps to take; 1000 by default.
    tol : float, default=1e-4
        Stop when the gradient in the logarithms of the penalties is at most this
        share of the criterion. The inner solves tighten with it.
    random_state : int, RandomState or None, default=None
        Seeds the methods that draw random numbers. The defaults draw none.

    Attributes
    ----------
    best_estimator_ : estimator
        The model at the best penalties, fitted to all of X. With one penalty it is
        of the class of `estimator`, and else a `PenalizedClassifier` or
        `PenalizedRegressor`. Only with `refit`.
    best_params_ : dict
        Ready for ``best_estimator_.set_params``.
    best_score_ : float
        The mean held-out score there; without `scoring`, minus the criterion. With
        many penalties it is optimistic, since they were fitted to those rows.
    best_index_ : int
        The best row of `cv_results_`. Without `scoring` it is that of the least
        ``"objective"``: the criterion plus the shrinkage term.
    cv_results_ : dict of arrays
        One row for the start and for each step. With several penalties, only the
        best row's ``"params"`` is filled; the others have ``"min_penalty"``,
        ``"median_penalty"``, ``"max_penalty"`` and, for at most 64 groups,
        ``"param_penalty_<group>"``.
    penalty_ : ndarray of shape (n_features,)
        Each column's penalty, in the units of ``Ridge``'s ``alpha`` (1 / C).
    group_penalties_ : dict
        Each group's penalty. One penalty is the group ``"all"``.
    shrinkage_ : float
        The shrinkage that was used; 0 with one penalty.
    result_ : Result
        The outer loop's result. Its ``x`` holds the logarithms of the groups'
        penalties; its ``y`` is None, since the folds' models are not kept.
    n_iter_ : int
        The number of outer steps, or 1 if the start was the answer.
    n_splits_ : int
        The number of splits.
    refit_time_ : float
        The seconds that the refit took. Only with `refit`.
    classes_ : ndarray of shape (n_classes,)
        The labels, for a classifier with `refit`.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Their names, if X had string names.

    Examples
    --------
    >>> from sklearn.datasets import load_breast_cancer
    >>> from sklearn.linear_model import LogisticRegression
    >>> from sklearn.preprocessing import scale
    >>> from skbilevel import BilevelSearchCV
    >>> X, y = load_breast_cancer(return_X_y=True)
    >>> search = BilevelSearchCV(LogisticRegression()).fit(scale(X), y)
    >>> round(search.best_params_["C"], 1)
    0.6
    """

    n_features_in_: int

    def __init__(
        self,
        estimator: Any,
        tune: Any = "penalty",
        *,
        backend: Any = "aid",
        optimizer: Any = "auto",
        escape: Any = None,
        criterion: str = "auto",
        scoring: Any = None,
        cv: Any = None,
        refit: Any = True,
        n_jobs: int | None = None,
        verbose: int = 0,
        max_iter: int | None = None,
        tol: float = 1e-4,
        random_state: Any = None,
    ) -> None:
        self.estimator = estimator
        self.tune = tune
        self.backend = backend
        self.optimizer = optimizer
        self.escape = escape
        self.criterion = criterion
        self.scoring = scoring
        self.cv = cv
        self.refit = refit
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        X_val: Any = None,
        y_val: Any = None,
        sample_weight_val: Any = None,
        **params: Any,
    ) -> BilevelSearchCV:
        """Find the best penalties, and refit with them.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The training rows.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            The target.
        sample_weight : array-like of shape (n_samples,), optional
            A weight of k counts as k copies of the row, in fitting and in scoring.
        X_val, y_val, sample_weight_val : array-like, optional
            A held-out set, which replaces `cv`. The refit uses X alone.
        **params
            ``groups``, for the splitter.

        Returns
        -------
        self
            The fitted search.
        """
        if unknown := sorted(params.keys() - {"groups"}):
            raise TypeError(f"fit got the unexpected arguments {unknown}.")
        # The work is done on a copy, so that a failure leaves this search as it was.
        fitted = copy(self)
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(fitted, name)
        train = Sample(X, y, sample_weight)
        fitted._search(train, Sample(X_val, y_val, sample_weight_val), params)
        self.__dict__.clear()
        self.__dict__.update(vars(fitted))
        return self

    def _search(
        self, train: Sample, validation: Sample, params: dict[str, Any]
    ) -> None:
        model, penalty = read_model(self.estimator), read_tune(self.tune)
        shrinkage, bounds = (
            read_shrinkage(penalty.shrinkage),
            read_bounds(penalty.bounds),
        )
        method, metric = self._read_method(), self._read_metric()
        inputs = read_inputs(self, model, train, validation, self.cv, params)
        task, names = inputs.task, getattr(self, "feature_names_in_", None)
        criterion = read_criterion(self.criterion, task)
        groups = read_groups(penalty, self.n_features_in_, names)
        if callable(self.refit) and len(groups.names) > MAX_LISTED:
            raise ValueError(
                f"A callable refit needs at most {MAX_LISTED} penalties; use scoring "
                "to pick the best point instead."
            )
        penalties = PenaltyMap.of(groups, model)
        scorer = None
        if self.scoring is not None:
            scorers = read_scorers(self.estimator, self.scoring)
            scorer = FoldScorer(
                scorers, task, self._vessel(model, groups), inputs.held_out
            )
        report = Report(inputs.folds, inputs.n_splits, scorer, metric, self.verbose)
        with open_workers(self.n_jobs, is_small(task.rows)) as workers:
            landscape = survey(
                task.term(task.rows.weights), penalties.shares > 0, bounds
            )
            problem = FoldProblem.build(
                inputs.folds, task.loss, criterion, penalties, workers
            )
            result, self.shrinkage_ = tune_penalties(
                problem, penalties, shrinkage, Solver(method, landscape), report.observe
            )
            report.settle(result, problem.floor)
            self.result_ = replace(result, y=None)
            self.n_iter_, self.n_splits_ = max(result.n_iter, 1), inputs.n_splits
            self._publish(report, metric, model, groups)
            if self.refit:
                self._refit(task, groups, penalties, report.best)
        _warn_if_short(result, report.best.x, landscape.bounds, groups)

    def _read_method(self) -> Method:
        check_count("max_iter", self.max_iter, at_least=0)
        check_number("tol", self.tol, zero=True, optional=False)
        if not isinstance(self.verbose, bool):
            check_count("verbose", self.verbose, at_least=0, optional=False)
        backend, rng = get_backend(self.backend), make_rng(self.random_state)
        is_auto = isinstance(self.optimizer, str) and self.optimizer == "auto"
        optimizer = None if is_auto else get_optimizer(self.optimizer, backend)
        escape = get_escape(self.escape)
        return Method(backend, optimizer, escape, self.max_iter, self.tol, rng)

    def _read_metric(self) -> str | None:
        """Return the name of the score that picks the best point, if one does."""
        if not is_multimetric(self.scoring):
            if not (callable(self.refit) or isinstance(self.refit, str)):
                check_flag("refit", self.refit)
            return "score"
        if isinstance(self.refit, str) and self.refit in self.scoring:
            return self.refit
        if self.refit is False or callable(self.refit):
            return None
        raise ValueError(
            "With several scorers, refit must name the one that picks the best "
            f"point, or be False or a callable; got {self.refit!r}."
        )

    def _vessel(self, model: InnerModel, groups: Groups) -> Any:
        """Return an unfitted estimator that can express these groups' penalties."""
        vessel = clone(self.estimator) if groups.is_uniform else penalized_like(model)
        if hasattr(self, "feature_names_in_"):
            vessel.feature_names_in_ = self.feature_names_in_
        return vessel

    def _publish(
        self, report: Report, metric: str | None, model: InnerModel, groups: Groups
    ) -> None:
        self.cv_results_ = table = report.table()
        table["params"] = [{} for _ in table["objective"]]
        visited = np.exp(report.xs).T
        if groups.is_uniform:
            table["params"] = [model.params(value) for value in visited[0].tolist()]
            values = [params[model.parameter] for params in table["params"]]
            table[f"param_{model.parameter}"] = np.ma.masked_array(values, mask=False)
        elif report.xs:
            for name, column in zip(groups.names, visited, strict=True):
                table[f"param_penalty_{name}"] = np.ma.masked_array(column, mask=False)
        if callable(self.refit):
            report.pick(self.refit(table))
        self.best_index_ = best = report.best.number
        tuned = np.exp(report.best.x)
        self.group_penalties_ = dict(zip(groups.names, tuned.tolist(), strict=True))
        self.penalty_ = np.where(groups.index == FREE, 0.0, tuned[groups.index])
        if not groups.is_uniform:
            table["params"][best] = {"alpha": self.penalty_.copy()}
        self.best_params_ = table["params"][best]
        if metric is not None:
            self.best_score_ = float(table[f"mean_test_{metric}"][best])

    def _refit(
        self, task: Task, groups: Groups, penalties: PenaltyMap, best: Visit
    ) -> None:
        began = time.perf_counter()
        estimator = self._vessel(task.model, groups).set_params(**self.best_params_)
        task.fit(estimator, penalties.penalty(best.x), np.mean(best.coefs, axis=0))
        self.best_estimator_ = estimator
        self.refit_time_ = time.perf_counter() - began

    def _best(self) -> Any:
        check_is_fitted(self, "best_estimator_")
        return self.best_estimator_

    @available_if(_delegates("predict"))  # type: ignore[untyped-decorator]
    def predict(self, X: Any) -> Any:
        """Predict with `best_estimator_`."""
        return self._best().predict(X)

    @available_if(_delegates("predict_proba"))  # type: ignore[untyped-decorator]
    def predict_proba(self, X: Any) -> Any:
        """Return the class probabilities of `best_estimator_`."""
        return self._best().predict_proba(X)

    @available_if(_delegates("predict_log_proba"))  # type: ignore[untyped-decorator]
    def predict_log_proba(self, X: Any) -> Any:
        """Return the log-probabilities of `best_estimator_`."""
        return self._best().predict_log_proba(X)

    @available_if(_delegates("decision_function"))  # type: ignore[untyped-decorator]
    def decision_function(self, X: Any) -> Any:
        """Return the margins of `best_estimator_`."""
        return self._best().decision_function(X)

    @available_if(_delegates("score"))  # type: ignore[untyped-decorator]
    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Score `best_estimator_` by `scoring`, or else by its own ``score``."""
        best, metric = self._best(), self._read_metric()
        if self.scoring is None or metric is None:
            return float(best.score(X, y, sample_weight=sample_weight))
        scorer = read_scorers(best, self.scoring)[metric]
        return apply_scorer(scorer, best, X, y, sample_weight)

    @property
    def classes_(self) -> Any:
        """The labels that `best_estimator_` predicts."""
        return self._best().classes_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.target_tags.required = True
        if isinstance(self.estimator, BaseEstimator):  # else, fit says what is wrong
            inner = get_tags(self.estimator)
            tags.estimator_type = inner.estimator_type
            tags.classifier_tags = deepcopy(inner.classifier_tags)
            tags.regressor_tags = deepcopy(inner.regressor_tags)
            tags.target_tags.multi_output = inner.target_tags.multi_output
        return tags


def _warn_if_short(
    result: Result, x: Array, bounds: tuple[float, float], groups: Groups
) -> None:
    """Warn if the search did not converge, or if its best point is at a bound."""
    messages = [] if result.success else [f"The search fell short. {result.message}"]
    sides = [
        ("lower", x <= bounds[0], "need no penalty, as when classes are separable"),
        ("upper", x >= bounds[1], "do not help to predict y"),
    ]
    for (side, is_there, cause), bound in zip(sides, np.exp(bounds), strict=True):
        if names := [groups.names[group] for group in np.flatnonzero(is_there)]:
            which = (
                "" if len(x) == 1 else f" of {len(names)} groups ({names[0]!r} first)"
            )
            messages.append(
                f"The best penalty{which} is at its {side} bound, {bound:.3g}. Widen "
                f"Penalty(bounds=...), or accept that the columns {cause}."
            )
    for message in messages:
        warnings.warn(message, ConvergenceWarning, stacklevel=4)

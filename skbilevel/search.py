"""The search: scikit-learn's conventions around one bilevel problem."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from copy import copy, deepcopy
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, MetaEstimatorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags, get_tags
from sklearn.utils.metadata_routing import MetadataRouter
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from skbilevel.estimators import penalized_like
from skbilevel.fitting import fit_search, score_search, source_for
from skbilevel.optim.arrays import Array
from skbilevel.optim.backends.base import Backend
from skbilevel.optim.escapes.base import Escape
from skbilevel.optim.optimizers.base import Optimizer
from skbilevel.optim.settings import Seed
from skbilevel.progress import (
    CALLER_OF_FIT,
    CallbackSupportMixin,
    Hooks,
    with_callbacks,
)
from skbilevel.settings import Tune, read_settings
from skbilevel.times import read_times
from skbilevel.tuning.data.dataset import FitArguments, read_validation
from skbilevel.tuning.data.transformed import model_input
from skbilevel.tuning.model.parts import makes_terms
from skbilevel.tuning.model.pipeline import final_step, steps_of
from skbilevel.tuning.model.routing import is_requested, public_router, route_fit
from skbilevel.tuning.parallel import KEEP_WARNING_FILTERS
from skbilevel.tuning.protocols import CV, ErrorScore, Refit, Scoring, Table
from skbilevel.tuning.reporting.contributions import FittedTerm, by_columns, by_name


def _delegates(method: str) -> Callable[[BilevelSearchCV], bool]:
    def check(search: BilevelSearchCV) -> bool:
        if not search.refit:
            raise AttributeError(
                f"{method} needs a search that was made with refit=True."
            )
        return hasattr(getattr(search, "best_estimator_", search.estimator), method)

    return check


def _has_terms(search: BilevelSearchCV) -> bool:
    if hasattr(search, "cv_results_"):
        is_additive = hasattr(search, "term_dof_")
    else:
        is_additive = bool(search.refit) and makes_terms(search.estimator)
    if not is_additive:
        raise AttributeError(
            "predict_terms needs refit=True, and an estimator whose last step gets "
            "the columns of an AdditiveFeatures."
        )
    return True


class BilevelSearchCV(MetaEstimatorMixin, CallbackSupportMixin, BaseEstimator):  # type: ignore[misc]
    """Tune a model's penalties, length scales or sample weights by gradient.

    It takes the place of ``GridSearchCV`` and needs no grid and no step size.

    Parameters
    ----------
    estimator : estimator
        ``Ridge``, ``RidgeClassifier``, ``Lasso``, ``ElasticNet``,
        ``LogisticRegression``, ``PoissonRegressor``, ``GammaRegressor``,
        ``TweedieRegressor``, ``HuberRegressor``, ``LinearSVC`` and ``LinearSVR`` (with
        smooth losses), `PenalizedRegressor`, `PenalizedClassifier`, ``SVC``, ``SVR``,
        ``KernelRidge``, or a ``Pipeline`` that ends in one. Its model holds
        (``fit_intercept``, ``class_weight``, ``positive``, the kernel, and whatever is
        not tuned); a linear model's solver and its settings are not used. An ``alpha``
        for each feature keeps its ratios, as glmnet's penalty factors do.
    tune : str, Penalty, LengthScale, SampleWeight or list, default="penalty"
        ``"penalty"`` (one), ``"feature_penalty"`` (one for each column),
        ``"term_penalty"`` (some for each term of an `AdditiveFeatures` step),
        ``"sample_weight"`` (one for each row), what a `Penalty` or a `SampleWeight`
        describes, or a list with one of each. ``"elastic_net"`` tunes one penalty and
        the ``l1_ratio``; in a list, it adds the ratio to a `Penalty`.

        For a kernel model, ``"penalty"`` also tunes ``gamma`` and any ``epsilon``,
        which a `Penalty` does not. ``"length_scale"`` does the same, also for a
        ``Nystroem`` step before a linear model. ``"feature_length_scale"`` has a
        length scale for each column, and a `LengthScale` describes any others. Likewise
        a name, but not a `Penalty`, also tunes the ``epsilon`` of ``HuberRegressor``.
    backend : str or a configured backend, default="aid"
        How the hypergradient is found: ``"aid"``, ``"f2ba"``, ``"stable"``,
        ``"stocbio"`` or ``"itd"``, as in `minimize`. An L1 penalty or
        ``positive=True`` needs one of the first two, and ``SVC`` or ``SVR`` the first.
    optimizer : str or a configured optimizer, default="auto"
        The outer step: ``"lbfgs"``, ``"gd"``, ``"accelerated"`` or ``"adam"``.
        ``"auto"`` is cubic interpolation for one penalty, L-BFGS for several, and
        gradient descent with a backend that uses mini-batches. One L1 penalty is first
        looked over as a whole, and with its ``l1_ratio`` it gets trust-region steps,
        as does a kernel model with one length scale.
    escape : {"perturb", "neon"}, a configured escape, or None, default=None
        How to leave saddle points, as in `minimize`.
    criterion : str, default="auto"
        The smooth held-out loss to minimise: ``"log_loss"``, ``"brier"``,
        ``"squared_error"``, ``"deviance"`` or the bounded ``"robust"``. ``"auto"`` is
        the model's own loss, but a squared error for ``SVR`` and a Brier score for
        ``SVC``. A tuned Huber loss has the absolute error, and a tuned negative
        binomial its likelihood. With no ``X_val``, it allows for wrong targets when it
        tunes the weights of rows or sources. Sample weights count in it;
        ``class_weight`` counts only when weights are tuned.
    scoring : str, callable, list or dict, optional
        Scorers, as in ``GridSearchCV``. With one penalty, the search looks over its
        whole range for the best score. With one length scale it looks around the
        criterion's minimum, and class weights move to the best score. Otherwise the
        scores only pick among the points that were visited.
    cv : int, splitter, iterable or "loo", optional
        As in ``GridSearchCV``: 5 folds by default, stratified for a classifier.
        ``LeaveOneOut()`` needs only one factorisation for a squared error. ``"loo"``
        approximates it from one fit for any smooth loss, and fits a pipeline's steps
        only once, to all the rows. With ``"term_penalty"``, a number of folds is dealt
        out at random, by any ``groups``. With weights by recency, a number of folds
        goes forward in time, and with ``include_trusted`` it divides the trusted rows.
    refit : bool, str or callable, default=True
        As in ``GridSearchCV``. A callable needs at most 64 variables. It also gets
        up to 50 stronger penalties, from the best point towards the constant model.
    n_jobs : int, optional
        How many folds to solve at once; None follows joblib's ``parallel_config``.
        Small data is solved in one task regardless. The answer does not depend on it.
        It has no effect on Dask input.
    verbose : int, default=0
        If positive, show a progress bar with the current loss.
    max_iter : int, optional
        The most outer steps to take; 1000 by default.
    tol : float, default=1e-4
        Stop when the gradient in the logarithms of the penalties is at most this
        share of the criterion, or, under shrinkage, when a step gains less than
        this share. A kernel model's steps must gain 10 to 100 times as much. The inner
        solves tighten with it.
    random_state : int, RandomState or None, default=None
        Seeds the methods that draw random numbers. The defaults draw none.
    error_score : "raise" or float, default=np.nan
        The score of a split whose fit or scorer fails, with a warning. A fit fails if
        a transformer raises, or if its training rows have only one class. The search
        then uses the other splits, and a NaN of a failed fit is left out of the means.

    Attributes
    ----------
    best_estimator_ : estimator
        The model at the best penalties, fitted to all of X. It is of the class of
        `estimator` if that can hold them, and else a `PenalizedClassifier` or
        `PenalizedRegressor`, inside the pipeline if there is one. Several length
        scales are a `ColumnScaler` in front of the kernel. Only with `refit`.
    coef_, intercept_ : ndarray
        Those of `best_estimator_`, if it has any. In a pipeline they are those of the
        last step, and so belong to the columns that this step gets.
    best_params_ : dict
        Ready for ``best_estimator_.set_params``.
    best_score_ : float
        The mean held-out score there; without `scoring`, minus the criterion. With
        many penalties it is optimistic, since they were fitted to those rows.
    best_index_ : int
        The best row of `cv_results_`. Without `scoring` it is that of the least
        ``"objective"``: the criterion plus the shrinkage term.
    cv_results_ : dict of arrays
        One row for the start and for each step. Points that only show where to look
        along one penalty may be left out. With several penalties, only the
        best row's ``"params"`` is filled; the others have ``"min_penalty"``,
        ``"median_penalty"``, ``"max_penalty"`` and, for at most 64 groups,
        ``"param_penalty_<group>"``. With an L1 penalty or ``positive=True`` there is
        also ``"mean_n_nonzero_coefs"``.
    penalty_ : ndarray of shape (n_features,)
        Each column's penalty, in the units of ``Ridge``'s ``alpha`` (1 / C). With
        ``by="target"`` its shape is (n_targets, n_features).
    group_penalties_ : dict
        Each group's penalty. One penalty is the group ``"all"``.
    length_scale_ : ndarray of shape (n_features,)
        The length scale of each column that a kernel gets, as in `LengthScale`. Only
        for a kernel model that is not linear.
    term_importances_ : dict
        The standard deviation of each term's contribution over the training rows,
        largest first. This and the next two need `refit` and an `AdditiveFeatures`.
    term_dof_ : dict
        Each term's effective degrees of freedom, summed over the outputs.
    term_intercept_ : float or ndarray of shape (n_outputs,)
        The mean margin of the training rows, to which `predict_terms` adds.
    sample_weight_ : ndarray of shape (n_samples,)
        Each training row's final weight. Without ``include_trusted`` they add up to
        the given weights, or to the number of rows. Only if weights are tuned.
    n_borrowed_ : float
        How many trusted rows the rows of X were worth: the sum of `sample_weight_`,
        over the mean weight of a trusted row. Only with ``include_trusted``.
    half_life_ : float
        The age at which a row has half the weight, in the unit of ``times`` or in
        days if those are dates. It is infinite where nothing drifts. Only with
        ``SampleWeight("recency")``.
    label_quality_ : ndarray of shape (n_samples,)
        The out-of-fold probability of each row's label under the reweighted models.
        This and the next three are only for a classifier with a weight for each row.
    label_issues_ : ndarray of bool of shape (n_samples,)
        Whether each row's label is more likely wrong than right.
    suggested_labels_ : ndarray of shape (n_samples,)
        Each row's most likely true class, given its features and its label.
    noise_matrix_ : ndarray of shape (n_classes, n_classes)
        The probability of the column's label if the true class is the row's, with the
        classes in sorted order. It is the identity where no noise is believed.
    source_weights_, class_weights_ : dict
        The learned factor of each source or class, if those are tuned.
    shrinkage_ : float
        The shrinkage of the last stage; 0 if that has no prior.
    result_ : Result
        The outer loop's result. Its ``x`` holds the logarithms of the groups'
        penalties and then any tuned ``l1_ratio``, or those of the weights if only
        those are tuned. Borrowed rows add their common log weight at the end, and
        recency has log(1 + span of the times / half-life). For a kernel model it
        holds the logarithms of the penalty, the length scales and ``epsilon``, as far
        as those are tuned. Its ``y`` is None, since the folds' models are not kept.
    n_iter_ : int
        The number of outer steps, or 1 if the start was the answer.
    n_splits_ : int
        The number of splits.
    refit_time_ : float
        The seconds that the refit took. Only with `refit`.
    traffic_ : dict
        The ``"rounds"`` to the cluster, and the client's ``"bytes_sent"`` and
        ``"bytes_received"``. Only with Dask input.
    classes_ : ndarray of shape (n_classes,)
        The labels, for a classifier with `refit`.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if X had string names.

    Examples
    --------
    >>> from sklearn.datasets import load_breast_cancer
    >>> from sklearn.linear_model import LogisticRegression
    >>> from sklearn.preprocessing import scale
    >>> from skbilevel import BilevelSearchCV
    >>> X, y = load_breast_cancer(return_X_y=True)
    >>> search = BilevelSearchCV(LogisticRegression()).fit(scale(X), y)
    >>> round(float(search.penalty_[0]), 1)  # alpha, or 1 / C
    1.6
    """

    best_estimator_: BaseEstimator
    _terms_: dict[str, dict[str, Any]]
    # A search that was saved before it had this parameter finds the default here.
    error_score: ErrorScore = np.nan

    # Weights have one meaning here, so they need no request under metadata routing.
    __metadata_request__fit = dict.fromkeys(("sample_weight", "sources", "times"), True)
    __metadata_request__score = {"sample_weight": True}  # noqa: RUF012

    def __init__(
        self,
        estimator: BaseEstimator,
        tune: Tune = "penalty",
        *,
        backend: str | Backend = "aid",
        optimizer: str | Optimizer = "auto",
        escape: str | Escape | None = None,
        criterion: str = "auto",
        scoring: Scoring = None,
        cv: CV = None,
        refit: Refit = True,
        n_jobs: int | None = None,
        verbose: int = 0,
        max_iter: int | None = None,
        tol: float = 1e-4,
        random_state: Seed = None,
        error_score: ErrorScore = np.nan,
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
        self.error_score = error_score

    @with_callbacks  # type: ignore[untyped-decorator]
    def fit(
        self,
        X: Table,
        y: Table,
        sample_weight: Table | None = None,
        *,
        X_val: Table | None = None,
        y_val: Table | None = None,
        sample_weight_val: Table | None = None,
        sources: Table | None = None,
        times: Table | None = None,
        **params: Any,
    ) -> BilevelSearchCV:
        """Find the best penalties, and refit with them.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The training rows, or whatever a pipeline's first step takes. A Dask
            array or frame stays on the workers of the current ``Client``.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            The target.
        sample_weight : array-like of shape (n_samples,), optional
            A weight of k counts as k copies of the row, in fitting and in scoring.
        X_val, y_val, sample_weight_val : array-like, optional
            A held-out set, which replaces `cv`. The refit uses X alone, unless a
            `SampleWeight` includes the trusted rows.
        sources : array-like of shape (n_samples,), optional
            Each row's source, for ``SampleWeight(by="source")``.
        times : array-like of shape (n_samples,), optional
            Each row's time, for ``SampleWeight(by="recency")``: numbers, dates, or
            dates as plain text. By default, the rows are in the order of time.
        **params
            ``groups`` for the splitter, and arguments of a pipeline's steps. Under
            metadata routing, whatever the steps, the splitter or a scorer request.

        Returns
        -------
        self
            The fitted search.
        """
        settings = read_settings(self)
        if is_requested(self, "times"):  # by a splitter, a step or a scorer
            params["times"] = times
            times = times if settings.spec.tunes_recency else None
        metadata = route_fit(self, {"sample_weight": sample_weight, **params})
        held_out = {
            "X_val": X_val,
            "y_val": y_val,
            "sample_weight_val": sample_weight_val,
        }
        weights = metadata.train_weights if sample_weight is None else sample_weight
        hooks = Hooks(self, X, y, weights, held_out)
        # The work is done on a copy, so that a failure leaves this search as it was.
        unfitted = copy(self)
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(unfitted, name)
        validation = read_validation(X_val, y_val, sample_weight_val)
        arguments = FitArguments(
            unfitted,
            settings.model,
            settings.spec,
            X,
            y,
            validation,
            sources,
            metadata,
            None if times is None else read_times(times)[0],
        )
        with KEEP_WARNING_FILTERS:
            attributes, messages = fit_search(
                arguments, settings, hooks, penalized_like
            )
        for message in messages:
            warnings.warn(message, ConvergenceWarning, stacklevel=CALLER_OF_FIT)
        self.__dict__.clear()
        self.__dict__.update(vars(unfitted) | attributes)
        hooks.finish()
        return self

    def _best(self) -> BaseEstimator:
        check_is_fitted(self, "best_estimator_")
        return self.best_estimator_

    def _apply(self, method: str, X: Table) -> Any:
        return source_for(X).apply(self._best(), method, X)

    @available_if(_delegates("predict"))  # type: ignore[untyped-decorator]
    def predict(self, X: Table) -> Any:
        """Predict with `best_estimator_`."""
        return self._apply("predict", X)

    @available_if(_delegates("predict_proba"))  # type: ignore[untyped-decorator]
    def predict_proba(self, X: Table) -> Any:
        """Return the class probabilities of `best_estimator_`."""
        return self._apply("predict_proba", X)

    @available_if(_delegates("predict_log_proba"))  # type: ignore[untyped-decorator]
    def predict_log_proba(self, X: Table) -> Any:
        """Return the log-probabilities of `best_estimator_`."""
        return self._apply("predict_log_proba", X)

    @available_if(_delegates("decision_function"))  # type: ignore[untyped-decorator]
    def decision_function(self, X: Table) -> Any:
        """Return the margins of `best_estimator_`."""
        return self._apply("decision_function", X)

    @available_if(_has_terms)  # type: ignore[untyped-decorator]
    def predict_terms(
        self, X: Table, return_std: bool = False
    ) -> dict[str, Array] | tuple[dict[str, Array], dict[str, Array]]:
        """Return what each term of an additive model contributes to each prediction.

        Parameters
        ----------
        X : {data frame, array-like} of shape (n_samples, n_features)
            Rows like those of `fit`.
        return_std : bool, default=False
            Whether to return the contributions' posterior standard deviations too.

        Returns
        -------
        contributions : dict from str to ndarray
            For each term, an array of shape (n_samples,) or (n_samples, n_outputs).
            With `term_intercept_` they add up to ``decision_function``, or to a
            regressor's prediction on the scale of its link.
        deviations : dict from str to ndarray
            Likewise. Only with `return_std`.
        """
        design = by_columns(model_input(self._best(), X))
        terms = [FittedTerm(**stored) for stored in self._terms_.values()]
        found = by_name(self._terms_, (term.contributions(design) for term in terms))
        if not return_std:
            return found
        return found, by_name(self._terms_, (term.deviations(design) for term in terms))

    @available_if(_delegates("score"))  # type: ignore[untyped-decorator]
    def score(
        self, X: Table, y: Table, sample_weight: Table | None = None, **params: Any
    ) -> float:
        """Score `best_estimator_` by `scoring`, or else by its own ``score``.

        Under metadata routing, `params` go to the scorer that requests them.
        """
        check_is_fitted(self, "best_estimator_")
        return score_search(self, X, y, {"sample_weight": sample_weight, **params})

    @property
    def classes_(self) -> Array:
        """The labels that `best_estimator_` predicts."""
        return np.asarray(self._best().classes_)

    @property
    def coef_(self) -> Array:
        """The coefficients of the best linear model."""
        return np.asarray(final_step(self._best())[1].coef_)

    @property
    def intercept_(self) -> Any:
        """The intercept of the best model."""
        return final_step(self._best())[1].intercept_

    def get_metadata_routing(self) -> MetadataRouter:
        """Return where ``fit`` sends metadata, as a ``MetadataRouter``."""
        return public_router(self)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.target_tags.required = True
        model = final_step(self.estimator)[1]
        if isinstance(model, BaseEstimator):  # else, fit says what is wrong
            inner = get_tags(model)
            tags.estimator_type = inner.estimator_type
            tags.classifier_tags = deepcopy(inner.classifier_tags)
            tags.regressor_tags = deepcopy(inner.regressor_tags)
            tags.target_tags.positive_only = inner.target_tags.positive_only
            if tags.classifier_tags is None:
                tags.target_tags.multi_output = inner.target_tags.multi_output
            else:
                tags.classifier_tags.multi_label = False
        if len(steps := steps_of(self.estimator)) > 1:
            first = steps[0]
            if isinstance(first, BaseEstimator):
                tags.input_tags = deepcopy(get_tags(first).input_tags)
        return tags

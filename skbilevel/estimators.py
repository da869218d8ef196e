"""Linear models with a penalty for each feature."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.metrics import d2_tweedie_score
from sklearn.utils import Tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted, validate_data

from skbilevel.linear.losses import log_loss_for
from skbilevel.linear.pointwise import Loss
from skbilevel.optim.arrays import Array
from skbilevel.optim.settings import check_count, check_number, choose
from skbilevel.sharded.source import refuse_sharded
from skbilevel.tuning.data.open_loss import EXACT, settle, with_loss
from skbilevel.tuning.data.refit import fit_into
from skbilevel.tuning.data.training_set import TrainingSet
from skbilevel.tuning.data.validation import (
    X_FORMAT,
    read_classes,
    read_weights,
    read_xy,
)
from skbilevel.tuning.model.adapter import ModelSpec, read_ratio
from skbilevel.tuning.parallel import blas_threads
from skbilevel.tuning.protocols import ClassWeight, Table


class _PenalizedModel(BaseEstimator):  # type: ignore[misc]
    # A model that was saved before it had these parameters finds the defaults here.
    l1_ratio = 0.0
    positive = False

    alpha: ArrayLike
    loss: str | Loss
    fit_intercept: bool
    max_iter: int
    tol: float
    coef_: Array
    intercept_: Array

    def _model_spec(self) -> ModelSpec:
        raise NotImplementedError

    def fit(
        self, X: Table, y: Table, sample_weight: Table | None = None
    ) -> _PenalizedModel:
        """Fit the model by accelerated gradient descent.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The training rows.
        y : array-like of shape (n_samples,)
            The target. A regressor also takes shape (n_samples, n_targets).
        sample_weight : array-like of shape (n_samples,), optional
            A weight of k counts as k copies of the row.

        Returns
        -------
        self
            The fitted model.
        """
        model = self._model_spec()
        check_number("tol", self.tol, zero=True, optional=False)
        check_count("max_iter", self.max_iter, optional=False)
        refuse_sharded(X)
        X, y = read_xy(self, model, X, y)
        weights = read_weights("sample_weight", sample_weight, len(y))
        training = TrainingSet.encode(
            model, read_classes(model, y, weights), X, y, weights
        )
        n_features = training.rows.design.n_features
        penalty = np.zeros((training.rows.design.n_columns, 1))
        penalty[:n_features, 0] = model.own_penalty(n_features)
        with blas_threads(training.rows.is_small):
            loss, start = self.loss, None
            if (kind := model.open_loss) is not None:
                limit = replace(training, loss=kind._limit())
                loss, start = settle(limit, penalty, kind._usual, EXACT)
                training = with_loss(training, loss)
            fit_into(
                self, training, penalty, start, tol=self.tol, max_iter=self.max_iter
            )
        if not model.is_classifier:
            self.loss_ = loss
        return self

    def _margins(self, X: Table) -> Array:
        check_is_fitted(self)
        refuse_sharded(X)
        X = validate_data(self, X, reset=False, **X_FORMAT)
        return np.asarray(X @ self.coef_.T + self.intercept_)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def _has_probabilities(classifier: BaseEstimator) -> bool:
    return isinstance(classifier.loss, str) and classifier.loss == "log_loss"


class MarginClassifierMixin(ClassifierMixin):  # type: ignore[misc]
    """The predictions of a classifier that has a `loss` and `_margins`."""

    classes_: Array

    def decision_function(self, X: Table) -> Array:
        """Return each class's margin, or the second class's if there are two."""
        margins: Array = self._margins(X)
        return margins[:, 0] if margins.shape[1] == 1 else margins

    def predict(self, X: Table) -> Array:
        """Return the most probable class of each row."""
        margins = self.decision_function(X)
        codes = (margins > 0).astype(int) if margins.ndim == 1 else margins.argmax(1)
        return np.asarray(self.classes_[codes])

    @available_if(_has_probabilities)  # type: ignore[untyped-decorator]
    def predict_log_proba(self, X: Table) -> Array:
        """Return the logarithm of each class's probability."""
        margins = self._margins(X).T[None]
        return np.asarray(
            log_loss_for(len(self.classes_)).log_probabilities(margins)[0].T
        )

    @available_if(_has_probabilities)  # type: ignore[untyped-decorator]
    def predict_proba(self, X: Table) -> Array:
        """Return each class's probability, in the order of `classes_`."""
        return np.asarray(np.exp(self.predict_log_proba(X)))


class PenalizedClassifier(MarginClassifierMixin, _PenalizedModel):
    """A linear classifier with a penalty for each feature.

    It minimises the summed loss plus ``sum(alpha * coef**2) / 2``, so by default a
    scalar `alpha` is ``LogisticRegression(C=1 / alpha)``. The intercept has no penalty.

    Parameters
    ----------
    loss : {"log_loss", "squared_hinge", "squared_error"} or Loss, default="log_loss"
        The loss of ``LogisticRegression``, ``LinearSVC`` or ``RidgeClassifier``, or
        your own. Only the first gives probabilities.
    alpha : float or array-like of shape (n_features,), default=1.0
        The penalties.
    l1_ratio : float, default=0
        The share of the penalty that is ``sum(alpha * abs(coef))`` instead.
    positive : bool, default=False
        Whether to keep the coefficients from being negative.
    fit_intercept : bool, default=True
        Whether to fit an intercept.
    class_weight : dict or "balanced", optional
        As in ``LogisticRegression``.
    tol : float, default=1e-8
        Stop when the Newton decrement is below ``tol**2`` times the objective.
    max_iter : int, default=10000
        The most steps to take before warning.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The labels.
    coef_ : ndarray of shape (1, n_features) or (n_classes, n_features)
        The coefficients; one row for two classes.
    intercept_ : ndarray of shape (1,) or (n_classes,)
        The intercepts.
    n_iter_ : int
        The number of steps taken.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if X had string names.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from skbilevel import PenalizedClassifier
    >>> X, y = load_iris(return_X_y=True)
    >>> PenalizedClassifier(alpha=[100, 100, 1, 1]).fit(X, y).predict(X[::50])
    array([0, 1, 2])
    """

    def __init__(
        self,
        loss: str | Loss = "log_loss",
        *,
        alpha: ArrayLike = 1.0,
        l1_ratio: float = 0.0,
        positive: bool = False,
        fit_intercept: bool = True,
        class_weight: ClassWeight = None,
        tol: float = 1e-8,
        max_iter: int = 10_000,
    ) -> None:
        self.loss = loss
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.positive = positive
        self.fit_intercept = fit_intercept
        self.class_weight = class_weight
        self.tol = tol
        self.max_iter = max_iter

    def _model_spec(self) -> ModelSpec:
        return ModelSpec(
            self.loss,
            True,
            self.fit_intercept,
            self.class_weight,
            setting=self.alpha,
            balances_weights=self.loss != "squared_error",  # as in RidgeClassifier
            is_per_feature=True,
            l1_ratio=read_ratio(self.l1_ratio),
            positive=self.positive,
            ratio_settings={},
        )


class PenalizedRegressor(RegressorMixin, _PenalizedModel):  # type: ignore[misc]
    """A linear regressor with a penalty for each feature.

    It minimises the summed loss plus ``sum(alpha * coef**2) / 2``, so by default a
    scalar `alpha` is ``Ridge(alpha)``. The intercept has no penalty.

    Parameters
    ----------
    loss : str or Loss, default="squared_error"
        Half the ``"squared_error"``, half the ``"poisson"`` or ``"gamma"`` deviance
        with a log link, or any `Loss`. ``PoissonRegressor`` averages its loss, so its
        ``alpha`` is this one divided by the total weight.

        ``"huber"`` and ``"negative_binomial"`` leave the loss's parameter to a search.
        Outside one, the threshold is 1.345 robust deviations of the model's own
        residuals, and theta is the most likely on the training rows.
    alpha : float or array-like of shape (n_features,), default=1.0
        The penalties. Unlike ``Ridge``'s, an array has one for each *feature*.
    l1_ratio : float, default=0
        The share of the penalty that is ``sum(alpha * abs(coef))`` instead.
    positive : bool, default=False
        Whether to keep the coefficients from being negative.
    fit_intercept : bool, default=True
        Whether to fit an intercept.
    tol : float, default=1e-8
        Stop when the Newton decrement is below ``tol**2`` times the objective.
    max_iter : int, default=10000
        The most steps to take before warning.
    score_metric : {"r2", "d2"}, default="r2"
        What `score` returns. ``"d2"`` is the share of the deviance that is explained,
        as in ``PoissonRegressor``. A negative binomial has Poisson's, and a loss that
        is no deviance has R² too.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
        The coefficients.
    intercept_ : float or ndarray of shape (n_targets,)
        The intercepts.
    loss_ : str or Loss
        The loss that was fitted: `loss`, with any parameter that it left open.
    n_iter_ : int
        The number of steps taken.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if X had string names.

    Examples
    --------
    >>> from skbilevel import PenalizedRegressor
    >>> X, y = [[0, 0], [1, 0], [0, 1], [1, 1]], [0, 1, 1, 2]
    >>> PenalizedRegressor(alpha=[0, 1]).fit(X, y).coef_.round(3)
    array([1. , 0.5])
    """

    # A model that was saved before it had this parameter finds the default here.
    score_metric = "r2"

    def __init__(
        self,
        loss: str | Loss = "squared_error",
        *,
        alpha: ArrayLike = 1.0,
        l1_ratio: float = 0.0,
        positive: bool = False,
        fit_intercept: bool = True,
        tol: float = 1e-8,
        max_iter: int = 10_000,
        score_metric: str = "r2",
    ) -> None:
        self.loss = loss
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.positive = positive
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_iter = max_iter
        self.score_metric = score_metric

    def _model_spec(self) -> ModelSpec:
        choose("score_metric", self.score_metric, dict.fromkeys(("r2", "d2"), str))
        return ModelSpec(
            self.loss,
            False,
            self.fit_intercept,
            setting=self.alpha,
            is_multi_output=True,
            is_per_feature=True,
            l1_ratio=read_ratio(self.l1_ratio),
            positive=self.positive,
            ratio_settings={},
        )

    def predict(self, X: Table) -> Array:
        """Return the predicted target of each row."""
        return self._model_spec().convex_loss().predict(self._margins(X))

    def score(self, X: Table, y: Table, sample_weight: Table | None = None) -> float:
        """Return R² or D², as `score_metric` says."""
        power = self._model_spec().convex_loss().family.power
        if self.score_metric == "r2" or not power:
            return float(super().score(X, y, sample_weight))
        predicted = self.predict(X)
        targets, predictions = (
            np.reshape(np.asarray(values), (len(predicted), -1)).T
            for values in (y, predicted)
        )
        scores = [
            d2_tweedie_score(*pair, sample_weight=sample_weight, power=power)
            for pair in zip(targets, predictions, strict=True)
        ]
        return float(np.mean(scores))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


def penalized_like(estimator: BaseEstimator, model: ModelSpec) -> BaseEstimator:
    """Return the counterpart of `estimator` that takes a penalty for each feature."""
    shared: dict[str, Any] = {
        "l1_ratio": model.l1_ratio or 0.0,
        "positive": model.positive,
        "fit_intercept": model.fit_intercept,
    }
    if model.is_classifier:
        return PenalizedClassifier(
            model.loss, class_weight=model.class_weight, **shared
        )
    is_deviance = bool(model.convex_loss().family.power)
    metric = getattr(estimator, "score_metric", "d2" if is_deviance else "r2")
    return PenalizedRegressor(model.loss, score_metric=metric, **shared)

"""How much each training row helps or harms a model on held-out rows."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning

from skbilevel.estimators import penalized_like
from skbilevel.fitting import in_own_words, set_up
from skbilevel.optim.arrays import Array
from skbilevel.search import BilevelSearchCV
from skbilevel.settings import read_settings
from skbilevel.sharded.cluster import is_dask
from skbilevel.tuning.checks import warn_of_splits
from skbilevel.tuning.data.dataset import FitArguments, read_validation
from skbilevel.tuning.data.in_memory import read_in_memory
from skbilevel.tuning.data.validation import read_weights
from skbilevel.tuning.kernels.checks import check_kernel_size
from skbilevel.tuning.model.adapter import ModelSpec, open_loss_error
from skbilevel.tuning.model.routing import route_fit
from skbilevel.tuning.parallel import blas_threads, open_workers
from skbilevel.tuning.protocols import CV, Table
from skbilevel.tuning.sample_weight import SampleWeight
from skbilevel.tuning.weights.influence import weight_slopes

# A row of no weight gets this share of the mean, so that it has a slope as well.
_LEAST_WEIGHT = 1e-12


def sample_influence(
    estimator: BaseEstimator,
    X: Table,
    y: Table,
    *,
    X_val: Table | None = None,
    y_val: Table | None = None,
    cv: CV = None,
    sample_weight: Table | None = None,
    sample_weight_val: Table | None = None,
    criterion: str = "auto",
    n_jobs: int | None = None,
    **params: Any,
) -> Array:
    """Return the derivative of the mean held-out loss in each row's training weight.

    A positive value marks a row that harms. Leaving a row of weight 1 out changes the
    loss by about minus its value. Nothing is tuned: the estimator's penalty holds.

    Parameters
    ----------
    estimator : estimator
        A linear model that `BilevelSearchCV` takes, with a plain L2 penalty, or a
        ``KernelRidge``, or a ``Pipeline`` that ends in one. It is not modified. The
        fitted transformers of a pipeline count as fixed.
    X : {array-like, sparse matrix} of shape (n_samples, n_features)
        The training rows, or whatever a pipeline's first step takes.
    y : array-like of shape (n_samples,) or (n_samples, n_targets)
        The target.
    X_val, y_val : array-like, optional
        The held-out rows.
    cv : int, splitter or iterable, optional
        The folds that take their place: 5 by default, stratified for a classifier. The
        loss is the mean over the folds, and a row acts on those that train on it.
    sample_weight, sample_weight_val : array-like, optional
        The weights of X, at which the derivative is taken, and those of `X_val`.
    criterion : str, default="auto"
        The held-out loss, as in `BilevelSearchCV`, but not ``"robust"``. ``"auto"`` is
        the model's own: ``log_loss``, ``mean_squared_error`` or the mean deviance.
    n_jobs : int, optional
        How many folds to solve at once.
    **params
        ``groups`` for the splitter, and arguments of a pipeline's steps.

    Returns
    -------
    ndarray of shape (n_samples,)
        The derivatives, in the units of the loss.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from sklearn.linear_model import LogisticRegression
    >>> from skbilevel import sample_influence
    >>> X, y = load_iris(return_X_y=True)
    >>> y[7] = 2  # a wrong label
    >>> int(sample_influence(LogisticRegression(), X, y).argmax())
    7
    """
    search = BilevelSearchCV(
        estimator, SampleWeight(), criterion=criterion, cv=cv, error_score="raise"
    )
    model, spec, *_ = read_settings(search)
    _check(model, criterion, cv, X, X_val)
    if sample_weight is not None:
        given = read_weights("sample_weight", sample_weight, len(np.asarray(y)))
        sample_weight = np.where(given > 0, given, _LEAST_WEIGHT * given.mean())
    metadata = route_fit(search, {"sample_weight": sample_weight, **params})
    validation = read_validation(X_val, y_val, sample_weight_val)
    arguments = FitArguments(search, model, spec, X, y, validation, None, metadata)
    dataset = read_in_memory(arguments)
    if model.kernel is not None:
        check_kernel_size(model.kernel, len(dataset.y))
    with open_workers(n_jobs) as workers:
        setup = set_up(arguments, dataset, workers, penalized_like)
        for message in warn_of_splits(arguments, setup):
            warnings.warn(message, UserWarning, stacklevel=2)
        with blas_threads(setup.training.rows.is_small), in_own_words():
            slopes, converged = weight_slopes(setup)
    if not converged:
        warnings.warn(
            "A fit of the model did not converge, so the influences are not reliable; "
            "scale the columns of X, or raise the estimator's penalty.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return np.asarray(slopes / np.where(dataset.weights, dataset.weights, 1))


def _check(model: ModelSpec, criterion: str, cv: CV, *tables: Table | None) -> None:
    if not model.is_smooth or (model.kernel is not None and model.kernel.is_svm):
        raise ValueError(
            "estimator has an L1 penalty, positive=True or a plain hinge, so its fit "
            "has kinks in the weights; use a model with a plain L2 penalty, such as "
            "Ridge, LogisticRegression, LinearSVC or KernelRidge."
        )
    if model.open_loss is not None:
        raise open_loss_error(model, "Influences cannot be found")
    if criterion == "robust":
        raise ValueError("criterion='robust' has no fixed units; leave criterion out.")
    if isinstance(cv, str):
        raise ValueError("cv='loo' gives no influences; use folds, as in cv=5.")
    if any(map(is_dask, tables)):
        raise TypeError(
            "sample_influence takes no Dask input; call compute() on X, y and any "
            "X_val and y_val."
        )

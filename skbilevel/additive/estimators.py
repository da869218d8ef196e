"""Additive models of a raw table, with scikit-learn's conventions."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import validate_data

from skbilevel.additive.columns.options import (
    DEFAULT_N_BASIS,
    Key,
    Keys,
    Period,
    SpecialValues,
    storable,
)
from skbilevel.additive.fit.training import train
from skbilevel.additive.fitted.reporting import FittedAdditiveModel
from skbilevel.estimators import MarginClassifierMixin
from skbilevel.linear.pointwise import Loss, TweedieLoss
from skbilevel.optim.arrays import Array
from skbilevel.optim.backends.base import Backend
from skbilevel.optim.settings import Seed
from skbilevel.sharded.source import refuse_sharded
from skbilevel.tables.containers import as_table
from skbilevel.tuning.model.adapter import ModelSpec
from skbilevel.tuning.parallel import KEEP_WARNING_FILTERS
from skbilevel.tuning.protocols import CV, Table

Self = TypeVar("Self", bound="_AdditiveModel")

_SHARED_DOC = """interactions : "auto", int or list of pairs of columns, default="auto"
        ``"auto"`` finds the pairs that the rows support. A number is the most pairs to
        find, and may be 0. A list names the only pairs, by columns or by terms such as
        ``"date: time of day"``.
    monotonic_cst : dict from column to 1 or -1, optional
        The prediction can then only rise, or only fall, with a number, a date or an
        ordered categorical, whatever the other columns are. Such a date has no cycles.
        Missing values and `special_values` keep effects of their own.
    offset : str or int, optional
        A column of X that is added to the margin as it is, such as the logarithm of an
        exposure. Neither setting is for more than two classes.
    linear, categorical, cyclic, n_basis, max_categories, weight_type, special_values
        As in `AdditiveFeatures`. A curve that needs more than `n_basis` columns gets
        finer detail by itself.
    cv : int, splitter or iterable, optional
        The folds that have the last word on the penalties. A number of folds is dealt
        out at random, by class, or by `groups` if `fit` gets those. By default there
        are five, of which a large table uses only enough to hold out 2,000 rows. For
        rows in the order of time, pass a ``TimeSeriesSplit``.
    backend : str or a configured backend, default="aid"
        How the hypergradient is found, as in `BilevelSearchCV`.
    max_iter : int, optional
        The most hypergradient steps to take. With 0, the marginal likelihood decides.
    n_jobs : int, optional
        How many threads share the work. The answer does not depend on it.
    verbose : int, default=0
        If positive, show a progress bar.
    random_state : int, RandomState or None, default=None
        Seeds the default folds, and a backend's mini-batches. None gives the same
        folds each time.

    Attributes
    ----------
    interactions_ : list of pairs of str
        The pairs of the model, the most important first.
    term_importances_ : dict
        The standard deviation of each term's contribution over the training rows,
        largest first.
    term_dof_ : dict
        Each term's effective degrees of freedom, summed over the outputs.
    term_intercept_ : float or ndarray of shape (n_outputs,)
        The mean margin of the training rows, to which `predict_terms` adds.
    loss_ : str or Loss
        The loss that the fit ended with: `loss`, with any parameter that it left open.
    schema_ : dict from str to str
        What each column was taken for, in words.
    best_score_ : float
        Minus the mean held-out loss. Each fold chose its terms and their penalties
        from its own training rows.
    n_splits_ : int
        The number of splits that were used.
    n_iter_ : int
        The number of hypergradient steps, or 1 if the start was the answer.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if X had string names."""


class _AdditiveModel(FittedAdditiveModel):
    # Weights and groups have one meaning here, so they need no request under routing.
    __metadata_request__fit = {"sample_weight": True, "groups": True}  # noqa: RUF012

    loss: str | Loss
    # A model that was saved before it had this parameter finds the default here.
    special_values: SpecialValues = "auto"

    def fit(
        self: Self,
        X: Table,
        y: Table,
        sample_weight: Table | None = None,
        groups: Table | None = None,
    ) -> Self:
        """Find the terms and their penalties, and fit them to all the rows.

        Parameters
        ----------
        X : {data frame, array-like, sparse matrix} of shape (n_samples, n_features)
            Numbers, strings, categoricals, booleans and dates, with any gaps.
        y : array-like of shape (n_samples,)
            The target. A regressor also takes shape (n_samples, n_targets), unless its
            loss is one of counts, a Tweedie one or Huber's.
        sample_weight : array-like of shape (n_samples,), optional
            The rows' weights, whose meaning is that of `weight_type`.
        groups : array-like of shape (n_samples,), optional
            A label for each row's group. The folds then test on whole groups, and
            decide whether the fit gives each group an effect, which no prediction has.

        Returns
        -------
        self
            The fitted model.
        """
        refuse_sharded(X)
        # The work is done on a copy, so that a failure leaves this model as it was.
        unfitted, table = copy(self), as_table(X)
        unfitted.__dict__.update(vars(self))  # a copy has the settings' stored forms
        validate_data(unfitted, table, y, skip_check_array=True)
        with KEEP_WARNING_FILTERS:
            attributes, messages = train(
                unfitted, self._model_spec(), table, y, sample_weight, groups
            )
        for message in messages:
            warnings.warn(message, stacklevel=2)
        self.__dict__.clear()
        self.__dict__.update(vars(unfitted) | attributes)
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "term_dof_" in state:  # format 3 had no loss with an open parameter
            self.__dict__.setdefault("loss_", self.loss)

    def __getstate__(self) -> dict[str, Any]:
        return storable(super().__getstate__())

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        tags.input_tags.string = True
        return tags


class AdditiveRegressor(RegressorMixin, _AdditiveModel):  # type: ignore[misc]
    """A sum of curves, levels and pairs, which it finds in a raw table by itself.

    Parameters
    ----------
    loss : str or Loss, default="squared_error"
        ``"squared_error"``, ``"huber"``, ``"poisson"``, ``"negative_binomial"``,
        ``"gamma"`` or any `Loss`, as in `PenalizedRegressor`. The parameter of the
        second and the fourth is found from held-out rows.
    %(shared)s

    Examples
    --------
    >>> from sklearn.datasets import make_friedman1
    >>> from skbilevel import AdditiveRegressor
    >>> X, y = make_friedman1(500, noise=1.0, random_state=0)
    >>> AdditiveRegressor().fit(X, y).interactions_[0]
    ('x0', 'x1')
    """

    _is_flat_: bool

    def __init__(
        self,
        loss: str | Loss = "squared_error",
        *,
        interactions: str | int | Iterable[Sequence[Key]] = "auto",
        monotonic_cst: Mapping[Key, int] | Sequence[int] | None = None,
        offset: Key | None = None,
        linear: Keys = None,
        categorical: Keys = None,
        cyclic: Keys | Mapping[Key, Period] = None,
        n_basis: int | Mapping[Key, int] = DEFAULT_N_BASIS,
        max_categories: int | None = None,
        weight_type: str = "auto",
        special_values: SpecialValues = "auto",
        cv: CV = None,
        backend: str | Backend = "aid",
        max_iter: int | None = None,
        n_jobs: int | None = None,
        verbose: int = 0,
        random_state: Seed = None,
    ) -> None:
        self.loss = loss
        self.interactions = interactions
        self.monotonic_cst = monotonic_cst
        self.offset = offset
        self.linear = linear
        self.categorical = categorical
        self.cyclic = cyclic
        self.n_basis = n_basis
        self.max_categories = max_categories
        self.weight_type = weight_type
        self.special_values = special_values
        self.cv = cv
        self.backend = backend
        self.max_iter = max_iter
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        # Format 3 knew no variance function of a user's own loss.
        for noise in state.get("_noise_", ()):
            noise.setdefault("is_pearson", isinstance(self.loss, str | TweedieLoss))

    def _model_spec(self) -> ModelSpec:
        spec = ModelSpec(self.loss, False, True)
        return replace(spec, is_multi_output=spec.convex_loss().family.is_multi_output)

    def predict(self, X: Table) -> Array:
        """Return the predicted target of each row."""
        means = self._model_spec().convex_loss().predict(self._margins(X))
        return means[:, 0] if self._is_flat_ else means

    def predict_quantiles(self, X: Table, quantiles: ArrayLike) -> Array:
        """Return quantiles of each row's target, calibrated on held-out rows.

        They never cross, and `predict_interval` gives two of them.

        Parameters
        ----------
        X : {data frame, array-like} of shape (n_samples, n_features)
            Rows like those of `fit`.
        quantiles : float or array-like of shape (n_quantiles,)
            Levels between 0 and 1, in any order.

        Returns
        -------
        ndarray of shape (n_samples, n_quantiles)
            With several targets, the shape is (n_samples, n_targets, n_quantiles).
        """
        levels = np.atleast_1d(quantiles)
        is_vector = levels.ndim == 1 and levels.size and levels.dtype.kind == "f"
        if not (is_vector and ((levels > 0) & (levels < 1)).all()):
            raise ValueError(
                "quantiles must be one or more numbers between 0 and 1, such as "
                f"[0.1, 0.5, 0.9]; got {quantiles!r}."
            )
        return self._quantiles(X, self._places(X), levels.astype(float), is_mean=False)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        with suppress(ValueError):  # fit says what is wrong with the loss
            family = self._loss().family
            tags.target_tags.multi_output = family.is_multi_output
            tags.target_tags.positive_only = bool(family.power)
        return tags


class AdditiveClassifier(MarginClassifierMixin, _AdditiveModel):
    """A sum of curves, levels and pairs, which it finds in a raw table by itself.

    With more than two classes, each class has its own effect of each term.

    Parameters
    ----------
    loss : {"log_loss", "squared_hinge", "squared_error"} or Loss, default="log_loss"
        As in `PenalizedClassifier`. Only the first gives probabilities.
    %(shared)s
    classes_ : ndarray of shape (n_classes,)
        The labels.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from skbilevel import AdditiveClassifier
    >>> X, y = load_iris(return_X_y=True, as_frame=True)
    >>> AdditiveClassifier().fit(X, y).predict(X[::50])
    array([0, 1, 2])
    """

    def __init__(
        self,
        loss: str | Loss = "log_loss",
        *,
        interactions: str | int | Iterable[Sequence[Key]] = "auto",
        monotonic_cst: Mapping[Key, int] | Sequence[int] | None = None,
        offset: Key | None = None,
        linear: Keys = None,
        categorical: Keys = None,
        cyclic: Keys | Mapping[Key, Period] = None,
        n_basis: int | Mapping[Key, int] = DEFAULT_N_BASIS,
        max_categories: int | None = None,
        weight_type: str = "auto",
        special_values: SpecialValues = "auto",
        cv: CV = None,
        backend: str | Backend = "aid",
        max_iter: int | None = None,
        n_jobs: int | None = None,
        verbose: int = 0,
        random_state: Seed = None,
    ) -> None:
        self.loss = loss
        self.interactions = interactions
        self.monotonic_cst = monotonic_cst
        self.offset = offset
        self.linear = linear
        self.categorical = categorical
        self.cyclic = cyclic
        self.n_basis = n_basis
        self.max_categories = max_categories
        self.weight_type = weight_type
        self.special_values = special_values
        self.cv = cv
        self.backend = backend
        self.max_iter = max_iter
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state

    def _model_spec(self) -> ModelSpec:
        return ModelSpec(self.loss, True, True)


for _class in (AdditiveRegressor, AdditiveClassifier):
    _class.__doc__ = (_class.__doc__ or "").replace("%(shared)s", _SHARED_DOC)

"""The methods by which a fitted additive estimator is read, checked and exported."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

from skbilevel.additive.binned.axes import Axis
from skbilevel.additive.binned.constraints import read_offset
from skbilevel.additive.fitted.lookup import LookupTerm
from skbilevel.additive.fitted.margin_variance import MarginVariance
from skbilevel.additive.fitted.noise import Noise
from skbilevel.additive.fitted.quantiles import Mean, observation_quantiles
from skbilevel.additive.fitted.sql.dialects import read_dialect
from skbilevel.additive.fitted.sql.query import prediction, select
from skbilevel.additive.fitted.summary import Summary, term_columns
from skbilevel.additive.reading import read_inputs
from skbilevel.linear.family import Link
from skbilevel.linear.losses import ConvexLoss
from skbilevel.optim.arrays import Array
from skbilevel.optim.settings import check_number, choose
from skbilevel.sharded.source import refuse_sharded
from skbilevel.tables.containers import as_table
from skbilevel.tables.schema import Field
from skbilevel.tuning.model.adapter import ModelSpec
from skbilevel.tuning.model.term_makers import CURVE, DETAIL
from skbilevel.tuning.protocols import Table
from skbilevel.tuning.reporting.contributions import by_name

_KINDS = {"linear": "line"}


class FittedAdditiveModel(BaseEstimator):  # type: ignore[misc]
    """All that a fitted model holds is in plain lists, dicts and arrays."""

    term_intercept_: float | Array
    _fields_: list[dict[str, Any]]
    _blank_shares_: dict[int, float]
    _axes_: list[dict[str, Any]]
    _terms_: dict[str, dict[str, Any]]
    #: The position of the offset's column, if there is one.
    _offset_: int | None
    #: If the rows separate, a second fit under bounded priors.
    _bounded_: dict[str, Any] | None = None
    #: If X has the groups' column: its axis, its last bin, and the noise within one.
    _known_groups_: list[Any] | None = None

    def _model_spec(self) -> ModelSpec:
        raise NotImplementedError

    def _loss(self) -> ConvexLoss:
        spec = self._model_spec()
        if spec.open_loss is not None:
            spec = replace(spec, loss=getattr(self, "loss_", spec.loss))
        return spec.convex_loss(len(getattr(self, "classes_", ())))

    def predict_terms(
        self, X: Table, return_std: bool = False
    ) -> dict[str, Array] | tuple[dict[str, Array], dict[str, Array]]:
        """Return what each term contributes to each prediction.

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
            With `term_intercept_` they add up to the margin. An offset is among them.
        deviations : dict from str to ndarray
            Likewise. Only with `return_std`.
        """
        places, terms = self._places(X), self._lookup_terms()
        offsets = self._offsets(X)
        found = {
            name: term.contributions(places) for name, term in terms.items()
        } | offsets
        if not return_std:
            return by_name(found, found.values())
        stds = [term.deviations(places) for term in terms.values()]
        stds += [0 * values for values in offsets.values()]
        return by_name(found, found.values()), by_name(found, stds)

    def _lookup_terms(self) -> dict[str, LookupTerm]:
        return {name: LookupTerm(**stored) for name, stored in self._terms_.items()}

    def _places(self, X: Table, *, is_quiet: bool = False) -> Array:
        """Return where each row lies on each axis."""
        check_is_fitted(self, "term_dof_")
        refuse_sharded(X)
        table, axes = as_table(X), [Axis(**stored) for stored in self._axes_]
        validate_data(self, table, reset=False, skip_check_array=True)
        fields = {a.position: Field(**self._fields_[a.position]) for a in axes}
        levels = [axis.levels for axis in axes if axis.labels]
        inputs, messages = read_inputs(table, fields, levels, self._blank_shares_)
        for message in () if is_quiet else messages:
            warnings.warn(message, UserWarning, stacklevel=4)
        return np.array([axis.locate(inputs) for axis in axes]).T

    def _offsets(self, X: Table) -> dict[str, Array]:
        """Return the offset as one more term, by its column's name, if there is one."""
        if self._offset_ is None:
            return {}
        field = Field(**self._fields_[self._offset_])
        values = read_offset(as_table(X), self._offset_, field)
        return {field.name: np.outer(values, np.ones(np.size(self.term_intercept_)))}

    def _margins(self, X: Table, places: Array | None = None) -> Array:
        places = self._places(X) if places is None else places
        terms = (term.contributions(places) for term in self._lookup_terms().values())
        return np.asarray(
            self.term_intercept_ + sum(terms) + sum(self._offsets(X).values())
        )

    def predict_interval(
        self, X: Table, coverage: float = 0.95, kind: str | None = None
    ) -> Array:
        """Return an interval for each row.

        Parameters
        ----------
        X : {data frame, array-like} of shape (n_samples, n_features)
            Rows like those of `fit`.
        coverage : float, default=0.95
            The share of the intervals that should hold the truth.
        kind : {"observation", "mean"}, optional
            ``"observation"``, a regressor's default, is for the target itself, and is
            calibrated on held-out rows. ``"mean"``, a classifier's only kind, is for
            its expected value: the second class's probability, or else the margin.

        Returns
        -------
        ndarray of shape (n_samples, 2)
            The lower and the upper ends. With several targets or more than two classes,
            the shape is (n_samples, n_outputs, 2).
        """
        check_is_fitted(self, "term_dof_")
        check_number("coverage", coverage, at_most=np.nextafter(1, 0), optional=False)
        kinds = ["mean"] if hasattr(self, "classes_") else ["observation", "mean"]
        choose("kind", kind := kind or kinds[0], dict.fromkeys(kinds, str))
        levels = np.array([1 - coverage, 1 + coverage]) / 2
        return self._quantiles(X, self._places(X), levels, is_mean=kind == "mean")

    def _quantiles(
        self, X: Table, places: Array, levels: Array, is_mean: bool
    ) -> Array:
        margins, loss = self._margins(X, places), self._loss()
        mean = Mean(loss, margins, MarginVariance(**self._margin_variance_)(places))
        if own := self._bounded_:
            terms = zip(self._lookup_terms().values(), own["effects"], strict=True)
            shifts = sum(
                replace(term, effect=effect - term.effect).contributions(places)
                for term, effect in terms
            )
            bounded = margins + shifts + own["intercept"]
            variances = MarginVariance(**own["variance"])(places)
            mean = replace(mean, bounded=Mean(loss, bounded, variances))
        if is_mean:
            found = mean.quantiles(levels)
        else:
            found = observation_quantiles(self._noise_, places, mean, levels)
            if self._known_groups_:
                axis, last, noise = self._known_groups_
                known = observation_quantiles(noise, places, mean, levels)
                found = np.where(places[:, axis, None, None] < last, known, found)
            _warn_if_unsupported(self._noise_, levels)
        return np.asarray(found[:, 0] if found.shape[1] == 1 else found)

    def summary(self) -> Summary:
        """Return a table with a row for each term, the most important first.

        The test of a term is that it has no effect, given all the others. It allows
        for the ``groups`` of `fit`, but not for monotone constraints, and is optimistic
        for a pair or a curve's detail that was found from the data.

        Returns
        -------
        dict of lists
            The columns ``"term"``, ``"kind"``, ``"dof"``, ``"importance"``,
            ``"p_value"`` and ``"found"``. It prints as a table, and has the attributes
            ``held_out_loss``, ``deviance_explained`` (of the training rows) and
            ``dispersion``.
        """
        check_is_fitted(self, "term_dof_")
        terms = self._lookup_terms()
        kinds = [
            "levels"
            if "levels" in term.kinds
            else CURVE
            if CURVE in term.kinds
            else term.kinds[0]
            for term in terms.values()
        ]
        columns: dict[str, list[Any]] = {
            "term": list(terms),
            "kind": [_KINDS.get(kind, kind) for kind in kinds],
            "dof": list(self.term_dof_.values()),
            "importance": list(self.term_importances_.values()),
            "p_value": [term.p_value for term in terms.values()],
            "found": [
                DETAIL in term.kinds or bool(term.knots and self._finds_pairs_)
                for term in terms.values()
            ],
        }
        # Format 3 did not record whether the fit had constraints.
        figures = {"is_monotone": self.monotonic_cst is not None} | self._figures_
        return Summary(columns, {"held_out_loss": -self.best_score_, **figures})

    def term_table(self, name: str | tuple[str, str]) -> dict[str, Any]:
        """Return the whole of one term, as a dict of columns for any frame library.

        Between two listed numbers the effect is linear, and beyond them it is constant.

        Parameters
        ----------
        name : str or pair of str
            A key of `term_importances_`, or an entry of `interactions_`.

        Returns
        -------
        dict
            The values of the term's one or two columns, under their names; then
            ``"effect"`` and ``"std"`` on the scale of the margin, ``"factor"`` if the
            link is a logarithm, and for one column the training rows' ``"weight"``.
            Several outputs get columns such as ``"effect: setosa"``.
        """
        check_is_fitted(self, "term_dof_")
        terms = self._lookup_terms()
        key = name if isinstance(name, str) else " x ".join(map(str, np.ravel(name)))
        if key not in terms:
            raise ValueError(f"name must be one of {list(terms)}; got {name!r}.")
        term, n_outputs = terms[key], np.size(self.term_intercept_)
        names = {own.axes[0]: title for title, own in terms.items() if not own.knots}
        axes = [Axis(**self._axes_[j]) for j in term.axes]
        outputs = getattr(self, "classes_", range(n_outputs))
        return term_columns(
            term,
            [names[j] for j in term.axes],
            axes,
            [Field(**self._fields_[axis.position]) for axis in axes],
            [f": {output}" for output in outputs] if n_outputs > 1 else [""],
            self._loss().family.link is Link.LOG,
        )

    def to_sql(
        self,
        table: str | Sequence[str],
        columns: Sequence[str] | None = None,
        *,
        dialect: str | None = None,
    ) -> str:
        """Return a ``SELECT`` that gives each row of a table its ``prediction``.

        That is what `predict` gives for a regressor, and the second class's probability
        for two classes. A value that the query cannot read as `predict` does ends it
        with an error.

        Parameters
        ----------
        table : str or tuple of str
            The name of a table or a view with the columns of X, or a schema and a name.
        columns : list of str, optional
            The columns to return beside the prediction, such as a key. By default they
            are all the table's, and the query's own ``_input0``, ``_input1`` and so on.
            A table that has such a name, or ``prediction``, then gives an error.
        dialect : {"sqlite", "duckdb", "postgresql"}, optional
            The database to write for. By default the query runs on all three: SQLite
            3.35, DuckDB and PostgreSQL 12, and later.

        Returns
        -------
        str
            The query.
        """
        check_is_fitted(self, "term_dof_")
        link, is_classifier = self._loss().family.link, hasattr(self, "classes_")
        links = (Link.LOGIT,) if is_classifier else (Link.IDENTITY, Link.LOG)
        if np.ndim(self.term_intercept_) or link not in links:
            raise ValueError(
                "to_sql needs one target with no link or a logarithm, or two classes "
                "under the log loss. Use term_table for any other model."
            )
        own, axes = read_dialect(dialect), [Axis(**stored) for stored in self._axes_]
        terms, constant = [*self._lookup_terms().values()], float(self.term_intercept_)
        return select(
            [table] if isinstance(table, str) else table,
            [columns] if isinstance(columns, str) else columns,
            [Field(**stored) for stored in self._fields_],
            axes,
            self._offset_,
            prediction(terms, axes, constant, self._offset_, self._loss(), own.lists),
            own,
        )


def _warn_if_unsupported(noise: Sequence[dict[str, Any]], levels: Array) -> None:
    least = max(Noise(**own).least_level for own in noise)
    if min(levels.min(), 1 - levels.max()) < least:
        warnings.warn(
            f"The held-out rows support a coverage of at most {1 - 2 * least:.4g}, or "
            f"quantiles from {least:.2g} to {1 - least:.4g}. Beyond that the ends may "
            "be too narrow; ask for less, or fit more rows or groups.",
            UserWarning,
            stacklevel=4,
        )

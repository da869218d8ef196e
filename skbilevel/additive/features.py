"""The transformer, with scikit-learn's conventions."""

from __future__ import annotations

import warnings
from collections.abc import Container, Iterable, Mapping, Sequence
from typing import Any, cast

import numpy as np
from sklearn import get_config
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from skbilevel.additive.assembly import dense_design, sparse_design, stored_per_row
from skbilevel.additive.bases import Basis, Inputs, Levels, Values, width, without
from skbilevel.additive.columns.cycles import DATE_CYCLES
from skbilevel.additive.columns.options import (
    DEFAULT_N_BASIS,
    ColumnSpec,
    Key,
    Keys,
    Period,
    SpecialValues,
    column_specs,
    read_pairs,
    read_special_values,
    storable,
)
from skbilevel.additive.reading import Learned, learn_terms, read_inputs
from skbilevel.optim.arrays import Array, Matrix
from skbilevel.optim.settings import check_flag, choose
from skbilevel.tables.column import Column
from skbilevel.tables.containers import as_table
from skbilevel.tables.schema import Field
from skbilevel.tuning.data.validation import read_weights
from skbilevel.tuning.model.preprocessor import distinct, input_names
from skbilevel.tuning.model.term_makers import CURVE, LEVELS, Part, TermMaker
from skbilevel.tuning.penalties.observations import WEIGHT_TYPES
from skbilevel.tuning.protocols import Table

# The design is sparse if it has more zeros in each row than this. With fewer, dense
# products are faster, and the zeros take little more memory than a few curves.
_MAX_DENSE_ZEROS = 500
# The limits on the columns of X, on those of the design, and on its stored values.
_MAX_INPUTS, _MAX_WIDTH, _MAX_VALUES = 100_000, 5_000_000, 2**33


class AdditiveFeatures(TransformerMixin, TermMaker):  # type: ignore[misc]
    """Turn a raw table into the columns of an additive model.

    A number or a date gives a line and a curve, and any other column one column for
    each level. An L2 penalty on a curve's columns smooths it. With
    ``tune="term_penalty"``, `BilevelSearchCV` finds a penalty for each of these parts.

    Columns may be given by name or by position.

    Parameters
    ----------
    linear : list of columns, optional
        Numbers or dates that get a line and no curve. A date keeps its cycles, and its
        trend goes on.
    categorical : list of columns, optional
        Columns of codes, whose cells are levels whatever they look like. Columns of a
        categorical type are taken so too, as is text that is not plainly numbers,
        dates or times.
    cyclic : list of columns, or dict from column to period, optional
        Numbers whose curve repeats, such as ``{"hour": 24}``. In a list, the period is
        the training range plus one step. A date needs no entry: it gets cycles for
        the year, the week and the day, if its rows sample them. Any other period of a
        date is a ``timedelta``.
    interactions : list of pairs of columns, optional
        Two numbers give a surface, a number and a category give a curve for each
        level, and two categories give a column for each combination.
    n_basis : int, or dict from column to int, default=9
        The most columns that a curve has, up to 400. Raise it if a term's degrees of
        freedom come near it.
    max_categories : int, optional
        Only so many of a column's commonest levels get a column of their own.
    sparse_output : bool or "auto", default="auto"
        ``"auto"`` gives a sparse matrix if there are more than about 500 levels,
        unless ``set_output`` asks for a frame.
    dtype : {numpy.float64, numpy.float32}, default=numpy.float64
        The type of the output. float32 halves the memory of a search.
    weight_type : {"auto", "frequency", "precision", "sampling"}, default="auto"
        What sample weights mean for the smoothness and the bands of the model. A
        frequency is a number of copies. A precision is an exposure, or the size of a
        group that was averaged. With those and with a survey's sampling weights, each
        row is one observation. ``"auto"`` takes whole weights for frequencies, unless
        the residuals show them to be precisions.
    special_values : "auto" or dict from column to list of numbers, default="auto"
        Codes such as -9, each of which gets an effect of its own and no place on the
        column's curve. ``"auto"`` takes numbers far from all the others for codes, and
        so does a dict in the columns that it leaves out. An empty list says that a
        column has none.

    Attributes
    ----------
    schema_ : dict from str to str
        What each column was taken for, in words.
    sparse_output_ : bool
        Whether the output is sparse.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if X had string names.

    Notes
    -----
    A level or a missing value that `fit` did not see gets the average effect. A curve
    is constant beyond the training range, and a line goes on for a quarter of it. A
    constant column gives nothing.

    Examples
    --------
    >>> from skbilevel import AdditiveFeatures
    >>> X = [[1.0, "a"], [2.0, "b"], [4.0, "a"], [8.0, None]]
    >>> AdditiveFeatures(n_basis=2).fit(X).get_feature_names_out().tolist()
    ['x0_linear', 'x0_curve0', 'x0_curve1', 'x1_a', 'x1_b', 'x1_missing']
    """

    # Weights have one meaning here, so they need no request under metadata routing.
    __metadata_request__fit = {"sample_weight": True}  # noqa: RUF012
    #: The container that `set_output` chose, if it did.
    _container: str | None = None
    #: Whether this is fitted to one fold, of whose rows the search has warned already.
    _is_quiet = False
    # A step that was saved before it had these parameters finds the defaults here.
    weight_type = "auto"
    special_values: SpecialValues = "auto"

    def __init__(
        self,
        *,
        linear: Keys = None,
        categorical: Keys = None,
        cyclic: Keys | Mapping[Key, Period] = None,
        interactions: Iterable[Sequence[Key]] | None = None,
        n_basis: int | Mapping[Key, int] = DEFAULT_N_BASIS,
        max_categories: int | None = None,
        sparse_output: bool | str = "auto",
        dtype: type = np.float64,
        weight_type: str = "auto",
        special_values: SpecialValues = "auto",
    ) -> None:
        self.linear = linear
        self.categorical = categorical
        self.cyclic = cyclic
        self.interactions = interactions
        self.n_basis = n_basis
        self.max_categories = max_categories
        self.sparse_output = sparse_output
        self.dtype = dtype
        self.weight_type = weight_type
        self.special_values = special_values

    def fit(
        self, X: Table, y: Table | None = None, sample_weight: Table | None = None
    ) -> AdditiveFeatures:
        """Learn each column's type, and its knots or levels.

        Parameters
        ----------
        X : {data frame, array-like, sparse matrix} of shape (n_samples, n_features)
            Numbers, strings, categoricals, booleans and dates, with any gaps.
        y : ignored
            Not used.
        sample_weight : array-like of shape (n_samples,), optional
            A weight of k counts as k copies of the row.

        Returns
        -------
        self
            The fitted transformer.
        """
        self._fit(X, sample_weight)
        return self

    def fit_transform(
        self, X: Table, y: Table | None = None, sample_weight: Table | None = None
    ) -> Matrix:
        """Do `fit` and `transform`, and read X only once."""
        return self._design(*self._fit(X, sample_weight))

    def transform(self, X: Table) -> Matrix:
        """Return the columns of the additive model.

        Parameters
        ----------
        X : {data frame, array-like, sparse matrix} of shape (n_samples, n_features)
            Rows with the columns that `fit` saw.

        Returns
        -------
        {ndarray, sparse matrix} of shape (n_samples, n_features_out)
            The design.
        """
        check_is_fitted(self, "sparse_output_")
        table = as_table(X)
        validate_data(self, table, reset=False, skip_check_array=True)
        used = sorted({position for term in self._terms for position in term.positions})
        fields = {j: Field(**self._fields[j]) for j in used}
        inputs, messages = read_inputs(table, fields, self._bases, self._blank_shares)
        self._warn(messages)
        return self._design(inputs, table.shape[0])

    def set_output(self, *, transform: str | None = None) -> AdditiveFeatures:
        """Choose the container of the output, as for any transformer.

        Parameters
        ----------
        transform : {"default", "pandas", "polars"}, optional
            The container. None leaves it as it is.

        Returns
        -------
        self
            The transformer.
        """
        self._container = transform or self._container
        super().set_output(transform=transform)
        return self

    @property
    def schema_(self) -> dict[str, str]:
        """What each column was taken for."""
        check_is_fitted(self, "sparse_output_")
        words = [[Field(**stored).describe()] for stored in self._fields]
        for term in (term for term in self._terms if len(term.positions) == 1):
            own = words[term.positions[0]]
            if isinstance(levels := term.parts.get("levels"), Levels):
                own[0] = f"{width(levels):,} {own[0]}"
            if isinstance(missing := term.parts.get("missing"), Values):
                names = (name for name in missing.names if name != "missing")
                own.append(f"missing as {', '.join(names)}")
            own += [term.cycle] * bool(term.cycle)
        for position in set(range(len(words))) - {t.positions[0] for t in self._terms}:
            words[position].append("no term")
        return dict(zip(input_names(self), map("; ".join, words), strict=True))

    def get_feature_names_out(self, input_features: Table | None = None) -> Array:
        """Return the names of the output columns, each of which begins with its term's.

        Parameters
        ----------
        input_features : array-like of str, optional
            The names of the input columns, if X had none.

        Returns
        -------
        ndarray of str
            The names.
        """
        check_is_fitted(self, "sparse_output_")
        given = OneToOneFeatureMixin.get_feature_names_out(self, input_features)
        names = [
            f"{term.name(given)}_{suffix}"
            for term in self._terms
            for basis in term.parts.values()
            for suffix in basis.names
        ]
        return np.array(distinct(names), dtype=object)

    def _output_parts(self, names: Array | None) -> list[Part]:
        is_named = names is not None and len(names) == self.n_features_in_
        given = distinct(np.asarray(names)) if is_named else input_names(self)
        # A column may be called as a pair or a cycle is. The columns come first.
        ordered = sorted(self._terms, key=lambda t: (len(t.positions), t.cycle))
        name_of = dict(
            zip(ordered, distinct(t.name(given) for t in ordered), strict=True)
        )
        parts = []
        for term in self._terms:
            columns = tuple(given[j] for j in term.positions) if is_named else ()
            for kind, basis in term.parts.items():
                is_ordered = kind == LEVELS and CURVE in term.parts
                cycle, family = DATE_CYCLES.get(term.cycle), CURVE if is_ordered else ""
                part = Part(name_of[term], kind, columns, cycle, family)
                parts += [part] * width(basis)
        return parts

    def _read_column(self, position: int, column: Column) -> Column:
        field = Field(**self._fields[position])
        column = field.read(column, is_strict=False)[0]
        for term in self._terms:
            missing = term.parts.get("missing")
            if term.positions == (position,) and isinstance(missing, Values):
                numbers = without(tuple(missing.values), column.as_numbers())
                return Column(column.kind, numbers)
        return (
            column if field.is_categorical else Column(column.kind, column.as_numbers())
        )

    def _fit(self, X: Table, sample_weight: Table | None) -> tuple[Inputs, int]:
        """Fit, and return the bases' inputs and the number of rows."""
        table, preset = as_table(X), self._take_preset()
        if (
            sample_weight is None
            and preset.weights is not None
            and len(preset.weights) == table.shape[0]
        ):
            sample_weight = preset.weights
        learned = self._learn(table, sample_weight, preset.fields)[0]
        self._is_quiet = preset.fields is not None
        self._warn(learned.messages)
        return learned.inputs, table.shape[0]

    def _learn(
        self,
        table: Any,
        sample_weight: Table | None,
        fields: list[dict[str, Any]] | None = None,
        monotone: Container[int] = (),
        offset: int | None = None,
    ) -> tuple[Learned, list[ColumnSpec]]:
        """Fit under any known schema, and leave the warnings to the caller."""
        self._check_output_settings()
        choose("weight_type", self.weight_type, dict.fromkeys(WEIGHT_TYPES, str))
        weights = None
        n_rows, n_columns = table.shape
        _check_limit("X has", n_columns, "columns", _MAX_INPUTS, "leave some out")
        validate_data(self, table, skip_check_array=True)
        if sample_weight is not None:
            weights = read_weights("sample_weight", sample_weight, n_rows)
        names = input_names(self)
        settings = self.n_basis, self.linear, self.categorical, self.cyclic
        codes = read_special_values(self.special_values, names)
        specs = [
            spec._replace(
                is_monotone=j in monotone, is_offset=j == offset, codes=codes.get(j)
            )
            for j, spec in enumerate(
                column_specs(names, *settings, self.max_categories)
            )
        ]
        schema = [Field(**stored) for stored in fields or ()]
        # An earlier step may give each fold other columns.
        is_same = [field.name for field in schema] == names
        pairs = read_pairs(self.interactions, names)
        learned = learn_terms(table, specs, pairs, weights, schema if is_same else None)
        self._fields = [vars(field) for field in learned.fields]
        self._terms, self._blank_shares = learned.terms, learned.blank_shares
        remedy = "lower max_categories or n_basis, or name fewer interactions"
        _check_limit(
            "The design would have", self._width, "columns", _MAX_WIDTH, remedy
        )
        self.sparse_output_ = self._is_sparse(learned.inputs)
        learned.messages.extend(self._idle_settings())
        return learned, specs

    def _idle_settings(self) -> list[str]:
        names, sizes = input_names(self), self.n_basis
        curved = {term.positions[0] for term in self._terms if "curve" in term.parts}
        return [
            f"n_basis has no effect on column {key!r}, which gets no curve."
            for key in (sizes if isinstance(sizes, Mapping) else ())
            if (names.index(key) if isinstance(key, str) else key % len(names))
            not in curved
        ]

    def _warn(self, messages: list[str]) -> None:
        for message in () if self._is_quiet else messages:
            warnings.warn(message, UserWarning, stacklevel=4)

    def _check_output_settings(self) -> None:
        if not (isinstance(self.sparse_output, str) and self.sparse_output == "auto"):
            check_flag('sparse_output, if not "auto",', self.sparse_output)
        if self.dtype not in (np.float64, np.float32, "float64", "float32", float):
            raise ValueError(f"dtype must be float64 or float32; got {self.dtype!r}.")

    @property
    def _bases(self) -> list[Basis]:
        return [basis for term in self._terms for basis in term.parts.values()]

    @property
    def _width(self) -> int:
        return sum(map(width, self._bases))

    @property
    def _gives_way_to_frame(self) -> bool:
        container = self._container or get_config()["transform_output"]
        return isinstance(self.sparse_output, str) and container != "default"

    def _is_sparse(self, inputs: Inputs) -> bool:
        if not isinstance(self.sparse_output, str):
            return bool(self.sparse_output)
        if self._gives_way_to_frame or self._width <= _MAX_DENSE_ZEROS:
            return False
        return self._width - stored_per_row(self._bases, inputs) > _MAX_DENSE_ZEROS

    def _design(self, inputs: Inputs, n_rows: int) -> Matrix:
        is_sparse = self.sparse_output_ and not self._gives_way_to_frame
        per_row = stored_per_row(self._bases, inputs) if is_sparse else self._width
        remedy = "allow sparse output, or use fewer rows, columns or levels at a time"
        _check_limit(
            "The design would hold", n_rows * per_row, "values", _MAX_VALUES, remedy
        )
        make = sparse_design if is_sparse else dense_design
        return make(self._bases, inputs, n_rows, self.dtype)

    def __sklearn_clone__(self) -> AdditiveFeatures:
        copy = cast(AdditiveFeatures, super().__sklearn_clone__())
        if "_container" in vars(self):
            copy._container = self._container
        return copy

    def __getstate__(self) -> dict[str, Any]:
        return storable(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_types" in state:  # format 2 had no schema
            has_levels = {t.positions[0] for t in self._terms if "levels" in t.parts}
            kinds = zip(input_names(self), self.__dict__.pop("_types"), strict=True)
            self._fields = [
                vars(
                    Field(
                        name,
                        kind,
                        j in has_levels,
                        zones=[zone] if zone else [],
                        is_format_2=True,
                    )
                )
                for j, (name, (kind, zone)) in enumerate(kinds)
            ]
            self._blank_shares = dict.fromkeys(range(len(self._fields)), 0.5)
            del self._encoder

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        tags.input_tags.string = True
        is_single = self.dtype in (np.float32, "float32")
        tags.transformer_tags.preserves_dtype = ["float32" if is_single else "float64"]
        return tags


def _check_limit(
    subject: str, count: int, things: str, limit: int, remedy: str
) -> None:
    if count > limit:
        raise ValueError(
            f"{subject} {count:,} {things}, but the limit of AdditiveFeatures is "
            f"{limit:,}; {remedy}."
        )

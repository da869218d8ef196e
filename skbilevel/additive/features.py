"""The transformer, with scikit-learn's conventions."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from skbilevel.additive.assembly import dense_design, sparse_design, stored_per_row
from skbilevel.additive.bases import Basis, Levels
from skbilevel.additive.columns import (
    MISSING,
    TEXT,
    Column,
    as_table,
    read_columns,
)
from skbilevel.additive.encoding import LevelEncoder
from skbilevel.additive.options import (
    DEFAULT_N_BASIS,
    Key,
    Keys,
    column_specs,
    read_pairs,
)
from skbilevel.additive.terms import (
    DATE_CYCLES,
    ColumnSpec,
    Term,
    level_terms,
    number_terms,
    pair_term,
)
from skbilevel.optim.arrays import Array, Matrix
from skbilevel.optim.settings import check_count, check_flag
from skbilevel.tuning.data.validation import read_weights
from skbilevel.tuning.model.parts import Part
from skbilevel.tuning.model.preprocessor import distinct
from skbilevel.tuning.protocols import Table

# The design is sparse if it has more zeros in each row than this. With fewer, dense
# products are faster, and the zeros take little more memory than a few curves.
_MAX_DENSE_ZEROS = 500


class AdditiveFeatures(TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Turn a raw table into the columns of an additive model.

    A number or a date gives a line and a curve, and any other column one column for
    each level. An L2 penalty on a curve's columns smooths it. With
    ``tune="term_penalty"``, `BilevelSearchCV` finds a penalty for each of these parts.

    Columns may be given by name or by position.

    Parameters
    ----------
    linear : list of columns, optional
        Numbers or dates that get a line and no curve.
    categorical : list of columns, optional
        Numbers or dates that are codes of levels. Strings and columns of a
        categorical type are always taken so.
    cyclic : list of columns, or dict from column to period, optional
        Numbers whose curve repeats, such as ``{"hour": 24}``. In a list, the period is
        the training range plus one step. A date needs no entry: it gets cycles for
        the year, the week and the day, if it spans enough of them.
    interactions : list of pairs of columns, optional
        Two numbers give a surface, a number and a category give a curve for each
        level, and two categories give a column for each combination.
    n_basis : int, or dict from column to int, default=9
        The most columns that a curve has. Raise it if a term's degrees of freedom
        come near it.
    max_categories : int, optional
        Only so many of a column's commonest levels get a column of their own.
    sparse_output : bool or "auto", default="auto"
        ``"auto"`` gives a sparse matrix if there are more than about 500 levels.
    dtype : {numpy.float64, numpy.float32}, default=numpy.float64
        The type of the output. float32 halves the memory of a search.

    Attributes
    ----------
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

    def __init__(
        self,
        *,
        linear: Keys = None,
        categorical: Keys = None,
        cyclic: Keys | Mapping[Key, float] = None,
        interactions: Iterable[Sequence[Key]] | None = None,
        n_basis: int | Mapping[Key, int] = DEFAULT_N_BASIS,
        max_categories: int | None = None,
        sparse_output: bool | str = "auto",
        dtype: type = np.float64,
    ) -> None:
        self.linear = linear
        self.categorical = categorical
        self.cyclic = cyclic
        self.interactions = interactions
        self.n_basis = n_basis
        self.max_categories = max_categories
        self.sparse_output = sparse_output
        self.dtype = dtype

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
        columns = read_columns(table, {j: self._types[j][1] for j in used})
        for position, column in columns.items():
            self._check_kind(position, column)
        inputs = self._encoder.encode(columns)
        inputs |= {j: c.as_numbers() for j, c in columns.items() if j not in inputs}
        return self._design(inputs, table.shape[0])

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
        """Tell a search which part of which term each output column belongs to."""
        is_named = names is not None and len(names) == self.n_features_in_
        given = distinct(np.asarray(names)) if is_named else self._input_names()
        parts = []
        for term in self._terms:
            columns = tuple(given[j] for j in term.positions) if is_named else ()
            for kind, basis in term.parts.items():
                part = Part(
                    term.name(given), kind, columns, DATE_CYCLES.get(term.cycle)
                )
                parts += [part] * len(basis.names)
        return parts

    def _fit(
        self, X: Table, sample_weight: Table | None
    ) -> tuple[dict[int, Array], int]:
        """Fit, and return the bases' inputs and the number of rows."""
        self._check_output_settings()
        table, weights = as_table(X), None
        validate_data(self, table, skip_check_array=True)
        if sample_weight is not None:
            weights = read_weights("sample_weight", sample_weight, table.shape[0])
        names = self._input_names()
        specs = column_specs(
            names, self.n_basis, self.linear, self.categorical, self.cyclic
        )
        pairs = read_pairs(self.interactions, names)
        columns = [*read_columns(table, dict.fromkeys(range(len(specs)))).values()]
        by_column, inputs = zip(
            *(
                self._column_terms(*each, weights)
                for each in zip(specs, columns, strict=True)
            ),
            strict=True,
        )
        self._terms = [term for terms in by_column for term in terms] + [
            pair_term(by_column[first][0], by_column[second][0])
            for first, second in pairs
            if by_column[first] and by_column[second]
        ]
        self._types = [(column.kind, column.zone) for column in columns]
        self._encoder = LevelEncoder.fit(
            [b for b in self._bases if isinstance(b, Levels)]
        )
        by_position = dict(enumerate(inputs))
        self.sparse_output_ = self._is_sparse(by_position)
        return by_position, table.shape[0]

    def _check_output_settings(self) -> None:
        check_count("max_categories", self.max_categories)
        if not (isinstance(self.sparse_output, str) and self.sparse_output == "auto"):
            check_flag('sparse_output, if not "auto",', self.sparse_output)
        if self.dtype not in (np.float64, np.float32, "float64", "float32", float):
            raise ValueError(f"dtype must be float64 or float32; got {self.dtype!r}.")

    def _input_names(self) -> list[str]:
        default = (f"x{j}" for j in range(self.n_features_in_))
        return distinct(getattr(self, "feature_names_in_", default))

    def _column_terms(
        self, spec: ColumnSpec, column: Column, weights: Array | None
    ) -> tuple[list[Term], Array]:
        is_numeric = spec.is_linear or spec.is_cyclic
        if is_numeric and column.kind == TEXT:
            raise ValueError(
                f"Column {spec.name!r} holds text, so it cannot be linear or cyclic; "
                "convert it to numbers."
            )
        if spec.is_categorical or (column.levels is not None and not is_numeric):
            return level_terms(spec, column, weights, self.max_categories)
        return number_terms(spec, column, weights), column.as_numbers()

    def _check_kind(self, position: int, column: Column) -> None:
        kind = self._types[position][0]
        if column.kind not in {kind, MISSING}:
            raise ValueError(
                f"Column {self._input_names()[position]!r} holds {column.kind}, but it "
                f"held {kind} in fit; convert it."
            )

    @property
    def _bases(self) -> list[Basis]:
        return [basis for term in self._terms for basis in term.parts.values()]

    def _is_sparse(self, inputs: Mapping[int, Array]) -> bool:
        if not isinstance(self.sparse_output, str):
            return bool(self.sparse_output)
        width = sum(len(basis.names) for basis in self._bases)
        return width > _MAX_DENSE_ZEROS and (
            width - stored_per_row(self._bases, inputs) > _MAX_DENSE_ZEROS
        )

    def _design(self, inputs: Mapping[int, Array], n_rows: int) -> Matrix:
        make = sparse_design if self.sparse_output_ else dense_design
        return make(self._bases, inputs, n_rows, self.dtype)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        tags.input_tags.string = True
        return tags

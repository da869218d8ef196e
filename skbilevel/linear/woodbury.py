"""A penalised Hessian in the space of the rows, for designs with many columns.

A `RowGram` holds the rows' inner products, each column over its penalty. `Woodbury`
solves with them under given curvatures of the rows. `RowSpaceDesign` factorises them
into as many columns as there are rows, which serve under any curvatures.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack, solve_triangular

from skbilevel.linear.design import DenseDesign, Design
from skbilevel.linear.factors import Factors
from skbilevel.optim.arrays import Array

# Inner products keep eight digits of the columns that are this many times smaller, in
# their squares over their penalties, than the greatest.
_MAX_RATIO = 1e8
# Among the columns that are kept apart, an eigenvalue below this share of the greatest
# is the rounding of collinear ones.
_APART_ROUNDING = 1e-12
# The coefficients of a block of vectors hold this many values, which is 32 MiB.
_BLOCK = 2**22


@dataclass(frozen=True, eq=False)
class RowGram:
    """The columns that go into the inner products, and those that are kept apart.

    A column that is neither has no coefficient.
    """

    design: Design
    #: The inverse of each column's penalty, and 0 for those that do not go in.
    scales: Array
    apart: Array

    @classmethod
    def of(
        cls, design: Design, weights: Array, penalty: Array, least_factor: float = 1.0
    ) -> RowGram:
        """Split the columns, for penalties down to `least_factor` times these.

        A column is kept apart if it has no penalty, or so little that it would swamp
        the others. So is the intercept.
        """
        scales = np.divide(1, penalty, out=np.zeros(len(penalty)), where=penalty > 0)
        scales[design.n_features :] = 0.0
        sizes = design.moment(weights[None], 2)[0] * scales[: design.n_features]
        # As many columns as there are rows span them, and the least of those counts.
        least = np.sort(sizes)[-design.n_rows :][0]
        scales[np.flatnonzero(sizes > _MAX_RATIO * (least_factor + least))] = 0.0
        return cls(design, scales, np.flatnonzero(scales == 0))

    def matrix(self) -> Array:
        """Return the rows' inner products, each column over its penalty."""
        of_features, of_intercept = np.split(self.scales, [self.design.n_features])
        matrix = self.design.row_gram(of_features)
        if of_intercept.any():
            matrix += of_intercept
        return matrix

    def columns_apart(self) -> Array:
        """Return those columns, of shape (n_rows, n_apart)."""
        return self.design.block(slice(None), self.apart)

    def coef(self, dual: Array) -> Array:
        """Return the coefficients of the columns that go in, given one for each row."""
        return np.asarray(self.scales[:, None] * self.design.pull_back(dual.T[None])[0])


class Woodbury:
    """Solves with a stack of Hessians plus their penalty, by Woodbury's identity.

    `roots` has shape (n_models, n_outputs or 1, n_rows), and a row's Hessian in its
    margins is the outer product of its roots. A single root serves each output alike.
    `penalty_apart` is that of the columns that are kept apart, and `matrix` is the
    `RowGram`'s, if that is known.
    """

    def __init__(
        self,
        row_gram: RowGram,
        roots: Array,
        penalty_apart: Array,
        matrix: Array | None = None,
    ) -> None:
        self._row_gram, self._roots = row_gram, roots
        # With a single root, broadcasting is twice as fast as BLAS.
        product = np.multiply if roots.shape[1] == 1 else np.matmul
        inner = product(roots.swapaxes(1, 2), roots)
        inner *= row_gram.matrix() if matrix is None else matrix
        self._factors = Factors(inner, 1.0)
        if len(row_gram.apart):
            # These are solved through their Schur complement.
            assert roots.shape[1] == 1, "they would couple the outputs"
            self._apart = roots * row_gram.columns_apart().T
            self._solved = self._factors.solve(self._apart.swapaxes(1, 2))
            schur = self._apart @ self._solved + np.diag(penalty_apart)
            self._inverse = np.linalg.pinv(schur, _APART_ROUNDING, hermitian=True)

    @property
    def nbytes(self) -> int:
        """The memory that it takes, but for arrays of a few values a row."""
        return self._factors.nbytes + self._row_gram.scales.nbytes

    def solve(self, gradient: Array) -> Array:
        """Return the solutions, of shape (n_models, n_columns, n_outputs)."""
        design, apart, roots = self._row_gram.design, self._row_gram.apart, self._roots
        scales = self._row_gram.scales[:, None]
        step: Array = scales * gradient
        image = roots * design.margins(step)
        if roots.shape[1] > 1:
            image = image.sum(axis=1, keepdims=True)
        dual = self._factors.solve(image.swapaxes(1, 2))
        if len(apart):
            step[:, apart] = self._inverse @ (gradient[:, apart] - self._apart @ dual)
            dual += self._solved @ step[:, apart]
        explained = design.pull_back(roots * dual.swapaxes(1, 2))
        explained *= scales
        step -= explained
        return step


class RowSpaceDesign(DenseDesign):
    """A pivoted Cholesky factor of a `RowGram`, beside the columns that it keeps apart.

    With a penalty of 1 on the factor's columns, it gives the same models as the whole
    design. A pivot below `tolerance` times the greatest is taken for rounding.
    """

    def __init__(self, row_gram: RowGram, tolerance: float) -> None:
        whole, matrix = row_gram.design, row_gram.matrix()
        rounding = tolerance * matrix.diagonal().max()
        factor, pivots, rank, _ = lapack.dpstrf(matrix, tol=rounding, lower=True)
        # A design has at least one feature, so a matrix of zeros gives an empty one.
        factor = np.tril(factor[:, :rank]) if rank else np.zeros((len(matrix), 1))
        self._row_gram, self._pivots = row_gram, pivots[:rank] - 1
        self._triangle = factor[:rank]
        #: The rank of that matrix, and the number of the factor's columns.
        self.rank, self.n_factored = rank, factor.shape[1]
        X = factor[np.argsort(pivots)]
        if n_apart := len(row_gram.apart) - whole.intercept:
            X = np.hstack([X, row_gram.columns_apart()[:, :n_apart]])
        super().__init__(X, whole.intercept)

    def expand(self, coef: Array) -> Array:
        dual = np.zeros((self.n_rows, coef.shape[1]))
        if self.rank:
            dual[self._pivots] = solve_triangular(
                self._triangle, coef[: self.rank], trans="T", lower=True
            )
        expanded = self._row_gram.coef(dual)
        expanded[self._row_gram.apart] = coef[self.n_factored :]
        return expanded

    def unpack(self, coef: Array) -> tuple[Array, Array]:
        return self._row_gram.design.unpack(self.expand(coef))


def mapped_diagonal(
    to_coef: Callable[[Array], Array], matrix: Array, n_columns: int
) -> Array:
    """Return the diagonal of ``C @ matrix @ C.T``, where `to_coef` multiplies by C."""
    side, width = len(matrix), max(_BLOCK // n_columns, 1)
    diagonal = np.zeros(n_columns)
    for left in range(0, side, width):
        units = np.eye(side, min(width, side - left), -left)
        mapped = to_coef(matrix[:, left : left + width])
        diagonal += np.einsum("cr,cr->c", mapped, to_coef(units))
    return diagonal

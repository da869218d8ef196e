"""Leave-one-out margins from one Newton step each (Rad and Maleki, 2020).

With z a row's margins, g and A its weighted loss's gradient and Hessian in them, and M
its quadratic form in the inverse Hessian of the whole fit, the step that removes the
row leads to ``z + M @ inv(I - A @ M) @ g``.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skbilevel.linear.curvature import Curvature
from skbilevel.linear.data_fit import RowDataFit
from skbilevel.linear.direct.exact import MIN_COMPLEMENT
from skbilevel.linear.direct.forms import RowForms, row_forms
from skbilevel.linear.preconditioners.base import LinearPreconditioner
from skbilevel.linear.preconditioners.cholesky import (
    MAX_FLOAT32_INFLATION,
    JointPreconditioner,
)
from skbilevel.linear.woodbury import RowGram, RowSpaceDesign, mapped_diagonal
from skbilevel.optim.arrays import Array

#: Returns the gradient of a criterion in the margins, of shape (n_outputs, n_rows), of
#: some rows.
Gradient = Callable[[slice, Array], Array]

# A pivot below this share of the greatest is the rounding of the rows' inner products.
_RANK_TOLERANCE = 1e-14
# In float32 a leverage has about four digits, and one minus it must keep two.
_MIN_FLOAT32_COMPLEMENT = 0.01
# With fewer values of X for all the outputs, float32 saves nothing.
_MIN_FLOAT32_SIZE = 2**15
# Products of two such curvatures are still clear of the slow subnormal numbers.
_MIN_FLOAT32 = 1e-13
# For a row of at most this leverage, this many terms of a Neumann series solve its
# system to seven digits. That is far quicker than a factorisation for each row.
_MAX_SERIES_LEVERAGE = 0.04
_SERIES_TERMS = 4
# A solve that starts with the last point's Hessian replaces it only if it would need
# this many more steps, since the next point brings a new one anyway.
_HESSIAN_COST = 10


class LeftOut(NamedTuple):
    """The rows' margins without them, and a criterion's slope in each penalty."""

    margins: Array
    slopes: Array
    #: The criterion's gradient in the coefficients, under the inverse Hessian.
    adjoint: Array
    #: The factorised Hessian, if it is one in the design's own coefficients.
    hessian: LinearPreconditioner | None


class _Pass(NamedTuple):
    margins: Array
    #: The slope in a column's penalty is minus the diagonal of `matrix`, less the
    #: product of its coefficients with `adjoint`.
    matrix: Array
    adjoint: Array
    hessian: LinearPreconditioner | None = None


class _ImpreciseError(Exception):
    """float32 does not resolve this Hessian."""


def one_newton_step(
    data_fit: RowDataFit, coef: Array, penalty: Array, gradient: Gradient
) -> LeftOut:
    """Leave each row out of one model, whose minimum under `penalty` is at `coef`."""
    design, margins = data_fit.design, data_fit.image(coef[None])[0]
    if design.is_narrow or design.n_columns <= design.n_rows:
        found = _for_all_outputs(data_fit, margins, penalty, gradient)
        diagonal, adjoint = np.diagonal(found.matrix), found.adjoint
    else:
        row_gram = RowGram.of(design, data_fit.weights[0], penalty)
        reduced = RowSpaceDesign(row_gram, _RANK_TOLERANCE)
        own = np.append(np.ones(reduced.n_factored), penalty[row_gram.apart])
        found = _for_all_outputs(
            replace(data_fit, design=reduced), margins, own, gradient
        )._replace(hessian=None)
        diagonal = mapped_diagonal(reduced.expand, found.matrix, design.n_columns)
        adjoint = reduced.expand(found.adjoint)
    slopes = -diagonal - np.einsum("ck,ck->c", coef, adjoint)
    return LeftOut(found.margins, slopes, adjoint, found.hessian)


def _for_all_outputs(
    data_fit: RowDataFit, margins: Array, penalty: Array, gradient: Gradient
) -> _Pass:
    if len(margins) == 1 or data_fit.convex_loss.is_redundant:
        return _in_least_precision(data_fit, margins, penalty, gradient)
    # Outputs that do not interact are factorised alone, but a criterion may join them.
    alone = [replace(data_fit, target=target[None]) for target in data_fit.target]
    pairs = list(zip(alone, margins[:, None], strict=True))
    left_out = np.vstack(
        [_in_least_precision(*pair, penalty, None).margins for pair in pairs]
    )
    known = gradient(slice(None), left_out)[:, None]
    found = [
        _in_least_precision(*pair, penalty, lambda rows, _, own=own: own[:, rows])  # type: ignore[misc]
        for pair, own in zip(pairs, known, strict=True)
    ]
    matrix = np.sum([each.matrix for each in found], axis=0)
    return _Pass(left_out, matrix, np.hstack([each.adjoint for each in found]))


def _in_least_precision(
    data_fit: RowDataFit, margins: Array, penalty: Array, gradient: Gradient | None
) -> _Pass:
    def run(dtype: type) -> _Pass:
        forms = row_forms(data_fit.design, len(margins), dtype)
        return _Step(data_fit, margins, forms).run(penalty, gradient)

    if (
        data_fit.is_float32_safe
        and data_fit.design.size * len(margins) >= _MIN_FLOAT32_SIZE
    ):
        try:
            return run(np.float32)
        except _ImpreciseError:
            pass
    return run(np.float64)


class _Step:
    """The steps of all the rows, and the chain rule back through them."""

    def __init__(self, data_fit: RowDataFit, margins: Array, forms: RowForms) -> None:
        self._data_fit, self._margins, self._forms = data_fit, margins, forms
        self._loss, state = data_fit.convex_loss, data_fit.loss_at(margins[None])
        self._pulls = state.gradient(data_fit.weights)[0].astype(forms.dtype)
        self._weights = data_fit.weights[0].astype(forms.dtype)
        self._curvature = state.curvature()[0]
        if forms.dtype is np.float32:
            floored = np.maximum(self._curvature, _MIN_FLOAT32)
            self._curvature = floored.astype(np.float32)

    def run(self, penalty: Array, gradient: Gradient | None) -> _Pass:
        forms, margins = self._forms, self._margins
        inverse, hessian = self._invert_hessian(penalty)
        packed = forms.pack(inverse)
        total: Array = np.zeros((), forms.dtype)
        moves, in_margins, responses = np.zeros((3, *margins.shape), forms.dtype)
        for rows, block in forms.blocks():
            variances = forms.forms(block, packed)
            solve = self._solver(rows, variances)
            step = solve(self._pulls[:, rows])
            moves[:, rows] = _apply(variances, step)
            if gradient is not None:
                in_moves = gradient(rows, margins[:, rows] + moves[:, rows])
                in_margins[:, rows] = own = solve(in_moves.astype(forms.dtype))
                responses[:, rows] = _apply(variances, own)
                first, second = forms.pairs
                outer = own[first] * step[second] + own[second] * step[first]
                total = total + forms.packed_sum(block, outer)
        if gradient is None:
            return _Pass(margins + moves, inverse, inverse, hessian)
        matrix = inverse @ forms.unpack(total / 2) @ inverse
        in_margins += self._through_curvatures(matrix, moves, responses)
        in_coef = self._data_fit.design.pull_back(in_margins[None].astype(float))[0]
        adjoint = (inverse @ in_coef.ravel().astype(forms.dtype)).reshape(in_coef.shape)
        by_column = np.einsum("ckdk->cd", matrix.reshape(in_coef.shape * 2))
        return _Pass(margins + moves, by_column, adjoint, hessian)

    def _through_curvatures(
        self, matrix: Array, moves: Array, responses: Array
    ) -> Array:
        """Return the part of the gradient in the margins that acts through A."""
        forms, slopes = self._forms, np.empty_like(moves)
        packed = forms.pack(matrix)
        for rows, block in forms.blocks():
            outer = responses[:, None, rows] * (moves[:, rows] / 2)
            in_hessians = outer + outer.swapaxes(0, 1) - forms.forms(block, packed)
            own = self._margins[:, rows], self._data_fit.target[:, rows]
            slopes[:, rows] = self._loss.curvature_slopes(
                *own, self._curvature[:, rows], in_hessians
            )
        return np.asarray(slopes * self._weights)

    def _invert_hessian(self, penalty: Array) -> tuple[Array, LinearPreconditioner]:
        forms, shape = self._forms, (len(penalty), len(self._margins))
        rows = self._curvature[None], self._weights[None]
        curvature = Curvature(forms.design, self._loss, *rows, forms.n_outputs)
        hessian = curvature.block(np.arange(math.prod(shape))).reshape(
            1, *shape, *shape
        )
        factorized = JointPreconditioner(
            hessian, _HESSIAN_COST, self._loss.is_redundant
        )
        factorized.factorize(penalty[:, None], invert=True)
        if forms.dtype is np.float32 and factorized.inflation > MAX_FLOAT32_INFLATION:
            raise _ImpreciseError
        return factorized.factors.inverses()[0], factorized

    def _solver(self, rows: slice, variances: Array) -> Callable[[Array], Array]:
        """Return a function that solves with each row's ``I - A @ M``."""
        curvature, weights = self._curvature[:, rows], self._weights[rows]
        if len(curvature) == 1:
            complements = np.maximum(
                1 - weights * curvature * variances[0], MIN_COMPLEMENT
            )
            if (
                self._forms.dtype is np.float32
                and complements.min() < _MIN_FLOAT32_COMPLEMENT
            ):
                raise _ImpreciseError
            return lambda vectors: vectors / complements
        products = self._loss.apply_curvature(curvature, variances)  # the transposes
        products *= weights
        high = np.flatnonzero(np.einsum("kkn->n", products) > _MAX_SERIES_LEVERAGE)
        matrices = (1 + MIN_COMPLEMENT) * np.eye(len(curvature)) - products[..., high].T

        def solve(vectors: Array) -> Array:
            solved = vectors
            for _ in range(_SERIES_TERMS):
                solved = vectors + np.einsum("lkn,ln->kn", products, solved)
            exact = np.linalg.solve(matrices, vectors.T[high, :, None])
            solved[:, high] = exact[..., 0].T
            return solved

        return solve


def _apply(matrices: Array, vectors: Array) -> Array:
    return np.asarray(np.einsum("kln,ln->kn", matrices, vectors))

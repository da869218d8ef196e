"""Leave-one-out margins from one Newton step each (Rad and Maleki, 2020).

With z a row's margins, g and A its weighted loss's gradient and Hessian in them, and M
its quadratic form in the inverse Hessian of the whole fit, the step that removes the
row leads to ``z + M @ inv(I - A @ M) @ g``.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, solve_triangular

from skbilevel.linear.data_fit import RowDataFit
from skbilevel.linear.design import DenseDesign
from skbilevel.linear.direct.exact import MIN_COMPLEMENT
from skbilevel.linear.direct.forms import RowForms, row_forms
from skbilevel.linear.direct.kernel import KernelSplit, mapped_diagonal
from skbilevel.linear.preconditioners.cholesky import MAX_FLOAT32_INFLATION
from skbilevel.linear.preconditioners.class_pairs import fix_sums
from skbilevel.linear.preconditioners.factors import Factors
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


class LeftOut(NamedTuple):
    """The rows' margins without them, and a criterion's slope in each penalty."""

    margins: Array
    slopes: Array


class _Pass(NamedTuple):
    margins: Array
    #: The slope in a column's penalty is minus the diagonal of `matrix`, less the
    #: product of its coefficients with `adjoint`.
    matrix: Array
    adjoint: Array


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
        reduced, own, to_coef = _on_rows(data_fit, penalty)
        found = _for_all_outputs(reduced, margins, own, gradient)
        diagonal = mapped_diagonal(to_coef, found.matrix, design.n_columns)
        adjoint = to_coef(found.adjoint)
    return LeftOut(found.margins, -diagonal - np.einsum("ck,ck->c", coef, adjoint))


def _on_rows(
    data_fit: RowDataFit, penalty: Array
) -> tuple[RowDataFit, Array, Callable[[Array], Array]]:
    """Return the same fit on a column for each row, its penalty, and the way back."""
    split = KernelSplit.of(data_fit.design, data_fit.weights[0], penalty)
    kernel = split.kernel()
    rounding = _RANK_TOLERANCE * kernel.diagonal().max()
    factor, pivots, rank, _ = lapack.dpstrf(kernel, tol=rounding, lower=True)
    factor = np.tril(factor)[:, :rank]

    def to_coef(reduced: Array) -> Array:
        dual = np.zeros((len(kernel), reduced.shape[1]))
        if rank:
            dual[pivots[:rank] - 1] = solve_triangular(
                factor[:rank], reduced[:rank], trans="T", lower=True
            )
        coef = split.coef(dual)
        coef[split.apart] = reduced[rank:]
        return coef

    columns = np.hstack([factor[np.argsort(pivots)], split.columns_apart()])
    own = np.append(np.ones(rank), penalty[split.apart])
    return replace(data_fit, design=DenseDesign(columns, False)), own, to_coef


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


@dataclass(frozen=True, eq=False)
class _Step:
    """The steps of all the rows, and the chain rule back through them.

    Here the rows are on the first axis, so that each has a small matrix.
    """

    data_fit: RowDataFit
    margins: Array
    forms: RowForms

    def run(self, penalty: Array, gradient: Gradient | None) -> _Pass:
        data_fit, forms = self.data_fit, self.forms
        state = data_fit.loss_at(self.margins[None])
        pulls, curvature = state.gradient(data_fit.weights)[0].T, state.curvature()[0]
        inverse = self._inverse_hessian(curvature, penalty)
        packed, total = forms.pack(inverse), np.zeros(())
        left_out, in_margins, moves, responses = np.zeros((4, *pulls.shape))
        for rows, block in forms.blocks():
            variances, hessians = (
                forms.forms(block, packed),
                self._hessians(curvature, rows),
            )
            solve = self._solver(hessians, variances)
            step = solve(pulls[rows])
            moves[rows] = _apply(variances, step)
            left_out[rows] = self.margins.T[rows] + moves[rows]
            if gradient is not None:
                in_margins[rows] = solve(gradient(rows, left_out[rows].T).T)
                responses[rows] = _apply(variances, in_margins[rows])
                total = total + forms.packed_sum(block, _outer(in_margins[rows], step))
        if gradient is None:
            return _Pass(left_out.T, total, total)
        matrix = inverse @ forms.unpack(total) @ inverse
        packed, loss = forms.pack(matrix), data_fit.convex_loss
        for rows, block in forms.blocks():
            in_hessians = _outer(responses[rows], moves[rows]) - forms.forms(
                block, packed
            )
            own = self.margins[:, rows], data_fit.target[:, rows]
            slopes = loss.curvature_slopes(*own, curvature[:, rows], in_hessians)
            in_margins[rows] += (slopes * data_fit.weights[:, rows]).T
        in_coef = data_fit.pull_back(np.ascontiguousarray(in_margins.T)[None])[0]
        by_column = np.einsum("ckdk->cd", matrix.reshape(in_coef.shape * 2))
        return _Pass(
            left_out.T, by_column, (inverse @ in_coef.ravel()).reshape(in_coef.shape)
        )

    def _hessians(self, curvature: Array, rows: slice) -> Array:
        hessians = self.data_fit.convex_loss.row_hessians(curvature[:, rows])
        return np.asarray(hessians * self.data_fit.weights[0, rows, None, None])

    def _inverse_hessian(self, curvature: Array, penalty: Array) -> Array:
        forms, shape = self.forms, (len(penalty), len(self.margins))
        total = np.zeros(())
        for rows, block in forms.blocks():
            total = total + forms.packed_sum(block, self._hessians(curvature, rows))
        hessian = np.ascontiguousarray(forms.unpack(total))
        if self.data_fit.convex_loss.is_redundant:
            fix_sums(hessian.reshape(1, *shape, *shape), penalty[:, None])
        factors = Factors(hessian, penalty.repeat(shape[1]), invert=True)
        if forms.dtype is np.float32 and factors.inflation > MAX_FLOAT32_INFLATION:
            raise _ImpreciseError
        return np.asarray(factors.inverse_root @ factors.inverse_root.T)

    def _solver(self, hessians: Array, variances: Array) -> Callable[[Array], Array]:
        """Return a function that solves with each row's ``I - A @ M``."""
        n_outputs = hessians.shape[1]
        if n_outputs == 1:
            complements = np.maximum(1 - (hessians * variances)[:, 0], MIN_COMPLEMENT)
            if (
                self.forms.dtype is np.float32
                and complements.min() < _MIN_FLOAT32_COMPLEMENT
            ):
                raise _ImpreciseError
            return lambda vectors: vectors / complements
        matrices = (1 + MIN_COMPLEMENT) * np.eye(n_outputs) - hessians @ variances
        return lambda vectors: np.linalg.solve(matrices, vectors[..., None])[..., 0]


def _apply(matrices: Array, vectors: Array) -> Array:
    return np.asarray(np.einsum("nkl,nl->nk", matrices, vectors))


def _outer(left: Array, right: Array) -> Array:
    """Return the symmetric part of each row's outer product."""
    outer = left[:, :, None] / 2 * right[:, None]
    return np.asarray(outer + outer.swapaxes(1, 2))

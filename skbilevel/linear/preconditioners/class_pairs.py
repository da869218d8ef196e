"""A preconditioner for the softmax that knows which classes are confused.

A row's Hessian in its margins is a sum over the pairs of classes, in which each pair
curves the difference of its two margins by the product of their probabilities. So the
Hessian has a Gram matrix for each pair. Pairs of two unlikely classes add little, and
leaving them out makes all the matrices about as cheap as one for each class.
"""

from __future__ import annotations

import numpy as np

from skbilevel.linear.design import Design
from skbilevel.linear.factors import Factors
from skbilevel.linear.grams import triangle
from skbilevel.linear.preconditioners.base import LinearPreconditioner
from skbilevel.linear.preconditioners.cholesky import MAX_FLOAT32_INFLATION
from skbilevel.optim.arrays import Array

# A class is likely if it has this share of the likeliest one's probability. Conjugate
# gradients then gain a digit in each step, against one in three or four without pairs.
_LIKELY = 0.3
# A row whose curvature is below this share of the typical one is left out.
_NEGLIGIBLE_CURVATURE = 0.003
# One model's factor then takes 8 MiB in float64.
_MAX_SIDE = 1024
# With fewer margins than this, a solve is over before the pairs would pay.
_MIN_MARGINS = 2**12
# A class with less of the weight has a curvature that the others' rounding would swamp.
_MIN_CLASS_SHARE = 1e-7
# A preconditioner that costs more iterations than this saves too few of them.
_MAX_COST = 20
# The products of columns are formed in blocks of this many, which stay in cache.
_BLOCK = 2**16
# Work is counted in the multiplications of a matrix product. These are the costs of a
# margin's share of the softmax, of writing one value, and of a few lines of Python.
_MARGIN_WORK = 120
_VALUE_WORK = 20
_PYTHON_WORK = 1e6


class JointPreconditioner(LinearPreconditioner):
    """Solves with each model's Hessian in all its coefficients, plus the penalty."""

    def __init__(self, hessians: Array, cost: float, is_redundant: bool = True) -> None:
        #: Of shape (n_models, n_columns, n_classes, n_columns, n_classes).
        self.hessians, self.cost = hessians, cost
        self._is_redundant = is_redundant

    def factorize(self, penalty: Array, *, invert: bool | None = None) -> None:
        self.penalty, matrices = penalty, self.hessians.copy()
        n_models, n_columns, n_classes = matrices.shape[:3]
        if self._is_redundant:
            _fix_sums(matrices, penalty)
        side = n_columns * n_classes
        penalties = np.broadcast_to(penalty, (n_columns, n_classes)).ravel()
        self.factors = Factors(
            matrices.reshape(n_models, side, side), penalties, invert=invert
        )
        self.inflation = self.factors.inflation
        is_precise = self.inflation < MAX_FLOAT32_INFLATION
        self.is_coarse = matrices.dtype == np.float32 and not is_precise

    @property
    def nbytes(self) -> int:
        return super().nbytes + self.hessians.nbytes + self.factors.nbytes

    def solve(self, gradient: Array) -> Array:
        solved = self.factors.solve(gradient.reshape(len(gradient), -1, 1))
        step = solved.reshape(gradient.shape).astype(np.float64)
        if self._is_redundant:
            step -= step.mean(axis=2, keepdims=True)
        return step


def _fix_sums(hessians: Array, penalty: Array) -> None:
    """Add curvature to each column's sum over the classes, where the softmax has none.

    No step changes that sum, so any amount will do. Without a penalty it may follow
    the classes' own curvatures, which keeps the digits of a class that is absent.
    """
    own = np.einsum("mckcl->mckl", hessians)
    diagonal = np.einsum("mckk->mck", own)
    shares = np.where(penalty > 0, diagonal.mean(axis=2, keepdims=True), diagonal)
    totals = shares.sum(axis=2, keepdims=True)
    own += (shares / np.where(totals, totals, 1))[..., None] * shares[:, :, None]


def class_pair_preconditioner(
    design: Design,
    probabilities: Array,
    weights: Array,
    penalty: Array,
    previous: LinearPreconditioner | None,
) -> LinearPreconditioner | None:
    """Build the preconditioner, in float32 where that does, unless it would not pay."""
    side = design.n_columns * probabilities.shape[1]
    if side > _MAX_SIDE or probabilities.size < _MIN_MARGINS:
        return None
    totals = (probabilities @ weights[:, :, None])[..., 0]
    lacks_class = (totals < _MIN_CLASS_SHARE * totals.sum(axis=1, keepdims=True)).any()
    if lacks_class or _cost(design, probabilities.shape, 0) > _MAX_COST:
        return None
    is_likely = _likely_classes(probabilities, weights)
    cost = _cost(design, probabilities.shape, int(np.count_nonzero(is_likely)))
    if cost > _MAX_COST:
        return None
    has_failed = isinstance(previous, JointPreconditioner) and (
        previous.is_coarse or previous.hessians.dtype == np.float64
    )
    is_rough = probabilities.dtype == np.float32 and not has_failed
    for dtype in (np.float32, np.float64) if is_rough else (np.float64,):
        each = zip(probabilities, weights, is_likely, strict=True)
        hessians = np.stack([_hessian(design, *model, dtype) for model in each])
        preconditioner = JointPreconditioner(hessians, cost)
        preconditioner.factorize(penalty)
        if not preconditioner.is_coarse:
            break
    return preconditioner


def _likely_classes(probabilities: Array, weights: Array) -> Array:
    """Mark the likely classes of the rows that have any curvature to speak of."""
    top = probabilities.max(axis=1)
    weighted = weights * (1 - top)
    typical = (weighted * (1 - top)).sum(axis=1, keepdims=True)
    total = weighted.sum(axis=1, keepdims=True)
    is_kept = ((1 - top) * total >= _NEGLIGIBLE_CURVATURE * typical) & (weights > 0)
    return np.asarray(probabilities >= np.where(is_kept, _LIKELY * top, 2)[:, None])


def _cost(design: Design, shape: tuple[int, ...], n_likely: int) -> float:
    """Return the work of building the preconditioner, in iterations."""
    n_models, n_classes, n_rows = shape
    side = n_classes * design.n_columns
    grams = (
        n_likely / n_models * design.n_columns**2 / 2 * (n_classes + 2 * _VALUE_WORK)
    )
    factor = side**3 / 4 + 4 * _VALUE_WORK * side**2
    iteration = (
        n_rows * (2 * side + _MARGIN_WORK * n_classes) + 2 * _PYTHON_WORK / n_models
    )
    return 1 + (grams + factor + _PYTHON_WORK * n_classes) / iteration


def _hessian(
    design: Design, probabilities: Array, weights: Array, is_likely: Array, dtype: type
) -> Array:
    """Return one model's Hessian, from the pairs whose likelier class is likely."""
    n_classes, side = len(probabilities), design.n_columns
    (left, right), places = triangle(side)
    pairs: Array = np.zeros((n_classes, n_classes, len(left)), dtype)
    height, columns = max(_BLOCK // len(left), 4 * n_classes), np.arange(side)
    for first, mask in enumerate(is_likely):
        rows = np.flatnonzero(mask)
        own: Array = probabilities.take(rows, axis=1).astype(dtype, copy=False)
        is_less = own < own[first]
        is_less[:first] = own[:first] <= own[first]  # of a tie, one class gets the pair
        own *= is_less * (own[first] * weights[rows].astype(dtype))
        block: Array = design.block(rows, columns).T.astype(dtype, order="C")
        for top in range(0, len(rows), height):
            part = block[:, top : top + height]
            products = part[left]
            products *= part[right]
            pairs[first] -= own[:, top : top + height] @ products.T
    pairs += pairs.swapaxes(0, 1).copy()
    np.einsum("kkp->kp", pairs)[:] = -pairs.sum(axis=1)
    return np.ascontiguousarray(pairs.transpose(2, 0, 1))[places].swapaxes(1, 2)

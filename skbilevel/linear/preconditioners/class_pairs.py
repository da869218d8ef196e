"""A preconditioner for the softmax that knows which classes are confused.

The Hessian has a Gram matrix for each pair of classes. Pairs of two unlikely classes
add little to it, and are left out.
"""

from __future__ import annotations

import numpy as np

from skbilevel.linear.curvature import Curvature
from skbilevel.linear.design import Design
from skbilevel.linear.preconditioners.base import LinearPreconditioner
from skbilevel.linear.preconditioners.cholesky import JointPreconditioner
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
# Work is counted in the multiplications of a matrix product. These are the costs of a
# margin's share of the softmax, of writing one value, and of a few lines of Python.
_MARGIN_WORK = 120
_VALUE_WORK = 20
_PYTHON_WORK = 1e6


def class_pair_preconditioner(
    curvature: Curvature, penalty: Array, previous: LinearPreconditioner | None
) -> LinearPreconditioner | None:
    """Build the preconditioner, in float32 where that does, unless it would not pay."""
    design, probabilities = curvature.design, curvature.values
    side = design.n_columns * probabilities.shape[1]
    if side > _MAX_SIDE or probabilities.size < _MIN_MARGINS:
        return None
    totals = (probabilities @ curvature.weights[:, :, None])[..., 0]
    lacks_class = (totals < _MIN_CLASS_SHARE * totals.sum(axis=1, keepdims=True)).any()
    if lacks_class or _cost(design, probabilities.shape, 0) > _MAX_COST:
        return None
    is_likely = _likely_classes(probabilities, curvature.weights)
    cost = _cost(design, probabilities.shape, int(np.count_nonzero(is_likely)))
    if cost > _MAX_COST:
        return None
    has_failed = isinstance(previous, JointPreconditioner) and (
        previous.is_coarse or previous.hessians.dtype == np.float64
    )
    is_rough = probabilities.dtype == np.float32 and not has_failed
    for dtype in (np.float32, np.float64) if is_rough else (np.float64,):
        hessians = curvature.likely_pairs(is_likely, dtype)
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

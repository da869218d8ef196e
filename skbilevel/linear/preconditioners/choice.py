"""Which preconditioner suits a sum of losses, and when it has gone stale."""

from __future__ import annotations

from functools import partial

import numpy as np

from skbilevel.linear.curvature import Curvature
from skbilevel.linear.grams import Grams
from skbilevel.linear.preconditioners.base import (
    FRESH_PENALTY_SLACK,
    LinearPreconditioner,
)
from skbilevel.linear.preconditioners.cholesky import (
    COLUMNS_PER_ITERATION,
    block_weights,
    cholesky_preconditioner,
)
from skbilevel.linear.preconditioners.class_pairs import class_pair_preconditioner
from skbilevel.linear.preconditioners.split import (
    SplitPreconditioner,
    split_preconditioner,
)
from skbilevel.linear.preconditioners.wide import (
    DiagonalPreconditioner,
    LowRankPreconditioner,
    WoodburyPreconditioner,
    column_moments,
)
from skbilevel.linear.schur import SplitHessian
from skbilevel.optim.arrays import Array

# A preconditioner keeps the curvatures of up to this many rows, for each model and for
# all, to tell when it is stale. That estimates their mean change well enough.
_SAMPLED_ROWS = 4096
_SAMPLED_IN_ALL = 3 * _SAMPLED_ROWS
# It is stale once those have changed by this share. A lower limit builds more Gram
# matrices, and a higher one takes more iterations.
_MAX_DRIFT = 0.02
# So it is once that share of the rows have weights that are so many times less.
_FADED = 10
# Rows of less mean curvature than this are saturated, and float32 would lose it.
_MIN_FLOAT32_CURVATURE = 1e-6
# Past `MAX_SIDE`, a factor may hold this many times the values of X.
_MAX_FACTOR_RATIO = 2
# Such a factor is seldom kept for the next solve, and each step with it costs about as
# much again as one without. So it must save this many times the passes that it takes.
_LARGE_FACTOR_MARGIN = 3


def choose_preconditioner(
    curvature: Curvature,
    grams: Grams,
    penalty: Array,
    previous: LinearPreconditioner | None,
    known: SplitHessian | None = None,
) -> LinearPreconditioner:
    """Build a preconditioner, or adapt `previous` if its curvature still holds.

    An additive model brings a `known` Hessian, from near its solution.
    """
    if known is not None or isinstance(previous, SplitPreconditioner):
        return split_preconditioner(curvature, penalty, previous, known)
    sample, weights = sampled(curvature.weighted).copy(), sampled(curvature.weights)
    if previous is not None and not (
        previous.is_coarse
        or previous.is_provisional
        or has_drifted(sample, previous.sample)
        or has_faded(curvature.weights, previous)
    ):
        return previous.with_penalty(penalty, FRESH_PENALTY_SLACK)
    preconditioner = _build(curvature, grams, penalty, previous)
    preconditioner.sample, preconditioner.row_weights = (
        sample,
        weights.astype(np.float32),
    )
    least = _MIN_FLOAT32_CURVATURE * weights.sum(axis=1)
    preconditioner.is_saturated = bool((sample.sum(axis=(1, 2)) < least).any())
    return preconditioner


def sampled(by_row: Array) -> Array:
    """Return each model's values in some of the rows, which are the last axis."""
    n_sampled = min(_SAMPLED_ROWS, _SAMPLED_IN_ALL // len(by_row))
    return by_row[..., :: 1 + by_row.shape[-1] // max(n_sampled, 1)]


def has_drifted(now: Array, before: Array) -> bool:
    """Tell whether some model's rows now weigh otherwise in its Hessian."""
    axes = tuple(range(1, now.ndim))
    return not (np.abs(now - before).sum(axes) < _MAX_DRIFT * now.sum(axes)).all()


def has_faded(weights: Array, previous: LinearPreconditioner) -> bool:
    """Tell whether some rows have lost most of their weight, however little it was.

    Rows far out in X rule the Hessian even so. A preconditioner that overstates it
    makes a solver stop at once, whereas one that understates it is soon found slow.
    """
    now, before = sampled(weights), previous.row_weights
    if now.shape != before.shape:
        return False
    n_faded = np.count_nonzero((now > 0) & (_FADED * now < before))
    return bool(n_faded > _MAX_DRIFT * now.size)


def _build(
    curvature: Curvature,
    grams: Grams,
    penalty: Array,
    previous: LinearPreconditioner | None,
) -> LinearPreconditioner:
    """Return the best preconditioner for this shape of data."""
    design, weighted = curvature.design, curvature.weighted
    is_redundant = curvature.loss.is_redundant
    side = min(design.n_rows, design.n_columns)
    is_large = not (design.is_narrow or design.is_short)
    has_room = design.is_stored and side**2 <= _MAX_FACTOR_RATIO * design.size
    is_exact = not is_large or (has_room and previous is not None)
    is_tall = design.n_columns <= design.n_rows if is_large else design.is_narrow
    if is_exact and is_tall:
        if is_redundant and (
            pairs := class_pair_preconditioner(curvature, penalty, previous)
        ):
            return pairs
        build = partial(grams.by_output, block_weights(curvature))
        return cholesky_preconditioner(
            build, design.n_columns, penalty, is_redundant, previous
        )
    wide: LinearPreconditioner
    if is_exact:
        wide = WoodburyPreconditioner(design, weighted)
    elif len(weighted) == 1 and weighted.shape[1] > 1:
        # With one output a pass is so cheap that the factor would not pay.
        wide = LowRankPreconditioner(design, weighted, is_redundant)
    else:
        wide = DiagonalPreconditioner(design, *column_moments(design, weighted))
    wide.factorize(penalty)
    if has_room and not is_exact:
        # Its cost is then the iterations that a large factor must save.
        wide.is_provisional = True
        wide.cost = _LARGE_FACTOR_MARGIN * side / COLUMNS_PER_ITERATION
    return wide

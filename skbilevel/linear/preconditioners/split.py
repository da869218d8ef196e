"""The preconditioner of an additive model, which its marginal likelihood has built."""

from __future__ import annotations

import numpy as np

from skbilevel.linear.curvature import Curvature
from skbilevel.linear.preconditioners.base import (
    FRESH_PENALTY_SLACK,
    LinearPreconditioner,
    pooled_penalty,
)
from skbilevel.linear.preconditioners.cholesky import COLUMNS_PER_ITERATION
from skbilevel.linear.schur import SplitFactors, SplitHessian
from skbilevel.optim.arrays import Array


class SplitPreconditioner(LinearPreconditioner):
    """Solves with a single model's `SplitHessian`, plus the penalty."""

    def __init__(self, hessian: SplitHessian, is_redundant: bool) -> None:
        self.hessian, self._is_redundant = hessian, is_redundant
        n_blocks, side, _ = hessian.grams.shape
        # An iteration with tables costs less than one with the columns would.
        self.cost = (4 + 2 * side / COLUMNS_PER_ITERATION) * n_blocks

    def factorize(self, penalty: Array, known: SplitFactors | None = None) -> None:
        self.penalty = penalty
        self._factors = known or SplitFactors(self.hessian, pooled_penalty(penalty))

    @property
    def nbytes(self) -> int:
        return super().nbytes + self._factors.nbytes

    def solve(self, gradient: Array) -> Array:
        step = np.stack([self._factors.solve_outputs(own.T).T for own in gradient])
        if self._is_redundant:
            step -= step.mean(axis=2, keepdims=True)
        return np.ascontiguousarray(step)


def split_preconditioner(
    curvature: Curvature,
    penalty: Array,
    previous: LinearPreconditioner | None,
    known: SplitHessian | None,
) -> LinearPreconditioner:
    """Adapt `previous` if its Hessian still holds. A first solve trusts `known`."""
    pooled, n_rows = pooled_penalty(penalty), curvature.design.n_rows
    if isinstance(previous, SplitPreconditioner):
        known = previous.hessian
        if known.holds(curvature) and known.suits(pooled, n_rows):
            return previous.with_penalty(penalty, FRESH_PENALTY_SLACK)
    assert known is not None, "the caller has one of the two"
    if previous is not None or not known.suits(pooled, n_rows):
        known = SplitHessian.of(curvature, pooled, known.categories)
    preconditioner = SplitPreconditioner(known, curvature.loss.is_redundant)
    preconditioner.factorize(penalty)
    return preconditioner

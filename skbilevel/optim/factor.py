"""Cholesky factors of dense Hessians, one for each independent block of y."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve

from skbilevel.optim.arrays import Array, norm
from skbilevel.optim.point import NotConvexError, Preconditioner

# The shares of the diagonal that are added in turn until a factorisation succeeds. The
# first is of the order of rounding. If the last fails, the Hessian is indefinite.
_JITTERS = (1e-13, 1e-9, 1e-5)
# A zero on the diagonal gets the jitter of an entry of this share of the greatest.
_MIN_DIAGONAL = 1e-7
# This many steps of inverse iteration find the least eigenvalue to a small factor.
_INVERSE_STEPS = 4
# A Hessian and its factor cost about one more iteration for this many variables.
_VARIABLES_PER_ITERATION = 30


class HessianFactor(Preconditioner):
    """Solves with `hessian`, of shape (n_blocks, block_size, block_size)."""

    natural_step = 1.0

    def __init__(self, hessian: Array) -> None:
        self.cost = 1 + hessian.shape[1] / _VARIABLES_PER_ITERATION
        self.greatest_curvature = float(np.einsum("bii->bi", hessian).max())  # roughly
        # Rounding can make a nearly singular Hessian slightly indefinite.
        for slack in _JITTERS:
            if (factor := cholesky(hessian, slack)) is not None:
                self._factor = factor
                return
        raise NotConvexError

    @property
    def nbytes(self) -> int:
        return int(self._factor.nbytes)

    @cached_property
    def least_curvature(self) -> float:  # type: ignore[override]
        vector = np.random.default_rng(0).standard_normal(self._factor.shape[:2])
        for _ in range(_INVERSE_STEPS):
            vector = self.solve(vector / norm(vector))
        return 1 / norm(vector)

    def solve(self, gradient: Array) -> Array:
        pairs = zip(self._factor, gradient.reshape(len(self._factor), -1), strict=True)
        solved = [cho_solve((f.T, False), v, check_finite=False) for f, v in pairs]
        return np.reshape(solved, gradient.shape)


def cholesky(matrices: Array, slack: float = _JITTERS[0]) -> Array | None:
    """Return the lower factors, or None unless all are positive definite."""
    diagonal = np.abs(np.einsum("bii->bi", matrices))
    floor = _MIN_DIAGONAL * diagonal.max(axis=1, keepdims=True)
    jitter = slack * np.where(diagonal > 0, diagonal, floor)
    if slack > _JITTERS[0]:
        jitter += slack * floor
    try:
        return np.linalg.cholesky(matrices + jitter[:, None] * np.eye(len(jitter.T)))
    except np.linalg.LinAlgError:
        return None

"""The smooth problem that an elastic net is on the support of its solution.

Near a solution no zero moves and no sign changes. A preconditioner that is zero off the
support keeps every smooth solver there, so the backends need to know nothing of L1.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from skbilevel.linear.data_fit import DataFit
from skbilevel.linear.objective import LinearPoint, Objective
from skbilevel.linear.proximal.hessians import Inverse
from skbilevel.linear.proximal.quadratic import Penalties
from skbilevel.linear.proximal.solver import SparseSolution
from skbilevel.linear.regularizers import ElasticNetRegularizer
from skbilevel.optim.arrays import Array
from skbilevel.optim.point import Point, Preconditioner

# Copying the columns of the supports pays if they are less than this share of all.
_MAX_COPIED_SHARE = 0.3


class _SupportPreconditioner(Preconditioner):
    natural_step = 1.0

    def __init__(self, blocks: list[tuple[int, Array, Inverse]]) -> None:
        self._blocks = blocks

    def solve(self, gradient: Array) -> Array:
        flat = gradient.reshape(len(gradient), -1)
        result = np.zeros(flat.shape)
        for model, index, inverse in self._blocks:
            result[model, index] = inverse(flat[model, index])
        return result.reshape(gradient.shape)


@dataclass(frozen=True, eq=False)
class SupportObjective(Objective):
    """An objective in which only the coefficients of the support can move."""

    preconditioner: Preconditioner = field(default_factory=Preconditioner)

    def at(self, coef: Array) -> Point:
        return _SupportPoint(self, coef, self.data_fit.at(coef))


class _SupportPoint(LinearPoint):
    _objective: SupportObjective

    def preconditioner(
        self, previous: Preconditioner | None = None, *, fresh: bool = False
    ) -> Preconditioner:
        return self._objective.preconditioner


def restrict_to_support(
    data_fit: DataFit, regularizer: ElasticNetRegularizer, solution: SparseSolution
) -> tuple[SupportObjective, Array]:
    """Return the smooth objective, and a mask of the columns that it has."""
    n_models, n_columns, n_outputs = solution.coef.shape
    penalties = Penalties.of(*regularizer.flattened(n_outputs))
    is_free = (solution.coef.reshape(n_models, -1) != 0) | ~penalties.has_kink
    columns = is_free.reshape(solution.coef.shape).any(axis=(0, 2))
    # A design has at least one feature, and its last column may be the intercept.
    columns[[0, -1]] = True
    if np.count_nonzero(columns) > _MAX_COPIED_SHARE * n_columns:
        columns[:] = True
    places, coef = np.cumsum(columns.repeat(n_outputs)) - 1, solution.coef[:, columns]
    blocks, damping = [], np.zeros(coef.shape)
    for model, (index, hessian) in enumerate(solution.working_sets):
        if len(free := np.flatnonzero(is_free[model, index])):
            own = places[index[free]]
            inverse, pull = hessian.preconditioner(free, penalties.l2[index])
            damping[model].flat[own] = pull
            blocks.append((model, own, inverse))
    smooth = regularizer.near(coef, damping, columns)
    preconditioner = _SupportPreconditioner(blocks)
    objective = SupportObjective(
        data_fit.columns(columns), smooth, smooth, preconditioner=preconditioner
    )
    return objective, columns

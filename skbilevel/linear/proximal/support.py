"""The smooth problem that an elastic net is on the support of its solution.

Near a solution no zero moves and no sign changes. A preconditioner that is zero off the
support keeps every smooth solver there, so the backends need to know nothing of L1.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from skbilevel.linear.data_fit import DataFit
from skbilevel.linear.objective import LinearPoint, Objective
from skbilevel.linear.proximal.hessians import Hessian, Inverse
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


def _free_blocks(
    regularizer: ElasticNetRegularizer, solution: SparseSolution
) -> Iterator[tuple[int, Array, Hessian, Array, Array]]:
    """Yield each model that has a support: its number, that support, and its Hessian.

    The arguments of the Hessian's inverse on that support come last.
    """
    penalties = Penalties.of(*regularizer.flattened(solution.coef.shape[2]))
    for model, (index, hessian) in enumerate(solution.working_sets):
        coef = solution.coef[model].ravel()[index]
        is_free = (coef != 0) | ~penalties.has_kink[index]
        if len(free := np.flatnonzero(is_free)):
            yield model, index[free], hessian, free, penalties.l2[index]


def restrict_to_support(
    data_fit: DataFit, regularizer: ElasticNetRegularizer, solution: SparseSolution
) -> tuple[SupportObjective, Array]:
    """Return the smooth objective, and a mask of the columns that it has."""
    _, n_columns, n_outputs = solution.coef.shape
    supports = list(_free_blocks(regularizer, solution))
    columns = np.zeros(n_columns, dtype=bool)
    for _, support, *_ in supports:
        columns[support // n_outputs] = True
    # A design has at least one feature, and its last column may be the intercept.
    columns[[0, -1]] = True
    if np.count_nonzero(columns) > _MAX_COPIED_SHARE * n_columns:
        columns[:] = True
    places, coef = np.cumsum(columns.repeat(n_outputs)) - 1, solution.coef[:, columns]
    blocks, damping = [], np.zeros(coef.shape)
    for model, support, hessian, free, ridge in supports:
        inverse, pull = hessian.preconditioner(free, ridge)
        damping[model].flat[places[support]] = pull
        blocks.append((model, places[support], inverse))
    smooth = regularizer.near(coef, damping, columns)
    preconditioner = _SupportPreconditioner(blocks)
    objective = SupportObjective(
        data_fit.columns(columns), smooth, preconditioner=preconditioner
    )
    return objective, columns


def solve_on_support(
    regularizer: ElasticNetRegularizer,
    solution: SparseSolution,
    target: Array,
    is_exact: bool,
) -> Array:
    """Multiply by the inverse of each model's last Hessian, on its support.

    Only where the solution `is_exact` do its signs lie in a singular block's range. Any
    other needs the pseudo-inverse.
    """
    blocks = []
    for model, support, hessian, free, ridge in _free_blocks(regularizer, solution):
        if hessian.is_direct and not is_exact:
            blocks.append((model, support, hessian.preconditioner(free, ridge)[0]))
        else:
            blocks.append((model, support, hessian.inverse(free, ridge)))
    return _SupportPreconditioner(blocks).solve(target)

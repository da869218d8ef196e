"""From the logarithms of the penalties to each coefficient's penalty."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from skbilevel.linear.data_fit import DataFit
from skbilevel.linear.design import Design
from skbilevel.linear.objective import Objective
from skbilevel.linear.proximal.solver import solve_elastic_net
from skbilevel.linear.reduction import MergedDesign, merge_copies
from skbilevel.linear.regularizers import ElasticNetRegularizer, L2Regularizer
from skbilevel.optim.adaptive import Geometry
from skbilevel.optim.arrays import Array


class InnerFit(NamedTuple):
    """The coefficients of some models, and how their solve went."""

    coef: Array
    n_iter: int
    converged: bool
    geometry: Geometry


@dataclass(frozen=True, eq=False)
class PenaltyMap:
    """Gives each coefficient the penalty ``shares * exp(x[index])``.

    Both arrays have a row for each column of the design, and either one column for
    all outputs or one for each.
    """

    index: Array
    shares: Array

    #: Whether the coefficients, and so the criterion, have kinks as functions of x.
    has_kinks: ClassVar[bool] = False

    @classmethod
    def uniform(cls, n_columns: int) -> PenaltyMap:
        """Return the map that gives all columns one penalty."""
        return cls(np.zeros((n_columns, 1), np.intp), np.ones((n_columns, 1)))

    @classmethod
    def of_widths(cls, widths: list[int]) -> PenaltyMap:
        """Return the map of groups in a row, and then a free intercept."""
        index = np.append(np.repeat(np.arange(len(widths)), widths), 0)
        return cls(index[:, None], np.append(np.ones(sum(widths)), 0)[:, None])

    def for_columns(self, columns: Array) -> PenaltyMap:
        """Return the map of some of the columns."""
        return PenaltyMap(self.index[columns], self.shares[columns])

    def for_one_output(self) -> PenaltyMap:
        """Return the map of a model that has only the first output."""
        return PenaltyMap(self.index[:, :1], self.shares[:, :1])

    def tied(self, centre: Array | float) -> PenaltyMap:
        """Return the map in which one variable adds to each group's `centre`."""
        shares = self.penalty(centre) if isinstance(centre, np.ndarray) else self.shares
        return replace(self, index=np.zeros_like(self.index), shares=shares)

    def penalty(self, x: Array) -> Array:
        """Return each coefficient's penalty."""
        penalty: Array = self.shares * np.exp(x)[self.index]
        return penalty

    def regularizer(self, x: Array) -> L2Regularizer:
        """Return the penalty term at x."""
        return L2Regularizer(self.penalty(x), self.index, len(x))

    def fit(
        self,
        data_fit: DataFit,
        x: Array,
        start: Array,
        tol: float,
        max_iter: int,
        geometry: Geometry | None = None,
    ) -> InnerFit:
        """Minimise the data fit plus the penalty at x, by the solver that suits it."""
        objective = Objective(data_fit, self.regularizer(x))
        found = objective.fit(start, tol, max_iter, geometry)
        return InnerFit(found.point.y, found.n_iter, found.converged, found.geometry)


@dataclass(frozen=True, eq=False)
class LinearMap(PenaltyMap):
    """Moves the groups' log penalties by ``jacobian @ x``."""

    jacobian: Array

    def penalty(self, x: Array) -> Array:
        return super().penalty(self.jacobian @ x)

    def regularizer(self, x: Array) -> L2Regularizer:
        size = len(self.jacobian)
        return L2Regularizer(self.penalty(x), self.index, size, self.jacobian)


@dataclass(frozen=True, eq=False)
class ElasticNetMap(PenaltyMap):
    """Splits each coefficient's penalty into an L1 and an L2 part.

    With no `l1_ratio`, a block of the upper variable sets it.
    """

    l1_ratio: float | None
    #: Marks the columns whose coefficients may not be negative.
    is_positive: Array
    #: The factors of the two parts. Their units differ, so a search balances them.
    units: tuple[float, float] = (1.0, 1.0)
    #: How many equal columns share each coefficient, which divides its L2 penalty.
    n_copies: Array | float = 1.0

    has_kinks: ClassVar[bool] = True

    def merged(self, design: Design) -> tuple[MergedDesign, ElasticNetMap] | None:
        """Return a design without copies of columns, and its map, if that pays."""
        labels = np.hstack([self.index, self.shares])
        if (own := merge_copies(design, labels, bool(self.is_positive.any()))) is None:
            return None
        kept = own.sources
        return own, replace(
            self,
            index=self.index[kept],
            shares=self.shares[kept],
            is_positive=self.is_positive[kept],
            n_copies=own.n_merged[:, None],
        )

    def fit(
        self,
        data_fit: DataFit,
        x: Array,
        start: Array,
        tol: float,
        max_iter: int,
        geometry: Geometry | None = None,
    ) -> InnerFit:
        regularizer = self.elastic_net(x)
        found = solve_elastic_net(
            data_fit, regularizer, start, tol, max_iter, Counter()
        )
        return InnerFit(found.coef, found.n_iter, found.converged, Geometry())

    def elastic_net(self, x: Array) -> ElasticNetRegularizer:
        """Return the penalty term at x."""
        penalty, ratio = self.penalty(x), self.l1_ratio
        assert ratio is not None, "the blocks have been applied"
        l1, l2 = ratio * self.units[0] * penalty, (1 - ratio) * self.units[1] * penalty
        ridge = L2Regularizer(l2 / self.n_copies, self.index, len(x))
        return ElasticNetRegularizer(l1, ridge, self.is_positive)

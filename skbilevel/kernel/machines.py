"""How the rows of a kernel matrix take part in one support vector machine, or in many.

Dual coefficients, margins and their gradients all have a row for each row of the
matrix, and a column for each machine that this row is in.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from skbilevel.optim.arrays import Array


class Members(NamedTuple):
    """The entries of such an array that belong to one machine, and their signs."""

    places: Array
    columns: Array
    signs: Array


class Machines(ABC):
    """The methods take the numbers of the rows that their arrays stand for."""

    @abstractmethod
    def margins(self, block: Array, rows: Array, support: Array, coef: Array) -> Array:
        """Apply the coefficients of `support` to a block of the kernel matrix.

        The map is symmetric, so it also takes a gradient in the margins back.
        """

    @abstractmethod
    def weights(self, rows: Array, left: Array, support: Array, coef: Array) -> Array:
        """Return the gradient of ``sum(left * margins)`` in that block."""

    @abstractmethod
    def members(self, rows: Array, is_in: Array) -> Iterator[Members]:
        """Yield each machine's entries, among those that `is_in` marks."""


@dataclass(frozen=True, eq=False)
class OneMachine(Machines):
    """That of a regression, whose signs are all 1, or of two classes."""

    signs: Array

    def margins(self, block: Array, rows: Array, support: Array, coef: Array) -> Array:
        signed = block @ (self.signs[support, None] * coef)
        return np.asarray(self.signs[rows, None] * signed)

    def weights(self, rows: Array, left: Array, support: Array, coef: Array) -> Array:
        return np.outer(self.signs[rows] * left[:, 0], self.signs[support] * coef[:, 0])

    def members(self, rows: Array, is_in: Array) -> Iterator[Members]:
        places, columns = np.nonzero(is_in)
        yield Members(places, columns, self.signs[rows[places]])


@dataclass(frozen=True, eq=False)
class OneVersusOne(Machines):
    """A machine for each pair of classes.

    Column k of a row is for the machine of its own class against class k, and its
    margin is positive if its own class wins. The column of its own class is zero. So no
    array grows with the number of pairs.
    """

    codes: Array
    n_classes: int

    def margins(self, block: Array, rows: Array, support: Array, coef: Array) -> Array:
        own, others = self.codes[rows], self.codes[support]
        is_in_class = np.eye(self.n_classes)[others]
        in_favour = (block * (own[:, None] == others)) @ coef
        return np.asarray(in_favour - (block * coef.T[own]) @ is_in_class)

    def weights(self, rows: Array, left: Array, support: Array, coef: Array) -> Array:
        own, others = self.codes[rows], self.codes[support]
        weights = left @ coef.T
        weights *= own[:, None] == others
        weights -= left[:, others] * coef.T[own]
        return np.asarray(weights)

    def members(self, rows: Array, is_in: Array) -> Iterator[Members]:
        places, columns = np.nonzero(is_in)
        own = self.codes[rows[places]]
        pairs = np.minimum(own, columns) * self.n_classes + np.maximum(own, columns)
        order = np.argsort(pairs, kind="stable")
        entries = places[order], columns[order], np.sign(columns - own)[order]
        ends = np.searchsorted(pairs[order], np.arange(self.n_classes**2 + 1)).tolist()
        for first, second in combinations(range(self.n_classes), 2):
            number = first * self.n_classes + second
            span = slice(ends[number], ends[number + 1])
            yield Members(*(each[span] for each in entries))

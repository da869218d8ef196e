"""The fitted maps from a column to its part of the design. Stored models name them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy.interpolate import BSpline

from skbilevel.additive.columns import NO_LEVEL
from skbilevel.additive.splines import DEGREE, fit_curve, fit_cycle
from skbilevel.optim.arrays import Array

# A line goes on for this share of the training range beyond each end. Some test rows
# always lie a little outside, but a wild value must not give a wild prediction.
_LINE_MARGIN = 0.25


class Block(NamedTuple):
    """Some columns of the design.

    With `codes`, they are one copy of the columns of `values` for each level, and a
    row is zero in all but its own level's.
    """

    values: Array
    codes: Array | None = None


class Basis(Protocol):
    """Makes columns from numbers, or from the codes of levels, by input position."""

    @property
    def names(self) -> list[str]:
        """A suffix for the name of each column."""

    def __call__(self, inputs: Mapping[int, Array]) -> Block:
        """Return the columns."""


@dataclass(frozen=True, eq=False)
class Range:
    """The training values of a numeric column, from 0 for the least to 1."""

    position: int
    low: float
    high: float

    def unit(self, values: Array, margin: float = 0.0) -> Array:
        """Rescale and clip values. Halving them first rules out an overflow."""
        low, half = self.low / 2, self.high / 2 - self.low / 2
        shifted = (values / 2 - low).clip(-margin * half, (1 + margin) * half)
        return np.asarray(shifted / half)


def _zero_if_missing(columns: Array, values: Array) -> Block:
    """Give a missing value the mean of the training rows."""
    if (is_missing := np.isnan(values)).any():
        columns[is_missing] = 0.0
    return Block(columns)


@dataclass(frozen=True, eq=False)
class Line:
    """The standardised column."""

    range: Range
    mean: float
    deviation: float

    @classmethod
    def fit(cls, span: Range, units: Array, shares: Array) -> Line:
        """Fit distinct values, given in the units of `span`, with their shares."""
        mean = float(shares @ units)
        return cls(span, mean, float(np.sqrt(shares @ np.square(units - mean))))

    @property
    def names(self) -> list[str]:
        return ["linear"]

    def __call__(self, inputs: Mapping[int, Array]) -> Block:
        units = self.range.unit(inputs[self.range.position], _LINE_MARGIN)
        return _zero_if_missing(((units - self.mean) / self.deviation)[:, None], units)


@dataclass(frozen=True, eq=False)
class Curve:
    """Cubic splines, which are constant beyond the training range."""

    range: Range
    knots: Array
    coefs: Array

    @classmethod
    def fit(cls, span: Range, units: Array, shares: Array, n_basis: int) -> Curve:
        """Fit distinct values, given in the units of `span`, with their shares."""
        return cls(span, *fit_curve(units, shares, n_basis))

    @property
    def names(self) -> list[str]:
        return [f"curve{number}" for number in range(self.coefs.shape[1])]

    def __call__(self, inputs: Mapping[int, Array]) -> Block:
        units = self.range.unit(inputs[self.range.position])
        spline = BSpline.construct_fast(self.knots, self.coefs, DEGREE)
        return _zero_if_missing(spline(units), units)


@dataclass(frozen=True, eq=False)
class Cycle:
    """Periodic cubic splines."""

    position: int
    #: A value at which a period begins, and its length.
    origin: float
    period: float
    knots: Array
    coefs: Array

    @classmethod
    def fit(
        cls,
        position: int,
        origin: float,
        period: float,
        values: Array,
        shares: Array,
        n_basis: int,
    ) -> Cycle | None:
        """Fit distinct values with their shares, unless they all have one phase."""
        # Rounding must not pass for a difference of phase.
        phases = np.round((values - origin) % period / period, 9) % 1
        phases, places = np.unique(phases, return_inverse=True)
        if len(phases) < 2:
            return None
        fitted = fit_cycle(phases, np.bincount(places, shares), n_basis)
        return cls(position, origin, period, *fitted)

    @property
    def names(self) -> list[str]:
        return [f"cycle{number}" for number in range(self.coefs.shape[1])]

    def __call__(self, inputs: Mapping[int, Array]) -> Block:
        with np.errstate(invalid="ignore"):  # an infinity has no phase
            phases = (inputs[self.position] - self.origin) % self.period / self.period
        spline = BSpline.construct_fast(self.knots, self.coefs, DEGREE)
        return _zero_if_missing(spline(phases), phases)


@dataclass(frozen=True, eq=False)
class Missing:
    """Marks the rows that lack a number."""

    position: int

    @property
    def names(self) -> list[str]:
        return ["missing"]

    def __call__(self, inputs: Mapping[int, Array]) -> Block:
        return Block(np.isnan(inputs[self.position])[:, None].astype(np.float64))


@dataclass(frozen=True, eq=False)
class Levels:
    """A column for each level. Other levels get none, and so the prior's mean."""

    position: int
    #: The levels' labels, with None for the missing values.
    labels: list[str | None]

    @property
    def names(self) -> list[str]:
        return ["missing" if label is None else label for label in self.labels]

    def __call__(self, inputs: Mapping[int, Array]) -> Block:
        codes = inputs[self.position]
        return Block(np.ones((len(codes), 1)), codes)


@dataclass(frozen=True, eq=False)
class Product:
    """The products of two bases' columns. If only one has levels, it is the first."""

    first: Basis
    second: Basis

    @property
    def names(self) -> list[str]:
        return [f"{a}_{b}" for a in self.first.names for b in self.second.names]

    def __call__(self, inputs: Mapping[int, Array]) -> Block:
        (left, codes), (right, others) = self.first(inputs), self.second(inputs)
        if codes is not None and others is not None:
            both = codes * len(self.second.names) + others
            codes = np.where(np.minimum(codes, others) == NO_LEVEL, NO_LEVEL, both)
        return Block((left[:, :, None] * right[:, None]).reshape(len(left), -1), codes)

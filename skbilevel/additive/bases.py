"""The fitted maps from a column to its part of the design. Stored models name them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from scipy.interpolate import BSpline

from skbilevel.additive.splines import DEGREE, fit_curve, fit_cycle
from skbilevel.optim.arrays import Array
from skbilevel.tables.column import NO_LEVEL

# A line goes on for this share of the training range beyond each end. Some test rows
# always lie a little outside, but a wild value must not give a wild prediction.
_LINE_MARGIN = 0.25
#: A number is the same if it has been through float32, or written with its digits.
SAME = 1e-6

#: The numbers of each column by its position, and the codes of each set of levels.
Inputs: TypeAlias = Mapping["int | Levels", Array]


class Sample(NamedTuple):
    """The distinct values of a column in rising order, with their shares of weight."""

    values: Array
    shares: Array


class Block(NamedTuple):
    """Some columns of the design.

    With `codes`, they are one copy of the columns of `values` for each level, and a
    row is zero in all but its own level's.
    """

    values: Array
    codes: Array | None = None


class Basis(Protocol):
    """Makes columns from numbers, or from the codes of levels."""

    @property
    def names(self) -> list[str]:
        """A suffix for the name of each column."""

    def __call__(self, inputs: Inputs) -> Block:
        """Return the columns."""


@dataclass(frozen=True, eq=False)
class Range:
    """The training values of a numeric column, from 0 for the least to 1."""

    position: int
    low: float
    high: float
    #: Far-off values that count as missing.
    sentinels: tuple[float, ...] = ()

    def unit(self, values: Array, margin: float = 0.0) -> Array:
        """Rescale and clip values. Halving them first rules out an overflow."""
        values = without(self.sentinels, values)
        low, half = self.low / 2, self.high / 2 - self.low / 2
        shifted = (values / 2 - low).clip(-margin * half, (1 + margin) * half)
        return np.asarray(shifted / half)


def without(sentinels: tuple[float, ...], values: Array) -> Array:
    """Return the values, with NaN in place of the sentinels."""
    for sentinel in sentinels:
        values = np.where(np.isclose(values, sentinel, SAME, 0), np.nan, values)
    return values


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
    #: How far it goes on beyond each end, as a share of the training range.
    margin: float = _LINE_MARGIN

    @classmethod
    def fit(cls, span: Range, units: Array, shares: Array) -> Line:
        """Fit distinct values, given in the units of `span`, with their shares."""
        mean = float(shares @ units)
        return cls(span, mean, float(np.sqrt(shares @ np.square(units - mean))))

    @property
    def names(self) -> list[str]:
        return ["linear"]

    def __call__(self, inputs: Inputs) -> Block:
        units = self.range.unit(inputs[self.range.position], self.margin)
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

    def __call__(self, inputs: Inputs) -> Block:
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
    sentinels: tuple[float, ...] = ()
    #: The middle of the phases that the rows sample, and how far those reach from it.
    #: Beyond that the curve is constant.
    middle: float = 0.5
    reach: float = 0.5

    @classmethod
    def fit(
        cls, span: Range, origin: float, period: float, sample: Sample, n_basis: int
    ) -> Cycle | None:
        """Fit a column's values, unless they all have one phase."""
        # Rounding must not pass for a difference of phase.
        phases = np.round((sample.values - origin) % period / period, 9) % 1
        phases, places = np.unique(phases, return_inverse=True)
        if len(phases) < 2:
            return None
        fitted = fit_cycle(phases, np.bincount(places, sample.shares), n_basis)
        cycle = cls(span.position, origin, period, *fitted, span.sentinels)
        gaps = np.diff(phases, prepend=phases[-1] - 1)
        if (reach := float(1 - gaps.max()) / 2) >= 0.25:  # half of the period, or more
            return cycle
        return replace(cycle, middle=float(phases[gaps.argmax()]) + reach, reach=reach)

    @property
    def names(self) -> list[str]:
        return [f"cycle{number}" for number in range(self.coefs.shape[1])]

    def __call__(self, inputs: Inputs) -> Block:
        values = without(self.sentinels, inputs[self.position])
        with np.errstate(invalid="ignore"):  # an infinity has no phase
            phases = (values - self.origin) % self.period / self.period
        if self.reach < 0.5:
            turns = (phases - self.middle + 0.5) % 1 - 0.5
            phases = (self.middle + turns.clip(-self.reach, self.reach)) % 1
        spline = BSpline.construct_fast(self.knots, self.coefs, DEGREE)
        return _zero_if_missing(spline(phases), phases)


@dataclass(frozen=True, eq=False)
class Missing:
    """Marks the rows that lack a number."""

    position: int

    @property
    def names(self) -> list[str]:
        return ["missing"]

    def __call__(self, inputs: Inputs) -> Block:
        return Block(np.isnan(inputs[self.position])[:, None].astype(np.float64))


@dataclass(frozen=True, eq=False)
class Levels:
    """A column for each level. Other levels get none, and so the prior's mean."""

    position: int
    #: The levels' labels, with None for the missing values.
    labels: list[str | None]
    #: The value of a row in its own level's column.
    height: float = 1.0

    @property
    def names(self) -> list[str]:
        return ["missing" if label is None else label for label in self.labels]

    def __call__(self, inputs: Inputs) -> Block:
        codes = inputs[self]
        return Block(np.full((len(codes), 1), self.height), codes)


@dataclass(frozen=True, eq=False)
class Values:
    """A column for each of a few numbers, of which one may be NaN."""

    position: int
    values: Array
    names: list[str]

    def __call__(self, inputs: Inputs) -> Block:
        numbers = inputs[self.position]
        codes = np.full(len(numbers), NO_LEVEL)
        for tolerance in (SAME, 0):  # an exact match has the last word
            for code, value in enumerate(self.values):
                codes[np.isclose(numbers, value, tolerance, 0, equal_nan=True)] = code
        return Block(np.ones((len(codes), 1)), codes)


@dataclass(frozen=True, eq=False)
class Joined:
    """The columns of a curve or a line, and then those of its missing values."""

    first: Basis
    second: Basis

    @property
    def names(self) -> list[str]:
        return self.first.names + self.second.names

    def __call__(self, inputs: Inputs) -> Block:
        flags, codes = self.second(inputs)
        if codes is not None:
            flags = codes[:, None] == np.arange(len(self.second.names))
        return Block(np.hstack([self.first(inputs).values, flags]))


@dataclass(frozen=True, eq=False)
class Combinations:
    """A column for each combination of two columns' levels that `fit` saw."""

    first: Basis
    second: Basis
    #: Their places among the columns of a `Product`, in rising order.
    seen: Array

    @property
    def names(self) -> list[str]:
        left, right = self.first.names, self.second.names
        places = (divmod(place, len(right)) for place in self.seen.tolist())
        return [f"{left[i]}_{right[j]}" for i, j in places]

    def __call__(self, inputs: Inputs) -> Block:
        values, both = Product(self.first, self.second)(inputs)
        assert both is not None, "both have levels"
        codes = np.searchsorted(self.seen, both).clip(max=len(self.seen) - 1)
        return Block(values, np.where(self.seen[codes] == both, codes, NO_LEVEL))


@dataclass(frozen=True, eq=False)
class Product:
    """The products of two bases' columns. If only one has levels, it is the first."""

    first: Basis
    second: Basis

    @property
    def names(self) -> list[str]:
        return [f"{a}_{b}" for a in self.first.names for b in self.second.names]

    def __call__(self, inputs: Inputs) -> Block:
        (left, codes), (right, others) = self.first(inputs), self.second(inputs)
        if codes is not None and others is not None:
            both = codes * len(self.second.names) + others
            codes = np.where(np.minimum(codes, others) == NO_LEVEL, NO_LEVEL, both)
        return Block((left[:, :, None] * right[:, None]).reshape(len(left), -1), codes)


def width(basis: Basis) -> int:
    """Return the number of columns, without writing out the names of a pair's."""
    if isinstance(basis, Product):
        return width(basis.first) * width(basis.second)
    return len(basis.seen if isinstance(basis, Combinations) else basis.names)


def factors(basis: Basis) -> Iterator[Basis]:
    """Yield the bases of one column each, of which a basis is made."""
    if isinstance(basis, Product | Combinations | Joined):
        yield from (*factors(basis.first), *factors(basis.second))
    else:
        yield basis

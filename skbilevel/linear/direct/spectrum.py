"""Ridge regression in closed form, under every multiple of a penalty.

One factorisation makes the Gram matrix and the penalty diagonal together. At a multiple
t, a target's coordinates in that basis are then divided by ``data + t * penalty``.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import linalg

from skbilevel.linear.design import Design
from skbilevel.linear.factors import Factors
from skbilevel.linear.woodbury import RowGram
from skbilevel.optim.arrays import EPS, Array

#: The longest side of a matrix that is factorised. One of this side takes 512 MiB.
MAX_DIRECT_SIDE = 8192
# A factorisation serves log penalties within this distance of its own, where it still
# has eight digits.
_LOG_REACH = 17.0
_LEAST = math.exp(-_LOG_REACH)
# An eigenvalue below this share of the greatest is rounding.
_ROUNDING = 1e-13
# Collinear columns raise that share. Those without a penalty leave the others' alone.
_MAX_INFLATION = 1e4
# Rows are taken in blocks of this many values, but no fewer rows than this.
_BLOCK = 2**17
_MIN_HEIGHT = 256
# The rows' coordinates are kept if they take no more than X or 128 MiB do.
_MAX_KEPT = 2**24
#: The arrays of this many targets stay in cache, and their products still run fast.
TARGETS_PER_BLOCK = 192
_ALL = slice(None)


class Spectrum(ABC):
    """A basis in which the fits to some weighted rows are a division.

    With U the rows' coordinates times the roots of their weights, the matrix that gives
    the weighted residuals is ``identity_share * I + U @ diag(filters) @ U.T``.
    """

    identity_share: float
    #: The two diagonals, each of shape (rank, 1).
    data: Array
    penalty: Array
    #: How far below and above its own the log penalties that it serves can be.
    reach = (0.0, 0.0)
    #: An entry of `data` below this is rounding.
    rounding: float

    def __init__(
        self, design: Design, weights: Array, target: Array, penalty: Array
    ) -> None:
        self.design, self.weights, self.target = design, weights, target
        # A free intercept takes up the means, which could otherwise cost digits.
        self._has_means = design.intercept and not penalty[-1]
        self._means = self._has_means * (target @ weights / weights.sum())[:, None]

    def weighted_target(self, rows: slice, targets: Array | slice) -> Array:
        """Return the targets, less any means, times the roots of the weights."""
        centred: Array = self.target[targets, rows] - self._means[targets]
        centred *= np.sqrt(self.weights[rows])
        return centred

    @property
    @abstractmethod
    def projections(self) -> Array:
        """The targets' coordinates, of shape (rank, n_targets)."""

    @abstractmethod
    def coef(self, coordinates: Array) -> Array:
        """Return the coefficients of filtered coordinates, less the `offsets`."""

    @abstractmethod
    def blocks(self) -> Iterator[tuple[slice, Array]]:
        """Yield blocks of rows, with their part of U."""

    @abstractmethod
    def filters(self, multiples: Array) -> tuple[Array, Array]:
        """Return the factors for the residuals, and their slopes in the log penalty."""

    def serves(self, log_multiples: Array | float) -> Array | bool:
        """Mark the multiples of the penalty that are within its reach."""
        return (self.reach[0] <= log_multiples) & (log_multiples <= self.reach[1])

    def shrink(self, multiples: Array) -> Array:
        """Return the factors for the coefficients, a column for each multiple."""
        total: Array = self.penalty * multiples
        total += self.data
        return np.asarray(np.reciprocal(total, out=total))

    def fit(self, multiples: Array, targets: Array | slice = slice(None)) -> Array:
        """Return some targets' coefficients, under one multiple or one for each."""
        coef = self.coef(self.shrink(multiples) * self.projections[:, targets])
        return coef + self.offsets[:, targets]

    @cached_property
    def offsets(self) -> Array:
        """The coefficients that no multiple of the penalty changes."""
        offsets = np.zeros((self.design.n_columns, len(self.target)))
        offsets[-1] = self._means[:, 0]
        return offsets

    def _slices(self) -> Iterator[slice]:
        height = max(_BLOCK // max(len(self.data), len(self.target)), _MIN_HEIGHT)
        return (slice(top, top + height) for top in range(0, len(self.weights), height))


class _Primal(Spectrum):
    """From the Gram matrix of the columns.

    The basis comes from a Cholesky factor, so the columns' units cost no digits.
    """

    identity_share = 1.0

    def __init__(
        self,
        design: Design,
        weights: Array,
        target: Array,
        penalty: Array,
        rotate: bool,
    ) -> None:
        super().__init__(design, weights, target, penalty)
        used = np.flatnonzero(weights)
        gram = design.gram(used, weights[used])
        factors = Factors(gram, penalty, invert=True)
        self._basis = factors.inverse_root
        self.rounding = _ROUNDING * min(factors.inflation, _MAX_INFLATION)
        shares = np.zeros(len(penalty))
        if rotate:
            rooted = self._basis * np.sqrt(penalty)[:, None]
            shares, rotation = np.linalg.eigh(rooted.T @ rooted)
            shares[: (n_free := np.count_nonzero(penalty == 0))] = 0.0
            # A diagonal entry has digits for every multiple, unless it is nearly 0.
            least = 1 - shares[-1], shares[n_free:].min(initial=1)
            below, above = (_LOG_REACH if each < _LEAST else math.inf for each in least)
            self.reach = -below, above
            self._basis = self._basis @ rotation
        self.penalty = shares.clip(0, 1)[:, None]
        self.data = 1 - self.penalty

    @cached_property
    def projections(self) -> Array:
        parts = []
        for top in range(0, len(self.target), TARGETS_PER_BLOCK):
            targets = slice(top, top + TARGETS_PER_BLOCK)
            weighted = self.target[targets] - self._means[targets]
            weighted *= self.weights
            parts.append(self._basis.T @ self.design.pull_back(weighted[None])[0])
        return np.concatenate(parts, axis=1)

    def coef(self, coordinates: Array) -> Array:
        return np.asarray(self._basis @ coordinates)

    def blocks(self) -> Iterator[tuple[slice, Array]]:
        if len(self.weights) * len(self.data) <= max(self.design.size, _MAX_KEPT):
            return iter(self._kept)
        return self._compute_blocks()

    @cached_property
    def _kept(self) -> list[tuple[slice, Array]]:
        return list(self._compute_blocks())

    def _compute_blocks(self) -> Iterator[tuple[slice, Array]]:
        columns = np.arange(self.design.n_columns)
        for rows in self._slices():
            block = self.design.block(rows, columns) @ self._basis
            block *= np.sqrt(self.weights[rows, None])
            yield rows, block

    def filters(self, multiples: Array) -> tuple[Array, Array]:
        inverse = self.shrink(multiples)
        return -inverse, self.penalty * multiples * inverse * inverse


class _Dual(Spectrum):
    """From the inner products of the rows.

    The residuals are no difference here, so they keep their digits however small.
    """

    identity_share = 0.0

    def __init__(
        self,
        design: Design,
        weights: Array,
        target: Array,
        penalty: Array,
        rotate: bool,
    ) -> None:
        super().__init__(design, weights, target, penalty)
        n_rows, roots = len(weights), np.sqrt(weights)[:, None]
        row_gram = RowGram.of(design, weights, penalty, _LEAST if rotate else 1.0)
        # A column that is kept apart has its penalty as one more row, with a target 0.
        own, columns = (
            np.sqrt(penalty[row_gram.apart]),
            roots * row_gram.columns_apart(),
        )
        apart = np.vstack([columns, np.diag(own)[own > 0]])
        matrix = np.pad(roots * row_gram.matrix() * roots.T, (0, len(apart) - n_rows))
        inverse, span = _pseudo_inverse_and_span(apart)
        values, basis = _eigh_beside(matrix, span)
        self._row_gram, self._roots, self._basis = row_gram, roots, basis[:n_rows]
        self._inverse, self._of_apart = inverse[:, :n_rows], -inverse @ matrix @ basis
        # The residual of such a row tells that column's whole coefficient.
        self._of_apart[own > 0] = -basis[n_rows:] / own[own > 0, None]
        self._inverse[own > 0] = 0.0
        # A combination of rows that is zero has no coefficients, but for rounding.
        self.rounding = _ROUNDING * values.max(initial=0)
        self._is_null = values[:, None] <= EPS * values.max(initial=0)
        self.data = np.where(self._is_null, 0.0, values[:, None])
        self.penalty = np.ones_like(self.data)
        if rotate and not own.any():
            self.reach = -_LOG_REACH, math.inf

    @cached_property
    def projections(self) -> Array:
        return np.asarray((self.weighted_target(_ALL, _ALL) @ self._basis).T)

    @cached_property
    def offsets(self) -> Array:
        offsets = np.zeros((self.design.n_columns, len(self.target)))
        offsets[self._row_gram.apart] = (
            self._inverse @ self.weighted_target(_ALL, _ALL).T
        )
        offsets[-1] += self._means[:, 0]
        return offsets

    def coef(self, coordinates: Array) -> Array:
        dual = self._basis @ (coordinates * ~self._is_null)
        coef = self._row_gram.coef(self._roots * dual)
        coef[self._row_gram.apart] = self._of_apart @ coordinates
        return coef

    def blocks(self) -> Iterator[tuple[slice, Array]]:
        return ((rows, self._basis[rows]) for rows in self._slices())

    def filters(self, multiples: Array) -> tuple[Array, Array]:
        inverse = self.shrink(multiples)
        share = multiples * inverse
        return share, share * self.data * inverse


def _pseudo_inverse_and_span(columns: Array) -> tuple[Array, Array]:
    """Return those of some columns; the second as an orthonormal basis."""
    if not columns.size:
        return columns.T, columns
    norms = np.linalg.norm(columns, axis=0)
    norms[norms == 0] = 1.0
    left, values, right = np.linalg.svd(columns / norms, full_matrices=False)
    rank = np.count_nonzero(values > _ROUNDING)
    inverse = (right[:rank] / norms).T / values[:rank] @ left[:, :rank].T
    return inverse, left[:, :rank]


def _eigh_beside(row_gram: Array, span: Array) -> tuple[Array, Array]:
    """Diagonalise the rows' Gram matrix on what is orthogonal to `span`."""
    # The projection gives that span a negative eigenvalue, which sets it apart.
    mixed, shift = row_gram @ span, row_gram.diagonal().mean() or 1.0
    mixed -= span @ (span.T @ mixed - shift * np.eye(span.shape[1])) / 2
    projected = row_gram - np.hstack([mixed, span]) @ np.hstack([span, mixed]).T
    values, basis = linalg.eigh(
        projected, driver="evd", overwrite_a=True, check_finite=False
    )
    return values[span.shape[1] :], np.ascontiguousarray(basis[:, span.shape[1] :])


def factorize(
    design: Design, weights: Array, target: Array, penalty: Array, *, rotate: bool
) -> Spectrum:
    """Return the spectrum under each column's `penalty`.

    Without `rotate` it is cheaper, and serves no other multiple than 1.
    """
    used = np.flatnonzero(weights)
    if design.n_columns < len(used):
        return _Primal(design, weights, target, penalty, rotate)
    if len(used) < len(weights):
        design, weights, target = design.rows(used), weights[used], target[:, used]
    return _Dual(design, weights, target, penalty, rotate)


@dataclass(frozen=True, eq=False)
class RidgePath:
    """The fits under ``shares * exp(x)``, from as few factorisations as will do."""

    design: Design
    weights: Array
    target: Array
    shares: Array
    _spectra: dict[float, Spectrum] = field(default_factory=dict, init=False)

    def cover(self, x: Array) -> Iterator[tuple[Array | slice, Spectrum, Array]]:
        """Yield some entries of x, a spectrum that serves them, and their multiples."""
        if len(x) == 1 or not np.ptp(x):
            origin, spectrum = self._near(float(x[0]))
            yield _ALL, spectrum, np.exp(x[:1] - origin)
            return
        is_left = np.ones(len(x), dtype=bool)
        while is_left.any():
            origin, spectrum = self._near(float(x[is_left.argmax()]))
            is_served = is_left & spectrum.serves(x - origin)
            entries = _ALL if is_served.all() else np.flatnonzero(is_served)
            yield entries, spectrum, np.exp(x[entries] - origin)
            is_left &= ~is_served

    def fit(self, x: Array) -> Array:
        """Return the coefficients, under one log penalty or one for each target."""
        coef = np.empty((self.design.n_columns, len(self.target)))
        for targets, spectrum, multiples in self.cover(x):
            coef[:, targets] = spectrum.fit(multiples, targets)
        return coef

    def span(self, x: float) -> tuple[float, float]:
        """Return the least and the greatest log penalty that halves a coordinate."""
        origin, spectrum = self._near(x)
        data, penalty = spectrum.data, spectrum.penalty
        acts = (data > spectrum.rounding) & (penalty > _ROUNDING)
        logs = origin + np.log(data[acts] / penalty[acts]) if acts.any() else [x]
        return float(np.min(logs)), float(np.max(logs))

    def reach(self, x: float) -> tuple[float, float]:
        """Return the log penalties between which the factorisation for x serves."""
        origin, spectrum = self._near(x)
        return origin + spectrum.reach[0], origin + spectrum.reach[1]

    def _near(self, x: float) -> tuple[float, Spectrum]:
        for origin, spectrum in self._spectra.items():
            if spectrum.serves(x - origin):
                return origin, spectrum
        rows = self.design, self.weights, self.target
        spectrum = factorize(*rows, self.shares * math.exp(x), rotate=True)
        if any(spectrum.reach):
            self._spectra[x] = spectrum
        return x, spectrum

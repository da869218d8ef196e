"""The sharded design matrix.

The client cannot hold a number for each of a billion rows. So it sees *strata*: sets
of rows that it always treats alike, such as the rows of one class in one fold. A
stratum's weight is shared among its rows in proportion to their own weights. The layers
above take strata for rows, and work unchanged. To tune the rows' weights, each row is a
stratum.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from skbilevel.linear.design import MAX_SIDE, Design, make_design
from skbilevel.optim.arrays import Array, Matrix
from skbilevel.sharded.cluster import Cluster, Future

# A float64 value and its int32 column.
_BYTES_PER_NONZERO = 12


@dataclass(eq=False)
class Chunk:
    """Some rows, on a worker."""

    X: Matrix
    target: Array
    weights: Array
    #: Each row's position among the strata of this chunk.
    places: Array
    _design: Design | None = field(default=None, repr=False)

    def __sizeof__(self) -> int:  # it tells the scheduler to bring the work here
        each = _BYTES_PER_NONZERO if sparse.issparse(self.X) else self.X.itemsize
        stored = each * self.X.size
        return int(stored + self.target.nbytes + 2 * self.weights.nbytes)

    def design(self, intercept: bool, offset: Array) -> Design:
        """Return the rows as a design, which is kept for the next task."""
        design = self._design
        if design is None or not np.array_equal(design.offset, offset):
            design = self._design = make_design(self.X, intercept, offset)
        return design

    def by_row(self, factors: Array) -> Array:
        """Return the rows' weights, given each stratum's factor on the last axis."""
        return np.asarray(np.take(factors, self.places, axis=-1) * self.weights)


@dataclass(frozen=True, eq=False)
class Shards:
    """What the client knows of a matrix whose rows are in chunks."""

    cluster: Cluster
    chunks: list[Future]
    #: The numbers of each chunk's strata.
    strata: list[Array]
    #: Each stratum's summed weight, and its number of rows.
    totals: Array
    counts: Array
    shape: tuple[int, int]
    size: int
    dtype: np.dtype[np.floating]
    #: The least and the greatest target of each output, in two columns.
    extremes: Array
    #: The outputs that are in use.
    outputs: slice = field(default_factory=lambda: slice(None))

    def above(self, other: Shards) -> Shards:
        """Return these rows followed by others."""
        return replace(
            self,
            chunks=self.chunks + other.chunks,
            strata=self.strata + [len(self.totals) + strata for strata in other.strata],
            totals=np.append(self.totals, other.totals),
            counts=np.append(self.counts, other.counts),
            shape=(self.shape[0] + other.shape[0], self.shape[1]),
            size=self.size + other.size,
        )


class ShardedDesign(Design):
    """Each product is one round trip, and has an entry for each stratum."""

    _X: Shards
    is_local = False

    def _adopt(self, X: Shards) -> Shards:
        return X

    @property
    def counts(self) -> Array | int:
        return self._X.counts

    @property
    def is_narrow(self) -> bool:
        return self.n_columns <= MAX_SIDE

    @property
    def is_short(self) -> bool:
        return False  # the rows' inner products would bring them together

    def on(self, X: Shards) -> Design:
        return ShardedDesign(X, self.intercept, self.offset)

    def rows(self, index: Array | slice) -> Design:
        assert index == slice(None), "strata are only ever taken all together"
        return self

    def for_output(self, output: int) -> Design:
        return self.on(replace(self._X, outputs=slice(output, output + 1)))

    def scatter_weights(self, weights: Array) -> list[Future]:
        """Hand each chunk the factors that turn its rows' weights into `weights`."""
        shards = self._X
        factors = weights / np.where(shards.totals, shards.totals, 1)
        return [shards.cluster.place(factors[..., strata]) for strata in shards.strata]

    def submit(
        self, function: Callable[..., object], *columns: list[Future]
    ) -> list[Future]:
        """Start ``function(design, chunk, *arguments)`` on each chunk."""
        task = partial(_on_chunk, function, self.intercept, self.offset)
        return self._X.cluster.map(task, self._X.chunks, *columns)

    def total(self, function: Callable[..., object], *columns: list[Future]) -> Any:
        """Return the sum of `function` over the chunks."""
        return self._X.cluster.totals([self.submit(function, *columns)])[0]

    def by_row(self, function: Callable[..., Array]) -> Array:
        """Join the chunks' results, which have their rows on the last axis."""
        assert len(self._X.totals) == self.n_rows, "each row is a stratum"
        return np.concatenate(self._X.cluster.gather(self.submit(function)), axis=-1)

    def _multiply(self, slopes: Array) -> Array:
        return self.by_row(partial(_multiply, slopes))

    def _combine(self, rows: Array) -> Array:
        return np.asarray(self.total(_combine, self.scatter_weights(rows)))

    def gram(self, rows: Array, weights: Array) -> Array:
        by_stratum = np.bincount(rows, weights, len(self._X.totals))
        return np.asarray(self.total(_gram, self.scatter_weights(by_stratum)))

    def moment(self, weights: Array, power: int) -> Array:
        return np.asarray(
            self.total(partial(_moment, power), self.scatter_weights(weights))
        )

    def row_gram(self, scales: Array) -> Array:
        raise NotImplementedError("It would bring the rows together.")

    def norms(self, scales: Array) -> Array:
        raise NotImplementedError("Only a RowGram needs them.")


def _on_chunk(
    function: Callable[..., object],
    intercept: bool,
    offset: Array,
    chunk: Chunk,
    *arguments: object,
) -> object:
    return function(chunk.design(intercept, offset), chunk, *arguments)


def _multiply(slopes: Array, design: Design, chunk: Chunk) -> Array:
    return np.asarray(make_design(chunk.X, False).margins(slopes[None])[0])


def _combine(design: Design, chunk: Chunk, factors: Array) -> Array:
    return np.asarray(
        make_design(chunk.X, False).pull_back(chunk.by_row(factors)[None])[0]
    )


def _gram(design: Design, chunk: Chunk, factors: Array) -> Array:
    weights = chunk.by_row(factors)
    return design.gram(np.flatnonzero(weights), weights[weights > 0])


def _moment(power: int, design: Design, chunk: Chunk, factors: Array) -> Array:
    return design.moment(chunk.by_row(factors), power)

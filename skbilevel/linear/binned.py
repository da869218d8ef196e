"""A design whose columns are functions of one or two binned variables.

A row is a code for each variable. The margins are then sums of entries of small tables,
and a gradient comes from histograms, so neither needs the rows times the columns.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from skbilevel.linear.design import Design
from skbilevel.optim.arrays import Array

# Rows are expanded to their columns in batches of this many values. A design of no more
# than the second number keeps them, since BLAS then beats the tables.
_BATCH, _MAX_KEPT = 2**20, 2**23
_MIN_BATCH_ROWS = 1024
# With more vectors than this, expanding the rows costs less than a look-up for each.
_MAX_LOOKED_UP = 24
# So many values, or rows' codes, stay in cache.
_IN_CACHE = 2**16


class Block(NamedTuple):
    """Some columns, each the product of one function of each of its variables."""

    #: Which of the rows' codes it reads.
    variables: tuple[int, ...]
    #: For each variable, some functions' values, of shape (n_functions, n_bins). The
    #: indicators of many levels are sparse, and are never in a pair.
    tables: tuple[Any, ...]
    #: For each variable, the function that each column takes.
    picks: tuple[Array, ...]

    @classmethod
    def of(cls, variable: int, table: Any) -> Block:
        """Return the block with a column for each function of one variable."""
        return cls((variable,), (table,), (np.arange(table.shape[0]),))

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.picks[0])

    def take(self, columns: Array | slice) -> Block:
        """Return some columns, without the functions that none of them takes."""
        tables, picks = [], []
        for table, pick in zip(self.tables, self.picks, strict=True):
            used, places = np.unique(pick[columns], return_inverse=True)
            tables.append(table if len(used) == table.shape[0] else table[used])
            picks.append(places)
        return Block(self.variables, tuple(tables), tuple(picks))

    def values(self, coef: Array) -> Array:
        """Return each bin's margins, given `coef` of shape (width, n_vectors)."""
        if len(self.tables) == 1:
            return np.asarray((self.tables[0].T @ coef).T)
        left, right = self.tables
        core = np.zeros((coef.shape[1], len(left), len(right)))
        core[:, self.picks[0], self.picks[1]] = coef.T
        return np.asarray(left.T @ core @ right).reshape(len(core), -1)

    def sums(self, histograms: Array) -> Array:
        """Apply the transpose of `values`."""
        if len(self.tables) == 1:
            return np.asarray(self.tables[0] @ histograms.T)
        left, right = self.tables
        squares = histograms.reshape(-1, left.shape[1], right.shape[1])
        return np.asarray((left @ squares @ right.T)[:, self.picks[0], self.picks[1]].T)


@dataclass(frozen=True, eq=False)
class BinnedMatrix:
    """The codes of each variable, and the blocks of columns that they stand for."""

    codes: Sequence[Array]
    blocks: Sequence[Block]
    #: Calls a function on each item, perhaps on several threads.
    map: Callable[..., Iterable[Any]] = map

    @property
    def widths(self) -> list[int]:
        """The number of columns of each block."""
        return [block.width for block in self.blocks]

    @cached_property
    def spans(self) -> list[slice]:
        """The columns of each block."""
        ends = np.cumsum([0, *self.widths]).tolist()
        return [slice(*pair) for pair in pairwise(ends)]

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        return len(self.codes[0]), self.spans[-1].stop if self.blocks else 0

    def with_blocks(self, blocks: Sequence[Block]) -> BinnedMatrix:
        """Return the matrix of the same rows with other columns."""
        return replace(self, blocks=blocks)

    def take(self, columns: Array) -> BinnedMatrix:
        """Return the matrix of the columns that a mask marks."""
        pairs = zip(self.blocks, (columns[span] for span in self.spans), strict=True)
        blocks = [b if own.all() else b.take(own) for b, own in pairs if own.any()]
        return self.with_blocks(blocks)

    def expanded(self, rows: Array | slice, dtype: DTypeLike = np.float64) -> Array:
        """Return the transpose of some rows, as an array."""
        used = {j for block in self.blocks for j in block.variables}
        codes = {j: self.codes[j][rows].astype(np.intp) for j in used}
        result: Array = np.empty((self.shape[1], len(self.codes[0][rows])), dtype)
        for block, span in zip(self.blocks, self.spans, strict=True):
            first, *other = (
                table[:, codes[j]].toarray()
                if sparse.issparse(table)
                else table.astype(dtype, copy=False).take(codes[j], axis=1)
                for j, table in zip(block.variables, block.tables, strict=True)
            )
            if other:
                np.multiply(
                    first[block.picks[0]], other[0][block.picks[1]], result[span]
                )
            else:
                result[span] = first
        return result

    def bins(self, block: Block, rows: slice) -> Array:
        """Return the place of each row in a block's `values`."""
        places = self.codes[block.variables[0]][rows].astype(np.intp)
        if len(block.variables) == 2:
            places *= block.tables[1].shape[1]
            places += self.codes[block.variables[1]][rows]
        return places


class BinnedDesign(Design):
    """A `BinnedMatrix`, which is not centred."""

    _X: BinnedMatrix

    def _adopt(self, X: BinnedMatrix) -> BinnedMatrix:
        return X

    @cached_property
    def _is_dense(self) -> Array:
        """Marks the columns that are no sparse indicators."""
        flags = [not sparse.issparse(block.tables[0]) for block in self._X.blocks]
        return np.repeat(np.array(flags, dtype=bool), self._X.widths)

    @property
    def size(self) -> int:
        return self.n_rows * (1 + int(self._is_dense.sum()))

    @property
    def is_narrow(self) -> bool:
        is_kept = self.size <= _MAX_KEPT and bool(self._is_dense.all())
        return is_kept and super().is_narrow

    @cached_property
    def _dense(self) -> BinnedMatrix:
        return self._X if self._is_dense.all() else self._X.take(self._is_dense)

    @cached_property
    def _kept(self) -> Array | None:
        return self._dense.expanded(slice(None)) if self.size <= _MAX_KEPT else None

    def _batches(self) -> Iterator[tuple[slice, Array]]:
        """Yield all the rows in the dense columns, transposed."""
        if self._kept is not None:
            yield slice(None), self._kept
            return
        height = max(_BATCH * self.n_rows // self.size, _MIN_BATCH_ROWS)
        for top in range(0, self.n_rows, height):
            rows = slice(top, top + height)
            yield rows, self._dense.expanded(rows)

    def _by_table(self, n_vectors: int) -> tuple[bool, list[list[tuple[Block, slice]]]]:
        """Tell whether to expand the dense columns, and group the other blocks."""
        expands = self.size <= _MAX_KEPT or n_vectors > _MAX_LOOKED_UP
        groups = defaultdict(list)
        if not (expands and self._is_dense.all()):
            for block, span in zip(self._X.blocks, self._X.spans, strict=True):
                if not (expands and self._is_dense[span.start]):
                    groups[block.variables].append((block, span))
        return expands, list(groups.values())

    def _chunks(self) -> list[slice]:
        tops = range(0, self.n_rows, _IN_CACHE)
        return [slice(top, top + _IN_CACHE) for top in tops]

    def _multiply(self, slopes: Array) -> Array:
        margins = np.zeros((slopes.shape[1], self.n_rows))
        expands, groups = self._by_table(len(margins))
        for rows, batch in self._batches() if expands else ():
            margins[:, rows] = np.ascontiguousarray(slopes[self._is_dense].T) @ batch
        tables = [
            (
                group[0][0],
                np.sum([block.values(slopes[span]) for block, span in group], 0),
            )
            for group in groups
        ]

        def look_up(rows: slice) -> None:
            for block, table in tables:
                margins[:, rows] += table.take(self._X.bins(block, rows), axis=1)

        self._each(look_up, self._chunks())
        return margins

    def _each(self, function: Callable[[Any], None], items: Sequence[Any]) -> None:
        is_long = self.n_rows > _IN_CACHE  # or else threads would only wait on Python
        list((self._X.map if is_long else map)(function, items))

    def _combine(self, rows: Array) -> Array:
        total = np.zeros((self.n_features, len(rows)))
        expands, groups = self._by_table(len(rows))
        for chunk, batch in self._batches() if expands else ():
            total[self._is_dense] += batch @ rows[:, chunk].T

        def add_up(group: list[tuple[Block, slice]]) -> None:
            n_bins = int(np.prod([table.shape[1] for table in group[0][0].tables]))
            histograms = np.zeros((len(rows), n_bins))
            for chunk in self._chunks():
                bins = self._X.bins(group[0][0], chunk)
                for histogram, values in zip(histograms, rows[:, chunk], strict=True):
                    histogram += np.bincount(bins, values, n_bins)
            for block, span in group:
                total[span] = block.sums(histograms)

        self._each(add_up, groups)
        return total

    def _power(self, power: int) -> BinnedDesign:
        blocks = [
            block._replace(
                tables=tuple(
                    t.power(power) if sparse.issparse(t) else t**power
                    for t in block.tables
                )
            )
            for block in self._X.blocks
        ]
        return BinnedDesign(self._X.with_blocks(blocks), False)

    def moment(self, weights: Array, power: int) -> Array:
        if not (self._is_dense.all() and self._kept is not None):
            return self._power(power)._combine(weights).T
        height, parts = 1 + _IN_CACHE // self.n_rows, []
        for top in range(0, self.n_features, height):
            squares = np.square(self._kept[top : top + height])
            parts.append(weights @ (squares if power == 2 else np.square(squares)).T)
        return np.hstack(parts)

    def norms(self, scales: Array) -> Array:
        return np.asarray(self._power(2)._multiply(scales[:, None])[0])

    def rows(self, index: Array | slice) -> BinnedDesign:
        codes = [each[index] for each in self._X.codes]
        return BinnedDesign(replace(self._X, codes=codes), self.intercept)

    def uncentred(self) -> BinnedDesign:
        return BinnedDesign(self._X, False)

    def columns(self, mask: Array) -> BinnedDesign:
        return self if mask.all() else BinnedDesign(self._X.take(mask), self.intercept)

    def transposed(
        self, rows: Array | slice, columns: Array, dtype: DTypeLike
    ) -> Array:
        is_taken = np.zeros(self.n_columns, dtype=bool)
        is_taken[columns] = True
        mask = is_taken[: self.n_features]
        if self._kept is None or (mask & ~self._is_dense).any():
            features = self._X.take(mask).expanded(rows, dtype)
        elif (own := mask[self._is_dense]).all():
            features = self._kept[:, rows]
        else:
            features = self._kept[:, rows][own]
        ones = np.ones((len(columns) - len(features), features.shape[1]))
        return np.concatenate([features, ones], dtype=dtype)

    def block(self, rows: Array | slice, columns: Array) -> Array:
        distinct, places = np.unique(columns, return_inverse=True)
        return self.transposed(rows, distinct, np.float64)[places].T

    def gram(self, rows: Array, weights: Array) -> Array:
        columns = np.arange(self.n_columns)
        gram = np.zeros((len(columns), len(columns)), weights.dtype)
        height = max(_BATCH // len(columns), _MIN_BATCH_ROWS)
        for top in range(0, len(rows), height):
            batch = self.transposed(rows[top : top + height], columns, weights.dtype)
            batch *= np.sqrt(weights[top : top + height])
            gram += batch @ batch.T
        return gram

    def row_gram(self, scales: Array) -> Array:
        scaled = self._X.expanded(slice(None)) * np.sqrt(scales)[:, None]
        return np.asarray(scaled.T @ scaled)

"""Rows in the form that the linear layer takes, and how much work they make."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from skbilevel.linear.data_fit import RowDataFit
from skbilevel.linear.design import Design
from skbilevel.linear.grams import MAX_MODELS
from skbilevel.linear.losses import ConvexLoss, RowLoss
from skbilevel.optim.arrays import Array

# Below this many multiplications, Python's overhead rules the time of a pass.
_SMALL_PASS = 2**22
# The most values in the Gram matrices of small folds that are solved together.
_MAX_GRAM_VALUES = 2**20
# A pass over large rows waits for memory, and serves this many vectors as fast as one.
_FREE_VECTORS = 3
# A solve holds about ten arrays of margins, so these may take a third of X in all.
_VALUES_PER_MARGIN = 32
# An array of this many margins, one MiB, is not worth saving.
_NEGLIGIBLE_MARGINS = 2**17
# Shorter blocks would spend their time in Python.
_MIN_BLOCK_ROWS = 1024


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows that share a design matrix."""

    design: Design
    target: Array
    weights: Array
    #: Each row's class number; None in regression.
    codes: Array | None
    #: Each row's number in the input, where X_val follows X.
    index: Array
    #: What is added to each row's margins.
    offset: Array | None = None

    def data_fit(self, loss: RowLoss, weights: ArrayLike) -> RowDataFit:
        """Return the summed loss of several models, given each one's row weights."""
        given = np.asarray(weights, float)
        return RowDataFit(self.design, loss, self.target, given, offset=self.offset)

    def take(self, rows: Array | slice) -> Rows:
        """Return some of the rows."""
        return type(self)(
            self.design.rows(rows),
            self.target[:, rows],
            self.weights[rows],
            None if self.codes is None else self.codes[rows],
            self.index[rows],
            offset=None if self.offset is None else self.offset[rows],
        )

    def for_output(self, output: int) -> Rows:
        """Return the rows with one output of the target."""
        target = self.target[output : output + 1]
        return replace(self, design=self.design.for_output(output), target=target)

    @property
    def is_small(self) -> bool:
        """Whether a pass over the rows is too short to share among threads."""
        return self.design.size * len(self.target) < _SMALL_PASS

    @property
    def direct_side(self) -> int:
        """The side of the matrix that a direct solve for one output factorises."""
        return min(self.design.n_rows, self.design.n_columns)

    @property
    def max_margins(self) -> int:
        """The most values that an array with one for each row and model may hold."""
        return max(self.design.size // _VALUES_PER_MARGIN, _NEGLIGIBLE_MARGINS)

    @property
    def models_per_pass(self) -> int:
        """How many models are best solved together, sharing each pass."""
        if self.is_small:
            count = _MAX_GRAM_VALUES // self.design.n_columns**2
        else:
            count = _FREE_VECTORS // len(self.target) if self.design.is_narrow else 1
        return max(min(count, self.max_margins // self.target.size, MAX_MODELS), 1)

    def blocks(self, n_tasks: int, n_models: int) -> list[list[slice]]:
        """Share the rows among tasks, in blocks that stay within `max_margins`."""
        height = max(self.max_margins // (n_models * len(self.target)), _MIN_BLOCK_ROWS)
        cuts = np.unique(np.linspace(0, len(self.index), n_tasks + 1, dtype=int))
        return [
            [slice(top, min(top + height, end)) for top in range(start, end, height)]
            for start, end in pairwise(cuts)
        ]


def encode_target(
    loss: ConvexLoss, classes: Array | None, y: Array
) -> tuple[Array, Array | None]:
    """Return the target that `loss` takes, and a classifier's class numbers."""
    if classes is None:
        return np.ascontiguousarray(y.reshape(len(y), -1).T), None
    codes = np.searchsorted(classes, y)
    return loss.encode(codes, len(classes)), codes

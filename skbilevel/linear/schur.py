"""An approximate Hessian of an additive model, and its factors under a penalty.

The outputs count as independent. The columns that the penalty leaves most freedom have
a Gram matrix. The levels of one wide category share no rows, so a Schur complement
eliminates them exactly. Any other columns count as uncorrelated.
"""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skbilevel.linear.curvature import Curvature
from skbilevel.linear.design import MAX_SIDE, Design
from skbilevel.linear.factors import Factors
from skbilevel.optim.arrays import Array

#: A column whose curvature is below this share of its penalty hardly moves the fit.
WEAK = 0.25
#: A category of more levels than this is cheaper to eliminate than to factorise.
MANY_LEVELS = 256
#: A Gram matrix of this side is so cheap that it takes weak columns too.
CHEAP_SIDE = 400
# The most values in the Gram matrices of all outputs, and in their products with
# levels.
_MAX_GRAM_VALUES, _MAX_CROSS_VALUES = 2 * MAX_SIDE**2, 2**25
# This share of the diagonal is added, since columns with no penalty may be collinear.
_JITTER = 1e-10
_TINY = 1e-300
# Of more rows than this, a sample gives the Gram matrix. With so many rows for each
# degree of freedom, its eigenvalues are within about 40% of the true ones.
_MIN_SAMPLE, _ROWS_PER_DOF = 20_000, 25
# Rows are expanded in batches of this many values, and of no fewer rows than this.
_BATCH, _MIN_BATCH_ROWS = 2**21, 2048
# Beyond this many multiplications the Gram matrices are made in float32, unless a
# column has this many times more curvature than penalty, which the rounding would then
# swamp.
_MIN_FLOAT32_WORK, _MAX_FLOAT32_STRENGTH = 2**27, 1e6
# It is stale once the curvatures of so many rows have changed by this share.
_PROBED, _MAX_DRIFT = 4096, 0.05


def max_joint(n_outputs: int, n_rows: int) -> int:
    """Return the greatest side of a Gram matrix for each of so many outputs."""
    side = min(MAX_SIDE, int(np.sqrt(_MAX_GRAM_VALUES / n_outputs)))
    return min(side, max(2 * n_rows, CHEAP_SIDE))


def wide_categories(design: Design, groups: Array) -> list[Array]:
    """Return the columns of each wide group that share no rows, the widest first."""
    sizes, found = np.bincount(groups[: design.n_features]), []
    for group in sorted(np.flatnonzero(sizes > MANY_LEVELS), key=lambda g: -sizes[g]):
        mask = groups[: design.n_features] == group
        own, ones = design.columns(mask).uncentred(), np.ones(sizes[group])
        if np.allclose(own.margins(ones[None, :, None]) ** 2, own.norms(ones)):
            found.append(np.flatnonzero(mask))
    return found


class RowSample(NamedTuple):
    """Rows that stand for all, with their weights in each output's Hessian."""

    rows: Array | slice
    weights: Array


@dataclass(frozen=True, eq=False)
class SplitHessian:
    """The first axis of each array is for the outputs, or is 1 if they are alike."""

    #: Marks the columns of `grams`, which include any intercept.
    joint: Array
    grams: Array
    diagonal: Array
    #: What `wide_categories` gave. The first of them is eliminated, if there is room.
    categories: list[Array]
    #: The eliminated columns, their offsets, and their products with the joint ones.
    levels: Array
    offsets: Array
    cross: Array
    sample: RowSample
    #: The weighted curvatures of a few rows, which show when it has gone stale.
    probe: Array

    @classmethod
    def of(
        cls, curvature: Curvature, penalty: Array, categories: list[Array]
    ) -> SplitHessian:
        """Return that of a single model, with the joint columns that suit `penalty`."""
        design, loss = curvature.design, curvature.loss
        # The outputs of a softmax add up to zero, which leaves one fewer free.
        free_share = 1 - loss.is_redundant / curvature.n_outputs
        diagonal = curvature.diagonal() / free_share
        joint = choose_joint(diagonal, penalty, categories, design.n_rows)
        columns, n_blocks = np.flatnonzero(joint), len(diagonal)
        levels = np.zeros(0, np.intp)
        if (
            categories
            and len(categories[0]) * joint.sum() * n_blocks < _MAX_CROSS_VALUES
        ):
            levels = categories[0]
        scales = np.zeros(len(joint))
        for own in (joint, levels):
            scales[own] = 1 / (diagonal.mean(axis=0) + penalty + _TINY)[own]
        sample = sample_rows(design, curvature.weighted[0] / free_share, scales)
        rows = design if isinstance(sample.rows, slice) else design.rows(sample.rows)
        grams = np.zeros((n_blocks, len(columns), len(columns)))
        cross = np.zeros((n_blocks, len(levels), len(columns)))
        if len(levels):
            is_level = np.isin(np.arange(design.n_features), levels)
            indicators = rows.columns(is_level).uncentred()
            diagonal[:, levels] = indicators.moment(sample.weights, 2)
        height = max(_BATCH // len(columns), _MIN_BATCH_ROWS)
        unit = sample.weights.max()  # which keeps them within the range of float32
        is_rough = rows.n_rows * grams.size > _MIN_FLOAT32_WORK and (
            (diagonal < _MAX_FLOAT32_STRENGTH * penalty)[:, penalty > 0].all()
        )
        dtype = np.float32 if is_rough else np.float64
        for top in range(0, rows.n_rows, height):
            batch = slice(top, top + height)
            features = rows.transposed(batch, columns, dtype)
            for k, roots in enumerate(
                np.sqrt(sample.weights[:, batch] / unit).astype(dtype)
            ):
                rooted = features * roots
                grams[k] += rooted @ rooted.T
                if len(levels):
                    cross[k] += indicators.rows(batch).pull_back(
                        (rooted * roots)[None]
                    )[0]
        of_levels = categories, levels, design.offset[levels], cross * unit
        return cls(joint, grams * unit, diagonal, *of_levels, sample, _probe(curvature))

    @property
    def curvature(self) -> float:
        """The summed curvature of the rows, in the mean over the outputs."""
        return float(self.sample.weights.sum(axis=1).mean())

    def holds(self, curvature: Curvature) -> bool:
        """Tell whether the rows still weigh about as they did in it."""
        change = np.abs(_probe(curvature) - self.probe).sum()
        return bool(change < _MAX_DRIFT * self.probe.sum())

    def suits(self, penalty: Array, n_rows: int) -> bool:
        """Tell whether it has the joint columns that `penalty` asks for."""
        wanted = choose_joint(self.diagonal, penalty, self.categories, n_rows)
        is_strong = self.diagonal.mean(axis=0) > WEAK * penalty
        return not (wanted & is_strong & ~self.joint).any()


def _probe(curvature: Curvature) -> Array:
    return curvature.weighted[0, :, :: 1 + curvature.design.n_rows // _PROBED].copy()


def choose_joint(
    diagonal: Array, penalty: Array, categories: list[Array], n_rows: int
) -> Array:
    """Mark the columns whose curvature is greatest beside their penalty."""
    strengths = diagonal.mean(axis=0) / (penalty + _TINY * (1 + diagonal.max()))
    for number, levels in enumerate(categories):
        if not number or len(levels) > 2 * MANY_LEVELS:
            strengths[levels] = -1
    most = max_joint(len(diagonal), n_rows)
    count = min(max(int((strengths > WEAK).sum()), CHEAP_SIDE), most)
    joint = np.zeros(len(penalty), dtype=bool)
    joint[np.argsort(-strengths, kind="stable")[:count]] = True
    joint &= strengths >= 0
    joint[-1] |= penalty[-1] == 0 or not joint.any()
    return joint


def sample_rows(design: Design, weights: Array, scales: Array) -> RowSample:
    """Draw rows in proportion to their leverage, so that rare bins keep theirs."""
    if design.n_rows <= 2 * _MIN_SAMPLE:
        return RowSample(slice(None), weights)
    norms = design.norms(scales[: design.n_features]) + design.intercept * scales[-1]
    leverages = weights.mean(axis=0) * norms
    chances = np.minimum(
        leverages * max(_MIN_SAMPLE / leverages.sum(), _ROWS_PER_DOF), 1
    )
    (rows,) = np.nonzero(np.random.default_rng(0).random(len(chances)) < chances)
    return RowSample(rows, weights[:, rows] / chances[rows])


class SplitFactors:
    """Solves with a `SplitHessian` plus a penalty for each column."""

    def __init__(self, hessian: SplitHessian, penalty: Array) -> None:
        self.hessian, grams = hessian, hessian.grams
        self.pivots = hessian.diagonal * (1 + _JITTER) + penalty + _TINY
        self.eliminated = hessian.cross / self.pivots[:, hessian.levels, None]
        if len(hessian.levels):
            grams = grams - hessian.cross.swapaxes(1, 2) @ self.eliminated
        self._factors = Factors(
            grams, penalty[hessian.joint] + _TINY, jitter=_JITTER, invert=False
        )

    @property
    def nbytes(self) -> int:
        """The memory that the factors take, without the Hessian."""
        return self._factors.nbytes + self.eliminated.nbytes

    def solve(self, columns: Array) -> Array:
        """Solve for `columns` of shape (n_blocks, n_columns, n_vectors)."""
        joint, levels = self.hessian.joint, self.hessian.levels
        solved = columns / self.pivots[..., None]
        if not len(levels):
            solved[:, joint] = self._factors.solve(columns[:, joint])
            return np.asarray(solved)
        # Only uncentred levels share no rows, so the intercept takes up their offsets.
        offsets = self.hessian.offsets
        own = columns[:, levels] + offsets[:, None] * columns[:, -1:]
        rest = columns[:, joint] - self.eliminated.swapaxes(1, 2) @ own
        solved[:, joint] = rest = self._factors.solve(rest)
        own = own / self.pivots[:, levels, None] - self.eliminated @ rest
        solved[:, levels] = own
        solved[:, -1] += offsets @ own
        return np.asarray(solved)

    def explained(self, joint: Array, levels: Array) -> Array:
        """Return ``C' inv(H) C``, from C's joint rows and its levels' rows."""
        rest = joint - self.eliminated.swapaxes(1, 2) @ levels
        scaled = levels / self.pivots[:, self.hessian.levels, None]
        own = rest.swapaxes(1, 2) @ self._factors.solve(rest)
        return np.asarray(own + levels.swapaxes(1, 2) @ scaled)

    def solve_outputs(self, gradient: Array) -> Array:
        """Solve for a `gradient` of shape (n_outputs, n_columns)."""
        by_block = gradient.reshape(len(self.pivots), -1, gradient.shape[1])
        solved = self.solve(by_block.swapaxes(1, 2)).swapaxes(1, 2)
        return solved.reshape(gradient.shape)

    @property
    def log_determinant(self) -> float:
        """The sum of those of the blocks."""
        others = np.log(self.pivots[:, ~self.hessian.joint]).sum()
        return float(np.log(self._factors.pivots).sum() + others)

    @cached_property
    def inverses(self) -> Array:
        """The joint columns' part of each inverse."""
        return self._factors.inverses()

    def with_inverses(
        self, inverses: Array, excess: Array | None = None
    ) -> SplitFactors:
        """Return factors whose variances follow from other covariances.

        `excess` is how far each column's score varies more than its curvature says.
        """
        other = copy(self)
        vars(other).pop("variances", None)
        other.inverses = inverses
        if excess is not None:
            other.own_variances = (1 + excess / self.pivots) / self.pivots
        return other

    @cached_property
    def own_variances(self) -> Array:
        """The variance that each column would have alone."""
        return np.asarray(1 / self.pivots)

    @cached_property
    def variances(self) -> Array:
        """The diagonal of each inverse."""
        variances = self.own_variances.copy()
        variances[:, self.hessian.joint] = self.inverses.diagonal(0, 1, 2)
        shared = (self.eliminated @ self.inverses) * self.eliminated
        variances[:, self.hessian.levels] += shared.sum(axis=2)
        return variances

    def covariance(self, columns: Array) -> Array:
        """Return some features' part of each inverse; of levels, only the diagonal."""
        covariance = self.variances[:, columns, None] * np.eye(len(columns))
        (own,) = np.nonzero(self.hessian.joint[columns])
        places = np.cumsum(self.hessian.joint)[columns[own]] - 1
        for block, inverse in zip(covariance, self.inverses, strict=True):
            block[np.ix_(own, own)] = inverse[np.ix_(places, places)]
        return np.asarray(covariance)

"""The principal components of a prior on functions of one binned variable.

For a number the prior is a Brownian motion, which can follow a step or a spike, and is
constant beyond the rows. For a category the levels are independent. The components are
centred and uncorrelated over the rows, and their variances add up to 1.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh, eigh_tridiagonal

from skbilevel.additive.binned.axes import Axis
from skbilevel.optim.arrays import Array

# A pair has this many knots along a number, and is linear between them.
_PAIR_KNOTS = 40
# It tells so many of a category's commonest levels apart. Levels that tie with the last
# of those are all kept, up to the second number, or else none, so no name decides.
_PAIR_LEVELS, _MAX_PAIR_LEVELS = 128, 512
# Shares that differ by less than this share tie.
_TIE = 1e-9
#: A bin with no rows gets this share, which keeps what divides by it finite.
MIN_SHARE = 1e-9
# A component with less than this share of the variance is rounding, or has no rows.
_MIN_VARIANCE = 1e-8


class Components(NamedTuple):
    """Functions of a variable at some of its bins, those of most variance first."""

    #: Of shape (n_components, n_knots).
    values: Array
    variances: Array
    #: For each bin, its place among the knots, with a fraction if it is between two.
    places: Array

    def at_bins(self, count: int | None = None) -> Array:
        """Return the leading components, of shape (count, n_bins)."""
        return interpolate(self.values[:count].T, self.places).T.copy()


def interpolate(table: Array, places: Array) -> Array:
    """Return rows of a table, and mixtures of two rows at fractional places."""
    below = places.astype(np.intp)
    fractions = (places - below).reshape(-1, *[1] * (table.ndim - 1))
    above = table.take(below + 1, axis=0, mode="clip")
    return np.asarray((1 - fractions) * table.take(below, axis=0) + fractions * above)


def level_components(shares: Array) -> Components:
    """Return those of a category. Rare levels share the last knot with unseen ones."""
    last = np.sort(shares[:-1])[-_PAIR_LEVELS:][0]
    (kept,) = np.nonzero(shares[:-1] >= (1 - _TIE) * last)
    if len(kept) > _MAX_PAIR_LEVELS:
        (kept,) = np.nonzero(shares[:-1] > (1 + _TIE) * last)
    if not len(kept):
        return Components(np.zeros((0, 1)), np.zeros(0), np.zeros(len(shares)))
    places = np.full(len(shares), float(len(kept)))
    places[kept] = np.arange(len(kept))
    own = shares[kept]
    variances, axes = eigh(np.diag(own) - np.outer(own, own))
    values = np.vstack([axes - own @ axes, np.zeros(len(kept))]).T
    return _sorted(values, variances, places)


def number_components(
    axis: Axis, shares: Array, *, is_detail: bool = False, is_line: bool = False
) -> Components:
    """Return those of a number: with all its bins, or with fewer knots for a pair."""
    n_points, points = len(axis.points), axis.points / 2
    knots = np.arange(1, n_points - 1)
    if not is_detail and len(knots) > _PAIR_KNOTS:
        # Half of the knots go by the rows, and half by the bins.
        times = _times(shares[knots])
        knots = knots[np.unique(times.searchsorted(np.linspace(0, 1, _PAIR_KNOTS)))]
    if n_points and (axis.cycle or is_line):
        knots = np.concatenate([[0], knots, [n_points - 1]])
    places = (
        np.interp(points, points[knots], np.arange(len(knots))) if n_points else points
    )
    places = np.append(places, len(knots) + np.arange(len(shares) - n_points))
    below, size = places.astype(np.intp), int(places[-1]) + 1
    masses = np.bincount(below, shares * (1 + below - places), size + 1)
    masses += np.bincount(below + 1, shares * (places - below), size + 1)
    values, variances = np.zeros((0, size)), np.zeros(0)
    if n_points:
        own = masses[: len(knots)] / masses[: len(knots)].sum()
        if is_line:
            line = (points[knots] - points[1]) / (points[-2] - points[1])
            line = (line - own @ line) / np.sqrt(own @ np.square(line - own @ line))
            functions, variances = line[None], np.ones(1)
        else:
            functions, variances = _brownian(own, bool(axis.cycle))
        values = np.pad(functions, ((0, 0), (0, size - len(knots))))
        variances = variances * masses[: len(knots)].sum()
    for knot in () if is_detail else range(len(knots), size - 1):
        values = np.vstack([values, (np.arange(size) == knot) - masses[knot]])
        variances = np.append(variances, masses[knot] * (1 - masses[knot]))
    return _sorted(values, variances, places)


def _times(shares: Array) -> Array:
    """Return from 0 to 1 the mean of each knot's ranks among the rows and the knots."""
    ranks = np.cumsum(shares) - shares / 2
    return np.asarray(
        ((ranks - ranks[0]) / np.ptp(ranks) + np.linspace(0, 1, len(ranks))) / 2
    )


def _brownian(shares: Array, is_cyclic: bool) -> tuple[Array, Array]:
    """Return the components at the knots, from the eigenvectors of the precision."""
    if is_cyclic:  # the knots at the ends repeat those at the other end
        ring = shares[1:-1] + MIN_SHARE
        ring[[-1, 0]] += shares[[0, -1]]
        times, identity = _times(np.append(ring, ring[0])), np.eye(len(ring))
        steps = (np.roll(identity, 1, 1) - identity) / np.sqrt(np.diff(times))[:, None]
        roots = np.sqrt(ring)
        precisions, axes = eigh(steps.T @ steps / np.outer(roots, roots))
    else:
        stiffness, roots = 1 / np.diff(_times(shares)), np.sqrt(shares + MIN_SHARE)
        diagonal = (np.append(stiffness, 0) + np.append(0, stiffness)) / roots**2
        beside = -stiffness / roots[1:] / roots[:-1]
        try:
            precisions, axes = eigh_tridiagonal(diagonal, beside)
        except np.linalg.LinAlgError:  # the fast routine can fail on very uneven shares
            precisions, axes = eigh_tridiagonal(diagonal, beside, lapack_driver="stev")
    variances = 1 / precisions[1:]  # the first eigenvector is the constant
    variances /= variances.sum()
    functions = (axes[:, 1:] * np.sqrt(variances) / roots[:, None]).T
    return np.pad(functions, ((0, 0), (is_cyclic,) * 2), mode="wrap"), variances


def _sorted(values: Array, variances: Array, places: Array) -> Components:
    total, order = variances.sum(), np.argsort(-variances, kind="stable")
    order = order[variances[order] > _MIN_VARIANCE * total]
    return Components(values[order] / np.sqrt(total), variances[order] / total, places)

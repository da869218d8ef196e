"""The exact leave-one-out errors of ridge regression, and their derivatives.

A row's error without it is its residual over one minus its leverage.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from skbilevel.linear.direct.spectrum import Spectrum
from skbilevel.linear.woodbury import mapped_diagonal
from skbilevel.optim.arrays import Array

#: One minus a leverage is a difference, and no more than its rounding below this. That
#: is so for a row that alone determines an unpenalized column.
MIN_COMPLEMENT = 1e-11
_TINY = 1e-300
_ALL = slice(None)


class Errors(NamedTuple):
    """Each row's target less its prediction, of shape (n_targets, n_rows)."""

    errors: Array
    #: One minus the leverages, and the errors' derivatives in the log penalty.
    complements: Array
    slopes: Array


def leave_one_out(
    spectrum: Spectrum, multiples: Array, targets: Array | slice = _ALL
) -> Errors:
    """Return the errors of targets at multiples of the penalty, which broadcast."""
    share, projections = spectrum.identity_share, spectrum.projections[:, targets]
    both = np.array(spectrum.filters(multiples)).swapaxes(1, 2)
    filtered, n_rows = both * projections.T, len(spectrum.weights)
    errors = np.empty((*filtered.shape[:2], n_rows))
    complements = np.empty((len(multiples), n_rows))
    for rows, block in spectrum.blocks():
        residuals, slopes = own = np.matmul(filtered, block.T, out=errors[..., rows])
        diagonal, diagonal_slopes = both @ np.square(block).T
        if share:
            residuals += spectrum.weighted_target(rows, targets)
        diagonal += share
        complements[:, rows] = np.maximum(
            diagonal, share * MIN_COMPLEMENT + _TINY, out=diagonal
        )
        diagonal_slopes /= diagonal
        slopes -= residuals * diagonal_slopes
        own /= diagonal * np.sqrt(spectrum.weights[rows])
    return Errors(errors[0], complements, errors[1])


def column_slopes(spectrum: Spectrum, found: Errors, gradient: Array) -> Array:
    """Take a `gradient` in the errors back to each column's penalty.

    The errors are those at the multiple 1.
    """
    of_coef = spectrum.shrink(np.ones(1))
    in_residuals = gradient / (found.complements * np.sqrt(spectrum.weights))
    in_complements = -(gradient * found.errors / found.complements).sum(axis=0)
    adjoint = np.zeros(spectrum.projections.shape)
    matrix = np.zeros((len(of_coef), len(of_coef)))
    for rows, block in spectrum.blocks():
        adjoint += block.T @ in_residuals[:, rows].T
        matrix += (block.T * in_complements[rows]) @ block
    matrix += adjoint @ spectrum.projections.T
    matrix *= of_coef * of_coef.T
    return mapped_diagonal(spectrum.coef, matrix, spectrum.design.n_columns)

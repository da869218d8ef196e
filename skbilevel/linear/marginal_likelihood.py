"""Maximises a working model's marginal likelihood over the log penalties.

This is the restricted maximum likelihood (REML) of a mixed model, in which each group
of coefficients is a random effect.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skbilevel.linear.laplace import Posterior, WorkingModel
from skbilevel.optim.arrays import Array

# The likelihood flattens as a penalty grows, so a longer step could not be trusted.
_MAX_STEP = 4.0
_MAX_ITER = 50
_MAX_HALVINGS = 8
# A step that promises less log-likelihood than this changes no prediction that matters.
_MIN_GAIN = 0.01
# No direction is taken to curve less than this.
_MIN_CURVATURE = 1e-3
# Only this many groups, those of most freedom, get the cross terms of the Hessian.
_MAX_COUPLED = 200


class Hyperprior(NamedTuple):
    """A Gaussian prior on log penalties, whose upper tail is exponential."""

    centre: Array
    precision: Array | float
    #: Above the centre, the negative log density rises no faster than this.
    max_slope: float = np.inf

    def expand(self, x: Array) -> tuple[float, Array, Array]:
        """Return the negative log density, its gradient and its Hessian's diagonal."""
        deviation = x - self.centre
        slope = np.minimum(self.precision * deviation, self.max_slope)
        value = slope @ (deviation - slope / (2 * self.precision))
        return float(value), slope, self.precision * (slope < self.max_slope)


class Derivatives(NamedTuple):
    """A gradient, the Hessian of the `coupled` variables, and the others' diagonal."""

    gradient: Array
    diagonal: Array
    coupled: Array
    hessian: Array

    def step(self, is_free: Array) -> Array:
        """Return Newton's step, which goes downhill also where it is not convex."""
        step = is_free * _lengths(self.gradient, self.diagonal)
        kept = is_free[self.coupled]
        curvatures, axes = np.linalg.eigh(self.hessian[np.ix_(kept, kept)])
        own = self.coupled[kept]
        step[own] = axes @ _lengths(self.gradient[own] @ axes, curvatures)
        return np.asarray(step)


def _lengths(slopes: Array, curvatures: Array) -> Array:
    lengths = -slopes / np.maximum(np.abs(curvatures), _MIN_CURVATURE)
    return np.asarray(np.clip(lengths, -_MAX_STEP, _MAX_STEP))


@dataclass(frozen=True, eq=False)
class MarginalLikelihood:
    """A function of x, under which column j has ``shares[j] * exp(x[index[j]])``."""

    model: WorkingModel
    index: Array
    shares: Array
    prior: Hyperprior

    def posterior(self, x: Array) -> Posterior:
        """Return the posterior of the coefficients."""
        return self.model.posterior(self.shares * np.exp(x)[self.index])

    def value(self, x: Array, posterior: Posterior) -> float:
        """Return the negative logarithm, with the hyperprior's, up to a constant."""
        n_rows, least = self.model.dispersion
        dispersions = posterior.dispersions
        misfit = posterior.deviances / dispersions + n_rows * np.log(
            dispersions / least
        )
        n_free = self.model.free_share * len(posterior.coef)
        of_prior = n_free * x[self.index[self.shares > 0]].sum()
        of_hessian = posterior.multiplicity * posterior.factors.log_determinant
        twice = misfit.sum() + of_hessian - of_prior
        return float(twice / 2 + self.prior.expand(x)[0])

    def derivatives(self, x: Array, posterior: Posterior) -> Derivatives:
        """Return the gradient and the Hessian of `value`."""
        model, penalty, factors = self.model, posterior.penalty, posterior.factors
        index, size, joint = self.index, len(x), model.hessian.joint
        pulls = penalty * posterior.coef / np.sqrt(posterior.dispersions)[:, None]
        norms = penalty * np.square(posterior.coef) / posterior.dispersions[:, None]
        fits = np.array([np.bincount(index, each, size) for each in norms])
        shrunk = penalty * factors.variances
        free = np.bincount(index, posterior.degrees_of_freedom * (penalty > 0), size)
        coupled = np.sort(np.argsort(-free, kind="stable")[:_MAX_COUPLED])
        is_coupled = joint & np.isin(index, coupled)
        # The other columns add to the diagonal alone.
        own = posterior.multiplicity * (shrunk - ~is_coupled * shrunk**2).sum(axis=0)
        own -= 2 * ~is_coupled * (pulls**2 * factors.variances).sum(axis=0)
        places, kept = np.searchsorted(coupled, index[is_coupled]), is_coupled[joint]
        hessian = np.zeros((len(coupled), len(coupled)))
        for whole, outputs in zip(factors.inverses, posterior.blocks, strict=True):
            inverse = whole if kept.all() else whole[np.ix_(kept, kept)]
            for pull in pulls[outputs, is_coupled]:
                hessian -= 2 * _sum_by_group(inverse, pull, places, len(coupled))
            hessian -= posterior.multiplicity * _sum_by_group(
                np.square(inverse), penalty[is_coupled], places, len(coupled)
            )
        is_estimated = posterior.dispersions > model.dispersion.least
        shared = fits[:, coupled]
        hessian -= (shared.T * (is_estimated / model.dispersion.n_rows)) @ shared
        _, slope, curvature = self.prior.expand(x)
        diagonal = (fits.sum(axis=0) + np.bincount(index, own, size)) / 2 + curvature
        gradient = (fits.sum(axis=0) - free) / 2 + slope
        hessian = hessian / 2 + np.diag(diagonal[coupled])
        return Derivatives(gradient, diagonal, coupled, hessian)

    def maximize(
        self, x: Array, bounds: tuple[Array | float, float]
    ) -> tuple[Array, Posterior, float]:
        """Return the nearest maximum, its posterior, and the log-likelihood gained."""
        posterior = self.posterior(x)
        first = value = self.value(x, posterior)
        for _ in range(_MAX_ITER):
            derivatives = self.derivatives(x, posterior)
            gradient = derivatives.gradient
            step = derivatives.step(
                np.where(gradient > 0, x > bounds[0], x < bounds[1])
            )
            if -gradient @ step < 2 * _MIN_GAIN:
                break
            for length in 0.5 ** np.arange(_MAX_HALVINGS):
                trial = np.clip(x + length * step, *bounds)
                there = self.posterior(trial)
                if (lower := self.value(trial, there)) < value:
                    break
            else:
                break
            x, value, posterior = trial, lower, there
        return x, posterior, first - value


def _sum_by_group(matrix: Array, factors: Array, index: Array, size: int) -> Array:
    """Sum the blocks of a symmetric matrix, scaled by `factors` on either side."""
    starts = np.arange(len(index) + 1)
    members = sparse.csc_array((factors, index, starts), (size, len(index)))
    return np.asarray(members @ (members @ matrix).T)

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


class Hyperprior(NamedTuple):
    """A Gaussian prior on log penalties, whose upper tail is exponential."""

    centre: Array
    precision: float
    #: Above the centre, the negative log density rises no faster than this.
    max_slope: float = np.inf

    def expand(self, x: Array) -> tuple[float, Array, Array]:
        """Return the negative log density, its gradient and its Hessian's diagonal."""
        deviation = x - self.centre
        slope = np.minimum(self.precision * deviation, self.max_slope)
        value = slope @ (deviation - slope / (2 * self.precision))
        return float(value), slope, self.precision * (slope < self.max_slope)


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
        twice = misfit.sum() + posterior.log_determinant - of_prior
        return float(twice / 2 + self.prior.expand(x)[0])

    def derivatives(self, x: Array, posterior: Posterior) -> tuple[Array, Array]:
        """Return the gradient and the Hessian of `value`."""
        model, penalty, joint = self.model, posterior.penalty, self.model.joint
        index, size = self.index, len(x)
        pulls = penalty * posterior.coef / np.sqrt(posterior.dispersions)[:, None]
        norms = penalty * np.square(posterior.coef) / posterior.dispersions[:, None]
        fits = np.array([np.bincount(index, each, size) for each in norms])
        shrunk = penalty * posterior.variances
        free = np.bincount(index, posterior.degrees_of_freedom * (penalty > 0), size)
        # The columns that are not joint add to the diagonal alone.
        own = posterior.multiplicity * (shrunk - ~joint * shrunk**2).sum(axis=0)
        own -= 2 * ~joint * (pulls**2 * posterior.variances).sum(axis=0)
        between = np.zeros((joint.sum(),) * 2)
        products = posterior.multiplicity * np.outer(penalty[joint], penalty[joint])
        for inverse, outputs in zip(posterior.inverses, posterior.blocks, strict=True):
            part = pulls[outputs, joint]
            between += inverse * (2 * part.T @ part + products * inverse)
        hessian = np.diag(fits.sum(axis=0) + np.bincount(index, own, size))
        hessian -= _sum_by_group(between, index[joint], size)
        is_estimated = posterior.dispersions > model.dispersion.least
        hessian -= (fits.T * (is_estimated / model.dispersion.n_rows)) @ fits
        _, slope, curvature = self.prior.expand(x)
        return (fits.sum(axis=0) - free) / 2 + slope, hessian / 2 + np.diag(curvature)

    def maximize(self, x: Array, bounds: tuple[float, float]) -> tuple[Array, float]:
        """Return the nearest maximum, and the log-likelihood that it gains over x."""
        posterior = self.posterior(x)
        first = value = self.value(x, posterior)
        for _ in range(_MAX_ITER):
            gradient, hessian = self.derivatives(x, posterior)
            is_free = np.where(gradient > 0, x > bounds[0], x < bounds[1])
            step = np.zeros(len(x))
            step[is_free] = _newton_step(
                gradient[is_free], hessian[is_free][:, is_free]
            )
            if -gradient @ step < 2 * _MIN_GAIN:
                break
            for length in 0.5 ** np.arange(_MAX_HALVINGS):
                trial = np.clip(x + length * step, *bounds)
                posterior = self.posterior(trial)
                if (lower := self.value(trial, posterior)) < value:
                    break
            else:
                break
            x, value = trial, lower
        return x, first - value


def _sum_by_group(matrix: Array, index: Array, size: int) -> Array:
    starts = np.arange(len(index) + 1)
    members = sparse.csc_array((np.ones(len(index)), index, starts), (size, len(index)))
    return np.asarray(members @ (members @ matrix).T)


def _newton_step(gradient: Array, hessian: Array) -> Array:
    """Return a step downhill, also where the function is not convex."""
    curvatures, axes = np.linalg.eigh(hessian)
    lengths = gradient @ axes / np.maximum(np.abs(curvatures), _MIN_CURVATURE)
    return np.asarray(-axes @ np.clip(lengths, -_MAX_STEP, _MAX_STEP))

"""The Gaussian approximation to one fitted model's likelihood, and its posterior.

An L2 penalty is a Gaussian prior on the coefficients. With the loss expanded to second
order, the posterior is Gaussian too: its covariance gives confidence bands and degrees
of freedom, and its normalising constant is the marginal likelihood of the penalties.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skbilevel.linear.data_fit import RowState
from skbilevel.linear.losses import SquaredLoss
from skbilevel.linear.schur import SplitFactors, SplitHessian
from skbilevel.optim.arrays import Array

# An expansion is not believed to lower the dispersion below this share of what it was.
_LEAST_DISPERSION = 0.1
# Far from the fit, hardly a row may lie where a robust loss curves.
_LEAST_INSIDE = 0.05
_TINY = 1e-300


class Dispersion(NamedTuple):
    """The factor by which each output's loss overstates its log-likelihood.

    It is the penalised deviance over `n_rows`, but no less than `least`.
    """

    n_rows: Array
    least: Array

    def at(self, deviances: Array) -> Array:
        """Return the factors."""
        return np.asarray(np.maximum(deviances / self.n_rows, self.least))


@dataclass(frozen=True, eq=False)
class WorkingModel:
    """A quadratic model of the loss, which ignores how the outputs interact.

    The first axis of each array is for the outputs.
    """

    hessian: SplitHessian
    #: The centre of the expansion, with the gradient and twice the loss there.
    coef: Array
    gradient: Array
    deviances: Array
    dispersion: Dispersion
    #: The share of the outputs that are free. Those of a softmax add up to zero.
    free_share: float

    @classmethod
    def of(
        cls, state: RowState, coef: Array, hessian: SplitHessian, counts: Array
    ) -> WorkingModel:
        """Expand about `coef`, with `counts` independent observations in each row."""
        free_share = 1 - state.data_fit.convex_loss.is_redundant / coef.shape[2]
        expansion = coef[0].T, state.gradient()[0].T, *_deviances(state, counts)
        return cls(hessian, *expansion, free_share)

    def posterior(self, penalty: Array) -> Posterior:
        """Return the posterior under a penalty for each column."""
        return Posterior(self, penalty)


def working_state(state: RowState, coef: Array) -> RowState:
    """Return the state to expand; for a robust loss, that of pseudo-observations.

    An outlier pulls with no curvature, so the loss's own expansion would promise any
    gain from fitting it. A squared error has the same gradient and the mean curvature.
    """
    data_fit = state.data_fit
    if not data_fit.convex_loss.family.is_robust:
        return state
    weights, margins = data_fit.weights, state.image
    share = max(state.curvature.weighted.mean(1).sum() / weights.sum(), _LEAST_INSIDE)
    (target,) = margins - data_fit.loss.gradient(margins, data_fit.target) / share
    squared = replace(
        data_fit, loss=SquaredLoss(), target=target, weights=share * weights
    )
    return squared.at(coef, margins)


def _deviances(state: RowState, counts: Array) -> tuple[Array, Dispersion]:
    """Return each output's deviance, and how its dispersion follows from that.

    The dispersion is the variance of the gradient over the curvature. So it allows for
    overdispersed counts, weights in any unit, and losses that are no likelihood.
    """
    data_fit, margins = state.data_fit, state.image
    loss, weights, n_outputs = data_fit.loss, data_fit.weights[0], margins.shape[1]
    squared_weights = np.square(weights) / np.maximum(counts, 1)
    curvatures = state.curvature.row_diagonals[0]
    if data_fit.convex_loss.family.has_known_dispersion:
        # Residuals would vanish as the classes separate, so their variance stands in.
        known = (curvatures @ squared_weights).sum() / (curvatures @ weights).sum()
        deviances = np.full(n_outputs, 2 * state.values[0] / n_outputs)
        return deviances, Dispersion(np.array([1 / _TINY]), np.array([known]))
    each = [slice(k, k + 1) for k in range(n_outputs)]
    losses = np.vstack([loss.value(margins[:, k], data_fit.target[k]) for k in each])
    # Each target has its own unit, and so its own rounding.
    floor = _TINY + np.array(
        [replace(data_fit, target=data_fit.target[k]).floor for k in each]
        if n_outputs > 1
        else data_fit.floor
    )
    deviances = np.maximum(2 * losses @ weights, floor)
    squares = np.square(loss.gradient(margins, data_fit.target)[0]) @ squared_weights
    n_rows = counts.sum()
    found = np.maximum(squares / (curvatures @ weights), floor / n_rows)
    least = np.maximum(_LEAST_DISPERSION * found, floor / n_rows)
    return deviances, Dispersion(deviances / found, least)


class Posterior:
    """The best coefficients of a working model, and their covariance."""

    def __init__(self, model: WorkingModel, penalty: Array) -> None:
        self.model, self.penalty = model, penalty
        #: The inverse that they give is the covariance for a dispersion of 1.
        self.factors = SplitFactors(model.hessian, penalty)
        gradient = model.gradient + penalty * model.coef
        step = self.factors.solve_outputs(gradient)
        #: Of shape (n_outputs, n_columns).
        self.coef = model.coef - step
        #: Twice the penalised loss of each output.
        self.deviances = (
            model.deviances
            + np.square(model.coef) @ penalty
            - (gradient * step).sum(axis=1)
        )
        self.dispersions = model.dispersion.at(self.deviances)

    @property
    def misfit(self) -> float:
        """The penalised loss, in units of log-likelihood."""
        return float((self.deviances / self.dispersions).sum() / 2)

    @property
    def blocks(self) -> list[slice]:
        """The outputs that each Gram matrix is for."""
        n_blocks = len(self.model.hessian.grams)
        return [slice(k, k + 1 if n_blocks > 1 else None) for k in range(n_blocks)]

    @property
    def multiplicity(self) -> float:
        """The number of free outputs that each Gram matrix stands for."""
        return self.model.free_share * len(self.coef) / len(self.model.hessian.grams)

    @property
    def degrees_of_freedom(self) -> Array:
        """Each column's share of the trace of the hat matrix, over all outputs."""
        by_block = np.maximum(1 - self.penalty * self.factors.variances, 0)
        return np.asarray(self.multiplicity * by_block.sum(axis=0))

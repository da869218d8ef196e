"""The Gaussian approximation to one fitted model's likelihood, and its posterior.

An L2 penalty is a Gaussian prior on the coefficients. With the loss expanded to second
order, the posterior is Gaussian too: its covariance gives confidence bands and degrees
of freedom, and its normalising constant is the marginal likelihood of the penalties.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skbilevel.linear.data_fit import RowDataFit, RowState
from skbilevel.linear.design import MAX_SIDE
from skbilevel.linear.factors import Factors
from skbilevel.linear.grams import Grams
from skbilevel.linear.losses import ClassLoss
from skbilevel.optim.arrays import Array

# This share of the diagonal is added, since columns with no penalty may be collinear.
_JITTER = 1e-10
# The most values in the Gram matrices of all outputs together.
_MAX_GRAM_VALUES = 2 * MAX_SIDE**2
# The columns of a wider group are a category's levels, which share no rows.
_MAX_JOINT_GROUP = 500
# An expansion is not believed to lower the dispersion below this share of what it was.
_LEAST_DISPERSION = 0.1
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

    The `joint` columns have a Gram matrix, and the others count as uncorrelated. The
    first axis of each array is for the outputs, or has length 1 if they are alike.
    """

    joint: Array
    grams: Array
    diagonal: Array
    #: The centre of the expansion, with the gradient and twice the loss there.
    coef: Array
    gradient: Array
    deviances: Array
    dispersion: Dispersion
    #: The share of the outputs that are free. Those of a softmax add up to zero.
    free_share: float

    @classmethod
    def of(
        cls, data_fit: RowDataFit, coef: Array, joint: Array, counts: Array
    ) -> WorkingModel:
        """Expand about `coef`, with `counts` independent observations in each row."""
        state, design, loss = data_fit.at(coef), data_fit.design, data_fit.convex_loss
        n_outputs = coef.shape[2]
        free_share = 1 - loss.is_redundant / n_outputs
        curvature, is_whole = state.curvature, joint.all()
        narrow = design if is_whole else design.columns(joint[: design.n_features])
        weighted = curvature.weighted / free_share
        grams = Grams(narrow, data_fit.weights).by_output(weighted, np.float64)[0]
        diagonal = np.einsum("kjj->kj", grams)
        if not is_whole:
            of_joint, diagonal = diagonal, curvature.diagonal() / free_share
            diagonal[:, joint] = of_joint
        deviances, dispersion = _deviances(state, counts)
        gradient = state.gradient()[0].T
        expansion = coef[0].T, gradient, deviances
        return cls(joint, grams, diagonal, *expansion, dispersion, free_share)

    def posterior(self, penalty: Array) -> Posterior:
        """Return the posterior under a penalty for each column."""
        return Posterior(self, penalty)


def joint_columns(groups: Array, n_outputs: int) -> Array:
    """Mark the columns of the narrowest groups, as many as a Gram matrix may have."""
    sizes = np.bincount(groups)
    order = np.argsort(sizes, kind="stable")
    limit = min(MAX_SIDE, np.sqrt(_MAX_GRAM_VALUES / n_outputs))
    is_kept = np.empty(len(sizes), dtype=bool)
    is_kept[order] = (np.cumsum(sizes[order]) < limit) & (
        sizes[order] <= _MAX_JOINT_GROUP
    )
    joint = is_kept[groups]
    joint[0] |= not joint.any()  # a design has at least one column
    return np.asarray(joint)


def _deviances(state: RowState, counts: Array) -> tuple[Array, Dispersion]:
    """Return each output's deviance, and how its dispersion follows from that.

    The dispersion is the variance of the gradient over the curvature. So it allows for
    overdispersed counts, weights in any unit, and losses that are no likelihood.
    """
    data_fit, margins = state.data_fit, state.image
    loss, weights, n_outputs = data_fit.loss, data_fit.weights[0], margins.shape[1]
    squared_weights = np.square(weights) / np.maximum(counts, 1)
    curvatures = state.curvature.row_diagonals[0]
    if isinstance(loss, ClassLoss):
        # Residuals would vanish as the classes separate, so their variance stands in.
        known = (curvatures @ squared_weights).sum() / (curvatures @ weights).sum()
        deviances = np.full(n_outputs, 2 * state.values[0] / n_outputs)
        return deviances, Dispersion(np.array([1 / _TINY]), np.array([known]))
    each = [slice(k, k + 1) for k in range(n_outputs)]
    losses = np.vstack([loss.value(margins[:, k], data_fit.target[k]) for k in each])
    floor = data_fit.floor + _TINY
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
        joint = model.joint
        self._pivots = model.diagonal * (1 + _JITTER) + penalty + _TINY
        self._factors = Factors(
            model.grams, penalty[joint] + _TINY, jitter=_JITTER, invert=False
        )
        gradient = model.gradient + penalty * model.coef
        step = gradient / self._pivots
        by_block = gradient[:, joint].reshape(len(model.grams), -1, joint.sum())
        solved = self._factors.solve(by_block.swapaxes(1, 2)).swapaxes(1, 2)
        step[:, joint] = solved.reshape(len(step), -1)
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
    def blocks(self) -> list[slice]:
        """The outputs that each Gram matrix is for."""
        n_blocks = len(self.model.grams)
        return [slice(k, k + 1 if n_blocks > 1 else None) for k in range(n_blocks)]

    @property
    def multiplicity(self) -> float:
        """The number of free outputs that each Gram matrix stands for."""
        return self.model.free_share * len(self.coef) / len(self.model.grams)

    @property
    def log_determinant(self) -> float:
        """That of the penalised Hessian."""
        joint = np.log(self._factors.pivots).sum()
        others = np.log(self._pivots[:, ~self.model.joint]).sum()
        return float(self.multiplicity * (joint + others))

    @cached_property
    def inverses(self) -> Array:
        """The joint columns' covariances, for a dispersion of 1."""
        return self._factors.inverses()

    @cached_property
    def variances(self) -> Array:
        """The diagonal of the covariances, for all the columns."""
        variances: Array = 1 / self._pivots
        variances[:, self.model.joint] = self.inverses.diagonal(0, 1, 2)
        return variances

    @property
    def degrees_of_freedom(self) -> Array:
        """Each column's share of the trace of the hat matrix, over all outputs."""
        by_block = np.maximum(1 - self.penalty * self.variances, 0)
        return np.asarray(self.multiplicity * by_block.sum(axis=0))

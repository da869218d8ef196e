"""Keeps a model's margin monotone in some columns, whatever the others are.

Between two neighbouring bins, a column's own step plus the least step of each of its
pairs must not be negative. That is a set of linear constraints, of which cutting planes
find the few that bind. Isotonic regression mends the tables at the end, so that none is
left to rounding.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular
from scipy.optimize import nnls
from sklearn.isotonic import isotonic_regression

from skbilevel.additive.binned.components import interpolate
from skbilevel.additive.binned.model import Model
from skbilevel.linear.factors import upper_factors
from skbilevel.linear.laplace import Posterior
from skbilevel.optim.arrays import Array

_MAX_NEWTON_STEPS, _MAX_ROUNDS, _MAX_HALVINGS = 10, 200, 10
# A plane is dropped once it has not been binding for so many rounds.
_MAX_AGE = 2
# The rounds end when mending the tables would cost this share of the loss. A fold's are
# never mended, so its rounds also end when one adds less than the second share.
_HARM_SHARE, _ROUGH_SHARE = 1e-3, 3e-3
# Mending that costs less log-likelihood than this is always cheap enough. It also makes
# a better flat stretch than a few smooth columns can.
_MIN_HARM = 2.0
# A round adds at most so many planes for each column.
_CUTS_PER_ROUND = 40
# A change of the log-likelihood by less than this does not matter.
_MIN_CHANGE = 0.02
# Planes may be nearly parallel.
_JITTER = 1e-9
# A wrong step of less than this share of the worst gets no plane.
_SLIGHT = 1e-4
# Each step rises by this share of the term's size, which rounding cannot undo.
_LEAST_STEP = 1e-10


def constrain(
    model: Model, posterior: Posterior, coef: Array, *, is_rough: bool = False
) -> tuple[Array, bool]:
    """Take Newton steps to the best monotone coefficients, and tell of success."""
    likelihood, penalty = model.likelihood((0, np.inf)), posterior.penalty
    cuts, value = np.zeros((0, len(penalty))), np.inf

    def objective(trial: Array) -> float:
        loss = likelihood.data_fit.at(trial).values[0]
        return float(loss + penalty @ np.square(trial.ravel()) / 2)

    for _ in range(_MAX_NEWTON_STEPS):
        working = likelihood.expand(coef, penalty, posterior.model.hessian)
        posterior = working.posterior(penalty)
        nearest, cuts, is_converged = _project(model, posterior, cuts, is_rough)
        step = nearest[None, :, None] - coef
        for length in 0.5 ** np.arange(_MAX_HALVINGS):
            if (lower := objective(coef + length * step)) < value:
                break
        else:
            break
        coef, gain, value = coef + length * step, value - lower, lower
        if model.loss.is_quadratic or gain < _MIN_CHANGE * posterior.dispersions[0]:
            break
    return coef, is_converged


def _project(
    model: Model, posterior: Posterior, cuts: Array, is_rough: bool
) -> tuple[Array, Array, bool]:
    """Return the nearest point in the Hessian's norm, its planes, and success."""
    (free,), unit = posterior.coef, np.sqrt(posterior.dispersions[0])
    curvature = posterior.model.hessian.curvature / unit**2
    coef, new, cost, before = free, cuts, 0.0, -np.inf
    cuts, moves, ages = cuts[:0], cuts[:0], np.zeros(0)
    for _ in range(_MAX_ROUNDS):
        found = [
            _violated(model, axis, sign, coef) for axis, sign in model.signs.items()
        ]
        harm = curvature * sum(each[1] for each in found) / 2
        misfit = posterior.misfit + cost  # against the trend, the cost is most of it
        is_flat = is_rough and cost - before < _ROUGH_SHARE * misfit
        if is_flat or harm < _MIN_HARM + _HARM_SHARE * misfit:
            return coef, cuts[ages == 0], True
        new = np.vstack([new, *(each[0] for each in found)])
        solved = posterior.factors.solve(new.T[None])[0].T
        lengths = np.sqrt(np.einsum("cj,cj->c", new, solved))[:, None]
        cuts, moves = (
            np.vstack([cuts, new / lengths]),
            np.vstack([moves, solved / lengths]),
        )
        # The dual problem is one of non-negative least squares.
        root, slack = upper_factors(cuts @ moves.T, 0.0, _JITTER), cuts @ free / unit
        right = -solve_triangular(root, slack, trans="T")
        multipliers = nnls(np.triu(root), right, maxiter=50 * len(cuts))[0]
        coef = free + unit * multipliers @ moves
        before, cost = cost, -slack @ multipliers / 2
        ages = np.where(multipliers > 0, 0, np.append(ages, np.zeros(len(new))) + 1)
        cuts, moves, ages = (each[ages <= _MAX_AGE] for each in (cuts, moves, ages))
        new = cuts[:0]
    return coef, cuts[ages == 0], False


def _violated(model: Model, axis: int, sign: int, coef: Array) -> tuple[Array, float]:
    """Return the planes of some wrong steps, and the variance of mending them."""
    n_points, spans = len(model.table.axes[axis].points), model.spans
    planes = np.zeros((n_points - 1, len(coef)))
    for key, block in model.blocks.items():
        if axis in key.axes:
            side = key.axes.index(axis)
            table = block.tables[side]
            table = table.toarray() if sparse.issparse(table) else table
            steps = sign * np.diff(table[block.picks[side], :n_points]).T
            if len(key.axes) == 2:
                other = block.tables[1 - side][block.picks[1 - side]]
                steps *= other.T[(steps * coef[spans[key]] @ other).argmin(axis=1)]
            planes[:, spans[key]] = steps
    # A plane that binds is missed by the jitter, and must not take another's place.
    falls = -planes @ coef
    least = np.maximum(_JITTER * (np.abs(planes) @ np.abs(coef)), _SLIGHT * falls.max())
    (wrong,) = np.nonzero(falls > least)
    shares = model.table.shares[axis][:n_points]
    harm = shares @ np.square(_least_change(falls, shares))
    return planes[wrong[:: 1 + len(wrong) // _CUTS_PER_ROUND]], float(harm)


def _least_change(falls: Array, shares: Array) -> Array:
    """Return what to add to a curve that falls by these steps, so that it does not."""
    curve = np.append(0, -np.cumsum(falls))
    weights = shares + _JITTER  # a bin may have no rows
    return np.asarray(isotonic_regression(curve, sample_weight=weights) - curve)


def mend(model: Model, effects: Mapping[tuple[int, ...], Array]) -> None:
    """Take the last wrong steps out of the terms' tables, in place."""
    for axis, sign in model.signs.items():
        n_points, main = len(model.table.axes[axis].points), effects[axis,][:, 0]
        places, needed = (
            model.table.factors[axis].places[:n_points],
            np.zeros(n_points - 1),
        )
        n_knots, size = int(places[-1]) + 1, np.abs(main).max()
        for axes in (axes for axes in effects if len(axes) == 2 and axis in axes):
            pair = np.moveaxis(effects[axes][..., 0], axes.index(axis), 0)[:n_knots]
            # What rises everywhere goes to the column's own term, so that it rises too.
            least = (sign * np.diff(pair, axis=0)).min(axis=1)
            common = sign * np.append(0, np.cumsum(least.clip(0)))
            pair -= common[:, None]
            main[:n_points] += interpolate(common, places)
            needed -= (sign * np.diff(interpolate(pair, places), axis=0)).min(axis=1)
            size += np.abs(pair).max()
        falls = needed - sign * np.diff(main[:n_points]) + _LEAST_STEP * size
        shares = model.table.shares[axis][:n_points]
        main[:n_points] += sign * _least_change(falls, shares)

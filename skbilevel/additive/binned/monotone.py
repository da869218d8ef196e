"""Keeps a model's margin monotone in some columns, whatever the others are.

Between two neighbouring bins, a column's own step plus the least step of each of its
pairs must not be negative. With a variable for each least step, these are linear
inequalities. Isotonic regression mends the tables at the end, so that none is left to
rounding.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy import sparse
from sklearn.isotonic import isotonic_regression

from skbilevel.additive.binned.components import MIN_SHARE, interpolate
from skbilevel.additive.binned.model import Model
from skbilevel.linear.cone import Inequalities, project
from skbilevel.linear.factors import Factors
from skbilevel.linear.laplace import Posterior
from skbilevel.optim.arrays import Array

_MAX_NEWTON_STEPS, _MAX_HALVINGS = 10, 10
# So many steps bring a fold's held-out loss to within about a percent.
_ROUGH_STEPS = 2
# Mending alone will do if it costs less log-likelihood than this. It makes a better
# flat stretch than a few smooth columns can.
_MIN_HARM = 2.0
# A change of the log-likelihood by less than this does not matter.
_MIN_CHANGE = 0.02
# Each step rises by this share of the term's size, which rounding cannot undo.
_LEAST_STEP = 1e-10


def constrain(
    model: Model, posterior: Posterior, coef: Array, *, is_rough: bool = False
) -> tuple[Array, bool]:
    """Take Newton steps to the best monotone coefficients, and tell of success."""
    likelihood, penalty = model.likelihood((0, np.inf)), posterior.penalty
    value = np.inf

    def objective(trial: Array) -> float:
        loss = likelihood.data_fit.at(trial).values[0]
        return float(loss + penalty @ np.square(trial.ravel()) / 2)

    for _ in range(_ROUGH_STEPS if is_rough else _MAX_NEWTON_STEPS):
        working = likelihood.expand(coef, penalty, posterior.model.hessian)
        posterior = working.posterior(penalty)
        nearest, is_converged = _project(model, posterior)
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


def _project(model: Model, posterior: Posterior) -> tuple[Array, bool]:
    """Return the nearest point in the Hessian's norm, and tell of success."""
    (free,), dispersion = posterior.coef, posterior.dispersions[0]
    x, cone, variance = free, list[Inequalities](), 0.0
    for axis in model.signs:
        x, rises, pairs = _inequalities(model, axis, x)
        falls = -rises.times(x)[:, 0]
        shares = model.table.shares[axis][: len(falls) + 1]
        variance += shares @ np.square(_least_change(falls, shares))
        if (can_move := rises.left.any(axis=1)).any():
            cone += [rises._replace(left=rises.left[can_move]), *pairs]
    if posterior.model.hessian.curvature * variance / 2 < _MIN_HARM * dispersion:
        return free, True
    # The other coefficients follow those that the inequalities read.
    used = np.unique(np.concatenate([own.columns for own in cone]))
    cone = [own._replace(columns=used.searchsorted(own.columns)) for own in cone]
    read = used[used < len(free)]
    units = np.equal.outer(np.arange(len(free)), read).astype(float)
    (covariance,) = posterior.factors.solve(units[None])
    precision = Factors(covariance[read], 0.0).inverses()
    nearest, is_converged = project(precision / dispersion, x[used], cone)
    coef = free + covariance @ (precision @ (nearest[: len(read)] - free[read]))
    coef[read] = nearest[: len(read)]
    return coef, is_converged


def _inequalities(
    model: Model, axis: int, x: Array
) -> tuple[Array, Inequalities, list[Inequalities]]:
    """Append to `x` the least steps of an axis's pairs, from each knot to the next.

    Also return the whole rise from each bin to the next, and for each pair, how far its
    steps are above the least ones.
    """
    table, sign = model.table, model.signs[axis]
    n_points = len(table.axes[axis].points)
    places = table.factors[axis].places[:n_points]
    n_knots = int(places[-1]) + 1
    portions = np.diff((places[:, None] - np.arange(n_knots - 1)).clip(0, 1), axis=0)
    columns, steps, pairs = [], [], []
    for key, block in model.blocks.items():
        own = np.r_[model.spans[key]]
        if key.axes == (axis,):
            (values,) = block.tables
            values = values.toarray() if sparse.issparse(values) else values
            columns.append(own)
            steps.append(sign * np.diff(values[block.picks[0], :n_points]).T)
        elif axis in key.axes:
            side = key.axes.index(axis)
            picks = [each[: block.width] for each in table.products(key)[1:]]
            left = sign * np.diff(table.factors[axis].values[picks[side], :n_knots]).T
            if not left.any():
                continue
            right = table.factors[key.axes[1 - side]].values[
                : picks[1 - side].max() + 1
            ]
            least = Inequalities(own, left, right, picks[1 - side]).times(x).min(axis=1)
            columns.append(len(x) + np.arange(len(least)))
            steps.append(portions)
            x = np.append(x, least)
            pairs.append(
                Inequalities(
                    np.append(own, columns[-1]),
                    np.hstack([left, -np.eye(len(least))]),
                    np.pad(right, ((0, 1), (0, 0)), constant_values=1),
                    np.pad(
                        picks[1 - side], (0, len(least)), constant_values=len(right)
                    ),
                )
            )
    read = np.concatenate(columns)
    return x, Inequalities(read, np.hstack(steps), np.ones((1, 1)), 0 * read), pairs


def _least_change(falls: Array, shares: Array) -> Array:
    """Return what to add to a curve that falls by these steps, so that it does not."""
    curve = np.append(0, -np.cumsum(falls))
    weights = shares + MIN_SHARE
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

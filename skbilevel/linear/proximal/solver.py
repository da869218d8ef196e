"""Minimises a data fit plus an elastic-net penalty, for a stack of models.

Each iteration checks the optimality conditions of all the coefficients, expands the
data fit on a working set, minimises that expansion, and searches along the step.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skbilevel.linear.data_fit import DataFit, DataFitState
from skbilevel.linear.design import Design
from skbilevel.linear.proximal.hessians import Hessian
from skbilevel.linear.proximal.quadratic import Iterate, Penalties, Quadratic
from skbilevel.linear.regularizers import ElasticNetRegularizer
from skbilevel.optim.arrays import EPS, Array
from skbilevel.optim.cancel import stop_if_cancelled

# A working set may add this many coefficients to the support, or else double it.
_MIN_GROWTH = 48
# A zero whose gradient has this share of its penalty is likely to enter soon.
_NEARLY_VIOLATED = 0.7
# A Hessian serves again if the last step was this share of the objective or less,
_SMALL_STEP = 3e-3
# for as long as each step with it gains this many times less than the one before.
_FAST_CONVERGENCE = 30
# An expansion is minimised to this share of the error that the solve may leave.
_INNER_SHARE = 0.01
# One factorisation of a squared error solves it to about this tolerance.
_FACTORISATION_TOL = 1e-6
# A step must achieve this share of the decrease that it promised.
_ARMIJO = 0.01
_MAX_HALVINGS = 60
# Differences of objectives are rounding below this share, since those are long sums.
_VALUE_ROUNDING = 1000 * EPS


class WorkingSet(NamedTuple):
    """Some of one model's flattened coefficients, and the Hessian in them."""

    positions: Array
    hessian: Hessian


class SparseSolution(NamedTuple):
    """The end of a solve. Each working set holds its model's support."""

    coef: Array
    working_sets: list[WorkingSet]
    n_iter: int
    converged: bool
    #: The data fit at `coef`.
    state: DataFitState


@dataclass
class _Model:
    """One model of the stack, and what its last iteration did."""

    number: int
    penalties: Penalties
    is_quadratic: bool
    tol: float
    calls: Counter[str]
    working_set: WorkingSet | None = None
    gain: float = np.inf
    is_hessian_good: bool = False
    #: Whether it reached the minimum on its working set, but for rounding.
    is_exact: bool = False
    is_done: bool = False

    def minimize_expansion(
        self, state: DataFitState, here: Iterate, target: Array, scale: float
    ) -> float:
        """Write the minimum on a working set into `target`, and return its gain."""
        (coef, gradient), penalties = here, self.penalties
        is_free = (coef != 0) | ~penalties.has_kink
        is_needed = is_free | penalties.is_violated(gradient)
        n_needed, known = np.count_nonzero(is_needed), self.working_set
        is_whole = known is not None and is_needed[known.positions].sum() == n_needed
        if is_whole and self.is_exact:
            self.is_done = True
            return 0.0
        is_reused = is_whole and self.is_hessian_good
        if known is None or not is_reused:
            index = _choose_working_set(is_free, penalties, gradient)
            self.calls["hessian"] += 1
            hessian = state.hessian_on(self.number, index)
            known = WorkingSet(index, hessian.suited_to(penalties.l2[index]))
            is_whole = is_needed[index].sum() == n_needed
        index, enough = known.positions, max(self.tol, EPS) ** 2 * scale
        quadratic = Quadratic(known.hessian, penalties.take(index))
        target[index], gain, is_minimum = quadratic.minimize(
            Iterate(coef[index], gradient[index]),
            _INNER_SHARE * enough,
            0 if self.is_quadratic else _INNER_SHARE,
        )
        is_fast = _FAST_CONVERGENCE * gain < self.gain
        is_stalled = _VALUE_ROUNDING * scale > gain > self.gain / 2
        self.is_done = is_whole and is_minimum and (gain <= enough or is_stalled)
        is_precise = known.hessian.is_direct and self.tol > _FACTORISATION_TOL
        self.is_exact = self.is_quadratic and is_minimum and is_precise
        self.is_hessian_good = self.is_quadratic or (
            gain < _SMALL_STEP * scale and (is_fast or not is_reused)
        )
        self.working_set, self.gain = known, gain
        return max(gain, EPS * enough)


def solve_elastic_net(
    data_fit: DataFit,
    regularizer: ElasticNetRegularizer,
    start: Array,
    tol: float,
    max_iter: int,
    calls: Counter[str],
) -> SparseSolution:
    """Minimise until no model can lose more than ``tol**2`` of its objective."""
    penalties = Penalties.of(*regularizer.flattened(start.shape[2]))
    coef = start.reshape(len(start), -1)
    coef = np.where(np.isinf(penalties.limit), np.maximum(coef, 0), coef)
    state, is_quadratic = data_fit.at(coef.reshape(start.shape)), data_fit.is_quadratic
    models = [_Model(k, penalties, is_quadratic, tol, calls) for k in range(len(start))]
    values, floor = _values(state, coef, penalties), data_fit.floor / len(start)
    n_iter = 0
    while n_iter < max_iter and not all(m.is_done for m in models):
        stop_if_cancelled()
        n_iter += 1
        calls["lower_gradient"] += 1
        gradient = state.gradient().reshape(coef.shape) + penalties.l2 * coef
        targets, gains = coef.copy(), np.zeros(len(coef))
        for k, model in enumerate(models):
            if not model.is_done:
                here, scale = Iterate(coef[k], gradient[k]), values[k] + floor
                gains[k] = model.minimize_expansion(state, here, targets[k], scale)
        if not gains.any():
            continue
        # Each model's step is halved until its objective is lower.
        step, lengths = targets - coef, np.ones((len(coef), 1))
        image = data_fit.image(step.reshape(start.shape))
        allowed = values * (1 + _VALUE_ROUNDING) + floor
        for _ in range(_MAX_HALVINGS):
            moved = coef + lengths * step
            trial = data_fit.at(
                moved.reshape(start.shape), state.image + lengths[..., None] * image
            )
            found = _values(trial, moved, penalties)
            is_lower = found <= allowed - _ARMIJO * lengths[:, 0] * gains
            if is_quadratic or is_lower.all():
                break
            lengths[~is_lower] /= 2
        else:
            break
        coef, state, values = moved, trial, found
    sets = [model.working_set for model in models if model.working_set is not None]
    is_done = all(model.is_done for model in models)
    return SparseSolution(coef.reshape(start.shape), sets, n_iter, is_done, state)


def penalize_constants(penalty: Array, design: Design, weights: Array) -> Array:
    """Give constant features a penalty, or the solver would fit their rounding errors.

    Their coefficients are zero under any penalty, so the model stays as it is.
    """
    if penalty[: design.n_features].all():
        return penalty
    design = design.centred(weights)
    variances = design.moment(weights[None] / weights.sum(), 2)[0]
    penalty = penalty.copy()
    penalty[np.flatnonzero(~design.varies(variances))] = penalty.max() or 1.0
    return penalty


def _values(state: DataFitState, coef: Array, penalties: Penalties) -> Array:
    of_penalty = np.abs(coef) @ penalties.l1 + np.square(coef) @ penalties.l2 / 2
    return np.asarray(state.values + of_penalty)


def _choose_working_set(is_free: Array, penalties: Penalties, gradient: Array) -> Array:
    """Return the support, and the zeros that are pulled hardest for their penalty."""
    if len(is_free) <= _MIN_GROWTH:
        return np.arange(len(is_free))
    pull = penalties.excess(gradient) + penalties.l1
    (zeros,) = np.nonzero(~is_free & (pull > _NEARLY_VIOLATED * penalties.l1))
    is_chosen, pull, l1 = is_free.copy(), pull[zeros], penalties.l1[zeros]
    n_free, n_violated = np.count_nonzero(is_free), np.count_nonzero(pull > l1)
    count = max(min(2 * int(n_violated), int(n_free)), _MIN_GROWTH)
    if count < len(zeros):
        shares = l1 / pull if l1.any() else -pull
        zeros = zeros[np.argpartition(shares, count)[:count]]
    is_chosen[zeros] = True
    is_chosen[0] |= not is_chosen.any()  # a Hessian has at least one entry
    return np.flatnonzero(is_chosen)

"""How far from a stationary point the error of a hypergradient may have left x.

A run ends where the computed gradient vanishes. That is off by the gradient's error
over the least curvature, which neither the run's steps nor a probe along the gradient
need have met. In float32 this can be as much as the length of x.
"""

import math
from collections.abc import Callable
from itertools import cycle, islice
from typing import TypeAlias

import numpy as np

from skbilevel.optim.arrays import Array, norm
from skbilevel.optim.trial import Trial

#: Returns the objective at an x, warm-started from a trial; None outside the domain.
Probe: TypeAlias = Callable[[Array, Trial], Trial | None]

# The curvature is measured along at most this many directions, at two evaluations each.
_MAX_DIRECTIONS = 20
# This many gradients are taken, at points that differ by up to so many times the
# rounding of x. They therefore have rounding errors of their own.
_N_GRADIENTS = 4
_JITTER = 4


def newton_distance(
    trial: Trial, probe: Probe, reach: float, precision: float
) -> float:
    """Return the longest Newton step that fresh gradients at `trial` ask for.

    The Hessian comes from central differences over `reach`, along conjugate directions.
    """
    x, is_free = trial.x, trial.free_gradient == trial.gradient
    if not is_free.any():
        return 0.0
    gradient = trial.gradient[is_free]
    moves: list[Array] = []
    changes: list[Array] = []
    starts: list[Trial] = []
    for _ in range(min(gradient.size, _MAX_DIRECTIONS)):
        # The part of the gradient that the changes so far do not explain. Being
        # conjugate to their moves, it meets a low curvature unmixed with high ones.
        residual = np.linalg.qr(np.column_stack([*changes, gradient]))[0][:, -1]
        step = np.zeros_like(x)
        step[is_free] = reach * residual
        ahead, behind = (probe(end, trial) or trial for end in (x + step, x - step))
        if ahead is behind:  # neither end is in the domain
            return math.inf
        moves.append((ahead.x - behind.x)[is_free])
        changes.append((ahead.gradient - behind.gradient)[is_free])
        starts += [ahead, behind]
    # A solve that started from `trial` would end at once, and repeat its error.
    gradients, rng = [], np.random.default_rng(0)
    for start in islice(cycle(starts), _N_GRADIENTS):
        jitter = _JITTER * precision * rng.uniform(-1, 1, x.shape)
        if (fresh := probe(x + is_free * jitter * x, start)) is None:
            return math.inf
        gradients.append(fresh.gradient[is_free])
    weights = np.linalg.lstsq(
        np.transpose(changes), np.transpose(gradients), rcond=None
    )[0]
    return max(norm(step) for step in weights.T @ np.array(moves))

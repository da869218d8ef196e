"""Where to look for a kernel model's settings, from the scales of X and y."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from skbilevel.optim.arrays import Array
from skbilevel.tuning.data.training_set import TrainingSet
from skbilevel.tuning.hyperparameters.blocks import Penalties
from skbilevel.tuning.hyperparameters.kernel_blocks import Epsilon, LengthScales
from skbilevel.tuning.hyperparameters.spec import TuneSpec
from skbilevel.tuning.hyperparameters.upper_variable import Block, UpperVariable
from skbilevel.tuning.kernels.model import KernelModel
from skbilevel.tuning.model.kernels import KernelSpec
from skbilevel.tuning.outer.search_space import column_scales, mean_curvature

# The first gamma times the columns' summed spreads. Two typical rows then have a kernel
# of about a third, far from both of the plateaus.
_FIRST_GAMMA = 0.6
# The first penalty, and the bounds, as shares of the summed weight times the kernel's
# diagonal. At the lower bound a factorisation still keeps four digits.
_FIRST_PENALTY = 5e-4
_PENALTY_BOUNDS = (1e-12, 1e3)
# Gamma may be this many e-folds from its start, and as far beyond a small column's.
_GAMMA_RANGE = 14.0
# The first epsilon and its bounds, in deviations of the target.
_FIRST_EPSILON = 0.2
_EPSILON_BOUNDS = (1e-4, 1.0)


class Spreads(NamedTuple):
    """The logarithms of two measures of each column's size, in its own units."""

    deviations: Array
    #: The size of the values that make up its variance. That is 1 for a rare indicator,
    #: which its deviation would give far too much weight.
    units: Array
    varies: Array

    @classmethod
    def of(cls, training: TrainingSet, is_centred: bool) -> Spreads:
        """Measure the columns about their means, or else about zero."""
        design, weights = training.rows.design.uncentred(), training.rows.weights
        if is_centred:
            design = design.with_intercept().centred(weights)
        varies, *squares = column_scales(
            design, weights[None], np.ones(design.n_features, bool)
        )
        logs = np.log(np.median(squares, axis=1))[:, None] + np.zeros(len(varies))
        logs[:, varies] = np.log(squares)[:, : varies.sum()]
        return cls(logs[0] / 2, logs[1] / 2, varies)

    def relative_to(self, offsets: Array, power: int) -> float:
        """Return the summed powers of the deviations, over these log scales."""
        powers = np.exp(power * (self.deviations - offsets))
        return float(powers[self.varies].sum()) or 1.0


def tied_variable(
    spec: TuneSpec,
    training: TrainingSet,
    model: KernelModel,
    spreads: Spreads,
    offsets: Array,
) -> UpperVariable:
    """Return the variable in which one entry adds to each group's log `offsets`."""
    blocks: list[Block] = []
    if spec.length_scale is None:
        log_scales = np.array([model.own_log_scale(training.rows.design.matrix)])
    else:
        bounds = spec.length_scale.log_bounds
        blocks.append(
            _length_scale(model.kernel, spreads, model.groups, offsets, bounds)
        )
        log_scales = blocks[0].start + offsets[model.groups]
    rows = training.rows
    mean = np.average(rows.target, axis=1, weights=rows.weights)[:, None]
    variance, square = (
        float(np.average(np.square(own).mean(axis=0), weights=rows.weights))
        for own in (rows.target - mean, rows.target)
    )
    deviation = math.sqrt(variance or square or 1.0)
    if spec.penalty is not None:
        kernel, first = model.kernel, _FIRST_PENALTY
        typical = np.sqrt([[spreads.relative_to(log_scales, 2)]])
        unit = float(
            rows.weights.sum() * kernel.function.matrix(typical, typical)[0, 0]
        )
        if kernel.epsilon is not None:  # C bounds coefficients in the units of y
            unit /= deviation
        elif kernel.nystroem is not None:
            unit *= mean_curvature(training.data_fit())
        elif not kernel.is_svm and variance:  # with no intercept, it must fit the mean
            first *= variance / square
        low, high = spec.penalty.log_bounds or np.log(unit) + np.log(_PENALTY_BOUNDS)
        x = np.clip([math.log(first * unit)], low, high)
        blocks.insert(0, Penalties(x, (float(low), float(high))))
    if spec.tunes_epsilon:
        low, high = np.log(deviation) + np.log(_EPSILON_BOUNDS)
        blocks.append(Epsilon(np.log([_FIRST_EPSILON * deviation]), (low, high)))
    return UpperVariable(tuple(blocks))


def _length_scale(
    kernel: KernelSpec,
    spreads: Spreads,
    groups: Array,
    offsets: Array,
    bounds: tuple[float, float] | None,
) -> LengthScales:
    function, by_column = kernel.function, offsets[groups]
    total = spreads.relative_to(by_column, function.power)
    start, reach = (
        function.log_scale_at(_FIRST_GAMMA / total),
        _GAMMA_RANGE / function.power,
    )
    least = min(float((spreads.deviations - by_column).min()), start)
    low, high = least - reach, start + reach
    if bounds is not None:
        # The groups then leave their offsets as far as the bounds demand.
        low, high = bounds[0] - offsets.max(), bounds[1] - offsets.min()
    x = np.clip([start], low, high)
    return LengthScales(x, (low, high), offsets=offsets)

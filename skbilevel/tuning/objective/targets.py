"""Cross-validation of a ridge penalty for each target, in closed form."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from skbilevel.linear.data_fit import DataFit
from skbilevel.linear.direct.spectrum import MAX_DIRECT_SIDE, Spectrum
from skbilevel.linear.gram_fit import GRAM_ROUNDING
from skbilevel.linear.losses import ConvexLoss, SquaredLoss
from skbilevel.optim.adaptive import Geometry
from skbilevel.optim.agd import AGD
from skbilevel.optim.arrays import Array
from skbilevel.optim.problem import Estimate, Oracle
from skbilevel.tuning.data.folds import Fold, held_out_weights
from skbilevel.tuning.data.rows import Rows
from skbilevel.tuning.objective.base import Report
from skbilevel.tuning.objective.criteria import Criterion
from skbilevel.tuning.objective.cross_validation import CrossValidation
from skbilevel.tuning.objective.direct import DirectObjective, DirectState, RidgePart
from skbilevel.tuning.parallel import Workers

# The coefficients of a block of coordinates hold this many values, which is 32 MiB.
_BLOCK = 2**22


class _HeldOut(NamedTuple):
    """Half the held-out squared error, as a quadratic in the filtered coordinates."""

    gram: Array
    moments: Array
    constants: Array


@dataclass(frozen=True, eq=False)
class _TargetFold(RidgePart):
    test: Rows
    #: The test rows' weights in the mean criterion.
    shares: Array
    _held_out: dict[Spectrum, _HeldOut] = field(default_factory=dict, init=False)

    @cached_property
    def floor(self) -> float:  # type: ignore[override]
        return self.data_fits[1].floor + GRAM_ROUNDING * float(
            self.shares.sum() * self.test.target.var(axis=1).sum()
        )

    @property
    def data_fits(self) -> tuple[DataFit, DataFit]:
        return (
            self.train.data_fit(SquaredLoss(), [self.weights]),
            self.test.data_fit(SquaredLoss(), [self.shares]),
        )

    def _curves(
        self, spectrum: Spectrum, multiples: Array, targets: Array | slice
    ) -> tuple[Array, Array]:
        test, filters = self._on(spectrum), spectrum.shrink(multiples)
        coordinates = filters * spectrum.projections[:, targets]
        moments = test.moments[:, targets]
        errors = test.gram @ coordinates
        errors -= moments
        errors *= coordinates
        change = errors.sum(axis=0) - np.einsum("rk,rk->k", coordinates, moments)
        errors *= filters
        values = np.maximum(test.constants[targets] + change / 2, 0.0)
        return values, -multiples * (spectrum.penalty[:, 0] @ errors)

    def estimate(
        self, oracle: Oracle, x: Array, y: Array, inner: AGD, geometry: Geometry
    ) -> Estimate:
        places = self.log_multiples(x)
        values, slopes = self.curves(places, np.arange(len(places)))
        state = DirectState(Report(values.sum(keepdims=True)))
        coef = self.path.fit(places)
        return Estimate(
            float(values.sum()), self.in_x(slopes, len(x)), coef[None], True, state
        )

    def _on(self, spectrum: Spectrum) -> _HeldOut:
        if (known := self._held_out.get(spectrum)) is not None:
            return known
        design, roots, rank = self.test.design, np.sqrt(self.shares), len(spectrum.data)
        basis, width = np.empty((rank, len(roots))), max(_BLOCK // design.n_columns, 1)
        for top in range(0, rank, width):
            units = np.eye(rank, min(width, rank - top), -top)
            basis[top : top + width] = (
                design.margins(spectrum.coef(units)[None])[0] * roots
            )
        (fixed,) = np.nonzero(
            spectrum.offsets.any(axis=1)
        )  # mostly the intercept alone
        target = spectrum.offsets[fixed].T @ design.block(slice(None), fixed).T
        np.subtract(self.test.target, target, out=target)
        target *= roots
        found = _HeldOut(
            basis @ basis.T, basis @ target.T, np.einsum("kn,kn->k", target, target) / 2
        )
        if any(spectrum.reach):
            self._held_out[spectrum] = found
        return found


def has_closed_form(folds: list[Fold], criterion: Criterion) -> bool:
    """Tell whether `targets_on_folds` can take these."""
    return criterion.loss.is_quadratic and all(
        fold.train.design.is_local and fold.train.direct_side <= MAX_DIRECT_SIDE
        for fold in folds
    )


def targets_on_folds(
    folds: list[Fold], loss: ConvexLoss, criterion: Criterion, workers: Workers
) -> DirectObjective:
    """Return the objective that `CrossValidation` is, for a penalty for each target."""
    parts = []
    for fold in folds:
        weights = fold.test_weights.to_array()
        used = np.flatnonzero(weights)
        shares = weights[used] * (criterion.factor / len(folds) / weights.sum())
        train = fold.train, fold.train_weights.to_array()
        parts.append(_TargetFold(fold.penalties, *train, fold.test.take(used), shares))
    make_folds = partial(CrossValidation.of, folds, loss, criterion, workers)
    return DirectObjective(
        parts, criterion, float(held_out_weights(folds).sum()), make_folds
    )

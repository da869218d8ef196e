"""A fold of a linear model on a kernel's features, which any backend can solve.

The features are those of a ``Nystroem`` step. With every training row for a centre
they are exact, and the model is kernel ridge regression.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, cast

import numpy as np

from skbilevel.kernel.matrix import Slopes
from skbilevel.kernel.nystroem import Features, NystroemMap
from skbilevel.linear.data_fit import DataFitState, RowDataFit, RowState
from skbilevel.linear.design import make_design
from skbilevel.linear.losses import ConvexLoss, RowLoss
from skbilevel.linear.objective import Objective
from skbilevel.linear.regularizers import L2Regularizer
from skbilevel.optim.arrays import Array
from skbilevel.optim.point import Point
from skbilevel.optim.problem import Estimate
from skbilevel.tuning.data.folds import Fold
from skbilevel.tuning.data.on_demand import Slots
from skbilevel.tuning.hyperparameters.feature_groups import Groups
from skbilevel.tuning.hyperparameters.upper_variable import DIFFERENCE_STEP
from skbilevel.tuning.kernels.model import FoldRows, KernelModel
from skbilevel.tuning.objective.base import HeldOutPart, Report
from skbilevel.tuning.objective.criteria import Criterion

# The models that are only compared on other rows are fitted as `CrossValidation` does.
_FIT_TOL, _FIT_MAX_ITER = 1e-4, 10_000


class _Losses(NamedTuple):
    """A fold's two losses at one x."""

    mapping: NystroemMap
    features: tuple[Features, Features]
    train: RowDataFit
    test: RowDataFit
    regularizer: L2Regularizer


@dataclass(frozen=True, eq=False)
class FeatureFold(HeldOutPart):
    """The features are made for each x, and one fold's are kept for each thread."""

    model: KernelModel
    fold: Fold
    loss: ConvexLoss
    criterion: Criterion
    #: Its share of all the folds.
    share: float
    slots: Slots[_Losses]

    @cached_property
    def side(self) -> FoldRows:
        """Its rows."""
        return FoldRows.of(self.fold)

    @property
    def _centres(self) -> Array:
        return self.model.centres.get(self.fold.number, self.side.train)

    @property
    def _test_shares(self) -> Array:
        weights = self.side.test_weights
        return np.asarray(self.share * self.criterion.factor * weights / weights.sum())

    @cached_property
    def baseline(self) -> Array:  # type: ignore[override]
        own = self.fold.train.data_fit(self.loss, [self.fold.train_weights.to_array()])
        intercept = own.baseline[:, own.design.n_features :]
        slopes = np.zeros((1, len(self._centres), intercept.shape[2]))
        return np.concatenate([slopes, intercept], axis=1)

    @cached_property
    def floor(self) -> float:  # type: ignore[override]
        return self.fold.test.data_fit(self.criterion.loss, [self._test_shares]).floor

    @property
    def max_kept_bytes(self) -> float:
        return 0  # a preconditioner does not suit the features of the next x

    def at(self, x: Array) -> _Losses:
        """Return the losses of the features at x."""
        return self.slots.get((self, x.tobytes()), partial(self._make, x))

    def _make(self, x: Array) -> _Losses:
        settings, side, spec = self.model.at(x), self.side, self.model.spec
        mapping = NystroemMap(self.model.matrix(self.fold, settings), self._centres)

        train, test = mapping.features(side.train), mapping.features(side.test)

        def data_fit(loss: RowLoss, features: Features, weights: Array) -> RowDataFit:
            design = make_design(features.values, spec.fit_intercept)
            target = np.ascontiguousarray(side.target[features.rows].T)
            return RowDataFit(design, loss, target, weights[None])

        one = Groups(["all"], np.zeros(len(self._centres), np.intp))
        return _Losses(
            mapping,
            (train, test),
            data_fit(self.loss, train, side.train_weights),
            data_fit(self.criterion.loss, test, self._test_shares),
            one.penalty_map(spec).regularizer(np.log([settings.penalty])),
        )

    def upper_at(self, x: Array, y: Array, calls: Counter[str]) -> Point:
        own = self.at(x)
        derivatives = _Derivatives(self, x, own.mapping, own.features[1], None)
        return Objective(own.test, None, derivatives, "upper", calls).at(y)

    def lower_at(self, x: Array, y: Array, calls: Counter[str]) -> Point:
        mapping, features, train, _, regularizer = self.at(x)
        derivatives = _Derivatives(self, x, mapping, features[0], regularizer)
        return Objective(train, regularizer, derivatives, calls=calls).at(y)

    def report(self, estimate: Estimate, x: Array) -> Report:
        return Report(np.array([estimate.value]))

    def held_out_losses(self, x: Array) -> list[Array]:
        """Fit the model at x, and return the loss of each held-out row."""
        *_, train, test, regularizer = self.at(x)
        found = Objective(train, regularizer).fit(
            self.baseline, _FIT_TOL, _FIT_MAX_ITER
        )
        return list(test.at(found.point.y).losses)


@dataclass(frozen=True, eq=False)
class _Derivatives:
    """Those of one of a fold's two objectives, in x."""

    part: FeatureFold
    x: Array
    mapping: NystroemMap
    features: Features
    regularizer: L2Regularizer | None

    def grad_x(self, coef: Array, state: DataFitState) -> Array:
        of_penalty = 0.0 if self.regularizer is None else self.regularizer.value(coef)
        own = cast(RowState, state)
        return self._through_features(of_penalty, [(own.residuals, coef)])

    def cross(self, coef: Array, state: DataFitState, vector: Array) -> Array:
        assert self.regularizer is not None, "only the lower level is differentiated"
        own = cast(RowState, state)
        pairs = [(own.residuals, vector), (own.curvature.response(vector), coef)]
        of_penalty = float(self.regularizer.cross(coef, state, vector)[0])
        return self._through_features(of_penalty, pairs)

    def cross_matrix(self, coef: Array, state: DataFitState) -> Array:
        def gradient(x: Array) -> Array:
            return self.part.lower_at(x, coef, Counter()).gradient

        steps = DIFFERENCE_STEP * np.eye(len(self.x))
        changes = [gradient(self.x + step) - gradient(self.x - step) for step in steps]
        return np.asarray(np.stack(changes, axis=-1) / (2 * DIFFERENCE_STEP))

    def _through_features(
        self, of_penalty: float, pairs: list[tuple[Array, Array]]
    ) -> Array:
        """Differentiate the products of some rows' factors with some coefficients'."""
        n_features = self.features.values.shape[1]
        left = np.hstack([by_row[0].T for by_row, _ in pairs])
        right = np.hstack([coef[0, :n_features] for _, coef in pairs])
        slopes = self.mapping.slopes(self.features, left, right)
        return self.part.model.gradient([Slopes(of_penalty, slopes)])

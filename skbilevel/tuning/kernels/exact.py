"""The folds of a model with an exact kernel, as one part of a bilevel problem."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from sklearn.base import BaseEstimator

from skbilevel.kernel import ridge
from skbilevel.kernel.calibration import HeldOutMargins, calibrated_loss
from skbilevel.kernel.matrix import KernelMatrix, Slopes
from skbilevel.linear.losses import SquaredLoss
from skbilevel.optim.adaptive import Geometry
from skbilevel.optim.agd import AGD
from skbilevel.optim.arrays import EPS, Array
from skbilevel.optim.problem import Estimate, Oracle
from skbilevel.tuning.data.folds import Fold
from skbilevel.tuning.kernels.model import FoldRows, KernelModel, Settings
from skbilevel.tuning.objective.base import Report
from skbilevel.tuning.objective.direct import DirectPart, DirectState
from skbilevel.tuning.parallel import Workers

# Up to this many folds of a shared matrix are quicker to factorise one by one.
_FEW_FOLDS = 2
# Where a fit has stalled the criterion counts this many times, so a search steps back.
_STALLED = 10.0
# Models that are only compared on other rows have the default inner tolerance.
_TEST_TOL = 1e-4 / 3


class HeldOut(NamedTuple):
    """How the models at one x do on their held-out rows."""

    #: Each fold's loss of each of its rows, and a regression's predictions of them.
    losses: list[Array]
    predictions: list[Array]
    gradient: Array
    converged: bool = True
    #: Each fold's fitted classifier.
    classifiers: Sequence[BaseEstimator] = ()


@dataclass(frozen=True, eq=False)
class ExactFolds(DirectPart):
    """Folds whose models are fitted afresh at each x, so y is only a placeholder."""

    model: KernelModel
    folds: list[Fold]
    workers: Workers
    #: The last result, by its x and tolerance, which a scorer or a new prior asks for.
    _last: dict[tuple[bytes, float], HeldOut] = field(default_factory=dict, init=False)

    @cached_property
    def sides(self) -> list[FoldRows]:
        """The rows of each fold."""
        return [FoldRows.of(fold) for fold in self.folds]

    @cached_property
    def shares(self) -> list[Array]:
        """The share of each held-out row in the mean criterion."""
        weights = [side.test_weights for side in self.sides]
        return [own / (own.sum() * len(weights)) for own in weights]

    @property
    def baseline(self) -> Array:  # type: ignore[override]
        return np.zeros((len(self.folds), 1))

    @cached_property
    def floor(self) -> float:  # type: ignore[override]
        if self.model.spec.is_classifier:
            return EPS
        rows = self.folds[0].train
        weights = np.full((1, len(rows.index)), 1 / len(rows.index))
        return rows.data_fit(SquaredLoss(), weights).floor

    @abstractmethod
    def _solve(self, settings: Settings, tol: float) -> HeldOut:
        """Fit and differentiate all the folds."""

    def at(self, x: Array, tol: float) -> HeldOut:
        """Return what the folds give at x, solved to at least this tolerance."""
        for (known, known_tol), found in self._last.items():
            if known == x.tobytes() and known_tol <= tol:
                return found
        self._last.clear()
        return self._last.setdefault(
            (x.tobytes(), tol), self._solve(self.model.at(x), tol)
        )

    def held_out_losses(self, x: Array) -> list[Array]:
        """Fit the models at x, and return the loss of each fold's held-out rows."""
        return self.at(x, _TEST_TOL).losses

    def _calibrated(self, margins: list[Array]) -> tuple[list[Array], list[Array]]:
        """Return a classifier's losses, and the criterion's gradient in its margins."""
        codes = np.concatenate([np.asarray(s.codes)[s.test] for s in self.sides])
        weights = np.concatenate([side.test_weights for side in self.sides])
        # Platt's target for a class of n rows is (n + 1) / (n + 2).
        doubts = 1 / (np.bincount(codes, weights)[codes] + 2)
        rows = HeldOutMargins(np.vstack(margins), doubts, np.concatenate(self.shares))
        cuts = np.cumsum([len(own) for own in margins[:-1]], dtype=np.intp)
        losses, gradient = calibrated_loss(rows)
        return np.split(losses, cuts), np.split(gradient, cuts)

    def estimate(
        self, oracle: Oracle, x: Array, y: Array, inner: AGD, geometry: Geometry
    ) -> Estimate:
        found = self.at(x, oracle.accuracy.inner)
        report = self._report(found)
        value, state = float(report.shares.sum()), DirectState(report)
        if not found.converged:
            value *= _STALLED
        return Estimate(value, found.gradient, y, found.converged, state)

    def _report(self, found: HeldOut) -> Report:
        return Report(np.array([*map(np.dot, self.shares, found.losses)]))

    def _shared_matrix(self, settings: Settings) -> KernelMatrix | None:
        if not self.model.shares_matrix(self.folds):
            return None
        matrix = self.model.matrix(self.folds[0], settings)
        matrix.store()
        return matrix


class RidgeFolds(ExactFolds):
    """The folds of a kernel ridge regression, in closed form."""

    @cached_property
    def _whole_weights(self) -> Array | None:
        """The rows' weights, if each fold trains on all that it does not test."""
        if len(self.folds) <= _FEW_FOLDS or not self.model.shares_matrix(self.folds):
            return None
        whole = np.zeros(len(self.sides[0].target))
        for side in self.sides:
            whole[side.train] = side.train_weights
        for fold, side in zip(self.folds, self.sides, strict=True):
            expected = whole.copy()
            expected[side.test] = 0
            is_rest = np.array_equal(fold.train_weights.to_array(), expected)
            if not (is_rest and whole[side.test].all()):
                return None
        return whole

    def _solve(self, settings: Settings, tol: float) -> HeldOut:
        shared, target = self._shared_matrix(settings), self.sides[0].target
        tests = [
            ridge.HeldOutRows(side.test, shares / target.shape[1])
            for side, shares in zip(self.sides, self.shares, strict=True)
        ]
        if shared is not None and (weights := self._whole_weights) is not None:
            rows = np.flatnonzero(weights)
            diagonal = settings.penalty / weights[rows]
            found = [ridge.leaving_out(shared, target, rows, diagonal, tests)]
        else:
            each = zip(self.folds, self.sides, tests, strict=True)
            tasks = [(self.model, settings, shared, *own) for own in each]
            found = self.workers.map(_one_fold, tasks)
        return self._held_out(found)

    def held_out_losses(self, x: Array) -> list[Array]:
        if self.sides[0].codes is None:
            return super().held_out_losses(x)
        # It stands in for a classifier, which gains nothing from a closer fit of rows
        # that are on the right side already.
        each = zip(self.sides, self.at(x, _TEST_TOL).predictions, strict=True)
        return self._calibrated([_class_margins(*pair) for pair in each])[0]

    def _held_out(self, found: list[tuple[list[Array], Slopes]]) -> HeldOut:
        errors = [own for each, _ in found for own in each]
        return HeldOut(
            [np.square(own).mean(axis=1) for own in errors],
            [
                e + side.target[side.test]
                for e, side in zip(errors, self.sides, strict=True)
            ],
            self.model.gradient([slopes for _, slopes in found]),
        )


def _class_margins(side: FoldRows, predictions: Array) -> Array:
    """Turn the predictions of centred targets of -1 and 1 into margins by class."""
    codes, errors = (
        np.asarray(side.codes)[side.test],
        predictions - side.target[side.test],
    )
    if errors.shape[1] == 1:
        return np.asarray(1 + (2 * codes[:, None] - 1) * errors)
    is_own = codes[:, None] == np.arange(errors.shape[1])
    return np.where(is_own, np.inf, 1 + (errors[is_own][:, None] - errors) / 2)


def _one_fold(
    model: KernelModel,
    settings: Settings,
    shared: KernelMatrix | None,
    fold: Fold,
    side: FoldRows,
    test: ridge.HeldOutRows,
) -> tuple[list[Array], Slopes]:
    matrix, diagonal = (
        shared or model.matrix(fold, settings),
        settings.penalty / side.train_weights,
    )
    return ridge.one_fold(matrix, side.target, side.train, diagonal, test)


class RidgeLeavingOneOut(RidgeFolds):
    """One fold of all the rows, of which each is a split of its own."""

    def _solve(self, settings: Settings, tol: float) -> HeldOut:
        (side,), (shares,) = self.sides, self.shares
        matrix = self.model.matrix(self.folds[0], settings)
        test = ridge.HeldOutRows(side.test, shares / side.target.shape[1])
        diagonal = settings.penalty / side.train_weights
        found = ridge.leaving_one_out(matrix, side.target, side.train, diagonal, test)
        return self._held_out([found])

    def _report(self, found: HeldOut) -> Report:
        return Report(self.shares[0] * found.losses[0], found.predictions[0].T)

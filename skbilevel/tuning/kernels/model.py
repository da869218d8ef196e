"""What the upper variable means for a kernel model, in any fold."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import sparse

from skbilevel.kernel.matrix import KernelMatrix, Slopes, prepare_rows
from skbilevel.optim.arrays import Array
from skbilevel.tuning.data.folds import Fold
from skbilevel.tuning.hyperparameters.blocks import Penalties
from skbilevel.tuning.hyperparameters.kernel_blocks import Epsilon, LengthScales
from skbilevel.tuning.hyperparameters.upper_variable import UpperVariable
from skbilevel.tuning.model.adapter import ModelSpec
from skbilevel.tuning.model.kernels import KernelSpec


class Settings(NamedTuple):
    """The values that a kernel model is fitted with."""

    #: In the units of ``KernelRidge``'s alpha, or of 1 / C.
    penalty: float
    #: None where the estimator's own gamma holds.
    log_scales: Array | None
    epsilon: float


class FoldRows(NamedTuple):
    """A fold's two sides, as the numbers of rows of one kernel matrix."""

    #: Both have a row for each row of the matrix.
    target: Array
    codes: Array | None
    train: Array
    train_weights: Array
    test: Array
    test_weights: Array

    @classmethod
    def of(cls, fold: Fold) -> FoldRows:
        """Leave out the rows of no weight. Test rows of their own follow the others."""
        sides = list(dict.fromkeys([fold.train, fold.test]))
        own, others = fold.train_weights.to_array(), fold.test_weights.to_array()
        train, test = np.flatnonzero(own), np.flatnonzero(others)
        codes = [side.codes for side in sides if side.codes is not None]
        return cls(
            np.vstack([side.target.T for side in sides]),
            np.concatenate(codes) if codes else None,
            train,
            own[train],
            test + len(own) * (len(sides) - 1),
            others[test],
        )


@dataclass(frozen=True, eq=False)
class KernelModel:
    """A kernel model with some of its settings in `variable`."""

    spec: ModelSpec
    variable: UpperVariable
    #: The estimator's own penalty.
    penalty: float
    #: The group of each of the refit's columns, and of each fold's by its number.
    groups: Array
    fold_groups: Mapping[int, Array]
    #: The rows that are a ``Nystroem`` step's centres, in each fold.
    centres: Mapping[int, Array]

    @property
    def kernel(self) -> KernelSpec:
        """The kernel, and the estimator's own settings of it."""
        return cast(KernelSpec, self.spec.kernel)

    def at(self, x: Array) -> Settings:
        """Return the settings at x."""
        own = self.variable.split(x)
        penalty, log_scales, epsilon = self.penalty, None, self.kernel.epsilon or 0.0
        if Penalties.name in own:
            penalty = float(np.exp(own[Penalties.name][0]))
        if LengthScales.name in own:
            block = cast(LengthScales, self.variable[LengthScales.name])
            log_scales = own[LengthScales.name] + block.offsets
        if Epsilon.name in own:
            epsilon = float(np.exp(own[Epsilon.name][0]))
        return Settings(penalty, log_scales, epsilon)

    def gradient(self, slopes: Sequence[Slopes]) -> Array:
        """Add up some slopes, as a gradient in x."""
        names = Penalties.name, LengthScales.name, Epsilon.name
        sums = (
            np.atleast_1d(np.sum(each, axis=0)) for each in zip(*slopes, strict=True)
        )
        by_name = dict(zip(names, sums, strict=True))
        return np.concatenate(
            [
                by_name[b.name] if len(b.start) > 1 else [by_name[b.name].sum()]
                for b in self.variable.blocks
            ]
        )

    def shares_matrix(self, folds: Sequence[Fold]) -> bool:
        """Tell whether one kernel matrix serves all the folds."""
        is_tuned = any(b.name == LengthScales.name for b in self.variable.blocks)
        is_own = self.kernel.gamma == "scale" and self.kernel.function.has_scale
        rows = {rows for fold in folds for rows in (fold.train, fold.test)}
        return len(rows) == 1 and (is_tuned or not is_own)

    def matrix(self, fold: Fold, settings: Settings) -> KernelMatrix:
        """Return the kernel matrix of a fold's rows."""
        function, log_scales = self.kernel.function, settings.log_scales
        sides = [rows.design.matrix for rows in dict.fromkeys([fold.train, fold.test])]
        if log_scales is None:
            log_scales = np.array([self.own_log_scale(sides[0][drawn_rows(fold)])])
        groups = self.fold_groups.get(fold.number, self.groups)
        return KernelMatrix(
            function, prepare_rows(function, *sides), log_scales, groups
        )

    def own_log_scale(self, X: Any) -> float:
        """Return the length scale that the estimator takes when it is fitted to X."""
        gamma, function = self.kernel.gamma, self.kernel.function
        if not function.has_scale:
            return 0.0
        if gamma == "scale":
            X = X.astype(np.float64)
            is_sparse = sparse.issparse(X)
            variance = X.multiply(X).mean() - X.mean() ** 2 if is_sparse else X.var()
            return function.log_scale_at(1 / (X.shape[1] * variance or 1.0))
        is_given = not isinstance(gamma, str | None)
        return function.log_scale_at(cast(float, gamma) if is_given else 1 / X.shape[1])


def drawn_rows(fold: Fold) -> Array:
    """Return the rows that the splitter gave a fold to train on, of any weight."""
    return np.flatnonzero(fold.train_weights.counts[:])

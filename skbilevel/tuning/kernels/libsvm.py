"""The folds of a support vector machine, which scikit-learn's libsvm fits."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn import config_context
from sklearn.base import BaseEstimator
from sklearn.svm import SVC, SVR

from skbilevel.kernel.functions import RBF, Linear
from skbilevel.kernel.machines import Machines, OneMachine, OneVersusOne
from skbilevel.kernel.matrix import MAX_STORED_ROWS, KernelMatrix, Slopes
from skbilevel.kernel.support import Solution, hypergradient
from skbilevel.optim.arrays import Array, Matrix
from skbilevel.tuning.data.folds import Fold
from skbilevel.tuning.kernels.exact import ExactFolds, HeldOut
from skbilevel.tuning.kernels.model import FoldRows, KernelModel, Settings
from skbilevel.tuning.model.kernels import KernelSpec

# libsvm's tolerance is this multiple of the inner one, which by default gives its own.
_TOL_FACTOR = 30
# A fit takes a few steps for each row, and more in proportion to C. It is given up
# after the first number of steps and the second for each row.
_MAX_STEPS, _MAX_STEPS_PER_ROW = 20_000, 150
# A coefficient within this share of its bound is at it.
_AT_BOUND = 1e-9


def max_steps(kernel: KernelSpec, n_rows: int) -> int:
    """Return the number of libsvm's steps after which a fit counts as stalled."""
    return kernel.max_iter or _MAX_STEPS + _MAX_STEPS_PER_ROW * n_rows


class _Fitted(NamedTuple):
    machine: BaseEstimator
    solution: Solution
    #: Those of the held-out rows; infinite against a class that has no machine.
    margins: Array


@dataclass(frozen=True, eq=False)
class SupportVectorFolds(ExactFolds):
    """The hypergradient is that on the support of each fold's solution."""

    @property
    def has_kinks(self) -> bool:
        return True

    def _solve(self, settings: Settings, tol: float) -> HeldOut:
        model, shared = self.model, self._shared_matrix(settings)
        tasks = [
            (model, settings, shared, fold, side)
            for fold, side in zip(self.folds, self.sides, strict=True)
        ]
        fits = self.workers.map(_fit, [(*task, _TOL_FACTOR * tol) for task in tasks])
        margins = [fit.margins for fit in fits]
        losses, gradients = self._criterion(margins)
        each = zip(tasks, fits, gradients, strict=True)
        found = self.workers.map(_slopes, [(*t, f.solution, g) for t, f, g in each])
        return HeldOut(
            losses,
            margins,
            model.gradient([slopes for slopes, _ in found]),
            all(ok for _, ok in found) and not any(f.machine.fit_status_ for f in fits),
            [fit.machine for fit in fits] if model.spec.is_classifier else (),
        )

    def _criterion(self, margins: list[Array]) -> tuple[list[Array], list[Array]]:
        """Return the held-out rows' losses, and the criterion's gradient."""
        if self.model.spec.is_classifier:
            return self._calibrated(margins)
        pairs = zip(margins, self.sides, strict=True)
        errors = [own - side.target[side.test] for own, side in pairs]
        slopes = [2 * w[:, None] * e for w, e in zip(self.shares, errors, strict=True)]
        return [np.square(own[:, 0]) for own in errors], slopes


def machine_input(matrix: KernelMatrix, rows: Array, train: Array) -> Matrix:
    """Return the X of some rows, for the machine that is fitted to the rows `train`."""
    if len(train) <= MAX_STORED_ROWS:
        return matrix.block(rows, train)
    X: Any = matrix.scaled[rows]
    if sparse.issparse(X):  # libsvm takes no other indices
        X.indices, X.indptr = X.indices.astype(np.int32), X.indptr.astype(np.int32)
    return X


def _kernel_settings(matrix: KernelMatrix, n_rows: int) -> dict[str, object]:
    """Return the settings that go with `machine_input`."""
    if n_rows <= MAX_STORED_ROWS:  # NumPy computes it many times as fast as libsvm
        return {"kernel": "precomputed", "gamma": 1.0}
    name = {RBF: "rbf", Linear: "linear"}.get(type(matrix.kernel), "poly")
    return {"kernel": name, "gamma": matrix.kernel.gamma, **vars(matrix.kernel)}


def _fit(
    model: KernelModel,
    settings: Settings,
    shared: KernelMatrix | None,
    fold: Fold,
    side: FoldRows,
    tol: float,
) -> _Fitted:
    matrix, train = shared or model.matrix(fold, settings), side.train
    options = _kernel_settings(matrix, len(train))
    options |= {
        "max_iter": max_steps(model.kernel, len(train)),
        "C": 1 / settings.penalty,
    }
    machines: Machines
    if side.codes is None:
        target = side.target[train, 0]
        # The tolerance is in the units of y, which lose digits to a large mean.
        level = np.average(target, weights=side.train_weights)
        spread = np.average(np.square(target - level), weights=side.train_weights)
        machine = SVR(epsilon=settings.epsilon, tol=tol * (spread**0.5 or 1), **options)
        machines = OneMachine(np.ones(len(side.target)))
    else:
        machine, target = SVC(tol=tol, **options), side.codes[train]
        machines = OneMachine(side.target[:, 0])
        if side.target.shape[1] > 1:
            machines = OneVersusOne(side.codes, side.target.shape[1])
    with config_context(assume_finite=True, skip_parameter_validation=True):
        machine.fit(machine_input(matrix, train, train), target, side.train_weights)
    coef, intercepts = _read_machine(machine, side)
    bounds = side.train_weights[machine.support_, None] / settings.penalty
    is_free = (coef != 0) & (np.abs(coef) < (1 - _AT_BOUND) * bounds)
    solution = Solution(machines, train[machine.support_], coef, is_free)
    return _Fitted(machine, solution, solution.margins(matrix, side.test) + intercepts)


def _read_machine(machine: BaseEstimator, side: FoldRows) -> tuple[Array, Array]:
    """Return the dual coefficients and the held-out rows' intercepts, by machine."""
    dual, intercepts = machine.dual_coef_, machine.intercept_
    dual = (dual.toarray() if sparse.issparse(dual) else dual).T
    if side.codes is None:
        return dual, intercepts
    if (n_classes := side.target.shape[1]) == 1:
        return np.abs(dual), intercepts * side.target[side.test]
    # A fold may lack some classes. Each vector has a column for each other one it has.
    seen, own = machine.classes_, side.codes[side.train[machine.support_]]
    coef, table = (
        np.zeros((len(dual), n_classes)),
        np.full((n_classes, n_classes), np.inf),
    )
    coef[
        np.isin(np.arange(n_classes), seen) & (own[:, None] != np.arange(n_classes))
    ] = np.abs(dual).ravel()
    first, second = (seen[each] for each in np.triu_indices(len(seen), 1))
    # With two classes, and only then, a positive margin is for the second.
    table[first, second] = -intercepts if len(seen) == 2 else intercepts
    table[second, first] = -table[first, second]
    return coef, table[side.codes[side.test]]


def _slopes(
    model: KernelModel,
    settings: Settings,
    shared: KernelMatrix | None,
    fold: Fold,
    side: FoldRows,
    solution: Solution,
    in_margins: Array,
) -> tuple[Slopes, bool]:
    matrix = shared or model.matrix(fold, settings)
    slopes, converged = hypergradient(matrix, solution, side.test, in_margins)
    return slopes._replace(epsilon=settings.epsilon * slopes.epsilon), converged

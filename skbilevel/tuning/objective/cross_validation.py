"""Cross-validation as the upper objective."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from skbilevel.linear.losses import ConvexLoss
from skbilevel.optim.arrays import Array
from skbilevel.optim.backends.base import Backend
from skbilevel.tuning.data.folds import Fold, held_out_weights
from skbilevel.tuning.hyperparameters.blocks import (
    ONLY_PENALTIES,
)
from skbilevel.tuning.hyperparameters.penalty_map import PenaltyMap
from skbilevel.tuning.hyperparameters.prior import Prior
from skbilevel.tuning.hyperparameters.upper_variable import UpperVariable
from skbilevel.tuning.objective.base import (
    Coefs,
    LossDecreases,
    NestedSplit,
    Observer,
    Precision,
)
from skbilevel.tuning.objective.batching import batch_folds
from skbilevel.tuning.objective.criteria import Criterion
from skbilevel.tuning.objective.fold_batch import FoldBatch
from skbilevel.tuning.objective.problem import SearchProblem
from skbilevel.tuning.parallel import Workers

Self = TypeVar("Self", bound="CrossValidation")

#: With fewer folds than this, none can be set aside whole. The held-out rows are then
#: dealt out to this many nested splits.
MIN_NESTED_SPLITS = 3
# Each nested split is a search of its own, so their number is limited.
_MAX_NESTED_SPLITS = 5
# Test sets are disjoint if their weights add up to those of the rows, but for rounding.
_DISJOINT_SLACK = 1.001
# A model that trained on a row counts this little beside one that did not.
_IN_SAMPLE_SHARE = 1e-12
# The objective is then within 1e-8 of its minimum, which is enough to compare models.
_FIT_TOL = 1e-4
# A start for all the folds need only be as near to its minimum as they are to it.
_START_TOL = 0.05
_MAX_START_ITER = 50
# With fewer margins than this, a pass for one model takes as long as one for all.
_MIN_SHARED_START = 2**15


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """The `FoldObjective` that averages a criterion over folds, one model to each."""

    folds: list[Fold]
    batches: list[FoldBatch]
    loss: ConvexLoss
    criterion: Criterion
    workers: Workers
    n_test: float
    prior: Prior = field(default_factory=Prior)

    @classmethod
    def of(
        cls,
        folds: list[Fold],
        loss: ConvexLoss,
        criterion: Criterion,
        workers: Workers,
        variable: UpperVariable = ONLY_PENALTIES,
    ) -> CrossValidation:
        """Prepare each fold's training and test loss."""
        groups = batch_folds(folds, loss.is_quadratic and not variable.sets_data_fit)
        row_workers = Workers()
        if workers.task_per_fold:
            groups = [[fold] for fold in folds]
        elif len(groups) == 1:  # the workers are then free to share its rows
            row_workers = workers
        settings = (len(folds), loss, criterion, variable, row_workers)
        batches = workers.map(FoldBatch.of, [(group, *settings) for group in groups])
        n_test = float(held_out_weights(folds).sum())
        return cls(folds, batches, loss, criterion, workers, n_test)

    @property
    def baseline(self) -> Coefs:
        return [coef for batch in self.batches for coef in batch.baseline]

    @property
    def floor(self) -> float:
        return self.problem(Precision()).floor

    @property
    def is_small(self) -> bool:
        return self.folds[0].train.is_small

    def problem(
        self, precision: Precision, observer: Observer | None = None
    ) -> SearchProblem:
        return SearchProblem(
            self.batches,
            self.criterion,
            self.prior,
            self.n_test,
            self.workers,
            precision,
            observer,
        )

    def with_prior(self: Self, prior: Prior) -> Self:
        return replace(self, prior=prior)

    def backend_for(self, backend: Backend) -> Backend:
        return backend

    def on_folds(self) -> CrossValidation:
        return self

    @property
    def variable(self) -> UpperVariable:
        """What x stands for."""
        return self.batches[0].variable

    def over(self, variable: UpperVariable) -> CrossValidation:
        if variable.sets_data_fit:
            return self.of(
                self.folds, self.loss, self.criterion, self.workers, variable
            )
        batches = [replace(batch, variable=variable) for batch in self.batches]
        return replace(self, batches=batches, prior=Prior())

    def with_folds(self, folds: list[Fold]) -> CrossValidation:
        """Return the objective of the same variables on other folds."""
        other = self.of(folds, self.loss, self.criterion, self.workers, self.variable)
        return other.with_prior(self.prior)

    def with_penalties(self, change: Callable[[Any], PenaltyMap]) -> CrossValidation:
        folds = [replace(f, penalties=change(f.penalties)) for f in self.folds]
        batches = [replace(b, penalties=change(b.penalties)) for b in self.batches]
        return replace(self, folds=folds, batches=batches)

    def tied(self) -> CrossValidation:
        batches = [
            replace(batch, penalties=batch.penalties.tied(self.prior.centre))
            for batch in self.batches
        ]
        return replace(self, batches=batches, prior=Prior())

    def for_target(self, target: int) -> CrossValidation:
        shared = {rows for fold in self.folds for rows in (fold.train, fold.test)}
        alone = {rows: rows.for_output(target) for rows in shared}
        return self.with_folds(
            [
                replace(
                    fold,
                    train=alone[fold.train],
                    test=alone[fold.test],
                    penalties=fold.penalties.for_one_output(),
                )
                for fold in self.folds
            ]
        )

    def start(self, x: Array) -> Coefs:
        # The long way from the baseline is alike for all folds, so one model goes it.
        first, rows, n_folds = self.folds[0], self.folds[0].train, len(self.folds)
        # An L1 penalty's solver takes the models one by one, however few the rows.
        is_slow = first.penalties.has_kinks or (
            not self.loss.is_quadratic
            and n_folds * rows.target.size >= _MIN_SHARED_START
        )
        is_alike = n_folds > 2 and all(fold.train is rows for fold in self.folds)
        if not (is_slow and is_alike):
            return self.baseline
        each = (fold.train_weights.to_array() / n_folds for fold in self.folds)
        weights = sum(each, np.zeros(len(rows.index)))
        data_fit = rows.data_fit(self.loss, [weights])
        limits = _START_TOL, _MAX_START_ITER
        found = self.batches[0].penalties.fit(data_fit, x, data_fit.baseline, *limits)
        return [found.coef[0]] * len(self.folds)

    def fit(self, x: Array, start: Coefs, tol: float = _FIT_TOL) -> Coefs:
        problem = self.problem(Precision())
        pairs = zip(self.batches, problem.split(start), strict=True)
        tasks = [(batch, x, y, tol) for batch, y in pairs]
        if not self._shares_preconditioner:
            return problem.join([y for y, _ in self.workers.map(FoldBatch.fit, tasks)])
        first, geometry = FoldBatch.fit(*tasks[0])
        others = self.workers.map(FoldBatch.fit, [(*t, geometry) for t in tasks[1:]])
        return problem.join([first, *(y for y, _ in others)])

    @property
    def _shares_preconditioner(self) -> bool:
        """Whether the first fold's preconditioner is worth handing to the others.

        With a Gram matrix for each class, building one takes longer than a solve.
        """
        rows = self.folds[0].train
        is_costly = rows.design.is_narrow and not rows.is_small and len(rows.target) > 1
        return (
            is_costly
            and not self.loss.is_quadratic
            and len(self.batches) == len(self.folds)
            and all(fold.train is rows for fold in self.folds)
        )

    def loss_decreases(self, before: Coefs, after: Coefs) -> list[LossDecreases]:
        split, folds, decreases = self.problem(Precision()).split, iter(self.folds), []
        for batch, old, new in zip(
            self.batches, split(before), split(after), strict=True
        ):
            weights = [next(folds).test_weights.to_array() for _ in old]
            data_fit = batch.test.rows.data_fit(self.criterion.loss, weights)
            decreases.append(data_fit.loss_decreases(old, new))
        return decreases

    def nested_splits(self, coefs: Coefs) -> Iterator[NestedSplit]:
        # Dropping one fold's criterion would not be enough, because its rows train
        # the other folds' models. So the rows go from both sides of every fold.
        for is_aside in self._rows_to_set_aside():
            tuning, testing, rest = {}, {}, ~is_aside
            for fold, coef in zip(self.folds, coefs, strict=True):
                if inner := fold.reweight_train(rest).reweight_test(rest).if_usable():
                    tuning[inner] = coef
                if outer := fold.reweight_test(is_aside).if_usable():
                    testing[outer] = coef
            if tuning and testing:
                yield NestedSplit(
                    self.with_folds([*tuning]),
                    [*tuning.values()],
                    self.with_folds([*testing]),
                    [*testing.values()],
                    _train_alike([*tuning], [*testing]),
                )

    def _rows_to_set_aside(self) -> Iterator[Array]:
        """Yield a mask of the input rows for each nested split."""
        folds, weights = self.folds, held_out_weights(self.folds)
        if len(folds) < MIN_NESTED_SPLITS:
            turn = np.cumsum(weights > 0) % MIN_NESTED_SPLITS
            yield from ((weights > 0) & (turn == k) for k in range(MIN_NESTED_SPLITS))
            return
        # Whole folds keep together the rows that the splitter keeps together.
        total = sum(fold.test_weights.to_array().sum() for fold in folds)
        n_splits = min(len(folds), _MAX_NESTED_SPLITS)
        is_disjoint = total < _DISJOINT_SLACK * weights.sum()
        numbers = np.arange(len(folds) if is_disjoint else n_splits)
        for chosen in np.array_split(numbers, n_splits):
            is_aside = np.zeros(len(weights), dtype=bool)
            for fold in (folds[number] for number in chosen):
                is_aside[fold.test_index] = True
            yield is_aside

    def out_of_fold(self, coefs: Coefs, n_rows: int) -> Array:
        """Return each training row's mean margins, of shape (1, n_outputs, n_rows).

        They come from the models that did not train on it, if there are any.
        """
        sums, counts = np.zeros((coefs[0].shape[1], n_rows)), np.zeros(n_rows)
        for fold, coef in zip(self.folds, coefs, strict=True):
            is_seen = np.zeros(n_rows, dtype=bool)
            is_seen[fold.train_index] = True
            if fold.train.codes is not None:  # a model is no judge of a class it lacks
                is_known = np.isin(np.arange(len(sums) + 1), fold.train_classes)
            for rows in dict.fromkeys([fold.train, fold.test]):
                if rows.index[0] < n_rows:  # not the held-out set
                    shares = np.where(is_seen[rows.index], _IN_SAMPLE_SHARE, 1.0)
                    if rows.codes is not None:
                        shares = np.where(
                            is_known[rows.codes], shares, _IN_SAMPLE_SHARE**2
                        )
                    sums[:, rows.index] += shares * rows.design.margins(coef[None])[0]
                    counts[rows.index] += shares
        return np.asarray(sums / np.where(counts, counts, 1))[None]


def _train_alike(folds: list[Fold], others: list[Fold]) -> bool:
    return len(folds) == len(others) and all(
        np.array_equal(one.train_weights.to_array(), other.train_weights.to_array())
        for one, other in zip(folds, others, strict=True)
    )

"""Grows the folds' models in step, for as long as their held-out rows gain."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skbilevel.additive.binned.model import KINDS, Model
from skbilevel.additive.fit.selection import Grown, Selection
from skbilevel.optim.arrays import Array
from skbilevel.tuning.data.fold_weights import FoldWeights
from skbilevel.tuning.data.folds import Fold, usable
from skbilevel.tuning.objective.criteria import Criterion
from skbilevel.tuning.outer.options import OuterOptions
from skbilevel.tuning.parallel import Workers
from skbilevel.tuning.penalties.blend import LikelyFold, Verdict, overrule

#: A change of the held-out loss by less than this share does not count.
SLIGHT = 2e-4
_MAX_ROUNDS = 8
# Each round gains a fraction of what the one before did, so one that gains less than
# this share of the loss is the last.
_LAST_GAIN = 0.02
# A round that loses by so many standard errors shows that the likelihood misleads. With
# adjusted penalties it must then gain by as many, and it is the last.
_CLEARLY = 2.0


class Stage(NamedTuple):
    """The folds' models after some rounds, and the loss of each held-out row."""

    grown: list[Grown]
    losses: Array
    n_rounds: int = 0
    #: Unless the penalties are still the most likely ones, what the folds made of them.
    verdict: Verdict | None = None


@dataclass(frozen=True, eq=False)
class Trial:
    """The splits, and the means by which any model is tested on them."""

    #: Each side of a split holds the share of each row's weight that it gets.
    splits: Sequence[tuple[Array, Array]]
    #: The number of each row's group, if the splits hold out whole groups.
    groups: Array | None
    criterion: Criterion
    options: OuterOptions
    workers: Workers


class Folds:
    """One model's training and test rows in each split."""

    def __init__(self, whole: Model, selection: Selection, trial: Trial) -> None:
        self.whole, self.selection, self.trial = whole, selection, trial
        sides = [[whole.reweighted(own) for own in split] for split in trial.splits]
        self._folds = usable(_fold(k, *pair) for k, pair in enumerate(sides))
        self._trains = [sides[fold.number][0] for fold in self._folds]
        self._tests = [sides[fold.number][1] for fold in self._folds]
        #: The number and the weight of each held-out row.
        self.index = np.concatenate([test.rows.index for test in self._tests])
        self.weights = np.concatenate([test.rows.weights for test in self._tests])

    def start(self) -> Stage:
        """Fit the main effects."""
        tasks = [(train,) for train in self._trains]
        return self._stage(self.trial.workers.map(self.selection.start, tasks), 0)

    def grow(self, stage: Stage) -> Stage:
        """Return the last stage that gains on the one before, with its verdict."""
        near: Verdict | None = None
        while stage.n_rounds < _MAX_ROUNDS:
            tasks = [(each,) for each in stage.grown]
            grown = self.trial.workers.map(self.selection.step, tasks)
            if all(a.model is b.model for a, b in zip(grown, stage.grown, strict=True)):
                break
            new = self._stage(grown, stage.n_rounds + 1)
            is_named = bool(self.selection.named) and not stage.n_rounds
            is_overfit = not is_named and self.is_better(stage, new, _CLEARLY)
            if not (is_named or self.is_better(new, stage)):
                if all(each.is_settled for each in grown):
                    break
                # The likelihood may only have given the new parts too little penalty.
                stage = self.overruled(stage, near)
                new = self.overruled(new, stage.verdict if stage.n_rounds else None)
                if not self.is_better(new, stage, _CLEARLY if is_overfit else 1.0):
                    break
                near = new.verdict
            before, after = (self.weights @ each.losses for each in (stage, new))
            stage = new
            if is_overfit or (after > (1 - _LAST_GAIN) * before and not is_named):
                break
        return self.overruled(stage, near)

    def overruled(self, stage: Stage, near: Verdict | None = None) -> Stage:
        """Let the held-out rows adjust the penalties, unless they have."""
        if stage.verdict is not None:
            return stage
        whole, trial, likely = self.whole, self.trial, []
        grown = trial.workers.map(self.selection.finish, [(g,) for g in stage.grown])
        for fold, test, each in zip(self._folds, self._tests, grown, strict=True):
            model, rows = each.model, test.resized(each.model.sizes).rows
            own = replace(fold, train=model.rows, test=rows, penalties=model.penalties)
            likely.append(LikelyFold(own, each.found, model.kinds))
        unit = float(whole.rows.weights.sum() / whole.counts.sum())
        verdict = overrule(
            likely,
            len(KINDS),
            whole.loss,
            trial.criterion,
            trial.workers,
            trial.options,
            unit,
            near,
        )
        losses = self.losses(self.margins(grown, [y[None] for y in verdict.result.y]))
        return Stage(grown, losses[0], stage.n_rounds, verdict)

    def margins(self, grown: Sequence[Grown], coefs: Sequence[Array]) -> Array:
        """Return those of the held-out rows, given some coefficients for each fold."""
        found = []
        for test, each, own in zip(self._tests, grown, coefs, strict=True):
            rows = test.resized(each.model.sizes).rows
            data_fit = rows.data_fit(test.loss, [rows.weights] * len(own))
            found.append(data_fit.at(own).image)
        return np.concatenate(found, axis=2)

    def losses(self, margins: Array) -> Array:
        """Return the loss of each held-out row, for each model."""
        target = self.whole.rows.target[:, self.index]
        with np.errstate(over="ignore", invalid="ignore"):
            return np.asarray(self.whole.loss.value(margins, target))

    def is_better(self, new: Stage, old: Stage, n_errors: float = 1.0) -> bool:
        """Tell whether the held-out loss falls by more than some standard errors.

        The rows of a group gain or lose together, so each group counts as one draw.
        """
        with np.errstate(over="ignore", invalid="ignore"):
            gains = old.losses - new.losses
            mean = np.average(gains, weights=self.weights)
            deviations = self.weights * (gains - mean)
            if self.trial.groups is None:
                counts = np.concatenate([test.counts for test in self._tests])
                draws = np.bincount(self.index, deviations / np.sqrt(counts))
            else:
                draws = np.bincount(self.trial.groups[self.index], deviations)
            error = np.hypot.reduce(draws, initial=0)
            least = max(n_errors * error, SLIGHT * abs(self.weights @ old.losses))
            return bool(self.weights @ gains > least)

    def _stage(self, grown: list[Grown], n_rounds: int) -> Stage:
        margins = self.margins(grown, [each.found.coef for each in grown])
        return Stage(grown, self.losses(margins)[0], n_rounds)


def _fold(number: int, train: Model, test: Model) -> Fold:
    own, other = (FoldWeights(side.rows.weights) for side in (train, test))
    return Fold(number, train.rows, own, test.rows, other, train.penalties)

"""The search along an L1 penalty, whose criterion has kinks and several dips."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import cast

import numpy as np

from skbilevel.optim.arrays import Array
from skbilevel.optim.optimizers.base import Steps
from skbilevel.optim.optimizers.scalar import ScalarSearch, along
from skbilevel.optim.run import Run
from skbilevel.optim.trial import Trial
from skbilevel.tuning.objective.problem import SearchProblem
from skbilevel.tuning.outer.dips import CriterionLook
from skbilevel.tuning.outer.look import SHARES, Probe, Visit, uncertainty

# A fold may need a log penalty greater by this much than all the rows do, to be empty.
_FOLDS_TOP = 0.5


@dataclass(frozen=True, kw_only=True, repr=False)
class KinkedSearch(ScalarSearch):
    """Looks over the whole range, and finishes in the lowest dip by gradient."""

    #: The least log penalty that leaves every coefficient zero.
    top: float
    #: The criterion may stray from its forecast by this many times its `uncertainty`.
    n_errors: float = 1.5
    #: Fitting what is left of the training residuals moves the held-out ones by up to
    #: this many times as much. Where that cannot make up for a rise, the walk ends.
    reach: float = 10.0

    gain_factor = math.inf

    def descend(self, run: Run, here: Trial) -> Steps:
        look = _KinkedLook(run, here, self)
        yield from look.steps()
        return (yield from self.resume(run, look.best.trial, look.beside_best()))


class _KinkedLook(CriterionLook):
    def __init__(self, run: Run, here: Trial, search: KinkedSearch) -> None:
        self._search = search
        problem = cast(SearchProblem, run.problem)
        pairs = zip(problem.batches, here.estimates, strict=True)
        empty = [estimate._replace(y=batch.baseline) for batch, estimate in pairs]
        self._empty = here._replace(estimates=empty)
        super().__init__(run, [Probe(here, problem.criteria(here.estimates))])

    def step(self, sign: int, end: Probe, before: Probe | None) -> float:
        if sign > 0:
            if before is None and end.x < self._search.top:
                return self._search.top - end.x
            gain = _FOLDS_TOP * abs(end.trial.gradient[0])
            return _FOLDS_TOP if gain and end.loss - gain < self.best.loss else 0.0
        step, rise = self.problem.max_step, self.rise(end)
        if rise < step * end.trial.gradient[0]:
            return step
        gain = self._search.reach * math.sqrt(self.training_loss(end) * end.loss)
        if rise >= gain:
            return 0.0
        # The training residuals count only as far as a weaker penalty can remove them.
        gain *= self.problem.reducible_share(end.trial.estimates)
        return step if rise < gain else 0.0

    def visit(self, x: float, start: Trial) -> Visit:
        start = start if x < self._search.top else self._empty
        trial = self.run.evaluate(np.array([x]), start)
        yield trial
        return Probe(trial, self.problem.criteria(trial.estimates))

    def forecast(self, left: Probe, right: Probe) -> Array:
        """Take the lower of two guesses: by the slopes, and by the models between."""
        values = np.array([left.loss, right.loss])
        by_slopes = super().forecast(left, right)
        middle = along((left.x + right.x) / 2, left.trial, right.trial).estimates
        sag = values.mean() - self.problem.criteria(middle).mean()
        by_models = np.interp(SHARES, (0, 1), values) - 4 * sag * SHARES * (1 - SHARES)
        floor = self.problem.floor
        changes = np.log((right.losses + floor) / (left.losses + floor))
        # The sag is the square of half the way that the predictions move.
        least = math.sqrt(max(sag, 0) / (values.mean() + floor)) / 2
        errors = uncertainty(changes, right.x - left.x, least)
        shares = np.exp(-self._search.n_errors * errors)
        return np.asarray(shares * np.minimum(by_slopes, by_models))

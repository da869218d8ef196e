"""Searches on rough solves, of which only the answer is solved exactly."""

from __future__ import annotations

from dataclasses import dataclass

from skbilevel.optim.optimizers.base import Optimizer, Outcome, Steps
from skbilevel.optim.run import Run
from skbilevel.optim.trial import Trial
from skbilevel.tuning.objective.support import roughened


@dataclass(frozen=True, repr=False)
class Roughly(Optimizer):
    """Runs `search` on rough solves.

    A rough value must not pass for the best. So a point is shown only once another has
    clearly beaten it, and those that remain give way to the exact answer.
    """

    search: Optimizer

    compares_values = True

    def descend(self, run: Run, here: Trial) -> Steps:
        exact, least = run.accuracy, here.value
        held: list[Trial] = []
        run.accuracy = roughened(exact)
        steps = self.search.descend(run, here)
        while True:
            try:
                held.append(next(steps))
            except StopIteration as end:
                best, status = end.value
                break
            least = min(least, held[-1].value)
            limit = least + run.noise(held[-1])
            yield from (trial for trial in held if trial.value > limit)
            held = [trial for trial in held if trial.value <= limit]
        run.accuracy = exact
        if best is not here:
            best = run.evaluate(best.x, best)
            yield best
        return Outcome(min(best, here, key=lambda trial: trial.value), status)

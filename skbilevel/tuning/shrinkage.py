"""Chooses how firmly to tie penalties together, by nested cross-validation.

Rows that helped to fit the penalties cannot judge them: by those rows, less
shrinkage is always better. It is not enough to drop one fold's criterion either,
because its rows train the other folds' models. So each trial removes a share of the
rows from both sides of every fold, tunes on the rest, and scores on that share.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from skbilevel.optim.arrays import Array, dot
from skbilevel.tuning.folds import Fold, held_out_weights, is_small
from skbilevel.tuning.problem import Falls, FoldProblem
from skbilevel.tuning.solver import Solver

#: With too few folds to set aside, the held-out rows take this many turns.
N_TURNS = 3
_MAX_TRIALS = 5
# Where trials are costly, no more are made once they have set this many rows aside.
_ENOUGH_JUDGES = 1500
# Each rung of the ladder divides the shrinkage by this.
_RUNG = math.sqrt(10)
_MAX_RUNGS = 8
# With this much doubt, a rung leaves the shrinkage as it was.
_MAX_DOUBT = 10.0
# Outer steps per rung. Each rung starts from the one above, so few are needed.
_STEPS = 6
_COSTLY_STEPS = 4


def _shares(folds: list[Fold]) -> Iterator[Array]:
    """Yield masks of the input rows that each trial sets aside."""
    weights = held_out_weights(folds)
    if len(folds) < 3:
        turn = np.cumsum(weights > 0) % N_TURNS
        yield from ((weights > 0) & (turn == trial) for trial in range(N_TURNS))
        return
    # Whole folds keep together the rows that the splitter keeps together.
    is_partition = sum(f.held_weights.sum() for f in folds) < 1.001 * weights.sum()
    numbers = np.arange(len(folds) if is_partition else min(len(folds), _MAX_TRIALS))
    for chosen in np.array_split(numbers, min(len(folds), _MAX_TRIALS)):
        share = np.zeros(len(weights), dtype=bool)
        for fold in (folds[number] for number in chosen):
            share[fold.held_out.index[fold.held_weights > 0]] = True
        yield share


class _Trial:
    """Tunes on some folds, and scores on rows that those folds do not hold."""

    def __init__(
        self,
        problem: FoldProblem,
        tuning: dict[Fold, Array],
        judging: dict[Fold, Array],
        x: Array,
        solver: Solver,
    ) -> None:
        self._tuning = replace(problem.on([*tuning]), roughness=20)
        self._judging = problem.on([*judging])
        self._solver, self._coefs = solver, [*judging.values()]
        # So it is with a held-out set, none of whose rows trains a model.
        self._has_same_models = len(tuning) == len(judging) and all(
            np.array_equal(one.train_weights, other.train_weights)
            for one, other in zip(tuning, judging, strict=True)
        )
        self.n_judges = self._judging.n_held_out
        # The one penalty is tuned again too, or it alone would have seen the rows.
        self._x, self._y, _ = solver.tied(self._tuning, x, [*tuning.values()])
        self._tied = self._x
        self._n_steps = _STEPS if is_small(problem.folds[0].train) else _COSTLY_STEPS
        self._refit()

    def loosen(self, shrinkage: float) -> list[Falls]:
        """Tune again under a weaker prior, and return how the rows set aside fare."""
        problem, before = self._tuning.held(self._tied, shrinkage), self._coefs
        result = self._solver.run(problem, self._x, self._y, max_iter=self._n_steps)
        self._x, self._y = result.x, result.y
        self._refit()
        return self._judging.loss_decreases(before, self._coefs)

    def _refit(self) -> None:
        if self._has_same_models:
            self._coefs = self._y
        else:
            self._coefs = self._judging.fit(self._x, self._coefs)


def _trials(
    problem: FoldProblem, x: Array, y: list[Array], solver: Solver
) -> Iterator[_Trial]:
    n_judges = 0.0
    for share in _shares(problem.folds):
        if n_judges >= _ENOUGH_JUDGES and not is_small(problem.folds[0].train):
            return
        tuning, judging, rest = {}, {}, ~share
        for fold, coef in zip(problem.folds, y, strict=True):
            if blind := fold.weighed(rest).heard(rest).if_usable():
                tuning[blind] = coef
            if judge := fold.heard(share).if_usable():
                judging[judge] = coef
        if tuning and judging:
            trial = _Trial(problem, tuning, judging, x, solver)
            n_judges += trial.n_judges
            yield trial


def evidence(folds: list[Falls], quorum: float = 1.0) -> float:
    """Return the mean fall of the rows' losses, in standard errors.

    Falls are clipped at five times their typical size, or one row far out in X
    would decide. A standard error means little if a handful of rows make it up, as
    with nearly separable classes, so fewer than `quorum` of them count for less.
    """
    limit = math.inf
    for _ in range(3):
        total, fall, size, square = sum((sums(limit) for sums in folds), np.zeros(4))
        limit = min(limit, 5 * math.sqrt(square / total))
    mean = fall / total
    error = math.sqrt(max(square / total - mean**2, 0) / total)
    if not error:
        return 0.0
    n_deciding = size**2 / square
    return float(mean / error * min(n_deciding / quorum, 1.0))


def choose_shrinkage(
    problem: FoldProblem, x: Array, y: list[Array], solver: Solver
) -> float:
    """Loosen the prior rung by rung, while unseen rows show that it helps.

    `x` and `y` are the best tied penalties and their models.
    """
    start = solver.run(problem, x, y, max_iter=0)
    # A penalty moves by about its pull divided by the shrinkage.
    pulls = np.abs(start.jac) / replace(problem, shrinkage=1).known_curvature(start.fun)
    if not pulls.any():
        return 1.0
    pull = dot(pulls, pulls) / float(pulls.sum())
    chosen, shrinkage = 300 * pull, 5 * pull
    trials = list(_trials(problem, x, y, solver))
    if not trials:
        return chosen
    # The more penalties there are to overfit with, the more evidence is asked.
    needed = min(0.6 * math.log(len(x) / 2), 2.0)
    least_doubt = _MAX_DOUBT
    for _ in range(_MAX_RUNGS):
        falls = [fold for trial in trials for fold in trial.loosen(shrinkage)]
        found = evidence(falls, quorum=40)
        # The search has more rows than a trial, so once a rung has passed clearly,
        # the best shrinkage lies below the last. A narrow pass may be luck, and earns
        # little more than a narrow miss.
        doubt = (max(needed, 0) / found) ** 2 if found > 0 else _MAX_DOUBT
        least_doubt = min(least_doubt, doubt)
        doubt = least_doubt if doubt < 1 else min(doubt, _MAX_DOUBT)
        chosen = min(chosen, shrinkage * _RUNG ** (1.5 * doubt - 0.5))
        if doubt >= 1:
            break
        shrinkage /= _RUNG
    return chosen

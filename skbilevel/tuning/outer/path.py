"""Points beyond the criterion's minimum, for a scorer or a callable to choose from."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skbilevel.optim.arrays import Array
from skbilevel.optim.box import Box
from skbilevel.optim.result import Result
from skbilevel.tuning.objective.base import Coefs, Observer, Precision, UpperObjective
from skbilevel.tuning.outer.options import OuterOptions, minimize_objective

# The path to the constant model has steps of this length in the log penalty, as
# glmnet's has, unless it would then have more points than this.
_PATH_STEP = 0.1
_MAX_PATH_POINTS = 50


class Visitor(NamedTuple):
    """Shows an observer the points that it is asked for."""

    objective: UpperObjective
    options: OuterOptions
    observer: Observer

    def visit(self, x: Array, start: Coefs) -> Coefs:
        """Evaluate one point, and return its models."""
        options = self.options.without_steps()
        options = replace(options, precision=Precision(is_uniform=True))
        box = Box(x - 1, x + 1)
        found = minimize_objective(
            self.objective, x, start, box, options, self.observer
        )
        return list(found.y)

    def follow_path(self, best: Result, is_penalty: Array, top: float) -> None:
        """Raise some log penalties as one, until the least of them is at `top`.

        Those are the simpler models, among which the one-standard-error rule picks.
        """
        length, coefs = top - best.x[is_penalty].min(), best.y
        n_points = min(max(int(length / _PATH_STEP), 0), _MAX_PATH_POINTS)
        for rise in np.linspace(0, length, n_points + 1)[1:]:
            coefs = self.visit(best.x + rise * is_penalty, coefs)

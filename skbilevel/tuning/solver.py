"""Runs `minimize` on the problems of one search."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from skbilevel.optim.arrays import Array
from skbilevel.optim.backends.base import Backend
from skbilevel.optim.box import Box
from skbilevel.optim.escapes.base import Escape
from skbilevel.optim.loop import minimize
from skbilevel.optim.optimizers.base import Optimizer
from skbilevel.optim.optimizers.scalar import ScalarSearch
from skbilevel.optim.result import Result
from skbilevel.tuning.landscape import Landscape
from skbilevel.tuning.problem import FoldProblem


class Method(NamedTuple):
    """The user's choices for the outer loop; None where the search decides."""

    backend: Backend
    optimizer: Optimizer | None
    escape: Escape | None
    max_iter: int | None
    tol: float
    random_state: np.random.Generator
    callback: Callable[..., object] | None = None

    def pilot(self) -> Method:
        """Return the exact default method, for stages that prepare the last one."""
        return self._replace(
            backend=self.backend.pilot(),
            optimizer=None,
            escape=None,
            max_iter=None,
            tol=3 * self.tol,
        )


class Tied(NamedTuple):
    """The best penalties at the prior's centre, with their models and criterion."""

    x: Array
    y: list[Array]
    value: float


@dataclass(frozen=True)
class Solver:
    """A method, within the bounds of a landscape."""

    method: Method
    landscape: Landscape

    def pilot(self) -> Solver:
        """Return the solver of the stages that prepare the last one."""
        return replace(self, method=self.method.pilot())

    def run(
        self, problem: FoldProblem, x: Array, y: list[Array], **overrides: Any
    ) -> Result:
        """Minimise from x and y."""
        options: dict[str, Any] = self.method._asdict() | {"bounds": self._box}
        if self.method.optimizer is None:
            is_scalar = len(x) == 1 and not self.method.backend.is_noisy
            options["optimizer"] = self.landscape.search if is_scalar else "auto"
        return minimize(problem, x, y, **options | overrides)

    def tied(
        self, problem: FoldProblem, x: Array, y: list[Array], *, widely: bool = False
    ) -> Tied:
        """Move all the penalties as one, from the level of x to the nearest valley."""
        level = np.mean(x - problem.centre, keepdims=True)
        search = self.landscape.search if widely else ScalarSearch()
        result = self.run(problem.tied(), level, y, optimizer=search)
        x = self._box.clip(np.broadcast_to(result.x + problem.centre, x.shape))
        return Tied(x, result.y, result.fun)

    @property
    def _box(self) -> Box:
        return Box(*np.array(self.landscape.bounds)[:, None])

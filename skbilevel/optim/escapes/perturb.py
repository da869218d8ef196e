"""Leaving a saddle point by a random step."""

import math
from dataclasses import dataclass
from functools import partial

from skbilevel.optim.arrays import magnitude, norm
from skbilevel.optim.escapes.base import Escape, draw_from_ball
from skbilevel.optim.optimizers.base import Optimizer
from skbilevel.optim.run import Run
from skbilevel.optim.settings import check_count, check_number
from skbilevel.optim.trial import Trial

# Near a saddle the gradient is still small, so the optimizer must take this many steps
# before it may stop again. More would be wasted at every true minimum.
_DEFAULT_WAIT = 5
# A curvature counts as negative below about -sqrt(tol). A move of this many times
# sqrt(tol) along such a direction lifts the gradient well above tol.
_RADIUS_FACTOR = 10
# These limits on tol keep the move between 1e-5 and a tenth of the length of x.
_MIN_TOL = 1e-12
_MAX_TOL = 1e-4


@dataclass(frozen=True, kw_only=True, repr=False)
class Perturb(Escape):
    """Perturb x where the gradient is small, and descend again.

    This is lines 10 to 13 of algorithm 1 in Huang et al. (2025), with ``tol`` for
    4/5 of their epsilon. The run ends when a perturbation leads nowhere lower.

    Parameters
    ----------
    radius : float, optional
        The papers' r, the radius of the ball that the noise is drawn from. As in
        the papers, a fixed `GradientDescent` step multiplies the noise, and
        `Accelerated` with a ``restart_distance`` adds it at every restart. By
        default x moves by ``10 * sqrt(tol)`` of its length (taken as at least 1).
    wait : int, optional
        The papers' calligraphic T: more steps than this pass before the first
        perturbation and between two.
    """

    radius: float | None = None
    wait: int | None = None

    def __post_init__(self) -> None:
        check_number("radius", self.radius)
        check_count("wait", self.wait, at_least=0)

    def prepare(self, run: Run) -> None:
        run.min_steps = 0 if self.wait is None else self.wait + 1
        if self.radius is not None:
            run.restart_noise = partial(
                draw_from_ball, run.rng, run.box.low, self.radius
            )

    def leave(self, run: Run, optimizer: Optimizer, here: Trial) -> Trial | None:
        if self.radius is not None and run.has_restarted:
            return None  # Li's algorithm 2 perturbs at its restarts, and not at the end
        run.min_steps = (
            run.n_steps + 1 + (_DEFAULT_WAIT if self.wait is None else self.wait)
        )
        noise = draw_from_ball(run.rng, here.x, self.radius or 1.0)
        if self.radius is not None:
            return run.evaluate(optimizer.perturbed(run, here, noise), here)
        tol = min(max(run.tol, _MIN_TOL), _MAX_TOL)
        length = _RADIUS_FACTOR * math.sqrt(tol) * magnitude(here.x)
        noise = run.limit(length / norm(noise) * noise)
        # Reflect off the bounds, which would else undo the perturbation.
        noise[run.box.clip(here.x + noise) == here.x] *= -1
        return run.step(here.x + noise, here)

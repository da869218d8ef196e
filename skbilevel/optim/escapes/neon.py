"""Leaving a saddle point along a direction of negative curvature."""

from dataclasses import dataclass

import numpy as np

from skbilevel.optim.arrays import Array, dot, magnitude, norm
from skbilevel.optim.escapes.base import Escape, draw_from_ball
from skbilevel.optim.optimizers.base import Optimizer
from skbilevel.optim.run import Run
from skbilevel.optim.settings import check_count, check_number, check_together
from skbilevel.optim.trial import Trial

# The share of `decrease` that the second-order term must reach: the constant of the
# stopping test in algorithm 2 of Huang et al.
_DECREASE_SHARE = 11519 / 12800
# Each step costs a hypergradient. Lanczos's iteration finds the extreme eigenvalues
# first, so more steps would only reveal a curvature that is barely negative.
_LANCZOS_STEPS = 40
# A forward difference errs least at the root of the gradient's error. This least step
# guards against errors that the adjoint's tolerance does not cover, such as F2BA's
# bias.
_MIN_DIFFERENCE_STEP = 1e-4
# The Krylov space is exhausted when orthogonalising leaves this share of a product,
# which is about the root of the machine precision.
_BREAKDOWN = 1e-8
# A negative eigenvalue below this share of the greatest may be an error of differences.
_NEGLIGIBLE_CURVATURE = 1e-7
# The move starts at this share of the length of x, short enough for the curvature to
# hold, and is tried at this many lengths. The last is about twice the length of x.
_FIRST_MOVE = 1e-3
_MAX_DOUBLINGS = 12


@dataclass(frozen=True, kw_only=True, repr=False)
class NEON(Escape):
    """Find negative curvature from differences of hypergradients, and follow it.

    This is iNEON, algorithm 2 of Huang et al. (2025), with the jump of their
    algorithm 3. `Result.negative_curvature` tells whether it found any.

    The paper's power iteration needs its four constants. By default the same
    differences drive Lanczos's iteration, which needs none of them.

    Parameters
    ----------
    step, radius, n_steps, decrease : optional
        The paper's eta, r, calligraphic T and calligraphic F. Give all or none.
    jump : float, optional
        How far to move, with a random sign: the paper's ``sqrt(eps / rho) / 80``.
        By default it moves as far as the objective keeps falling.
    """

    step: float | None = None
    radius: float | None = None
    n_steps: int | None = None
    decrease: float | None = None
    jump: float | None = None

    def __post_init__(self) -> None:
        for name in ("step", "radius", "decrease", "jump"):
            check_number(name, getattr(self, name))
        check_count("n_steps", self.n_steps)
        check_together(self, "step", "radius", "n_steps", "decrease")

    def leave(self, run: Run, optimizer: Optimizer, here: Trial) -> Trial | None:
        exact, centre = run.probe(here)
        direction = self._find(exact, centre)
        x = None
        if direction is not None:
            direction = run.rng.choice([-1.0, 1.0]) * direction
            if self.jump is None:
                x = _follow(exact, centre, direction)
            else:
                x = here.x - self.jump * direction
        run.negative_curvature = run.negative_curvature or x is not None
        return None if x is None else run.evaluate(x, here)

    def has_escaped(self, run: Run, before: Trial, after: Trial) -> bool:
        # Values on different batches cannot be compared.
        return after.is_sampled or super().has_escaped(run, before, after)

    def _find(self, run: Run, centre: Trial) -> Array | None:
        if not (self.step and self.radius and self.n_steps and self.decrease):
            return _lanczos(run, centre)
        offset = draw_from_ball(run.rng, centre.x, self.step * self.radius)
        trial = run.evaluate(centre.x + offset, centre)
        for _ in range(self.n_steps + 1):
            offset = offset - self.step * (trial.gradient - centre.gradient)
            trial = run.evaluate(centre.x + offset, trial)
            second_order = trial.value - centre.value - dot(centre.gradient, offset)
            if second_order <= -_DECREASE_SHARE * self.decrease:
                return np.asarray(offset / norm(offset))
        return None


def _lanczos(run: Run, centre: Trial) -> Array | None:
    """Return the direction of least curvature, if that is clearly negative."""
    scale = min(magnitude(centre.x), run.problem.max_step)
    length = max(run.accuracy.adjoint**0.5, _MIN_DIFFERENCE_STEP) * scale
    low, high = run.box
    free = ~run.box.is_blocked(centre.x, centre.gradient) & (high - low > 2 * length)
    if not free.any():
        return None
    inside = np.where(free, np.clip(centre.x, low + length, high - length), centre.x)
    if not np.array_equal(inside, centre.x):
        centre = run.evaluate(inside, centre)
    vector = run.rng.standard_normal(centre.x.shape) * free
    basis, products = [], []
    for _ in range(min(int(free.sum()), _LANCZOS_STEPS)):
        basis.append(vector / norm(vector))
        trial = run.evaluate(centre.x + length * basis[-1], centre)
        vector = (trial.gradient - centre.gradient) / length * free
        products.append(vector)
        for known in basis * 2:  # a second pass removes the rounding of the first
            vector = vector - dot(known, vector) * known
        if norm(vector) <= _BREAKDOWN * norm(products[-1]):
            break
    projected = np.array([[dot(b, p) for p in products] for b in basis])
    values, vectors = np.linalg.eigh(projected + projected.T)
    if values[0] >= -_NEGLIGIBLE_CURVATURE * np.abs(values).max():
        return None
    return np.tensordot(vectors[:, 0], np.array(basis), axes=1)


def _follow(run: Run, centre: Trial, direction: Array) -> Array | None:
    """Double the move while the objective falls; try both signs if need be."""
    for signed in (direction, -direction):
        best, length = centre, _FIRST_MOVE * magnitude(centre.x)
        for _ in range(_MAX_DOUBLINGS):
            trial = run.evaluate(centre.x + run.limit(length * signed), best)
            if trial.value > best.value + run.noise(best):
                break
            best, length = min(best, trial, key=lambda t: t.value), 2 * length
        if best.value < centre.value - run.noise(centre):
            return best.x
    return None

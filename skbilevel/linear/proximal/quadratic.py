"""Minimises a quadratic plus an elastic-net penalty, on a working set.

Accelerated proximal gradient steps find the support cheaply, but they crawl where
columns are correlated. Newton steps with fixed signs do not, so the two alternate.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from skbilevel.linear.proximal.hessians import Hessian
from skbilevel.optim.arrays import Array

# A factorisation costs about one gradient step for this many coefficients.
_SIDE_PER_STEP = 8
# A burst of fewer steps than this gains no momentum, and one of more finds little new.
_BURST_RANGE = (8, 25)
# The step size falls this far below what a failed step has shown to be the limit.
_BACKTRACK = 1.5
# The rounds in which coefficients may enter. More are left to the next expansion.
_MAX_ROUNDS = 50
# The same for inexact Newton steps, and the number of those in one round.
_MAX_INEXACT_ROUNDS = 1
_MAX_INEXACT_STEPS = 2
# A coefficient enters if its gradient exceeds the L1 penalty by more than rounding.
_ROUNDING = 1e-10


class Penalties(NamedTuple):
    """Each coefficient's strengths, and the gradients under which it rests at zero."""

    l1: Array
    l2: Array
    #: The gradient may be from -l1 up to this: l1, or infinity under a constraint.
    limit: Array
    has_kink: Array

    @classmethod
    def of(cls, l1: Array, l2: Array, is_positive: Array) -> Penalties:
        """Return the penalties, given which coefficients may not be negative."""
        return cls(l1, l2, np.where(is_positive, np.inf, l1), (l1 > 0) | is_positive)

    def take(self, index: Array) -> Penalties:
        """Return those of some coefficients."""
        return (
            self if len(index) == len(self.l1) else Penalties(*(v[index] for v in self))
        )

    def excess(self, gradient: Array) -> Array:
        """Return how far each gradient is beyond those that leave a zero at rest."""
        return np.asarray(np.maximum(-gradient - self.l1, gradient - self.limit))

    def is_violated(self, gradient: Array) -> Array:
        """Mark the coefficients for which zero would not be optimal."""
        return np.asarray(self.excess(gradient) > _ROUNDING * self.l1)


class Iterate(NamedTuple):
    """Coefficients, and the gradient there of all but the L1 penalty."""

    coef: Array
    gradient: Array


class Quadratic(NamedTuple):
    """The problem, which an `Iterate` anchors."""

    hessian: Hessian
    penalties: Penalties

    def minimize(
        self, start: Iterate, least_gain: float, share: float
    ) -> tuple[Array, float, bool]:
        """Return the coefficients, the decrease, and whether they are the minimum.

        A round that gains less than `least_gain`, or than `share` of all, is the last.
        """
        here, total, is_direct = start, 0.0, self.hessian.is_direct
        n_steps = min(len(start.coef) // _SIDE_PER_STEP, _BURST_RANGE[1])
        for number in range(_MAX_ROUNDS if is_direct else _MAX_INEXACT_ROUNDS):
            is_entering = self.penalties.is_violated(here.gradient) & (here.coef == 0)
            if number and not is_entering.any():
                return here.coef, total, True
            is_many = min(n_steps, is_entering.sum() - 1) >= _BURST_RANGE[0]
            # A few inexact Newton steps can all be blocked, far from the minimum.
            if is_many or not is_direct:
                here = self._proximal_steps(
                    here, n_steps if is_many else _BURST_RANGE[0]
                )
                signs = np.sign(here.coef)
            else:
                signs = np.sign(here.coef - is_entering * here.gradient)
            here = self._newton_steps(here, signs)
            before, total = total, self._decrease(start, here)
            if number and total - before <= max(least_gain, share * total):
                return here.coef, total, True
        return here.coef, total, not is_direct

    def _times(self, vectors: Array) -> Array:
        return np.asarray(self.hessian.times(vectors) + self.penalties.l2 * vectors)

    def _decrease(self, old: Iterate, new: Iterate) -> float:
        smooth = (old.gradient + new.gradient) @ (old.coef - new.coef) / 2
        return float(smooth + self.penalties.l1 @ (abs(old.coef) - abs(new.coef)))

    def _proximal_steps(self, here: Iterate, n_steps: int) -> Iterate:
        """Run FISTA, scaled by the diagonal, with backtracking and restarts."""
        diagonal = self.hessian.diagonal + self.penalties.l2
        ahead, age, lipschitz = here, 0, _BACKTRACK
        low, high = -self.penalties.limit, self.penalties.l1
        for _ in range(n_steps):
            curvatures = lipschitz * diagonal
            pull = curvatures * ahead.coef - ahead.gradient
            # The soft threshold, which is the proximal map of the L1 penalty.
            coef = (pull - np.minimum(np.maximum(pull, low), high)) / curvatures
            move = coef - ahead.coef
            change, scaled = self._times(move), diagonal * move
            if (curvature := move @ change) > lipschitz * (size := move @ scaled):
                lipschitz = _BACKTRACK * curvature / size
                continue
            gradient, velocity = ahead.gradient + change, coef - here.coef
            age = age + 1 if scaled @ velocity > 0 else 1
            momentum = (age - 1) / (age + 2)
            ahead = Iterate(
                coef + momentum * velocity,
                gradient + momentum * (gradient - here.gradient),
            )
            here = Iterate(coef, gradient)
        return here

    def _newton_steps(self, here: Iterate, signs: Array) -> Iterate:
        """Minimise under fixed signs. A coefficient that reaches zero stays there."""
        l1, has_kink = self.penalties.l1, self.penalties.has_kink
        signs = signs * has_kink
        for _ in range(len(l1) + 1 if self.hessian.is_direct else _MAX_INEXACT_STEPS):
            (free,) = np.nonzero((signs != 0) | ~has_kink)
            if not len(free):
                break
            slopes, step = here.gradient + l1 * signs, np.zeros(len(l1))
            step[free] = self.hessian.inverse(free, self.penalties.l2)(-slopes[free])
            (crossing,) = np.nonzero((here.coef + step) * signs < 0)
            if not len(crossing):
                return Iterate(here.coef + step, here.gradient + self._times(step))
            here, stopped = self._projected_search(here, step, slopes, crossing)
            signs[stopped] = 0
        return here

    def _projected_search(
        self, here: Iterate, step: Array, slopes: Array, crossing: Array
    ) -> tuple[Iterate, Array]:
        """Return the best of a few step lengths, and the coefficients that it stops."""
        reach = -here.coef[crossing] / step[crossing]
        ordered, n_stuck = np.sort(reach), int(np.count_nonzero(reach == 0))
        ranks = n_stuck - 1 + 2 ** np.arange((len(reach) - n_stuck).bit_length())
        lengths = np.concatenate([ordered[: min(n_stuck, 1)], ordered[ranks], [1.0]])
        moves, is_stopped = lengths[:, None] * step, lengths[:, None] >= reach
        moves[:, crossing] = np.where(
            is_stopped, -here.coef[crossing], moves[:, crossing]
        )
        changes = self._times(moves)
        best = ((slopes + changes / 2) * moves).sum(axis=1).argmin()
        moved = Iterate(here.coef + moves[best], here.gradient + changes[best])
        return moved, crossing[is_stopped[best]]

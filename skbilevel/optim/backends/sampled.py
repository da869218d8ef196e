"""What the backends that work on mini-batches share."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from skbilevel.optim.adaptive import Geometry
from skbilevel.optim.agd import AGD
from skbilevel.optim.arrays import Array
from skbilevel.optim.backends.aid import AID, AIDState
from skbilevel.optim.backends.base import Backend
from skbilevel.optim.problem import Estimate, Oracle, Part

# Batches grow by this factor per step. Geometric growth keeps a linear rate of
# convergence; a greater factor ends the noise sooner, and takes fewer cheap steps.
_GROWTH = 1.2
# By this step a batch exceeds any data set, and stopping keeps the power finite.
_MAX_GROWTH_STEPS = 150


@dataclass(frozen=True, kw_only=True, repr=False)
class SampledBackend(Backend):
    """A backend whose batches have a fixed size, or grow until they hold all rows.

    Growing takes the noise away, so that a run can end at a verified tolerance.
    """

    batch_size: int | None = None

    is_noisy = True

    def check(self, part: Part, x: Array, y: Array) -> None:
        if self.batch_size is not None and part.n_samples is None:
            raise ValueError(
                f"{type(self).__name__} has a batch_size, but the problem cannot draw "
                "batches; give BilevelProblem sample and n_samples, or drop batch_size."
            )

    def pilot(self) -> Backend:
        return AID()

    def probe(self, seed: int) -> Backend | None:
        return None if self.batch_size is None else _OnOneBatch(self.batch_size, seed)

    def _batch(self, oracle: Oracle, count: int) -> tuple[int | None, float]:
        """Return the size of step `count`'s batches (None for all), and their share."""
        n_samples = oracle.part.n_samples
        size = self.batch_size or int(
            oracle.part.first_batch * _GROWTH ** min(count, _MAX_GROWTH_STEPS)
        )
        if n_samples is None or size >= n_samples:
            return None, 1.0
        return size, size / n_samples

    @staticmethod
    def _warm_up(oracle: Oracle, x: Array, y: Array) -> Array:
        """Solve once: far from the inner solution the hypergradient says nothing."""
        return (
            AGD().solve(oracle.lower(x, y), Geometry(), oracle.accuracy.inner).point.y
        )


@dataclass(frozen=True)
class _OnOneBatch(Backend):
    """AID on the same batch at every x: line 12 of Huang et al.'s algorithm 3."""

    size: int
    seed: int

    def pilot(self) -> Backend:
        return AID()

    def estimate(
        self, oracle: Oracle, x: Array, y: Array, state: AIDState | None
    ) -> Estimate:
        batch = oracle.part.batch(np.random.default_rng(self.seed), self.size)
        return AID().estimate(replace(oracle, part=batch), x, y, state)

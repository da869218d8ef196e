"""Upper objectives whose hypergradient comes from a factorisation of their own."""

from __future__ import annotations

from abc import abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from skbilevel.linear.design import Design
from skbilevel.linear.direct.spectrum import TARGETS_PER_BLOCK, RidgePath, Spectrum
from skbilevel.linear.losses import SquaredLoss
from skbilevel.optim.adaptive import Geometry
from skbilevel.optim.agd import AGD
from skbilevel.optim.arrays import Array
from skbilevel.optim.backends.base import Backend
from skbilevel.optim.point import Point
from skbilevel.optim.problem import Estimate, Oracle
from skbilevel.tuning.data.rows import Rows
from skbilevel.tuning.hyperparameters.penalty_map import PenaltyMap
from skbilevel.tuning.hyperparameters.prior import Prior
from skbilevel.tuning.objective.base import (
    Coefs,
    FoldObjective,
    HeldOutPart,
    Observer,
    Precision,
    Report,
    UpperObjective,
)
from skbilevel.tuning.objective.criteria import Criterion
from skbilevel.tuning.objective.problem import SearchProblem
from skbilevel.tuning.parallel import Workers


class DirectState(NamedTuple):
    """What an estimate found beside its value, and any inner solve's geometry."""

    report: Report
    geometry: Geometry = Geometry()


@dataclass(frozen=True, eq=False)
class DirectPart(HeldOutPart):
    """One model, which differentiates its own share of the criterion."""

    penalties: PenaltyMap

    @abstractmethod
    def estimate(
        self, oracle: Oracle, x: Array, y: Array, inner: AGD, geometry: Geometry
    ) -> Estimate:
        """Return the value and the hypergradient, with a `DirectState`."""

    def report(self, estimate: Estimate, x: Array) -> Report:
        return cast(DirectState, estimate.state).report

    def upper_at(self, x: Array, y: Array, calls: Counter[str]) -> Point:
        raise TypeError("A direct part takes no backend but `Direct`.")

    lower_at = upper_at


@dataclass(frozen=True, repr=False)
class Direct(Backend):
    """Leaves the hypergradient to a `DirectPart`, and lends it an inner solver."""

    inner: AGD

    def pilot(self) -> Backend:
        return Direct(AGD())

    def estimate(
        self, oracle: Oracle, x: Array, y: Array, state: DirectState | None
    ) -> Estimate:
        assert isinstance(oracle.part, DirectPart), "the objective chose this backend"
        geometry = Geometry() if state is None else state.geometry
        return oracle.part.estimate(oracle, x, y, self.inner, geometry)


@dataclass(frozen=True, eq=False)
class DirectObjective:
    """The `UpperObjective` that adds up direct parts."""

    parts: Sequence[DirectPart]
    criterion: Criterion
    n_test: float
    #: Makes the objective of the same rows in folds.
    make_folds: Callable[[], FoldObjective]
    prior: Prior = field(default_factory=Prior)

    @property
    def baseline(self) -> Coefs:
        return [part.baseline[0] for part in self.parts]

    @property
    def floor(self) -> float:
        return sum(part.floor for part in self.parts)

    def problem(
        self, precision: Precision, observer: Observer | None = None
    ) -> SearchProblem:
        # An estimate costs the same however loose its solve, so none is done twice.
        precision = precision._replace(is_uniform=True)
        # The parts keep their factorisations, so they stay in this process.
        settings = self.prior, self.n_test, Workers(), precision, observer
        return SearchProblem(self.parts, self.criterion, *settings)

    def with_prior(self, prior: Prior) -> DirectObjective:
        return replace(self, prior=prior)

    def tied(self) -> DirectObjective:
        centre = self.prior.centre
        parts = [replace(p, penalties=p.penalties.tied(centre)) for p in self.parts]
        return replace(self, parts=parts, prior=Prior())

    def start(self, x: Array) -> Coefs:
        return self.baseline

    def backend_for(self, backend: Backend) -> Backend:
        return Direct(backend.inner_solver)

    def on_folds(self) -> FoldObjective:
        return self.make_folds().with_prior(self.prior)


@dataclass(frozen=True, eq=False)
class RidgePart(DirectPart):
    """A ridge regression, whose criterion has a closed form along each penalty."""

    train: Rows
    weights: Array

    @cached_property
    def path(self) -> RidgePath:
        """The fits under every multiple of the first target's penalties."""
        shares = self.penalties.shares[:, 0]
        return RidgePath(self.train.design, self.weights, self.train.target, shares)

    @cached_property
    def baseline(self) -> Array:  # type: ignore[override]
        return self.train.data_fit(SquaredLoss(), [self.weights]).baseline

    @property
    def last_training(self) -> tuple[Design, Array]:
        return self.train.design, self.weights

    def log_multiples(self, x: Array) -> Array:
        """Return the place on `path` of all the targets, or of each."""
        shares, row = self.penalties.shares, self.penalties.shares[:, 0].argmax()
        return np.asarray(
            x[self.penalties.index[row]] + np.log(shares[row] / shares[row, 0])
        )

    def in_x(self, slopes: Array, size: int) -> Array:
        """Take the slopes in `log_multiples` back to x."""
        groups = self.penalties.index[self.penalties.shares[:, 0].argmax()]
        return np.bincount(np.broadcast_to(groups, slopes.shape), slopes, size)

    def curves(self, x: Array, targets: Array) -> Array:
        """Return some targets' criteria and slopes, each at its own place on `path`."""
        found = np.empty((2, len(x)))
        for entries, taken, spectrum, multiples in self.blocks(x, targets):
            found[:, entries] = self._curves(spectrum, multiples, taken)
        return found

    def blocks(
        self, x: Array, targets: Array
    ) -> Iterator[tuple[Array, Array | slice, Spectrum, Array]]:
        """Yield a few entries, their targets, a spectrum, and their multiples in it."""
        for left in range(0, len(x), TARGETS_PER_BLOCK):
            block = np.arange(left, min(left + TARGETS_PER_BLOCK, len(x)))
            for entries, spectrum, multiples in self.path.cover(x[block]):
                own = targets[block[entries]]
                is_run = (own[1:] - own[:-1] == 1).all()  # then nothing need be copied
                taken = slice(own[0], own[-1] + 1) if is_run else own
                yield block[entries], taken, spectrum, multiples

    @abstractmethod
    def _curves(
        self, spectrum: Spectrum, multiples: Array, targets: Array | slice
    ) -> tuple[Array, Array]:
        """Return those that one spectrum serves."""


def ridge_parts(objective: UpperObjective) -> list[RidgePart]:
    """Return an objective's parts if they have `curves` of its criterion, or none."""
    if not isinstance(objective, DirectObjective):
        return []
    is_squared = objective.criterion.loss.is_quadratic
    return [p for p in objective.parts if is_squared and isinstance(p, RidgePart)]

"""The upper variable, as named blocks of entries that follow one another."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import accumulate, pairwise
from typing import Any, ClassVar, NamedTuple

import numpy as np

from skbilevel.linear.data_fit import DataFit, RowDataFit
from skbilevel.linear.losses import RowLoss
from skbilevel.linear.objective import JointDerivatives, Partials, ZeroDerivatives
from skbilevel.linear.regularizers import Regularizer, UpperDerivatives
from skbilevel.optim.arrays import Array
from skbilevel.optim.box import Box
from skbilevel.tuning.hyperparameters.penalty_map import PenaltyMap
from skbilevel.tuning.hyperparameters.prior import Prior
from skbilevel.tuning.model.adapter import ModelSpec

#: Near the cube root of the machine precision, central differences err least.
DIFFERENCE_STEP = 1e-5


class InnerProblem(NamedTuple):
    """What some folds minimise. Each block replaces the part that it sets."""

    #: The training loss as it was given, and the numbers of its rows in the input.
    given: DataFit
    rows: Array
    data_fit: DataFit
    penalties: PenaltyMap
    log_penalties: Array


def differences(data_fit_at: Callable[[Array], DataFit], x: Array) -> Partials:
    """Return the derivatives of a data fit in x, by central differences."""
    steps, width = DIFFERENCE_STEP * np.eye(len(x)), 2 * DIFFERENCE_STEP
    sides = [(data_fit_at(x + step), data_fit_at(x - step)) for step in steps]

    def of_value(coef: Array) -> list[float]:
        return [(a.at(coef).values - b.at(coef).values).sum() / width for a, b in sides]

    def of_gradient(coef: Array) -> list[Array]:
        return [
            (a.at(coef).gradient() - b.at(coef).gradient()) / width for a, b in sides
        ]

    return Partials(of_value, of_gradient)


@dataclass(frozen=True, eq=False)
class Block:
    """Some entries of the upper variable, which set one thing in the inner problem.

    Its methods get only its own entries as x.
    """

    start: Array
    bounds: tuple[float, float] | Box = (-np.inf, np.inf)
    prior: Prior = field(default_factory=Prior)

    name: ClassVar[str]
    #: Whether it changes the training loss, which then cannot be kept as Gram matrices.
    sets_data_fit: ClassVar[bool] = True

    def apply(self, x: Array, inner: InnerProblem) -> InnerProblem:
        """Return a linear model's inner problem at x; a kernel's reads x by name."""
        return inner

    def derivatives(
        self, x: Array, inner: InnerProblem, regularizer: Regularizer
    ) -> UpperDerivatives:
        """Return the inner objective's derivatives in x, once all blocks are applied.

        By default they are central differences of the data fit, which suit a few
        entries that are logarithms.
        """
        return differences(lambda own: self.apply(own, inner).data_fit, x)

    def criterion(self, x: Array, given: RowLoss) -> RowLoss:
        """Return the held-out loss at x, which is `given` unless it depends on x."""
        return given

    @property
    def suits_batches(self) -> bool:
        """Whether a mini-batch of the rows tells of all its entries."""
        return True

    def report(self, x: Array) -> dict[str, float]:
        """Return its columns of ``cv_results_``, besides any parameters."""
        return {}

    def params(self, x: Array) -> dict[str, Any]:
        """Return its settings, as `ModelSpec` and `PenalizedRegressor` name them."""
        return {}

    def own_params(self, x: Array, params: dict[str, Any]) -> dict[str, Any]:
        """Add its settings to the penalty's, as the user's own estimator names them."""
        return params | self.params(x)

    def is_held_by(self, model: ModelSpec) -> bool:
        """Tell whether the user's own estimator takes those settings."""
        return not self.params(self.start)


@dataclass(frozen=True, eq=False)
class UpperVariable:
    """Blocks in the order of x. The last takes all the entries that are left."""

    blocks: tuple[Block, ...]
    #: The groups' log penalties, unless a block sets them.
    log_penalties: Array = field(default_factory=lambda: np.empty(0))

    def __getitem__(self, name: str) -> Block:
        return next(block for block in self.blocks if block.name == name)

    def with_block(self, block: Block) -> UpperVariable:
        """Return the variable with a block in the place of that of the same name."""
        blocks = (block if own.name == block.name else own for own in self.blocks)
        return replace(self, blocks=tuple(blocks))

    def started_at(self, x: Array) -> UpperVariable:
        """Return the variable with another start, within its bounds."""
        pairs = self._pairs(self.bounds.clip(x))
        return replace(self, blocks=tuple(replace(b, start=own) for b, own in pairs))

    def split(self, x: Array) -> dict[str, Array]:
        """Return each block's entries by its name, from the last axis of x."""
        return {block.name: own for block, own in self._pairs(x)}

    def _pairs(self, x: Array) -> Iterator[tuple[Block, Array]]:
        ends = accumulate((len(b.start) for b in self.blocks[:-1]), initial=0)
        for block, span in zip(self.blocks, pairwise([*ends, None]), strict=True):
            yield block, x[..., slice(*span)]

    @property
    def start(self) -> Array:
        """The first value of x."""
        return np.concatenate([block.start for block in self.blocks])

    @property
    def bounds(self) -> Box:
        """The least and the greatest value of each entry."""
        sides = (
            [np.broadcast_to(side, len(block.start)) for side in block.bounds]
            for block in self.blocks
        )
        return Box(*map(np.concatenate, zip(*sides, strict=True)))

    @property
    def prior(self) -> Prior:
        """The product of the blocks' priors."""
        return Prior.joined([(block.prior, len(block.start)) for block in self.blocks])

    @property
    def sets_data_fit(self) -> bool:
        """Whether the training loss depends on x."""
        return any(block.sets_data_fit for block in self.blocks)

    def apply(
        self, x: Array, given: DataFit, rows: Array, penalties: PenaltyMap
    ) -> InnerProblem:
        """Return the inner problem at x, given the numbers of its rows in the input."""
        inner = InnerProblem(given, rows, given, penalties, self.log_penalties)
        for block, own in self._pairs(x):
            inner = block.apply(own, inner)
        return inner

    def derivatives(
        self, x: Array, inner: InnerProblem, regularizer: Regularizer
    ) -> UpperDerivatives:
        """Return that problem's derivatives in x, given its smooth penalty."""
        parts = (b.derivatives(own, inner, regularizer) for b, own in self._pairs(x))
        return JointDerivatives(tuple(parts))

    def criterion(self, x: Array, given: DataFit) -> tuple[DataFit, UpperDerivatives]:
        """Return the held-out loss at x, and its derivatives in x."""
        if not isinstance(given, RowDataFit):
            return given, ZeroDerivatives(len(x))
        found, parts = given, list[UpperDerivatives]()
        for block, own in self._pairs(x):
            if block.criterion(own, given.loss) is given.loss:
                parts.append(ZeroDerivatives(len(own)))
                continue
            at = partial(_with_criterion, block, given)
            found, parts = at(own), [*parts, differences(at, own)]
        return found, JointDerivatives(tuple(parts))

    def own_params(self, x: Array, params: dict[str, Any]) -> dict[str, Any]:
        """Add all the blocks' settings for the user's own estimator."""
        for block, own in self._pairs(x):
            params = block.own_params(own, params)
        return params

    def report(self, x: Array) -> dict[str, float]:
        """Return all the blocks' columns of ``cv_results_``."""
        return {k: v for b, own in self._pairs(x) for k, v in b.report(own).items()}

    def params(self, x: Array) -> dict[str, Any]:
        """Return all the blocks' settings."""
        return {k: v for b, own in self._pairs(x) for k, v in b.params(own).items()}


def _with_criterion(block: Block, given: RowDataFit, x: Array) -> RowDataFit:
    return replace(given, loss=block.criterion(x, given.loss))

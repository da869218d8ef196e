"""A loss's own parameter, as a block of the upper variable."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from skbilevel.linear.data_fit import RowDataFit
from skbilevel.linear.losses import RowLoss
from skbilevel.linear.parametric import HeldOutLoss, Mean, ParametricLoss, huber_scale
from skbilevel.linear.pointwise import SummedLoss
from skbilevel.optim.arrays import Array
from skbilevel.tuning.hyperparameters.upper_variable import Block, InnerProblem
from skbilevel.tuning.model.adapter import ModelSpec


@dataclass(frozen=True, eq=False, kw_only=True)
class LossParameter(Block):
    """Its logarithm. If the parameter stays where it starts, the block has no entry."""

    first: ParametricLoss
    #: Whether the user's estimator is a ``HuberRegressor``, and its epsilon is tuned.
    has_scale: bool
    tunes_epsilon: bool
    #: The means over the rows at the best point, from which that has its scale.
    mean: Mean | None = None

    name = "loss"

    @classmethod
    def find(cls, model: ModelSpec, data_fit: RowDataFit) -> LossParameter | None:
        """Return the block, if the parameter was left open and has been estimated."""
        if (estimate := model.estimate) is None:
            return None
        is_free = not (estimate.is_limit or model.holds_epsilon)
        return (cls if is_free else _HeldLoss)(
            np.log([estimate.loss._parameter] * is_free),
            (math.log(estimate.bounds[0]), math.log(estimate.bounds[1])),
            first=estimate.loss,
            has_scale=model.epsilon is not None,
            tunes_epsilon=not model.holds_epsilon,
        )

    def loss(self, x: Array) -> ParametricLoss:
        """Return the loss at x."""
        return type(self.first)(math.exp(x[0])) if len(x) else self.first

    def apply(self, x: Array, inner: InnerProblem) -> InnerProblem:
        own = cast(RowDataFit, inner.data_fit)
        return inner._replace(data_fit=replace(own, loss=SummedLoss(self.loss(x))))

    def criterion(self, x: Array, given: RowLoss) -> RowLoss:
        is_open = isinstance(given, HeldOutLoss) and len(x)
        return cast(HeldOutLoss, given).at(math.exp(x[0])) if is_open else given

    def params(self, x: Array) -> dict[str, Any]:
        return {"loss": self.loss(x)}

    def is_held_by(self, model: ModelSpec) -> bool:
        return True

    def own_params(self, x: Array, params: dict[str, Any]) -> dict[str, Any]:
        if not self.has_scale:
            return super().own_params(x, params)
        # At its best scale, HuberRegressor minimises twice the plain loss over that.
        delta = self.loss(x)._parameter
        scale = huber_scale(self.mean, delta) if self.mean else delta
        epsilon = {"epsilon": max(delta / scale, 1.0)} if self.tunes_epsilon else {}
        return params | {"alpha": params["alpha"] / scale} | epsilon


class _HeldLoss(LossParameter):
    sets_data_fit = False

    def apply(self, x: Array, inner: InnerProblem) -> InnerProblem:
        return inner

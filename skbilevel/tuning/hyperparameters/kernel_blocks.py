"""The blocks of the upper variable that only kernel models have."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from skbilevel.optim.arrays import Array
from skbilevel.optim.box import Box
from skbilevel.tuning.hyperparameters.upper_variable import Block


@dataclass(frozen=True, eq=False, kw_only=True)
class LengthScales(Block):
    """The log length scale of each group of columns, or one that moves them all."""

    #: What is added to x for each group.
    offsets: Array

    name = "length_scales"

    def untied(self, bounds: tuple[float, float] | None) -> LengthScales:
        """Return the block with an entry for each group, within any given bounds."""
        sides = np.add.outer(
            bounds or self.bounds, 0 * self.offsets if bounds else self.offsets
        )
        box = Box(*sides)
        return LengthScales(
            box.clip(self.start + self.offsets), box, offsets=0 * self.offsets
        )

    def report(self, x: Array) -> dict[str, float]:
        if len(x) == 1:
            return {}
        values = np.exp([x.min(), np.median(x), x.max()]).tolist()
        names = (f"{which}_length_scale" for which in ("min", "median", "max"))
        return dict(zip(names, values, strict=True))


class Epsilon(Block):
    """The logarithm of the width within which a regression's errors cost nothing."""

    name = "epsilon"

"""What a search tunes, after the user's settings have been checked."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from skbilevel.optim.settings import check_number
from skbilevel.tuning.protocols import Columns

#: The groups of a `Penalty`: a kind, a label for each column, or columns by name.
GroupsBy: TypeAlias = str | ArrayLike | Mapping[Hashable, Columns] | None


@dataclass(frozen=True, eq=False)
class PenaltySpec:
    """A `Penalty`, with None for each setting that was "auto"."""

    by: GroupsBy = None
    unpenalized: Columns | None = None
    shrinkage: float | None = None
    log_bounds: tuple[float, float] | None = None

    @property
    def kind(self) -> str | None:
        """The value of `by`, if that names a kind of grouping."""
        return self.by if isinstance(self.by, str) else None


@dataclass(frozen=True)
class WeightSpec:
    """A `SampleWeight`, with None for a shrinkage of "auto"."""

    by: str | None
    shrinkage: float | None
    include_trusted: bool
    max_noise: float | None


@dataclass(frozen=True)
class TuneSpec:
    """The penalties and the weights to tune; None for those that are not."""

    penalty: PenaltySpec | None
    weight: WeightSpec | None
    tunes_ratio: bool = False
    #: A `LengthScale`, whose settings are among those of a `Penalty`.
    length_scale: PenaltySpec | None = None
    tunes_epsilon: bool = False

    @property
    def tunes_recency(self) -> bool:
        """Whether the rows' weights go by their times."""
        return self.weight is not None and self.weight.by == "recency"


def read_shrinkage(shrinkage: str | float) -> float | None:
    """Return a valid shrinkage, or None for "auto"."""
    if isinstance(shrinkage, str) and shrinkage == "auto":
        return None
    check_number('shrinkage, if not "auto",', shrinkage, zero=True, optional=False)
    return float(shrinkage)


def read_bounds(bounds: str | tuple[float, float]) -> tuple[float, float] | None:
    """Return the logarithms of valid bounds, or None for "auto"."""
    if isinstance(bounds, str) and bounds == "auto":
        return None
    try:
        low, high = np.asarray(bounds, dtype=np.float64).tolist()
        if 0 < low <= high < np.inf:
            return float(np.log(low)), float(np.log(high))
    except (TypeError, ValueError):
        pass
    raise ValueError(
        'bounds must be "auto" or a pair (low, high) of finite numbers with '
        f"0 < low <= high; got {bounds!r}."
    )

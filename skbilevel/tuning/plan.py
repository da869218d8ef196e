"""What a search's ``tune`` asks for, checked."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from skbilevel.optim.settings import check_flag, check_number, choose
from skbilevel.tuning.adapter import InnerModel
from skbilevel.tuning.penalty import Penalty
from skbilevel.tuning.sample_weight import SampleWeight

_NAMED = {
    "penalty": Penalty,
    "feature_penalty": lambda: Penalty("feature"),
    "sample_weight": SampleWeight,
}


@dataclass(frozen=True)
class Plan:
    """The penalties and the weights to tune; None for those that are not."""

    penalty: Penalty | None
    weight: SampleWeight | None

    @property
    def is_by_source(self) -> bool:
        """Whether ``fit`` must be given sources."""
        return self.weight is not None and self.weight.by == "source"

    @property
    def is_by_class(self) -> bool:
        """Whether each class gets one weight."""
        return self.weight is not None and self.weight.by == "class"

    @property
    def includes_trusted(self) -> bool:
        """Whether the refit uses the held-out set too."""
        return self.weight is not None and self.weight.include_trusted

    def check(self, model: InnerModel, has_validation: bool, has_sources: bool) -> None:
        """Refuse a plan that does not suit the model or the arguments of ``fit``."""
        if self.is_by_source != has_sources:
            raise ValueError(
                "SampleWeight(by='source') and fit(..., sources=...) go together; "
                "pass both or neither."
            )
        if self.includes_trusted and not has_validation:
            raise ValueError(
                "include_trusted needs X_val and y_val; pass those to fit."
            )
        if self.is_by_class and not model.is_classifier:
            raise ValueError(
                "SampleWeight(by='class') needs a classifier; use by='row'."
            )
        if self.is_by_class and isinstance(model.class_weight, str):
            raise ValueError(
                "class_weight='balanced' undoes SampleWeight(by='class'); remove one."
            )


def read_plan(tune: Any) -> Plan:
    """Return the plan that `tune` stands for."""
    items = [
        item
        if isinstance(item, Penalty | SampleWeight)
        else choose("tune", item, _NAMED)
        for item in (tune if isinstance(tune, list | tuple) else [tune])
    ]
    penalties = [item for item in items if isinstance(item, Penalty)]
    weights = [item for item in items if isinstance(item, SampleWeight)]
    if not items or len(penalties) > 1 or len(weights) > 1:
        raise ValueError(
            f"tune must hold a Penalty, a SampleWeight, or one of each; got {tune!r}."
        )
    for item in items:
        read_shrinkage(item.shrinkage)
    for penalty in penalties:
        read_bounds(penalty.bounds)
        if isinstance(penalty.by, str):
            kinds = dict.fromkeys(("feature", "transformer", "target"), str)
            choose("Penalty's by", penalty.by, kinds)
    for weight in weights:
        choose(
            "SampleWeight's by",
            weight.by,
            dict.fromkeys(("row", "class", "source"), str),
        )
        check_flag("include_trusted", weight.include_trusted)
    return Plan(next(iter(penalties), None), next(iter(weights), None))


def read_shrinkage(shrinkage: Any) -> float | None:
    """Return a valid shrinkage, or None for "auto"."""
    if isinstance(shrinkage, str) and shrinkage == "auto":
        return None
    check_number('shrinkage, if not "auto",', shrinkage, zero=True, optional=False)
    return float(shrinkage)


def read_bounds(bounds: Any) -> tuple[float, float] | None:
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
        'bounds must be "auto" or a pair (low, high) of finite penalties with '
        f"0 < low <= high; got {bounds!r}."
    )

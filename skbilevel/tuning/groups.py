"""Which columns share a penalty."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from skbilevel.optim.arrays import Array
from skbilevel.tuning.adapter import InnerModel
from skbilevel.tuning.features import Features
from skbilevel.tuning.penalty import Penalty
from skbilevel.tuning.variables import PenaltyMap

#: The group number of a column that has no penalty.
FREE = -1


@dataclass(frozen=True, eq=False)
class Groups:
    """The groups' names, and each feature's group number or `FREE`."""

    names: list[Hashable]
    index: Array
    #: Whether the names are those of the targets, which each have one penalty.
    is_by_target: bool = False

    @property
    def is_uniform(self) -> bool:
        """Whether all the features have the same penalty."""
        return not self.index.any() and (self.is_by_target or len(self.names) == 1)

    def penalty_map(self, model: InnerModel) -> PenaltyMap:
        """Return the map to the design's columns, which end with the intercept."""
        index = np.maximum(self.index, 0)
        shares = (self.index != FREE).astype(np.float64)
        if model.fit_intercept:
            # The estimators that take several penalties leave the intercept free.
            intercept = model.intercept_share if self.is_uniform else 0.0
            index, shares = np.append(index, 0), np.append(shares, intercept)
        outputs = np.arange(len(self.names) if self.is_by_target else 1)
        return PenaltyMap(index[:, None] + outputs, shares[:, None] + 0 * outputs)


def by_target(n_targets: int, n_features: int) -> Groups:
    """Return one group for each target."""
    return Groups(list(range(n_targets)), np.zeros(n_features, np.intp), True)


def align(
    penalty: Penalty, reference: Features, others: Sequence[Features]
) -> tuple[Groups, list[Groups]]:
    """Group the refit's columns and each fold's, which may differ, under one list."""
    by = penalty.by if isinstance(penalty.by, str) else ""

    def read(features: Features) -> Groups:
        own = (
            Penalty(features.blocks(), unpenalized=penalty.unpenalized)
            if by == "transformer"
            else penalty
        )
        names = None if own.by is None and own.unpenalized is None else features.names
        return read_groups(own, features.n_features, names)

    groups = read(reference)
    numbers = {name: number for number, name in enumerate(groups.names)}
    indices = []
    for features in others:
        if features is reference:
            indices.append(groups.index)
        elif penalty.by is None and penalty.unpenalized is None:
            indices.append(np.zeros(features.n_features, np.intp))
        elif by == "transformer" and penalty.unpenalized is None:
            indices.append(
                np.array(
                    [numbers.setdefault(b, len(numbers)) for b in features.blocks()]
                )
            )
        else:
            indices.append(_by_name(penalty, reference, groups, features, numbers))
    return Groups(list(numbers), groups.index), [
        Groups(list(numbers), i) for i in indices
    ]


def _by_name(
    penalty: Penalty,
    reference: Features,
    groups: Groups,
    features: Features,
    numbers: dict[Hashable, int],
) -> Array:
    """Give a fold's columns the groups of the refit's columns of the same name."""
    if reference.names is None or features.names is None:
        if features.n_features == reference.n_features:
            return groups.index
        raise ValueError(
            "The folds' transformers make different columns and do not name them, so "
            "by and unpenalized cannot match them; give each transformer a "
            "get_feature_names_out, or use by='transformer'."
        )
    by = penalty.by if isinstance(penalty.by, str) else ""
    fallbacks: Any = [
        "all" if penalty.by is None else "remainder"
    ] * features.n_features
    if by:
        fallbacks = features.names if by == "feature" else features.blocks()
    known = dict(zip(reference.names, groups.index, strict=True))
    return np.array(
        [
            known[name] if name in known else numbers.setdefault(label, len(numbers))
            for name, label in zip(features.names, fallbacks, strict=True)
        ]
    )


def read_groups(penalty: Penalty, n_features: int, names: Array | None) -> Groups:
    """Resolve ``by`` and ``unpenalized`` against the columns of X."""
    groups = _read_by(penalty.by, n_features, names)
    if penalty.unpenalized is None:
        return groups
    is_held = np.ones(n_features, dtype=bool)
    is_held[_positions("unpenalized", penalty.unpenalized, n_features, names)] = False
    if not is_held.any():
        raise ValueError("unpenalized covers every column; leave at least one to tune.")
    index = np.full(n_features, FREE)
    kept, index[is_held] = np.unique(groups.index[is_held], return_inverse=True)
    return Groups([groups.names[group] for group in kept], index)


def _read_by(by: Any, n_features: int, names: Array | None) -> Groups:
    if by is None:
        return Groups(["all"], np.zeros(n_features, dtype=np.intp))
    if isinstance(by, Mapping):
        return _from_mapping(by, n_features, names)
    if isinstance(by, str) and by == "feature":
        labels = [f"x{j}" for j in range(n_features)] if names is None else names
        return Groups(list(labels), np.arange(n_features))
    return number_labels("by", by, n_features, "column")


def number_labels(argument: str, labels: Any, length: int, unit: str) -> Groups:
    """Group by one label per `unit`, in order of first appearance."""
    array = np.asarray(labels, dtype=object)
    if array.shape != (length,):
        raise ValueError(
            f"{argument} must hold one label for each of the {length} {unit}s of X; "
            f"got shape {array.shape}."
        )
    numbers: dict[Hashable, int] = {}
    index = np.array([numbers.setdefault(label, len(numbers)) for label in array])
    if any(label != label for label in numbers):
        raise ValueError(f"{argument} holds NaN; give every {unit} a label.")
    return Groups(
        [k.item() if isinstance(k, np.generic) else k for k in numbers], index
    )


def _from_mapping(
    by: Mapping[Hashable, Any], n_features: int, names: Array | None
) -> Groups:
    labels, index = list(by), np.full(n_features, FREE)
    for number, (label, columns) in enumerate(by.items()):
        positions = _positions(f"by[{label!r}]", columns, n_features, names)
        if not len(positions):
            raise ValueError(f"by[{label!r}] selects no column; remove that group.")
        if len(taken := positions[index[positions] != FREE]):
            raise ValueError(
                f"The groups of by overlap: column {taken[0]} is in {label!r} and in "
                f"{labels[index[taken[0]]]!r}. Put each column in one group."
            )
        index[positions] = number
    if (index == FREE).any():
        if "remainder" not in labels:
            labels.append("remainder")
        index[index == FREE] = labels.index("remainder")
    return Groups(labels, index)


def _positions(
    argument: str, columns: Any, n_features: int, names: Array | None
) -> Array:
    """Return the positions that a selection of columns stands for."""
    if isinstance(columns, set | frozenset):
        columns = list(columns)
    if not isinstance(columns, slice):
        keys = np.atleast_1d(np.asarray(columns, dtype=object)).tolist()
        lookup = _lookup(() if names is None else names)
        if unknown := [k for k in keys if isinstance(k, str) and k not in lookup]:
            remedy = "pass a data frame" if names is None else "check the spelling"
            raise ValueError(
                f"{argument} names the columns {unknown}, which X does not have; "
                f"{remedy}, or give positions."
            )
        columns = [lookup[key] if isinstance(key, str) else key for key in keys]
    try:
        return np.asarray(np.arange(n_features)[columns]).ravel()
    except (IndexError, TypeError) as error:
        raise ValueError(
            f"{argument} must select among the {n_features} columns of X, by "
            f"position, name, slice or mask: {error}"
        ) from error


def _lookup(names: Any) -> dict[str, int]:
    """Map names to positions; a ColumnTransformer's prefix may be left out."""
    short = [name.rpartition("__")[2] for name in names]
    counts = Counter(short)
    lookup = {name: j for j, name in enumerate(short) if counts[name] == 1}
    return lookup | {name: j for j, name in enumerate(names)}

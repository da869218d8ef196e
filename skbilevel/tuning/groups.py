"""Which columns share a penalty."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from skbilevel.optim.arrays import Array
from skbilevel.tuning.penalty import Penalty

#: The group number of a column that has no penalty.
FREE = -1


@dataclass(frozen=True, eq=False)
class Groups:
    """The groups' names, and each feature's group number or `FREE`."""

    names: list[Hashable]
    index: Array

    @property
    def is_uniform(self) -> bool:
        """Whether all the features have one and the same penalty."""
        return not self.index.any()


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
    if isinstance(by, str):
        raise ValueError(
            f"by={by!r} is not known; use None, 'feature', one label for each "
            "column, or a dict from group names to columns."
        )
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
        lookup = {} if names is None else {name: j for j, name in enumerate(names)}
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

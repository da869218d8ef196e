"""Which columns share a penalty."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from skbilevel.optim.arrays import Array
from skbilevel.tuning.hyperparameters.penalty_map import ElasticNetMap, PenaltyMap
from skbilevel.tuning.hyperparameters.spec import GroupsBy, PenaltySpec
from skbilevel.tuning.model.adapter import ModelSpec
from skbilevel.tuning.model.preprocessor import Preprocessor, distinct
from skbilevel.tuning.protocols import Columns, Table

#: The group number of a column that has no penalty.
UNPENALIZED = -1


@dataclass(frozen=True, eq=False)
class Groups:
    """The groups' names, and each feature's group number or `UNPENALIZED`."""

    names: list[Hashable]
    index: Array
    #: Whether the names are those of the targets, which each have one penalty.
    is_by_target: bool = False
    #: For groups that are the parts of terms, the kind of each.
    kinds: Sequence[str] = ()
    #: Each feature's factor on its group's penalty, unless they are all 1.
    factors: Array | None = None

    @property
    def is_uniform(self) -> bool:
        """Whether all the features have the same penalty."""
        is_even = self.factors is None and not self.index.any()
        return is_even and (self.is_by_target or len(self.names) == 1)

    @property
    def is_one(self) -> bool:
        """Whether one penalty acts on all the features and targets."""
        return len(self.names) == 1 and self.is_uniform

    @property
    def shares(self) -> Array:
        """Each feature's penalty over that of its group."""
        factors = 1.0 if self.factors is None else self.factors
        return np.asarray(factors * (self.index != UNPENALIZED))

    def means(self, values: Array, size: int) -> Array:
        """Average one value per feature over each group, or else take the median."""
        is_in = self.index != UNPENALIZED
        counts, sums = (
            np.bincount(self.index[is_in], w, size) for w in (None, values[is_in])
        )
        return np.where(counts, sums / np.maximum(counts, 1), np.median(values))

    def penalty_map(self, model: ModelSpec) -> PenaltyMap:
        """Return the map to the design's columns, which end with the intercept."""
        index, shares = np.maximum(self.index, 0), self.shares
        if model.fit_intercept:
            # The estimators that take several penalties leave the intercept free.
            intercept = model.intercept_share if self.is_uniform else 0.0
            index, shares = np.append(index, 0), np.append(shares, intercept)
        if not model.is_smooth:
            is_positive = model.positive & (np.arange(len(index)) < len(self.index))
            columns = index[:, None], shares[:, None]
            return ElasticNetMap(*columns, model.l1_ratio, is_positive[:, None])
        outputs = np.arange(len(self.names) if self.is_by_target else 1)
        return PenaltyMap(index[:, None] + outputs, shares[:, None] + 0 * outputs)


def group_targets(
    n_targets: int, refit: Preprocessor, folds: Sequence[Preprocessor]
) -> tuple[Groups, list[Groups]]:
    """Return one group for each target, for the refit's columns and each fold's."""
    by_width = {
        width: Groups(list(range(n_targets)), np.zeros(width, np.intp), True)
        for width in {each.n_features for each in (refit, *folds)}
    }
    return by_width[refit.n_features], [by_width[fold.n_features] for fold in folds]


def group_columns(
    penalty: PenaltySpec, refit: Preprocessor, folds: Sequence[Preprocessor]
) -> tuple[Groups, list[Groups]]:
    """Group the refit's columns and each fold's, which may differ, under one list."""
    is_one = penalty.by is None and penalty.unpenalized is None
    kind = penalty.kind or ""
    is_traced = kind in ("transformer", "term")
    groups = read_groups(
        replace(penalty, by=refit.labels(kind)) if is_traced else penalty,
        refit.n_features,
        None if is_one else refit.names,
    )
    # A column that only a fold has may add a group.
    numbers = {name: number for number, name in enumerate(groups.names)}
    indices = []
    for fold in folds:
        if fold is refit:
            index = groups.index
        elif is_one:
            index = np.zeros(fold.n_features, np.intp)
        elif is_traced and penalty.unpenalized is None:
            index = np.array(
                [numbers.setdefault(b, len(numbers)) for b in fold.labels(kind)]
            )
        else:
            index = _match_by_name(penalty, refit, groups, fold, numbers)
        indices.append(index)
    names, kinds = list(numbers), []
    if kind == "term":
        parts = {part for each in (refit, *folds) for part in each.parts}
        kind_of: dict[Hashable, str] = {
            p.name: p.family or p.kind for p in sorted(parts, key=str)
        }
        kinds = [kind_of[name] for name in names]
    whole = Groups(names, groups.index, kinds=kinds)
    return whole, [replace(whole, index=index) for index in indices]


def _match_by_name(
    penalty: PenaltySpec,
    refit: Preprocessor,
    groups: Groups,
    fold: Preprocessor,
    numbers: dict[Hashable, int],
) -> Array:
    """Give a fold's columns the groups of the refit's columns of the same name."""
    if refit.names is None or fold.names is None:
        if fold.n_features == refit.n_features:
            return groups.index
        raise ValueError(
            "The folds' transformers make different columns and do not name them, so "
            "by and unpenalized cannot match them; give each transformer a "
            "get_feature_names_out, or use by='transformer'."
        )
    fallbacks = ["all" if penalty.by is None else "remainder"] * fold.n_features
    if penalty.kind:
        fallbacks = fold.labels(penalty.kind)
    known = dict(zip(distinct(refit.names), groups.index, strict=True))
    return np.array(
        [
            known[name] if name in known else numbers.setdefault(label, len(numbers))
            for name, label in zip(distinct(fold.names), fallbacks, strict=True)
        ]
    )


def read_groups(penalty: PenaltySpec, n_features: int, names: Array | None) -> Groups:
    """Resolve ``by`` and ``unpenalized`` against the columns of X."""
    groups = _read_by(penalty.by, n_features, names)
    if penalty.unpenalized is None:
        return groups
    is_penalized = np.ones(n_features, dtype=bool)
    is_penalized[_positions("unpenalized", penalty.unpenalized, n_features, names)] = (
        False
    )
    if not is_penalized.any():
        raise ValueError("unpenalized covers every column; leave at least one to tune.")
    index = np.full(n_features, UNPENALIZED)
    kept, index[is_penalized] = np.unique(
        groups.index[is_penalized], return_inverse=True
    )
    return Groups([groups.names[group] for group in kept], index)


def _read_by(by: GroupsBy, n_features: int, names: Array | None) -> Groups:
    if by is None:
        return Groups(["all"], np.zeros(n_features, dtype=np.intp))
    if isinstance(by, Mapping):
        return _from_mapping(by, n_features, names)
    if isinstance(by, str) and by == "feature":
        labels = [f"x{j}" for j in range(n_features)] if names is None else names
        return Groups(list(distinct(labels)), np.arange(n_features))
    return group_by_label("by", by, n_features, "column")


def group_by_label(argument: str, labels: Table, length: int, unit: str) -> Groups:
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
    by: Mapping[Hashable, Columns], n_features: int, names: Array | None
) -> Groups:
    labels, index = list(by), np.full(n_features, UNPENALIZED)
    for number, (label, columns) in enumerate(by.items()):
        positions = _positions(f"by[{label!r}]", columns, n_features, names)
        if not len(positions):
            raise ValueError(f"by[{label!r}] selects no column; remove that group.")
        if len(taken := positions[index[positions] != UNPENALIZED]):
            raise ValueError(
                f"The groups of by overlap: column {taken[0]} is in {label!r} and in "
                f"{labels[index[taken[0]]]!r}. Put each column in one group."
            )
        index[positions] = number
    if (index == UNPENALIZED).any():
        if "remainder" not in labels:
            labels.append("remainder")
        index[index == UNPENALIZED] = labels.index("remainder")
    return Groups(labels, index)


def _positions(
    argument: str, columns: Columns, n_features: int, names: Array | None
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
        columns = [j for k in keys for j in (lookup[k] if isinstance(k, str) else [k])]
    try:
        return np.asarray(np.arange(n_features)[columns]).ravel()
    except (IndexError, TypeError) as error:
        raise ValueError(
            f"{argument} must select among the {n_features} columns of X, by "
            f"position, name, slice or mask: {error}"
        ) from error


def _lookup(names: Array | tuple[()]) -> dict[str, list[int]]:
    """Map names to positions; a ColumnTransformer's prefix may be left out."""
    positions = defaultdict(list)
    for position, name in enumerate(names):
        positions[name].append(position)
    short = {name: name.rpartition("__")[2] for name in positions}
    counts = Counter(short.values())
    unique = {end: positions[name] for name, end in short.items() if counts[end] == 1}
    return unique | positions

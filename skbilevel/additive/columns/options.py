"""Checks the settings of `AdditiveFeatures` against the columns of a table."""

from __future__ import annotations

import datetime
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from skbilevel.optim.settings import check_count, check_number

#: A column's name, or its position.
Key: TypeAlias = str | int
Keys: TypeAlias = Key | Iterable[Key] | None
Period: TypeAlias = float | datetime.timedelta | np.timedelta64
SpecialValues: TypeAlias = str | Mapping[Key, Iterable[float]]

#: Enough for a curve with three or four humps. The penalty removes what is not needed.
DEFAULT_N_BASIS = 9


class ColumnSpec(NamedTuple):
    """What the settings say of one column."""

    position: int
    name: str
    n_basis: int
    max_categories: int | None
    #: None for a period that the values are to tell. A duration is in seconds.
    period: float | None
    has_unit: bool
    is_linear: bool
    is_categorical: bool
    is_cyclic: bool
    is_monotone: bool = False
    is_offset: bool = False
    #: The special values that are declared, or None if they are to be guessed.
    codes: tuple[float, ...] | None = None


def column_specs(
    names: Sequence[str],
    n_basis: int | Mapping[Key, int],
    linear: Keys,
    categorical: Keys,
    cyclic: Keys | Mapping[Key, Period],
    max_categories: int | None,
) -> list[ColumnSpec]:
    """Return what the settings say of each column."""
    sizes = dict.fromkeys(range(len(names)), DEFAULT_N_BASIS)
    if isinstance(n_basis, Mapping):
        sizes |= {position_of("n_basis", k, names): v for k, v in n_basis.items()}
    else:
        sizes = dict.fromkeys(sizes, n_basis)
    for size in sizes.values():
        check_count("n_basis", size, optional=False)
    periods = {}
    if isinstance(cyclic, Mapping):
        periods = {position_of("cyclic", k, names): v for k, v in cyclic.items()}
    check_count("max_categories", max_categories)
    given = {"linear": linear, "categorical": categorical, "cyclic": cyclic}
    chosen = [_positions(argument, keys, names) for argument, keys in given.items()]
    specs = []
    for position, name in enumerate(names):
        flags = [position in positions for positions in chosen]
        if sum(flags) > 1:
            both = " and ".join(a for a, flag in zip(given, flags, strict=True) if flag)
            raise ValueError(f"Column {name!r} is in {both}; keep it in only one.")
        period = (
            _read_period(periods[position]) if position in periods else (None, False)
        )
        size = sizes[position]
        specs.append(ColumnSpec(position, name, size, max_categories, *period, *flags))
    return specs


def _read_period(period: Period) -> tuple[float, bool]:
    """Return a period as a number, and whether it was a duration."""
    has_unit = isinstance(period, datetime.timedelta | np.timedelta64)
    if isinstance(period, datetime.timedelta | np.timedelta64):
        is_monthly = isinstance(period, np.timedelta64) and period.dtype in (
            "m8[Y]",
            "m8[M]",
        )
        period = float(
            np.timedelta64(period).astype("m8[s]" if is_monthly else "m8[us]")
            / np.timedelta64(1, "s")
        )
    check_number("A period in cyclic", period)
    return float(period), has_unit


def storable(state: dict[str, Any]) -> dict[str, Any]:
    """Return a state with NumPy's periods, since skops cannot load pandas' own."""
    if not isinstance(periods := state.get("cyclic"), dict):
        return state
    plain = {
        key: period.to_timedelta64() if hasattr(period, "to_timedelta64") else period
        for key, period in periods.items()
    }
    return state | {"cyclic": plain}


def read_special_values(
    given: SpecialValues, names: Sequence[str]
) -> dict[int, tuple[float, ...]]:
    """Return the sorted codes of each column that has declared any, or none."""
    if isinstance(given, str) and given == "auto":
        return {}
    if isinstance(given, Mapping):
        listed = {
            key: np.ravel(
                np.array([*v] if isinstance(v, Iterable) else v, dtype=object)
            )
            for key, v in given.items()
        }
        if all(
            isinstance(v, Real) and np.isfinite(float(v))
            for own in listed.values()
            for v in own
        ):
            return {
                position_of("special_values", key, names): tuple(
                    sorted({*map(float, own)})
                )
                for key, own in listed.items()
            }
    raise ValueError(
        "special_values must be 'auto', or a dict from a column to a list of finite "
        f"numbers, such as {{'months': [-9, -8]}}; got {given!r}."
    )


def read_pairs(
    interactions: Iterable[Sequence[Key]] | None,
    names: Sequence[str],
    others: Sequence[str] = (),
) -> list[tuple[int, int]]:
    """Return the positions of each pair's columns, with each pair once.

    Any `others` can be named too, and follow the columns.
    """
    beyond: dict[Key, int] = {name: len(names) + j for j, name in enumerate(others)}
    pairs: dict[frozenset[int], tuple[int, int]] = {}
    given = [] if interactions is None else interactions
    for pair in given if isinstance(given, Iterable) else [given]:
        is_pair = np.shape(pair) == (2,)
        both = (
            [beyond.get(k) or position_of("interactions", k, names) for k in pair]
            if is_pair
            else []
        )
        if len(set(both)) != 2:
            raise ValueError(
                "interactions must be a list of pairs of different columns, such as "
                f"[('age', 'sex')]; got {interactions!r}."
            )
        pairs.setdefault(frozenset(both), (both[0], both[1]))
    return list(pairs.values())


def _positions(argument: str, keys: Keys, names: Sequence[str]) -> set[int]:
    if keys is None:
        return set()
    listed = (
        [keys]
        if isinstance(keys, str) or not isinstance(keys, Iterable)
        else list(keys)
    )
    if len(listed) == len(names) and all(
        isinstance(k, bool | np.bool_) for k in listed
    ):
        return set(np.flatnonzero(listed).tolist())
    return {position_of(argument, key, names) for key in listed}


def position_of(argument: str, key: Key, names: Sequence[str]) -> int:
    """Return the position of the column that a setting names."""
    if isinstance(key, str) and key in names:
        return names.index(key)
    is_number = isinstance(key, Integral) and not isinstance(key, bool)
    if is_number and -len(names) <= int(key) < len(names):
        return int(key) % len(names)
    raise ValueError(
        f"{argument} names the column {key!r}, which X does not have; give the name of "
        f"one of its {len(names)} columns, or a position."
    )

"""The values that users pass as settings, and their checks."""

import math
from collections.abc import Callable, Mapping
from dataclasses import MISSING, fields
from numbers import Integral, Real
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np

T = TypeVar("T")

#: A constant, or a function of the outer step's number.
Schedule: TypeAlias = float | Callable[[int], float]
#: What `random_state` may be.
Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None

# RandomState draws C longs, which have only 32 bits on some platforms.
_MAX_LEGACY_SEED = 2**31 - 1


class Settings:
    """A dataclass whose repr leaves out the defaults, as scikit-learn's do."""

    def __repr__(self) -> str:
        given = []
        for each in fields(cast(Any, self)):
            make, value = each.default_factory, getattr(self, each.name)
            if repr(value) != repr(each.default if make is MISSING else make()):
                given.append(f"{each.name}={value!r}")
        return f"{type(self).__name__}({', '.join(given)})"


def check_number(
    name: str,
    value: object,
    *,
    zero: bool = False,
    at_most: float = math.inf,
    optional: bool = True,
) -> None:
    """Refuse all but a finite positive number, or 0 and None where allowed."""
    if value is None and optional:
        return
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and 0 <= number <= at_most and (zero or number):
            return
    wanted = "a non-negative number" if zero else "a positive number"
    if at_most < math.inf:
        wanted += f" of at most {at_most:g}"
    raise ValueError(f"{name} must be {wanted}; got {value!r}.")


def check_count(
    name: str, value: object, *, at_least: int = 1, optional: bool = True
) -> None:
    """Refuse all but an integer from `at_least` up, or None where allowed."""
    if value is None and optional:
        return
    if not isinstance(value, Integral) or isinstance(value, bool) or value < at_least:
        raise ValueError(
            f"{name} must be an integer of at least {at_least}; got {value!r}."
        )


def check_flag(name: str, value: object) -> None:
    """Refuse all but True and False."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}.")


def check_schedule(name: str, value: object, at_most: float = math.inf) -> None:
    """Refuse all but a positive number, a function, or None."""
    if not callable(value):
        check_number(name, value, at_most=at_most)


def at_step(schedule: Schedule, count: int) -> float:
    """Return a schedule's value at one step."""
    return schedule(count) if callable(schedule) else schedule


def check_count_schedule(name: str, value: object) -> None:
    """Refuse all but a positive integer, a function, or None."""
    if not callable(value):
        check_count(name, value)


def count_at(name: str, count: int | Callable[[int], int] | None, index: int) -> int:
    """Return a count that may be a function of an index, and 0 for None."""
    if not callable(count):
        return count or 0
    check_count(f"{name}({index})", value := count(index), optional=False)
    return value


def check_together(settings: object, *names: str) -> None:
    """Refuse settings of which only some are given."""
    missing = [name for name in names if getattr(settings, name) is None]
    if 0 < len(missing) < len(names):
        raise ValueError(
            f"{type(settings).__name__} takes {', '.join(names)} together; give "
            f"{', '.join(missing)} too, or none of them."
        )


def make_rng(random_state: Seed) -> np.random.Generator:
    """Return a generator, without touching NumPy's global state."""
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(_MAX_LEGACY_SEED)
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError) as error:
        raise ValueError(
            "random_state must be None, a non-negative integer, a Generator or a "
            f"RandomState; got {random_state!r}."
        ) from error


def choose(name: str, value: object, options: Mapping[str, Callable[[], T]]) -> T:
    """Build the option that `value` names."""
    if isinstance(value, str) and value in options:
        return options[value]()
    listed = ", ".join(map(repr, options))
    raise ValueError(f"{name}={value!r} is not known; choose from {listed}.")

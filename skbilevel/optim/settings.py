"""Checks of the values that users pass as settings."""

import math
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")


def check_number(
    name: str,
    value: Any,
    *,
    zero: bool = False,
    at_most: float = math.inf,
    optional: bool = True,
) -> None:
    """Refuse all but a finite positive number, or 0 and None where allowed."""
    if value is None and optional:
        return
    is_real = isinstance(value, Real) and not isinstance(value, bool)
    if is_real and math.isfinite(value) and 0 <= value <= at_most and (zero or value):
        return
    wanted = "a non-negative number" if zero else "a positive number"
    if at_most < math.inf:
        wanted += f" of at most {at_most:g}"
    raise ValueError(f"{name} must be {wanted}; got {value!r}.")


def check_count(
    name: str, value: Any, *, at_least: int = 1, optional: bool = True
) -> None:
    """Refuse all but an integer from `at_least` up, or None where allowed."""
    if value is None and optional:
        return
    is_integer = isinstance(value, Integral) and not isinstance(value, bool)
    if not is_integer or value < at_least:
        raise ValueError(
            f"{name} must be an integer of at least {at_least}; got {value!r}."
        )


def check_flag(name: str, value: Any) -> None:
    """Refuse all but True and False."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}.")


def choose(name: str, value: Any, options: Mapping[str, Callable[[], T]]) -> T:
    """Build the option that `value` names."""
    if isinstance(value, str) and value in options:
        return options[value]()
    listed = ", ".join(map(repr, options))
    raise ValueError(f"{name}={value!r} is not known; choose from {listed}.")

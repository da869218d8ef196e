"""Finds the far-off numbers that stand for a missing value, such as -999.

Each gets an effect of its own, so nothing is lost if it is a real value after all.
"""

from __future__ import annotations

import re

import numpy as np

from skbilevel.optim.arrays import Array

# Surveys have several codes, such as 997, 998 and 999.
_MOST_PER_SIDE = 4
# How many of the least and of the greatest values to try, the most first.
_COUNTS = sorted(np.ndindex((_MOST_PER_SIDE + 1,) * 2), key=sum, reverse=True)[:-1]
_USUAL_CODE = re.compile(r"-?(9{2,}\d?|9[78]|8{3,}|7{3,})(\.9+)?|-[789]")
# A value is far off if its gap to the others is so many times their range: for a usual
# code, for one that several rows hold, and for any.
_USUAL_GAP, _REPEATED_GAP, _ANY_GAP = 1.0, 3.0, 100.0
_MIN_REPEATS = 3
# Among fewer values, such as doses of 0, 1, 10 and 1000, a wide gap is nothing odd,
_MIN_OTHERS = 10
# unless the curve could not tell the others apart beside it.
_HUGE_GAP = 1e6


def find_sentinels(values: Array, copies: Array) -> Array:
    """Mark the sentinels among sorted values, given the number of rows of each."""
    is_sentinel = np.zeros(len(values), dtype=bool)
    # Halves rule out an overflow.
    lows, highs = (
        (v[: _MOST_PER_SIDE + 1] / 2).tolist() for v in (values, values[::-1])
    )
    for n_low, n_high in _COUNTS:
        if (n_others := len(values) - n_low - n_high) < 2:
            continue
        low, high = lows[n_low], highs[n_high]
        peeled = [*range(n_low), *range(-n_high, 0)]
        if all(
            _is_far(float(values[j]) / 2, low, high, copies[j], n_others)
            for j in peeled
        ):
            is_sentinel[peeled] = True
            break
    return is_sentinel


def find_negative_codes(values: Array) -> Array:
    """Mark the codes such as -9 that are the only negative ones among sorted values."""
    is_code = values < 0
    is_usual = all(_USUAL_CODE.fullmatch(f"{v:.7g}") for v in values[is_code])
    return np.asarray(is_code & (is_usual and (~is_code).sum() >= _MIN_OTHERS))


def _is_far(half: float, low: float, high: float, copies: float, n_others: int) -> bool:
    gap, span = max(low - half, half - high), high - low
    if gap <= _USUAL_GAP * span:
        return False
    # The year 99 is no code beside 92 and 95.
    if _USUAL_CODE.fullmatch(f"{2 * half:.7g}") and gap > abs(half) / 3:
        return True
    if n_others < _MIN_OTHERS:
        return gap > _HUGE_GAP * span
    return gap > (_REPEATED_GAP if copies >= _MIN_REPEATS else _ANY_GAP) * span

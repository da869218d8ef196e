"""Decides which cycles a column has: those of the calendar, or one that is given."""

from __future__ import annotations

import numpy as np

from skbilevel.additive.bases import Sample
from skbilevel.tables.column import SECONDS_PER_DAY

_DAY = float(SECONDS_PER_DAY)
WEEK = "day of week"
#: The cycles of a date: a moment at which one begins, and its length, in seconds. The
#: fifth of January 1970 was a Monday.
DATE_CYCLES = {
    "time of year": (0.0, 365.2425 * _DAY),
    WEEK: (4 * _DAY, 7 * _DAY),
    "time of day": (0.0, _DAY),
}
# A cycle can be told from a trend once the rows span this many periods.
_MIN_PERIODS = 1.5
# The circular variance of phases that fill four weeks of the year, or two hours of the
# day. Leap years, summer time and the jitter of a nightly job give less.
_MIN_CIRCULAR_VARIANCE = 0.01
# Times of day go round the clock if they leave no more than this free about midnight.
_MAX_NIGHT = _DAY / 8


def sampled_cycles(sample: Sample) -> list[str]:
    """Return the cycles of the calendar that some dates can show."""
    names = []
    for name, (origin, period) in DATE_CYCLES.items():
        if np.ptp(sample.values) < _MIN_PERIODS * period:
            continue
        turns = np.exp(2j * np.pi * ((sample.values - origin) % period / period))
        if 1 - abs(sample.shares @ turns) >= _MIN_CIRCULAR_VARIANCE:
            names.append(name)
    if WEEK in names and not _has_weekdays(sample):
        names.remove(WEEK)
    return names


def _has_weekdays(sample: Sample) -> bool:
    """Tell dates that may fall on any day from those that stand for weeks or months."""
    days = np.unique(sample.values // _DAY).astype(np.int64)
    if len(np.unique(days % 7)) < 2:
        return False
    dates = days.astype("M8[D]")
    # A month's first or last working day falls on fewer days of the month than a week.
    days_of_month = np.unique(dates - dates.astype("M8[M]"))
    return bool(np.diff(days).min() < 7 or len(days_of_month) > 7)


def goes_round_the_clock(sample: Sample) -> bool:
    """Tell whether a curve of the time of day should join its ends."""
    return bool(_DAY - np.ptp(sample.values) <= _MAX_NIGHT)

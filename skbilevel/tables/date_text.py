"""Reads dates, times of day and durations that are held as text.

dateutil and pandas guess the order of day and month anew for each cell or batch. Here
a cell gives all its readings, so that one order can be chosen for the whole column.
"""

from __future__ import annotations

import re
from datetime import date, datetime, time, timedelta, timezone
from functools import lru_cache

#: The orders of day, month and year in a date of numbers alone.
ORDERS = ("day first", "month first", "year first")
# Not the calendar module's, which change with the locale.
_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july", "august"),
    *("september", "october", "november", "december"),
)
_FILLERS = re.compile(
    r"\b(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?\b|(?<=\d)(st|nd|rd|th)\b"
    r"|\b(of|at)\b|(?<=\d)t$"
)
_CLOCK = re.compile(
    r"""(?<![^\st,])(?P<hour>\d\d?)(?=:|\s*[ap]\.?m)
    (?::(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d)(?:[.,](?P<part>\d+))?)?)?
    \s*(?:(?P<half>[ap])\.?m\.?)?
    \s*(?:(?P<utc>z|utc|gmt)?(?:(?P<sign>[+-])(?P<h>[01]\d):?(?P<m>[0-5]\d)?)?|[a-z]{2,3}t)$
    """,
    re.VERBOSE,
)
_DURATION = re.compile(
    r"(?:(-?\d{1,8}) days?,? \+?|(-))?(\d{1,6}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?"
)
# Outside these years, "2021-03" and "20210304" are more likely to be codes.
_USUAL_YEARS = range(1800, 2200)
# As in POSIX, a year of two digits is from 1969 to 2068.
_FIRST_SHORT_YEAR = 1969

Readings = tuple[datetime | None, ...]


def date_readings(text: str) -> Readings:
    """Return the moment that some text names under each of `ORDERS`, or None."""
    text = text.strip().lower()
    if (found := _CLOCK.search(text)) is None:
        day, clock = text, time()
    elif (written := _clock(found)) is None:
        return (None,) * len(ORDERS)
    else:
        day, clock = text[: found.start()], written
    return tuple(datetime.combine(each, clock) if each else None for each in _days(day))


def read_date(text: str, order: str) -> datetime | None:
    """Return the moment under one of `ORDERS`, or with none, if that is plain."""
    readings = date_readings(text)
    if order:
        return readings[ORDERS.index(order)]
    possible = set(readings[:2]) - {None}
    return possible.pop() if len(possible) == 1 else None


def read_time(text: str) -> time | None:
    """Return a time of day, such as "13:45" or "1:45 PM"."""
    found = _CLOCK.match(text.strip().lower())
    return _clock(found) if found else None


def read_duration(text: str) -> timedelta | None:
    """Return a duration, such as "36:15:00" or "2 days 04:00:00"."""
    if (found := _DURATION.fullmatch(text.strip())) is None:
        return None
    days, hours, minutes, seconds = (float(v or 0) for v in found.group(1, 3, 4, 5))
    length = timedelta(days, seconds, minutes=minutes, hours=hours)
    return -length if found[2] else length


def _clock(found: re.Match[str]) -> time | None:
    hour, minute, second, hours, minutes = (
        int(found[name] or 0) for name in ("hour", "minute", "second", "h", "m")
    )
    if hour > (12 if found["half"] else 23):
        return None
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"] == "p")
    zone = None
    if found["utc"] or found["sign"]:
        ahead = timedelta(hours=hours, minutes=minutes)
        zone = timezone(-ahead if found["sign"] == "-" else ahead)
    return time(
        hour, minute, second, int((found["part"] or "")[:6].ljust(6, "0")), zone
    )


@lru_cache(maxsize=2**14)
def _days(text: str) -> tuple[date | None, ...]:
    text = _FILLERS.sub(" ", text).strip(" ,")
    numbers = re.fullmatch(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d\d|\d{4})\.?", text)
    if numbers is None:
        return (_plain_day(text),) * len(ORDERS)
    first, mark, second, third = numbers.groups()
    if mark == "." and len(first + second + third) < 6:  # a version, such as 1.2.10
        return (None,) * len(ORDERS)
    return (
        _day(third, second, first),
        None if mark == "." else _day(third, first, second),
        _day(first, second, third) if len(first) == len(third) == 2 else None,
    )


def _plain_day(text: str) -> date | None:
    """Read the forms that leave no doubt of the order. A month is its first day."""
    if found := re.fullmatch(r"(\d{4})([-/.])(\d\d?)\2(\d\d?)", text):
        return _day(found[1], found[3], found[4])
    if not re.fullmatch(r"[-/., \w]+", text):
        return None
    words, numbers = re.findall(r"[^\W\d]+", text), re.findall(r"\d+", text)
    sizes, day = [len(number) for number in numbers], None
    if not words and sizes == [8] and text.isdigit():
        day = _day(text[:4], text[4:6], text[6:])
    elif 4 in sizes and len(sizes) == 2 and (words == ["q"] or not words):
        part, year = sorted(numbers, key=len)
        if words:
            day = _day(year, str(3 * int(part) - 2), "1")
        elif re.fullmatch(r"\d{4}[-/]\d\d|\d\d?[-/]\d{4}", text):
            day = _day(year, part, "1")
    elif len(words) == 1 and len(words[0]) >= 3:
        months = [str(j) for j, m in enumerate(_MONTHS, 1) if m.startswith(words[0])]
        if months and (sizes == [4] or len(sizes) == 2):
            year, *others = numbers if sizes[0] == 4 else numbers[::-1]
            return _day(year, months[0], others[0] if others else "1")
    return day if day and day.year in _USUAL_YEARS else None


def _day(year: str, month: str, day: str) -> date | None:
    number = int(year)
    if len(year) == 2:
        number = _FIRST_SHORT_YEAR + (number - _FIRST_SHORT_YEAR) % 100
    try:
        return date(number, int(month), int(day)) if len(year) in (2, 4) else None
    except (ValueError, OverflowError):
        return None

"""Names time zones, whatever their library, and moves dates to a zone's clock."""

from __future__ import annotations

import datetime
import re
from dataclasses import replace
from zoneinfo import ZoneInfo

import numpy as np

from skbilevel.optim.arrays import Array
from skbilevel.tables.column import SECONDS_PER_DAY, Column

#: The name of a zone that has none, such as dateutil's tzlocal.
UNNAMED = "local"
_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.timezone.utc)
# The years 2 to 9998, in seconds. At the ends of its calendar, datetime overflows.
_CALENDAR = (-6.21e10, 2.533e11)


def find_zone(name: str) -> datetime.tzinfo | None:
    """Return the zone that has a name such as "Europe/Paris", "+02:00" or "UTC"."""
    if re.fullmatch(r"UTC|(UTC)?[+-]\d\d:\d\d(:\d\d)?", name):
        return datetime.datetime.strptime(name.removeprefix("UTC") or "Z", "%z").tzinfo
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        return None


def zone_name(zone: datetime.tzinfo) -> str:
    """Return a name that `find_zone` knows, or else `UNNAMED`."""
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    # dateutil 2 shows only the file that it has read.
    if not name and (file := re.match(r"tzfile\('(?:.*zoneinfo/)?(.+)'\)", repr(zone))):
        name = file[1]
    if name and find_zone(name):
        return str(name)
    offset = zone.utcoffset(None)
    return UNNAMED if offset is None else str(datetime.timezone(offset))


def offsets_in(zone: datetime.tzinfo, instants: Array) -> Array:
    """Return how far a zone is ahead of UTC, at some seconds since 1970 in UTC."""

    def at(seconds: Array) -> Array:
        moments = (_EPOCH + datetime.timedelta(seconds=s) for s in seconds.tolist())
        ahead = (moment.astimezone(zone).utcoffset() for moment in moments)
        return np.array([each.total_seconds() if each else 0.0 for each in ahead])

    # Clocks change on few days, and only those days need a look at each instant.
    instants = np.nan_to_num(instants).clip(*_CALENDAR)
    days, places = np.unique(instants // SECONDS_PER_DAY, return_inverse=True)
    first, last = (at((days + end) * SECONDS_PER_DAY) for end in (0, 1))
    offsets, is_changing = first[places], (first != last)[places]
    offsets[is_changing] = at(instants[is_changing])
    return np.asarray(offsets)


def on_clock_of(name: str, column: Column) -> Column:
    """Convert the dates that have a zone. The others are on that clock already."""
    if column.offsets is None or column.zones == (name,):
        return column
    if (zone := find_zone(name)) is None:
        raise ValueError(f"The time zone {name!r} is unknown here; install tzdata.")
    instants = column.cells - column.offsets
    offsets = np.where(np.isnan(instants), np.nan, offsets_in(zone, instants))
    cells = np.where(np.isnan(instants), column.cells, instants + offsets)
    return replace(column, cells=cells, offsets=offsets, zones=(name,))

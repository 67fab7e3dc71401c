"""The calendar units that days fall in, and the moments at which days begin. Days count from 1970."""

from datetime import UTC, datetime, timedelta
from functools import lru_cache

import numpy as np
import pytz

from duckcube.values.arrays import Ints
from duckcube.values.keys import SECONDS_PER_DAY

WEEK_AND_MONTH = "week+month"  # cut at every Monday and every first of a month, so it adds up to either
# Each unit, and those that are made of whole ones of it.
COARSER = {
    "minute": ("hour", "day", WEEK_AND_MONTH, "week", "month", "quarter", "year"),
    "hour": ("day", WEEK_AND_MONTH, "week", "month", "quarter", "year"),
    "day": (WEEK_AND_MONTH, "week", "month", "quarter", "year"),
    WEEK_AND_MONTH: ("week", "month", "quarter", "year"),
    "week": (),
    "month": ("quarter", "year"),
    "quarter": ("year",),
    "year": (),
}
_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_EPOCH = datetime(1970, 1, 1)
_FIRST_MONDAY = 4


def unit_around(days: Ints, unit: str) -> tuple[Ints, Ints]:
    """The first day of each day's unit, and that of the next unit.

    >>> unit_around(np.array([0, 32]), WEEK_AND_MONTH)
    (array([ 0, 32]), array([ 4, 39]))
    """
    if unit == "day":
        return days, days + 1
    if unit == "week":
        monday = days - (days - _FIRST_MONDAY) % 7
        return monday, monday + 7
    if unit == WEEK_AND_MONTH:
        week, month = unit_around(days, "week"), unit_around(days, "month")
        return np.maximum(week[0], month[0]), np.minimum(week[1], month[1])
    months = days.astype("M8[D]").astype("M8[M]").astype(np.int64) // _MONTHS[unit] * _MONTHS[unit]
    first, after = np.array([months, months + _MONTHS[unit]]).astype("M8[M]").astype("M8[D]").astype(np.int64)
    return first, after


def day_starts(days: Ints, zone: str) -> Ints:
    """The second at which each day begins in a time zone."""
    distinct, place = np.unique(days, return_inverse=True)
    return np.array([_day_start(day, zone) for day in distinct.tolist()], dtype=np.int64)[place]


def seconds_at(moment: datetime, zone: str) -> int:
    """Seconds since 1970. A moment with no offset is read in the zone, or if that is unknown in UTC."""
    if moment.tzinfo is None:
        known = pytz.timezone(zone if zone in pytz.all_timezones_set else "UTC")
        # When the clocks change, they show a time twice or never. Take the first moment that has reached it.
        readings = [known.normalize(known.localize(moment, is_dst=summer)) for summer in (True, False)]
        moment = min(each for each in readings if each.replace(tzinfo=None) >= moment)
    return (moment - _EPOCH.replace(tzinfo=UTC)) // timedelta(seconds=1)


@lru_cache(maxsize=2**15)
def _day_start(day: int, zone: str) -> int:
    try:
        return seconds_at(_EPOCH + timedelta(days=day), zone)
    except (OverflowError, ValueError):  # beyond Python's years, or a day that the zone skipped
        return day * SECONDS_PER_DAY

"""The calendar: the minutes, days, months and so on that moments fall in, as date_trunc has them.

Only a zone's offsets from UTC are asked of DuckDB, and remembered. The rest is arithmetic on seconds since
1970, which are `local` if a zone's clocks show them. The zone '' is that of a column without one.
"""

from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from duckcube.values.arrays import Ints, Keys, distinct
from duckcube.values.column import ZONED_TYPES, Column
from duckcube.values.errors import Unsupported
from duckcube.values.keys import INT64_MAX, SECONDS_PER_DAY, as_keys, finite_range
from duckcube.values.scratch import Session, select

WEEK_AND_MONTH = "week+month"  # cut at every Monday and every first of a month, so it adds up to either
# Each unit of totals, and those that are made of whole ones of it.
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
CLOCK_UNITS = {"minute": 60, "hour": 3_600}
_DAYS = {"day": 1, WEEK_AND_MONTH: 1, "week": 7, "month": 28, "quarter": 90, "year": 365, "decade": 3_652}
# The least that each unit lasts, unless the clocks change.
UNIT_SECONDS = CLOCK_UNITS | {unit: days * SECONDS_PER_DAY for unit, days in _DAYS.items()}
FARTHEST_SECOND = 9 * 10**12  # from 1970, that DuckDB's calendar reaches
_MONTHS = {"month": 1, "quarter": 3, "year": 12, "decade": 120}
# Where time_bucket counts from, which matters only for several units at a time.
_FIRST_MONDAY, _FIRST_MONTH = 10_959 * SECONDS_PER_DAY, 360  # 2000-01-03 and 2000-01
_UTC = ("", "UTC", "Etc/UTC")
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_QUARTER_HOUR = 900  # every zone of today is a whole number of these from UTC
_MOST_KNOWN_DAYS = 2**18  # of one zone


class Periods(NamedTuple):
    """S ascending spans of a column's keys, each within one unit."""

    edges: Keys  # (S + 1,) where each begins, and where the last has ended
    names: Keys  # (S,) what date_trunc gives in each. When the clocks go back, two may have the same.


def zone_of(column: Column, zone: str) -> str:
    """In which the column's days begin, under a session's TimeZone, where '' is the machine's own."""
    if column.sql_type not in ZONED_TYPES:
        return ""
    return zone or str(select("current_setting('TimeZone')")[0][0].as_py())


def keys_per_day(column: Column) -> int:
    return 1 if column.sql_type == "DATE" else SECONDS_PER_DAY * column.keys_per_unit


def steps_of(column: Column, keys: Keys, seconds: int) -> Ints:
    """How many whole steps of so many seconds lie between 1970 and each finite key."""
    if column.sql_type == "DATE":
        return np.asarray(keys * SECONDS_PER_DAY // seconds)
    return np.asarray(keys // column.keys_per_unit // seconds)


def periods_over(column: Column, steps: Ints, unit: str, zone: str, count: int = 1) -> Periods:
    """Those that meet some steps of `count` times the unit's UNIT_SECONDS. Spans between them mean nothing.

    With a `count` of weeks or months and no zone, they are time_bucket's.
    """
    length = count * UNIT_SECONDS[unit]
    ends = np.append(steps * length, steps * length + (length - 1))
    if zone in _UTC:
        edges = names = _ascending(_unit_around(ends, unit, count))
    else:
        edges, names = _zoned_periods(ends, unit, zone)
    edges, names = _as_keys(column, edges), _as_keys(column, names[:-1])
    is_held = edges[:-1] < edges[1:]  # by the column's type
    return Periods(np.append(edges[:-1][is_held], edges[-1:]), names[is_held])


def periods_between(column: Column, low: int, high: int, unit: str, zone: str) -> Periods:
    """From the one that holds one key to the one that holds another."""
    first, last = steps_of(column, as_keys([low, high]), UNIT_SECONDS[unit]).tolist()
    edges, names = periods_over(column, np.arange(first, last + 1), unit, zone)
    start, stop = np.searchsorted(edges, [low, high], side="right")
    return Periods(edges[start - 1 : stop + 1], names[start - 1 : stop])


def periods_of(column: Column, keys: Keys, unit: str, zone: str) -> tuple[Keys, Keys, Ints]:
    """[start, stop) of those that hold one or more finite keys, and (N,) each key's."""
    # Rows are many, and few of their ticks differ.
    seconds = min(UNIT_SECONDS[unit], SECONDS_PER_DAY if zone in _UTC else _QUARTER_HOUR)
    tick = max(keys_per_day(column) * seconds // SECONDS_PER_DAY, 1)
    ticks, place = distinct(keys // tick if tick > 1 else keys)
    firsts = ticks * tick
    firsts[0] = max(int(ticks[0]) * tick, finite_range(column)[0])  # which may have overflowed
    if seconds == CLOCK_UNITS.get(unit) and (zone in _UTC or _has_whole_minutes(ticks * seconds, zone)):
        return firsts, _as_keys(column, (ticks + 1) * seconds), place
    steps = _ascending(steps_of(column, firsts, UNIT_SECONDS[unit]))
    edges = periods_over(column, steps, unit, zone).edges
    if (edges[1:-1] % tick).any():  # as in the local mean times of long ago
        used, place = distinct(np.searchsorted(edges, keys, side="right"))
        return edges[used - 1], edges[used], place
    used, period = distinct(np.searchsorted(edges, firsts, side="right"))
    return edges[used - 1], edges[used], place if len(used) == len(ticks) else period.take(place)


def seconds_at(moment: datetime, zone: str) -> int:
    """Seconds since 1970. A moment with no offset is read in the zone, as a cast to TIMESTAMPTZ reads it."""
    seconds = (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH) // timedelta(seconds=1)
    return seconds if moment.tzinfo or zone in _UTC else int(_from_local(np.array([seconds]), zone)[0])


def _unit_around(local: Ints, unit: str, count: int = 1) -> tuple[Ints, Ints]:
    """The start of each moment's unit, and that of the next unit.

    >>> np.array(_unit_around(np.array([0, 32]) * SECONDS_PER_DAY, WEEK_AND_MONTH)) // SECONDS_PER_DAY
    array([[ 0, 32],
           [ 4, 39]])
    """
    if unit == WEEK_AND_MONTH:
        week, month = _unit_around(local, "week"), _unit_around(local, "month")
        return np.maximum(week[0], month[0]), np.minimum(week[1], month[1])
    if unit not in _MONTHS:
        first = local - (local - _FIRST_MONDAY) % (length := count * UNIT_SECONDS[unit])
        return first, first + length
    months, length = local.astype("M8[s]").astype("M8[M]").astype(np.int64), count * _MONTHS[unit]
    months -= (months - _FIRST_MONTH) % length
    first, after = np.array([months, months + length]).astype("M8[M]").astype("M8[s]").astype(np.int64)
    return first, after


def _ascending(seconds: ArrayLike) -> Ints:
    """Each once. They come as a few ascending runs, which this sorts far sooner than `np.unique` hashes."""
    ordered = np.sort(seconds, axis=None, kind="stable")
    return np.asarray(ordered[np.diff(ordered, prepend=ordered[:1] - 1) != 0])


def _as_keys(column: Column, seconds: Ints) -> Keys:
    """Held to the finite keys, and the one after them."""
    least, greatest = finite_range(column)
    if column.sql_type == "DATE":
        return (seconds // SECONDS_PER_DAY).clip(least, greatest + 1)
    most = INT64_MAX // column.keys_per_unit
    keys: Keys = (seconds.clip(-most, most) * column.keys_per_unit).clip(least, greatest + 1)
    keys[seconds < -most], keys[seconds > most] = least, greatest + 1
    return keys


def _zoned_periods(moments: Ints, unit: str, zone: str) -> tuple[Ints, Ints]:
    """The seconds at which periods begin around these, and what date_trunc gives from each one on."""
    clocks = _clocks(moments, zone)
    bounds = _ascending(_unit_around(np.append(moments + clocks.before, moments + clocks.after), unit))
    if unit == "quarter":
        bounds = _ascending(_unit_around(np.append(bounds, bounds + 31 * SECONDS_PER_DAY), "month"))
    # A period begins when the clocks show such a bound, at any offset near it, or when they jump over one.
    near = _clocks(np.add.outer([-SECONDS_PER_DAY, 0, SECONDS_PER_DAY], bounds), zone)
    jumps = near.change[near.before != near.after]
    starts = _ascending(np.concatenate([bounds - near.before[0], bounds - near.after[-1], jumps]))
    offsets = utc_offsets(starts, zone)
    first = _unit_around(starts + offsets, unit)[0]
    if unit == "quarter":  # DuckDB goes by way of the month's start, and keeps its time if that was skipped
        month = _unit_around(starts + offsets, "month")[0]
        begun = _from_local(month, zone)
        first += begun + utc_offsets(begun, zone) - month
    is_new = np.diff(first, prepend=first[:1] - 1) != 0
    if unit in CLOCK_UNITS:  # an hour that is repeated has one name, but a filter can tell the two apart
        is_new[1:] |= offsets[1:] != offsets[:-1]
    starts, first, offsets = starts[is_new], first[is_new], offsets[is_new]
    return starts, first - offsets if unit == "minute" else _from_local(first, zone)


def _from_local(local: Ints, zone: str) -> Ints:
    """A time that the clocks show twice is the later one. One that they skip is read by the old offset."""
    old, new = utc_offsets(np.add.outer([-SECONDS_PER_DAY, SECONDS_PER_DAY], local), zone)
    return np.asarray(local - np.where(utc_offsets(local - new, zone) == new, new, old))


def _has_whole_minutes(seconds: Ints, zone: str) -> bool:
    """Whether the zone's minutes are those of UTC on these moments' days."""
    clocks = _clocks(_ascending(seconds // SECONDS_PER_DAY) * SECONDS_PER_DAY, zone)
    return not (np.array([clocks.before, clocks.change, clocks.after]) % 60).any()


def utc_offsets(seconds: Ints, zone: str) -> Ints:
    """By how many seconds the zone's clocks lead UTC at these moments."""
    clocks = _clocks(seconds, zone)
    return np.where(seconds < clocks.change, clocks.before, clocks.after)


class _Clocks(NamedTuple):
    """A zone's offsets on some days of UTC. No zone has changed its clocks twice in one."""

    day: Ints
    before: Ints
    change: Ints  # the first second with the new offset, if the two differ
    after: Ints


_NO_DAYS = np.full((len(_Clocks._fields), 1), INT64_MAX)  # with an entry that ends every search
_known: dict[str, Ints] = {}  # by zone, `_Clocks` in the order of days. Threads replace them whole.


def _clocks(seconds: Ints, zone: str) -> _Clocks:
    """On each moment's day."""
    days = seconds.clip(-FARTHEST_SECOND, FARTHEST_SECOND) // SECONDS_PER_DAY
    known = _known.get(zone, _NO_DAYS)
    place = np.searchsorted(known[0], days)
    if len(missing := days[known[0, place] != days]):
        known = np.hstack([known, _ask_clocks(_ascending(missing), zone)])
        known = known[:, np.argsort(known[0], kind="stable")]
        _known[zone] = known if known.shape[1] <= _MOST_KNOWN_DAYS else _NO_DAYS
        place = np.searchsorted(known[0], days)
    return _Clocks(*known.take(place, axis=1))


def _ask_clocks(days: Ints, zone: str) -> _Clocks:
    last = days * SECONDS_PER_DAY - 1  # that is known to have the old offset
    before, after = _ask_offsets(np.array([last, last + SECONDS_PER_DAY]), zone)
    if (changing := before != after).any():
        for step, probes in ((300, SECONDS_PER_DAY // 300), (1, 300)):
            offsets = _ask_offsets(last[changing, None] + step * np.arange(1, probes), zone)
            last[changing] += step * (offsets == before[changing, None]).sum(axis=1)
    return _Clocks(days, before, last + 1, after)


def _ask_offsets(seconds: Ints, zone: str) -> Ints:
    moments = {"moment": pa.array(seconds.ravel() * 10**6, pa.timestamp("us", "UTC"))}
    try:
        (micros,) = select("epoch_us(moment::TIMESTAMP) - epoch_us(moment)", moments, Session(zone))
    except Unsupported:  # a stored zone that this DuckDB lacks. Buckets keep their own ends, so any will do.
        return 0 * seconds
    return np.asarray(micros.to_numpy().reshape(seconds.shape) // 10**6)

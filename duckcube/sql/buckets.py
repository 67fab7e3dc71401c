"""A cross-tab's `groups` argument, as groups."""

from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa

from duckcube.ask.groups import (
    Groups,
    between,
    bucket_numbers,
    by_width,
    covering,
    each_label,
    each_value,
    finite_extent,
    require_few_buckets,
)
from duckcube.ask.model import Model
from duckcube.model.settings import is_number, read_names
from duckcube.parse.collations import folds
from duckcube.parse.ranges import literal_keys
from duckcube.parse.scratch import select
from duckcube.parse.session import UTC, Session
from duckcube.sql.udf import to_python
from duckcube.values.arrays import Ints
from duckcube.values.arrow import plain_array
from duckcube.values.column import TIME_TYPES, ZONED_TYPES
from duckcube.values.errors import CubeError, Unsupported
from duckcube.values.keys import SECONDS_PER_DAY, as_keys, finite_range
from duckcube.values.text import brief

# Seconds between probes, each of which names its bucket. No bucket falls between two of them.
_PROBE_SECONDS = {
    "minute": 60,
    "hour": 3_600,
    "day": 22 * 3_600,
    **{
        unit: days * SECONDS_PER_DAY
        for unit, days in (("week", 5), ("month", 26), ("quarter", 88), ("year", 360))
    },
}
_CLOCK_CHANGES = (1_800, 3_600, 7_200)
_CALENDAR_REACH = 9 * 10**18  # microseconds from 1970
_MICROS = 10**6


def group_names(groups: Any) -> tuple[str, ...]:
    """From the argument as Python has it."""
    if not (isinstance(groups, str | list | tuple | dict) and groups):
        raise CubeError(
            "groups must name at least one column. Write ['origin'] or {origin: true, date: 'month'}."
        )
    names = tuple(groups) if isinstance(groups, dict) else read_names("groups", groups)
    _require_distinct(names)
    return names


def _require_distinct(columns: Sequence[str | int]) -> None:
    if len(set(columns)) < len(columns):
        raise CubeError("groups names a column twice. Name each column once.")


def read_groups(model: Model, buckets: dict[str, pa.Array], session: Session) -> list[Groups]:
    """From each column's buckets, as an array of one entry."""
    groups = [
        _read(model, model.schema.position(name), plain_array(how), session) for name, how in buckets.items()
    ]
    _require_distinct([each.column for each in groups])  # whatever the case of their names
    return groups


def _read(model: Model, position: int, how: pa.Array, session: Session) -> Groups:
    column = model.columns[position]
    is_edges = isinstance(how.type, pa.ListType | pa.LargeListType | pa.FixedSizeListType)
    value = None if is_edges else to_python(how[0])
    if value is True and column.is_label:
        collation = "" if column.sql_type == "ENUM" else session.collation_of(column)  # as GROUP BY does
        return each_label(model, position, folds(model.schema, position, collation)[1])
    if value is True:
        return each_value(model, position)
    if column.is_label:
        raise CubeError(
            f"Column {column.name!r} holds labels, which have no buckets. Write {{{column.name}: true}}."
        )
    if is_edges and len(edges := how.flatten()) > 1:
        require_few_buckets(column, len(edges) - 1)
        keys = literal_keys(column, edges, "", session)
        if (keys[:-1] > keys[1:]).any():
            raise CubeError(f"The edges of column {column.name!r} are out of order. List them ascending.")
        return between(position, keys)
    if isinstance(value, str) and column.is_temporal and value.lower() in _PROBE_SECONDS:
        return _by_unit(model, position, value.lower(), session)
    is_interval = isinstance(value, pa.MonthDayNano) and column.is_temporal
    if is_interval and (groups := _by_interval(model, position, value, session)):
        return groups
    if is_number(value) and value > 0 and (column.is_numeric or column.sql_type == "DATE"):
        return by_width(model, position, value)
    choices = "a positive width"
    if column.is_temporal:
        choices = "a positive INTERVAL that does not mix months with days, a unit from 'minute' to 'year'"
    raise CubeError(
        f"Column {column.name!r} cannot be grouped by {brief(str(how[0]))}. "
        f"Use true, {choices}, or a list of two or more edges."
    )


def _by_interval(model: Model, position: int, width: pa.MonthDayNano, session: Session) -> Groups | None:
    """Whole weeks and months follow time_bucket, and other widths count from 0. None if it is no width."""
    column = model.columns[position]
    seconds = width.days * SECONDS_PER_DAY + Decimal(width.nanoseconds) / 10**9
    weeks, rest = divmod(seconds, 7 * SECONDS_PER_DAY)
    has_dates = column.sql_type not in TIME_TYPES
    if has_dates and width.months > 0 and not seconds:
        unit, count = "month", width.months
    elif width.months or seconds <= 0:
        return None
    elif has_dates and not rest:
        unit, count = "week", int(weeks)
    else:
        return by_width(model, position, seconds / SECONDS_PER_DAY if column.sql_type == "DATE" else seconds)
    bucket = f"time_bucket(to_{unit}s({count}), moment)"
    return _by_calendar(model, position, bucket, count * _PROBE_SECONDS[unit], session)


def _by_unit(model: Model, position: int, unit: str, session: Session) -> Groups:
    column, step = model.columns[position], _PROBE_SECONDS[unit]
    if column.sql_type in TIME_TYPES:
        if unit not in ("minute", "hour"):
            raise CubeError(
                f"Column {column.name!r} is a time of day, which has no {unit}. Use 'minute' or 'hour'."
            )
        return by_width(model, position, 60 if unit == "minute" else 3_600)
    if column.sql_type == "DATE" and step < SECONDS_PER_DAY:
        return by_width(model, position, 1)
    return _by_calendar(model, position, f"date_trunc('{unit}', moment)", step, session)


def _by_calendar(model: Model, position: int, bucket: str, step: int, session: Session) -> Groups:
    """`bucket` is SQL for the start of a `moment`'s bucket, and none is shorter than `step` seconds."""
    column = model.columns[position]
    is_zoned = column.sql_type in ZONED_TYPES
    if is_zoned and step > SECONDS_PER_DAY:  # other calendars' months may be short, and their years restart
        session.require_gregorian(
            f"Column {column.name!r} cannot be grouped by weeks, months or years",
            "group it by a list of edges",
        )
    keys_per_day = column.keys_per_unit * (1 if column.sql_type == "DATE" else SECONDS_PER_DAY)
    first, last = (
        [key * SECONDS_PER_DAY // keys_per_day // step for key in ends.tolist()]
        for ends in finite_extent(
            model, position, step * keys_per_day / SECONDS_PER_DAY / column.keys_per_unit
        )
    )
    numbers = bucket_numbers(column, first, [number + 1 for number in last])
    probes = as_keys(number * step * _MICROS for number in numbers)
    if len(probes) and max(-int(probes[0]), int(probes[-1])) > _CALENDAR_REACH:
        raise Unsupported(
            f"Column {column.name!r} has dates beyond the calendar's reach. Group it by a list of edges."
        )
    starts, names = _calendar_spans(probes, bucket, session if is_zoned else None)
    least, greatest = finite_range(column)

    def as_key(micros: int) -> int:
        return max(micros * keys_per_day // (SECONDS_PER_DAY * _MICROS), least)

    spans = {as_key(start): as_key(name) for start, name in zip(starts.tolist(), names.tolist(), strict=True)}
    spans = {start: name for start, name in spans.items() if max(start, name) <= greatest}
    return covering(model, position, as_keys(spans), as_keys(spans.values()))


def _calendar_spans(probes: Ints, bucket: str, session: Session | None) -> tuple[Ints, Ints]:
    """The microseconds at which the bucket changes around these, and what it gives from each one on."""

    def truncated(micros: Ints) -> Ints:
        moments = pa.array(micros, pa.timestamp("us", None if session is None else "UTC"))
        (found,) = select(f"epoch_us({bucket})", {"moment": moments}, session or UTC)
        return np.asarray(found.to_numpy())

    names = np.unique(truncated(probes))
    if session is None:
        return names, names
    # When the clocks go back, a bucket is named by the second time that they show its start.
    earlier = [names - seconds * _MICROS for seconds in _CLOCK_CHANGES]
    starts = np.unique(np.concatenate([probes, names, *earlier]))
    names = truncated(starts)
    changes = np.diff(names, prepend=names[:1] - 1) != 0
    return starts[changes], names[changes]

"""A cross-tab's `groups` argument, as groups."""

from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa

from duckcube.ask.groups import Groups, between, bucket_numbers, by_width, covering, each_value, finite_extent
from duckcube.ask.model import Model
from duckcube.model.arrow import plain_array
from duckcube.model.column import TIME_TYPES, ZONED_TYPES, brief
from duckcube.model.errors import CubeError
from duckcube.model.keys import SECONDS_PER_DAY, as_keys, finite_range
from duckcube.model.settings import is_number, read_names
from duckcube.sql.ranges import literal_keys
from duckcube.sql.scratch import select

# Seconds between probes, each of which names its bucket. Every bucket is longer than that.
_PROBE_SECONDS = {
    "minute": 60,
    "hour": 1_800,
    "day": 43_200,
    "week": 259_200,
    **dict.fromkeys(("month", "quarter", "year"), 14 * SECONDS_PER_DAY),
}
_MICROS = 10**6


def group_names(groups: Any) -> tuple[str, ...]:
    """From the argument as Python has it."""
    if not (isinstance(groups, str | list | tuple | dict) and groups):
        raise CubeError(
            "groups must name at least one column, as in ['origin'] or {origin: true, date: 'month'}."
        )
    return tuple(groups) if isinstance(groups, dict) else read_names("groups", groups)


def read_groups(model: Model, buckets: dict[str, pa.Array], time_zone: str) -> list[Groups]:
    """From each column's buckets, as an array of one entry."""
    groups = [
        _read(model, model.schema.position(name), plain_array(how), time_zone)
        for name, how in buckets.items()
    ]
    if len({each.column for each in groups}) < len(groups):
        raise CubeError("groups names a column twice. Name each column once.")
    return groups


def _read(model: Model, position: int, how: pa.Array, time_zone: str) -> Groups:
    column = model.columns[position]
    is_edges = (
        pa.types.is_list(how.type)
        or pa.types.is_large_list(how.type)
        or pa.types.is_fixed_size_list(how.type)
    )
    value = None if is_edges else how[0].as_py()
    if value is True:
        return each_value(model, position)
    if column.is_label:
        raise CubeError(
            f"Column {column.name!r} holds labels, which have no buckets. Write {{{column.name}: true}}."
        )
    if is_edges and len(edges := how.flatten()) > 1:
        keys = literal_keys(column, edges, "", time_zone)
        if (keys[:-1] > keys[1:]).any():
            raise CubeError(f"The edges of column {column.name!r} are out of order. List them ascending.")
        return between(position, keys)
    if isinstance(value, str) and column.is_temporal and value.lower() in _PROBE_SECONDS:
        return _by_calendar(model, position, value.lower(), time_zone)
    if isinstance(value, pa.MonthDayNano) and column.is_temporal and not value.months:
        seconds = value.days * SECONDS_PER_DAY + Decimal(value.nanoseconds) / 10**9
        if seconds > 0:
            return by_width(
                model, position, seconds / SECONDS_PER_DAY if column.sql_type == "DATE" else seconds
            )
    if is_number(value) and value > 0 and (column.is_numeric or column.sql_type == "DATE"):
        return by_width(model, position, value)
    choices = (
        "a positive INTERVAL, a unit from 'minute' to 'year'" if column.is_temporal else "a positive width"
    )
    raise CubeError(
        f"Column {column.name!r} cannot be grouped by {brief(str(how[0]))}. "
        f"Use true, {choices}, or a list of two or more edges."
    )


def _by_calendar(model: Model, position: int, unit: str, time_zone: str) -> Groups:
    column, step = model.columns[position], _PROBE_SECONDS[unit]
    if column.sql_type in TIME_TYPES:
        if unit not in ("minute", "hour"):
            raise CubeError(
                f"Column {column.name!r} is a time of day, which has no {unit}. Use 'minute' or 'hour'."
            )
        return by_width(model, position, 60 if unit == "minute" else 3_600)
    if column.sql_type == "DATE" and step < SECONDS_PER_DAY:
        return by_width(model, position, 1)
    keys_per_day = column.keys_per_unit * (1 if column.sql_type == "DATE" else SECONDS_PER_DAY)
    first, last = (
        [key * SECONDS_PER_DAY // keys_per_day // step for key in ends.tolist()]
        for ends in finite_extent(model, position)
    )
    numbers = bucket_numbers(column, first, [number + 1 for number in last])
    probes = as_keys(number * step * _MICROS for number in numbers)
    if probes.dtype == object:
        raise CubeError(
            f"Column {column.name!r} has dates beyond the calendar's reach. Group it by a list of edges."
        )
    moments = pa.array(probes, pa.timestamp("us", "UTC" if column.sql_type in ZONED_TYPES else None))
    truncated = select(f"epoch_us(date_trunc('{unit}', moment))", {"moment": moments}, time_zone)[0]
    least, greatest = finite_range(column)
    keys = (
        micros * keys_per_day // (SECONDS_PER_DAY * _MICROS)
        for micros in np.unique(truncated.to_numpy()).tolist()
    )
    starts = as_keys(sorted({max(key, least) for key in keys if key <= greatest}))
    return covering(model, position, starts, starts)

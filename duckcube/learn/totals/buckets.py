"""The bucket that a value falls in on an axis."""

from fractions import Fraction

import numpy as np
import pyarrow.compute as pc

from duckcube.model.grouping import Axis, edge_keys, width_in_keys
from duckcube.model.rollup import Buckets
from duckcube.values.arrays import Ints, Keys, distinct
from duckcube.values.calendar import COARSER, day_starts, unit_around
from duckcube.values.column import Column
from duckcube.values.keys import (
    INT64_MAX,
    SECONDS_PER_DAY,
    as_keys,
    finite_range,
    float_keys,
    is_finite,
    to_numbers,
)
from duckcube.values.rows import Labelled, Ordered

_CLOCK_UNITS = {"minute": 60, "hour": 3_600}
_ZONE_TICK = 900  # seconds. Every zone of today is a whole number of these from UTC


def bucketed(axis: Axis, column: Column, values: Ordered | Labelled) -> tuple[Buckets, Ints]:
    """Buckets that hold the values, and (N,) each value's."""
    if isinstance(values, Labelled):
        labels = values.labels
        if axis.only is not None:  # in Arrow, since nearly every row may have a label of its own
            own = pc.index_in(labels, pc.cast(list(axis.only), labels.type)).is_valid()
            labels = pc.if_else(own, labels, None)
        encoded = labels.dictionary_encode(null_encoding="encode")
        buckets, bucket = label_buckets(axis, encoded.dictionary.to_pylist())
        return buckets, np.append(bucket[encoded.indices.to_numpy()], 0).take(values.codes)
    if not values.null.any():
        return key_buckets(axis, column, values.keys)
    bucket = np.zeros(len(values), dtype=np.intp)
    buckets, bucket[~values.null] = key_buckets(axis, column, values.keys[~values.null])
    return buckets, bucket


def label_buckets(axis: Axis, labels: list[str | None]) -> tuple[Buckets, Ints]:
    """The same for labels, which may repeat. None stands for those that have no bucket of their own."""
    labels = labels if axis.only is None else [label if label in axis.only else None for label in labels]
    listed = (*sorted({label for label in labels if label is not None}), *[None] * (None in labels))
    number = {label: bucket for bucket, label in enumerate(listed, start=1)}
    return Buckets(labels=listed), np.array([number[label] for label in labels], dtype=np.intp)


def key_buckets(axis: Axis, column: Column, keys: Keys) -> tuple[Buckets, Ints]:
    """The same for keys. One that is not finite has a bucket to itself."""
    least, greatest = finite_range(column)
    if not axis.bucket or not len(keys):
        found, place = distinct(keys)
        return Buckets(found, found), place + 1
    if least <= int(keys.min()) and int(keys.max()) <= greatest:
        starts, stops, place = _spans(axis, column, keys)
        low, high = (as_keys(np.clip(ends, least, greatest)) for ends in (starts, stops - 1))
    else:
        finite, place = is_finite(column, keys), np.zeros(len(keys), dtype=np.intp)
        (usual, own), (odd, other) = key_buckets(axis, column, keys[finite]), distinct(keys[~finite])
        low, high = np.append(usual.low, odd), np.append(usual.high, odd)
        place[finite], place[~finite] = own - 1, len(usual.low) + other
    buckets, bucket = span_buckets(low, high)
    return buckets, bucket.take(place)


def span_buckets(low: Keys, high: Keys) -> tuple[Buckets, Ints]:
    """Buckets from S spans in any order, of which those that overlap become one; and (S,) each span's."""
    order = np.argsort(low, kind="stable")
    low, reached = low[order], np.maximum.accumulate(high[order])
    begins = np.ones(len(low), dtype=bool)
    begins[1:] = low[1:] > reached[:-1]
    bucket = np.empty(len(low), dtype=np.intp)
    bucket[order] = np.cumsum(begins)
    return Buckets(as_keys(low[begins]), as_keys(reached[np.roll(begins, -1)])), bucket


def _spans(axis: Axis, column: Column, keys: Keys) -> tuple[Keys, Keys, Ints]:
    """[start, stop) of S buckets as Python integers, which may repeat, and (N,) each finite key's."""
    if axis.bucket in COARSER:
        return _calendar_spans(axis, column, keys)
    if axis.bucket.startswith("["):
        return _between(edge_keys(axis, column), column, keys)
    width = width_in_keys(axis.bucket, column)
    if column.is_float:
        return _between(_float_edges(column, width, keys), column, keys)
    return _even_spans(int(width), keys)


def _even_spans(width: int, keys: Keys) -> tuple[Keys, Keys, Ints]:
    numbers, place = distinct((keys.astype(object) if width > INT64_MAX else keys) // width)
    starts = numbers.astype(object) * width
    return starts, starts + width, place


def _between(edges: list[int], column: Column, keys: Keys) -> tuple[Keys, Keys, Ints]:
    least, greatest = finite_range(column)
    cuts = sorted({edge for edge in edges if least < edge <= greatest})
    ends = np.array([least, *cuts, greatest + 1], dtype=object)
    return ends[:-1], ends[1:], np.searchsorted(as_keys(cuts), keys, side="right")


def _float_edges(column: Column, width: Fraction, keys: Keys) -> list[int]:
    """The floats nearest the multiples of a width around each key, as a cross-tab has them."""
    with np.errstate(over="ignore"):
        near = np.unique(np.floor(to_numbers(column, keys) / float(width)).clip(-(2.0**52), 2.0**52))
        multiples = np.unique(near[:, None] + np.arange(-1, 3)).astype(np.int64).tolist()
        largest = Fraction(float(np.finfo(float).max))
        edges = np.array([float(min(max(number * width, -largest), largest)) for number in multiples])
        return list(float_keys(edges.astype("f4" if column.sql_type == "FLOAT" else "f8")).tolist())


def _calendar_spans(axis: Axis, column: Column, keys: Keys) -> tuple[Keys, Keys, Ints]:
    unit, per_second = axis.bucket, column.keys_per_unit
    if unit == "minute" or (unit == "hour" and not axis.zone):
        return _even_spans(_CLOCK_UNITS[unit] * per_second, keys)
    if not axis.zone:
        per_day = 1 if column.sql_type == "DATE" else SECONDS_PER_DAY * per_second
        days, place = distinct(keys // per_day if per_day > 1 else keys)
        first, after = unit_around(days, unit)
        return first.astype(object) * per_day, after.astype(object) * per_day, place

    def start_of(days: Ints) -> Ints:
        return day_starts(days, axis.zone) // _ZONE_TICK

    ticks, place = distinct(keys // (_ZONE_TICK * per_second))
    days = ticks // (SECONDS_PER_DAY // _ZONE_TICK)
    days = days + (ticks >= start_of(days + 1)) - (ticks < start_of(days))
    first, after = map(start_of, unit_around(days, "day" if unit == "hour" else unit))
    if unit == "hour":
        hour = _CLOCK_UNITS[unit] // _ZONE_TICK
        first = ticks - (ticks - first) % hour
        after = np.minimum(first + hour, after)
    first, after = np.minimum(first, ticks), np.maximum(after, ticks + 1)  # whatever a zone's history
    return (
        first.astype(object) * _ZONE_TICK * per_second,
        after.astype(object) * _ZONE_TICK * per_second,
        place,
    )

"""A column's values into the buckets of an axis."""

from fractions import Fraction

import numpy as np
import pyarrow.compute as pc

from duckcube.model.grouping import (
    CAP,
    LOG,
    SKETCH,
    Axis,
    edge_keys,
    nearest_floats,
    period_and_phases,
    width_in_keys,
)
from duckcube.model.rollup import Buckets
from duckcube.values.arrays import Ints, Keys, distinct
from duckcube.values.boxes import united_spans
from duckcube.values.calendar import COARSER, periods_of
from duckcube.values.column import Column
from duckcube.values.keys import INT64_MAX, as_keys, finite_range, is_finite, to_numbers
from duckcube.values.rows import Labelled, Ordered

_LOG_BITS = 6  # that a LOG keeps of a value, after its highest one
_FRACTION_BITS = 52  # of a double


def bucketed(axis: Axis, column: Column, values: Ordered | Labelled) -> tuple[Buckets, Ints]:
    """Buckets that hold the values, and (N,) each value's."""
    if isinstance(values, Labelled):
        labels = values.labels
        if axis.bucket in (SKETCH, CAP):
            return Buckets(labels=(None,)), 1 * ~values.null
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
    only = frozenset() if axis.bucket in (SKETCH, CAP) else axis.only
    labels = labels if only is None else [label if label in only else None for label in labels]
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
    first, last = map(as_keys, united_spans(low, high))
    return Buckets(first, last), np.searchsorted(first, low, side="right")


def _spans(axis: Axis, column: Column, keys: Keys) -> tuple[Keys, Keys, Ints]:
    """[start, stop) of S buckets, and (N,) each finite key's."""
    if axis.bucket in COARSER:
        return periods_of(column, keys, axis.bucket, axis.zone)
    if axis.bucket.startswith("["):
        return _between(edge_keys(axis, column), column, keys)
    if axis.bucket in (SKETCH, CAP):
        return _between([], column, keys)
    if axis.bucket == LOG:
        return _log_spans(column, keys)
    if "@" in axis.bucket:
        return _phased_spans(*period_and_phases(axis.bucket, column), keys)
    width = width_in_keys(axis.bucket, column)
    if column.is_float:
        return _between(_float_edges(column, width, keys), column, keys)
    numbers, place = distinct((keys.astype(object) if width > INT64_MAX else keys) // int(width))
    starts = numbers.astype(object) * int(width)
    return starts, starts + int(width), place


def _phased_spans(period: int, phases: list[int], keys: Keys) -> tuple[Keys, Keys, Ints]:
    passed = np.searchsorted(phases, (keys % period).astype(np.int64), side="right")
    numbers, place = distinct(keys // period * len(phases) + passed - 1)
    both = np.array([numbers, numbers + 1]).astype(object)
    starts, stops = (
        both // len(phases) * period + np.array(phases, dtype=object)[(both % len(phases)).astype(int)]
    )
    return starts, stops, place


def _log_spans(column: Column, keys: Keys) -> tuple[Keys, Keys, Ints]:
    """By the leading bits of a key's size. Zero has one to itself."""
    sizes = np.abs(keys.astype(object) if keys.min() < -INT64_MAX else keys)
    if column.is_float:
        steps = (sizes >> _FRACTION_BITS - _LOG_BITS) + (sizes > 0)
    else:
        shift = np.maximum(np.frexp(sizes.astype(float))[1] - _LOG_BITS - 1, 0).astype(sizes.dtype)
        steps = ((shift << _LOG_BITS) + (sizes >> shift)).astype(np.int64)
    numbers, place = distinct(np.where(keys < 0, -steps, steps))
    ends = np.array([np.abs(numbers), np.abs(numbers) + 1]).astype(object)
    if column.is_float:
        low, after = np.where(ends > 1, ends - 1 << _FRACTION_BITS - _LOG_BITS, ends)
    else:
        shift = np.maximum((ends >> _LOG_BITS) - 1, 0)
        low, after = ends - (shift << _LOG_BITS) << shift
    return np.where(numbers < 0, 1 - after, low), np.where(numbers < 0, 1 - low, after), place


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
    return list(nearest_floats(column, [number * width for number in multiples]).tolist())

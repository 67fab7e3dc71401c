"""The ways in which charts and their filters cut a column into disjoint pieces."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from duckcube.ask.boxes import Choices, Spans
from duckcube.ask.spans import one_span_each
from duckcube.learn.binning import finite_keys
from duckcube.learn.kernels import find_bins, look_up
from duckcube.learn.tuning import Tuning
from duckcube.values.arrays import Ints, Keys
from duckcube.values.column import TIME_TYPES, Column
from duckcube.values.keys import (
    INT64_MAX,
    SECONDS_PER_DAY,
    as_keys,
    float_keys,
    key_range,
    to_numbers,
)
from duckcube.values.rows import Labelled, Ordered

_FIRST_MONDAY = 4  # in days since 1970


class Cutting(NamedTuple):
    selection: Spans | Choices  # a box for each piece, with one span or some labels

    def pieces_of(self, values: Ordered | Labelled) -> Ints:
        """(N,) the piece that each value lies in, counting from 1; or 0."""
        own = self.selection
        if isinstance(own, Choices):
            assert isinstance(values, Labelled)
            place = (
                pc.index_in(values.labels, pc.cast(own.label, values.labels.type)).fill_null(-1).to_numpy()
            )
            return np.append(np.append(own.box + 1, 0)[place], 0).astype(np.int16).take(values.codes)
        assert isinstance(values, Ordered)
        ends = np.column_stack([own.low.astype(object), own.high.astype(object) + 1]).ravel().tolist()
        cuts = as_keys([end for end in ends if end <= INT64_MAX or values.keys.dtype == object])
        piece = np.zeros(len(ends) + 1, dtype=np.int16)
        piece[1::2] = own.box + 1
        return look_up(piece, find_bins(cuts, values.keys)) * ~values.null


def cuttings(column: Column, pool: Ordered | Labelled, rng: np.random.Generator) -> dict[str, Cutting]:
    """By name, from a shuffled sample of the column."""
    if isinstance(pool, Labelled):
        return dict(_of_labels(pool, rng)) if len(pool.labels) else {}
    keys = finite_keys(column, pool)
    if not len(keys):
        return {}
    values, ranked = np.unique(keys[: Tuning.most_pieces]), np.sort(keys)

    def at(shares: list[float] | np.ndarray) -> list[int]:
        return list(ranked[(np.asarray(shares) * len(ranked)).astype(np.intp)].tolist())

    least, greatest = key_range(column)
    found = {
        "values": Cutting(one_span_each(values, values)),
        "ranges": _between([least, *at(rng.random(4)), greatest + 1]),
    }
    if column.is_temporal:
        return found | dict(_of_time(column, values, rng))
    return found | {"buckets": _between(_even_edges(column, at([0.01, 0.99]), rng))}


def _of_labels(pool: Labelled, rng: np.random.Generator) -> Iterator[tuple[str, Cutting]]:
    first_seen = np.sort(np.unique(pool.codes, return_index=True)[1])
    codes = pool.codes[first_seen]
    codes = codes[codes >= 0]
    # The first to be seen are mostly common, and the last are rare.
    if len(codes) > Tuning.most_pieces:
        codes = np.append(codes[: Tuning.most_pieces // 2], codes[-Tuning.most_pieces // 2 :])
    labels = pool.labels.take(rng.permutation(codes)).to_pylist()
    for name, box in (("labels", np.arange(len(labels))), ("lists", np.arange(len(labels)) // 3)):
        if name == "labels" or box[-1] > 0:
            none = np.zeros(box[-1] + 1, dtype=bool)
            yield name, Cutting(Choices(box, labels, none, none))


def _of_time(column: Column, values: Keys, rng: np.random.Generator) -> Iterator[tuple[str, Cutting]]:
    """Hours, days, weeks and months that have rows, and windows of some days that begin on one."""
    day = 1 if column.sql_type == "DATE" else SECONDS_PER_DAY * column.keys_per_unit
    moments = values.tolist()
    if day > 1:
        yield (
            "hours",
            _spans([(start := key - key % (day // 24), start + day // 24) for key in moments], column),
        )
    if column.sql_type in TIME_TYPES:
        return
    days = np.array([key // day for key in moments])
    mondays, months = days - (days - _FIRST_MONDAY) % 7, days.astype("M8[D]").astype("M8[M]")
    periods = {
        "weeks": (mondays, mondays + 7),
        "months": tuple((months + later).astype("M8[D]").astype(np.int64) for later in (0, 1)),
        "windows": (days, days + rng.choice([7, 7, 30, 30, 90], len(days))),
    }
    if day > 1:  # a date's days are its values
        periods["days"] = days, days + 1
    for name, ends in periods.items():
        yield name, _spans([(start * day, stop * day) for start, stop in np.transpose(ends).tolist()], column)


def _even_edges(column: Column, ends: list[int], rng: np.random.Generator) -> list[int]:
    """As a histogram has them."""
    (low, high), buckets = ends, int(rng.integers(15, 40))
    if not column.is_float:
        return [*range(low, high + 1, max((high - low) // buckets, 1)), high + 1]
    shares, (start, end) = np.linspace(0, 1, buckets + 1), to_numbers(column, as_keys([low, high]))
    edges = (start * (1 - shares) + end * shares).astype("f4" if column.sql_type == "FLOAT" else "f8")
    return [*float_keys(edges[:-1]).tolist(), high + 1]


def _between(edges: list[int]) -> Cutting:
    return _spans(list(zip(ordered := sorted(edges), ordered[1:], strict=False)))


def _spans(intervals: list[tuple[int, int]], column: Column | None = None) -> Cutting:
    """Of those [start, stop) that overlap no earlier one, held to the column's keys."""
    kept: list[tuple[int, int]] = []
    for start, stop in sorted(intervals):
        if column:
            start, stop = max(start, key_range(column)[0]), min(stop, key_range(column)[1] + 1)
        if start < stop and (not kept or start >= kept[-1][1]):
            kept.append((start, stop))
    return Cutting(
        one_span_each(as_keys([start for start, _ in kept]), as_keys([stop - 1 for _, stop in kept]))
    )

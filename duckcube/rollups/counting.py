"""Counting rows into rollups, and rollups into coarser ones. How the rows were shared out does not matter."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import product
from math import frexp
from typing import NamedTuple, Self

import numpy as np
import pyarrow.compute as pc

from duckcube.learn.kernels import tally_bins
from duckcube.model.part import Part
from duckcube.model.rollup import (
    Axis,
    Buckets,
    Grouping,
    Groups,
    Rollup,
    Sums,
    edge_keys,
    implies,
    nearest_floats,
    width_in_keys,
)
from duckcube.values.arrays import Bools, Floats, Ints, Keys, distinct, extremes_of_groups, prefix_sums
from duckcube.values.boxes import united_spans
from duckcube.values.calendar import COARSER, periods_of
from duckcube.values.column import Column
from duckcube.values.keys import INT64_MAX, as_keys, finite_range, is_finite, to_numbers
from duckcube.values.rows import Labelled, Ordered, Rows

# Floats are summed in two halves. The first keeps this many bits of a typical value, so that its sums are
# exact, and what rounding does to the second is far below a double's last bit.
_LEADING_BITS = 20
_PIECES_AT_ONCE = 8  # batches that wait to be added up: time, against memory


class RollupSpec(NamedTuple):
    """A rollup that is to be counted."""

    grouping: Grouping
    measures: tuple[int, ...]
    extremes: bool
    named: bool
    most_groups: int  # past which it is given up

    @classmethod
    def of(cls, rollup: Rollup, most_groups: int) -> "RollupSpec":
        """For more rows of one that has been counted."""
        extremes = any(sums.extremes is not None for sums in rollup.sums.values())
        return cls(rollup.grouping, tuple(rollup.sums), extremes, rollup.named, most_groups)


@dataclass(frozen=True)
class RollupPlan:
    """The rollups to count, and what makes their sums of floats the same in any order."""

    columns: tuple[Column, ...] = ()
    specs: tuple[RollupSpec, ...] = ()
    units: tuple[float, ...] = ()  # (D,) for a float column, the power of two that its first half counts

    @classmethod
    def of(cls, columns: tuple[Column, ...], specs: Sequence[RollupSpec], sample: Rows) -> "RollupPlan":
        return cls(columns, tuple(specs), tuple(map(_unit, columns, sample.take(slice(1_000)).columns)))


def _unit(column: Column, values: Ordered | Labelled) -> float:
    if not (column.is_float and isinstance(values, Ordered)):
        return 0.0
    sizes = np.abs(to_numbers(column, values.keys))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    return 2.0 ** max(frexp(np.quantile(sizes, 0.9) if len(sizes) else 1.0)[1] - _LEADING_BITS, -1000)


class _Addends(NamedTuple):
    """A batch's values of one measure."""

    valued: Bools | slice  # the rows with a finite value
    keys: Keys  # theirs
    halves: list[Floats]  # that add up to their values, or for any type but a float to their keys


class _Piece(NamedTuple):
    """Some rows, counted into G groups."""

    groups: Groups
    added: Floats  # (1 + 3M, G) rows, and then for each measure its valued rows and the halves of its sum
    extremes: list[Floats]  # for each measure or for none, (2, G)


class RollupBuilder:
    def __init__(self, plan: RollupPlan) -> None:
        self.plan = plan
        self.pieces: dict[RollupSpec, list[_Piece]] = {spec: [] for spec in plan.specs}

    def add(self, rows: Rows) -> Rows:
        columns, specs = self.plan.columns, list(self.pieces) if len(rows) else []
        axes = {axis for spec in specs for axis in spec.grouping}
        buckets = {axis: bucketed(axis, columns[axis.column], rows.columns[axis.column]) for axis in axes}
        measured = {j: self._measured(j, rows) for j in {j for each in specs for j in each.measures}}
        for spec in specs:
            try:
                groups, group = Groups.of(*zip(*(buckets[axis] for axis in spec.grouping), strict=True))
            except OverflowError:
                del self.pieces[spec]
                continue
            self.pieces[spec].append(self._counted(spec, groups, group, measured))
            self._add_up(spec, _PIECES_AT_ONCE)
        return rows

    def merge(self, other: Self) -> None:
        for spec in list(self.pieces):
            if spec in other.pieces:
                self.pieces[spec] += other.pieces[spec]
                self._add_up(spec, _PIECES_AT_ONCE)
            else:
                del self.pieces[spec]

    def build(self, part: Part, sample: Rows) -> Part:
        return replace(part, rollups=self.rollups())

    def rollups(self) -> tuple[Rollup, ...]:
        """Those that were not given up. A measure whose sum overflowed is left out."""
        for spec in list(self.pieces):
            self._add_up(spec, 1)
        return tuple(self._rollup(spec, pieces[0]) for spec, pieces in self.pieces.items() if pieces)

    def _measured(self, position: int, rows: Rows) -> _Addends:
        column, values, unit = self.plan.columns[position], rows.columns[position], self.plan.units[position]
        assert isinstance(values, Ordered)
        left_out = values.null | ~is_finite(column, values.keys) if column.is_float else values.null
        valued = ~left_out if left_out.any() else slice(None)
        keys = values.keys[valued]
        if not column.is_float:
            return _Addends(valued, keys, [keys.astype(float)])
        numbers, shift = to_numbers(column, keys), 1.5 * 2**52 * unit
        with np.errstate(all="ignore"):
            leading = numbers + shift
            leading -= shift
            return _Addends(valued, keys, [leading, numbers - leading])

    def _counted(
        self, spec: RollupSpec, groups: Groups, group: Ints, measured: dict[int, _Addends]
    ) -> _Piece:
        size, extremes = len(groups), []
        added = np.zeros((1 + 3 * len(spec.measures), size))
        added[0] = np.bincount(group, minlength=size)
        for j, figures in zip(spec.measures, added[1:].reshape(-1, 3, size), strict=True):
            valued, keys, halves = measured[j]
            own = group[valued]
            figures[0] = added[0] if len(own) == len(group) else np.bincount(own, minlength=size)
            figures[1 : 1 + len(halves)] = [np.bincount(own, half, size) for half in halves]
            if spec.extremes:
                extremes.append(_extremes(self.plan.columns[j], keys, own, size))
        return _Piece(groups, added, extremes)

    def _add_up(self, spec: RollupSpec, most_pieces: int) -> None:
        pieces, grouping, columns = self.pieces[spec], spec.grouping, self.plan.columns
        if len(pieces) <= most_pieces and sum(len(piece.groups) for piece in pieces) <= spec.most_groups:
            return
        try:
            groups, group = united(grouping, [(grouping, piece.groups) for piece in pieces], columns)
            if len(groups) > spec.most_groups:
                raise OverflowError
        except OverflowError:
            del self.pieces[spec]
            return
        added = [np.bincount(group, figure, len(groups)) for figure in np.hstack([p.added for p in pieces])]
        by_measure = map(np.hstack, zip(*(piece.extremes for piece in pieces), strict=True))
        extremes = [extremes_of_groups(least, greatest, group, len(groups)) for least, greatest in by_measure]
        pieces[:] = [_Piece(groups, np.array(added), extremes)]

    def _rollup(self, spec: RollupSpec, piece: _Piece) -> Rollup:
        sums = {}
        for place, j in enumerate(spec.measures):
            valued, leading, rest = piece.added[1 + 3 * place : 4 + 3 * place]
            with np.errstate(all="ignore"):
                total = (leading + rest) / float(self.plan.columns[j].keys_per_unit)
            if np.isfinite(total).all():
                extremes = piece.extremes[place] if spec.extremes else None
                sums[j] = Sums(valued.astype(np.int64), total, np.zeros(len(total)), None, extremes)
        return Rollup(spec.grouping, piece.groups, piece.added[0].astype(np.int64), sums, spec.named)


def _extremes(column: Column, keys: Keys, group: Ints, groups: int) -> Floats:
    if keys.dtype == object:
        return extremes_of_groups(numbers := to_numbers(column, keys), numbers, group, groups)
    count, low, high = (np.full(groups, start) for start in (0, INT64_MAX, -INT64_MAX - 1))
    tally_bins(keys, group, count, low, high)
    return np.where(count > 0, to_numbers(column, np.array([low, high]) * (count > 0)), [[np.inf], [-np.inf]])


def count_rollups(columns: tuple[Column, ...], specs: Sequence[RollupSpec], rows: Rows) -> tuple[Rollup, ...]:
    builder = RollupBuilder(RollupPlan.of(columns, specs, rows))
    builder.add(rows)
    return builder.rollups()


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
    first, last = map(as_keys, united_spans(low, high))
    return Buckets(first, last), np.searchsorted(first, low, side="right")


def _spans(axis: Axis, column: Column, keys: Keys) -> tuple[Keys, Keys, Ints]:
    """[start, stop) of S buckets, and (N,) each finite key's."""
    if axis.bucket in COARSER:
        return periods_of(column, keys, axis.bucket, axis.zone)
    if axis.bucket.startswith("["):
        return _between(edge_keys(axis, column), column, keys)
    width = width_in_keys(axis.bucket, column)
    if column.is_float:
        return _between(_float_edges(column, width, keys), column, keys)
    numbers, place = distinct((keys.astype(object) if width > INT64_MAX else keys) // int(width))
    starts = numbers.astype(object) * int(width)
    return starts, starts + int(width), place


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


def regrouped(grouping: Grouping, pieces: Sequence[Rollup], columns: Sequence[Column]) -> Rollup:
    """The rows of all the pieces, each of which must imply the grouping. Raises OverflowError."""
    groups, group = united(grouping, [(piece.grouping, piece.groups) for piece in pieces], columns)
    return Rollup.gathered(grouping, pieces, groups, group)


def united(
    grouping: Grouping, pieces: Sequence[tuple[Grouping, Groups]], columns: Sequence[Column]
) -> tuple[Groups, Ints]:
    """The same for groups alone, with the new group of each old one."""
    buckets, index = [], []
    for axis in grouping:
        old = [
            (own, groups.buckets[a], groups.index[a])
            for axes, groups in pieces
            for a, own in enumerate(axes)
            if own.column == axis.column
        ]
        new, bucket = _rebucketed(axis, columns[axis.column], [each[:2] for each in old])
        ends = prefix_sums(np.array([len(each[1]) - 1 for each in old]))
        tables = [np.append(0, own) for own in np.split(bucket, ends[1:-1])]
        buckets.append(new)
        index.append(np.concatenate([table[each[2]] for table, each in zip(tables, old, strict=True)]))
    return Groups.of(buckets, index)


def _rebucketed(axis: Axis, column: Column, old: Sequence[tuple[Axis, Buckets]]) -> tuple[Buckets, Ints]:
    if len(old) == 1 and old[0][0] == axis:
        return old[0][1], np.arange(1, len(old[0][1]))
    if column.is_label:
        return label_buckets(axis, [label for _, buckets in old for label in buckets.labels])
    low, high = np.concatenate([b.low for _, b in old]), np.concatenate([b.high for _, b in old])
    if any(own != axis for own, _ in old):
        around, bucket = key_buckets(axis, column, np.append(low, high))
        low, high = around.low[bucket[: len(low)] - 1], around.high[bucket[len(low) :] - 1]
    return span_buckets(low, high)


def in_common(ours: Sequence[Rollup], theirs: Sequence[Rollup], columns: Sequence[Column]) -> list[Rollup]:
    """What two parts' rollups say of their rows together, less whatever another of these says too."""
    met: list[tuple[Grouping, Rollup, Rollup]] = []
    for first, second in product(ours, theirs):
        axes = (a.meet(b) for a in first.grouping for b in second.grouping if a.column == b.column)
        if grouping := tuple(axis for axis in axes if axis):
            met.append((grouping, first, second))
    found: list[Rollup] = []
    for grouping, first, second in sorted(met, key=lambda each: -len(each[0])):
        with suppress(OverflowError):
            new = regrouped(grouping, [first, second], columns)
            if not any(says_all_of(old, new) for old in found):
                found = [*(old for old in found if not says_all_of(new, old)), new]
    return found


def says_all_of(finer: Rollup, coarser: Rollup) -> bool:
    return implies(finer.grouping, coarser.grouping) and all(
        j in finer.sums
        and (finer.sums[j].step is None or sums.step is not None)
        and (finer.sums[j].extremes is not None or sums.extremes is None)
        for j, sums in coarser.sums.items()
    )
